//! Kills the process that serves a mount again and again, under readers and across revisions.
//!
//! It panics at a wrong byte, at any error, and if memory or descriptors grow.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;

use crate::descriptors::Descriptors;
use crate::measure::{Report, Samples, memory};
use crate::rig::mapping::Mapping;
use crate::rig::process::supervisor_of;
use crate::rig::signed::Signed;
use crate::rig::{self, KIB, MIB, assert_same, noise};
use crate::{Large, args};

const KILLS: u64 = 120;
const KILLS_PER_REVISION: u64 = 3;
const SMALL_FILES: u64 = 5000;
const LARGE_FILES: u64 = 8;
const LARGE_LEN: usize = 4 * MIB;
const PIECE_LEN: usize = 128 * KIB;

/// What one kind of program does once. It returns how many bytes or names it has checked.
type Work = fn(&Path, &mut Rng) -> u64;

pub fn run(_: &Large, report: &mut Report) {
    let site = Signed::new();
    for number in 0..SMALL_FILES {
        write_file(&site, &small_name(number), number, KIB);
    }
    for number in 0..LARGE_FILES {
        write_file(&site, &format!("large/{number}"), number, LARGE_LEN);
    }
    site.publish(args!["--snapshot"]);
    let mount = site.mount(args!["--cache-size=256M"]);
    let supervisor = supervisor_of(mount.pid()).unwrap();
    let works: [Work; 4] = [find, map, stream, read_small];
    let counts = works.map(|_work| AtomicU64::new(0));
    let is_over = AtomicBool::new(false);
    let [mut pauses, mut resident, mut own, mut own_descriptors]: [Samples; 4] = Default::default();
    let mut descriptors = Descriptors::default();

    std::thread::scope(|scope| {
        for (seed, (work, count)) in (0..).zip(works.iter().zip(&counts)) {
            let top = &mount.path;
            let is_over = &is_over;
            scope.spawn(move || {
                let mut rng = Rng::with_seed(seed);
                while !is_over.load(Relaxed) {
                    count.fetch_add(work(top, &mut rng), Relaxed);
                }
            });
        }
        let mut rng = Rng::with_seed(1);
        for kill in 0..KILLS {
            sleep(Duration::from_millis(rng.u64(500..1500)));
            let pid = mount.pid();
            resident.add(memory(pid, "VmRSS:"));
            own.add(memory(supervisor, "VmRSS:"));
            descriptors.sample(pid, &site.origin.url);
            own_descriptors.add(open_count(supervisor) as f64);
            if kill % KILLS_PER_REVISION == 0 {
                change(&site, &mut rng);
                // The mount looks every 100 ms, so some kills fall into its switch.
                sleep(Duration::from_millis(rng.u64(..200)));
            }
            let began = Instant::now();
            mount.crash(if kill % 10 == 0 { Signal::ABORT } else { Signal::KILL });
            pauses.add(began.elapsed().as_secs_f64() * 1e3);
        }
        is_over.store(true, Relaxed);
    });

    site.rig.run(args!["refresh", mount.path]).ok();
    rig::tree::assert_equal(&mount.path, &site.rig.path("www"));
    let status = mount.status();
    assert_eq!(status["restarts"], KILLS);
    let [names, mapped, streamed, small] = counts.map(AtomicU64::into_inner);
    report.row([
        format!("{KILLS} kills across {} revisions", status["revision"]),
        format!("{names} names found; {} MiB mapped, {} streamed", mapped >> 20, streamed >> 20),
        format!("{small} small files; no error and no wrong byte"),
        String::new(),
        String::new(),
    ]);
    let empty = String::new;
    report.row([
        "From a kill to the next status".into(),
        pauses.show("ms"),
        empty(),
        empty(),
        empty(),
    ]);
    report.amount("The supervisor's memory", &own, "", (10.0, "MiB"));
    let are_level = [
        descriptors.report(report),
        report.is_level("The supervisor's descriptors", &own_descriptors, "open"),
        report.is_level("Memory", &resident, "MiB"),
    ];
    assert_eq!(are_level, [true; 3]);
}

fn small_name(number: u64) -> String {
    format!("small/{}/{}/{number}", number / 500, number / 20)
}

/// A file starts with the seed of its noise, so a reader can check it in any revision.
fn write_file(site: &Signed, name: &str, seed: u64, len: usize) {
    site.rig.write(&format!("www/{name}"), content(seed, len));
}

fn content(seed: u64, len: usize) -> Vec<u8> {
    [&seed.to_le_bytes()[..], &noise(seed, len - size_of::<u64>())].concat()
}

#[track_caller]
fn check(bytes: &[u8], len: usize) {
    assert_same(bytes, &content(u64::from_le_bytes(*bytes.first_chunk().unwrap()), len));
}

fn change(site: &Signed, rng: &mut Rng) {
    for _ in 0..50 {
        write_file(site, &small_name(rng.u64(..SMALL_FILES)), rng.u64(..), KIB);
    }
    write_file(site, &format!("large/{}", rng.u64(..LARGE_FILES)), rng.u64(..), LARGE_LEN);
    site.publish(args!["--snapshot"]);
}

fn open_count(pid: u32) -> usize {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count()
}

/// The kernel would otherwise answer nearly every read by itself.
fn open_cold(path: &Path) -> File {
    let file = File::open(path).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    file
}

fn open_large(top: &Path, rng: &mut Rng) -> File {
    open_cold(&top.join(format!("large/{}", rng.u64(..LARGE_FILES))))
}

fn find(top: &Path, _: &mut Rng) -> u64 {
    let mut find = std::process::Command::new("find");
    find.args([".", "-type", "f", "-size", "+0"]).current_dir(top).stdin(Stdio::null());
    let count = rig::run(&mut find).text().lines().count() as u64;
    assert_eq!(count, SMALL_FILES + LARGE_FILES);
    sleep(Duration::from_millis(100));
    count
}

/// It takes its time, so that the mapping outlasts kills and revisions.
fn map(top: &Path, rng: &mut Rng) -> u64 {
    let mapping = Mapping::of(&open_large(top, rng));
    let mut bytes = Vec::new();
    for piece in mapping.chunks(PIECE_LEN) {
        bytes.extend_from_slice(piece);
        sleep(Duration::from_millis(rng.u64(..300)));
    }
    check(&bytes, LARGE_LEN);
    LARGE_LEN as u64
}

fn stream(top: &Path, rng: &mut Rng) -> u64 {
    let mut bytes = Vec::new();
    open_large(top, rng).read_to_end(&mut bytes).unwrap();
    check(&bytes, LARGE_LEN);
    LARGE_LEN as u64
}

fn read_small(top: &Path, rng: &mut Rng) -> u64 {
    let mut bytes = Vec::new();
    open_cold(&top.join(small_name(rng.u64(..SMALL_FILES)))).read_to_end(&mut bytes).unwrap();
    check(&bytes, KIB);
    sleep(Duration::from_millis(2));
    1
}

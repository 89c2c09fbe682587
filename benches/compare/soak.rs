//! 64 readers on a mount with 4 peers, while the origin, the peers and the caches fail in turn.
//!
//! It panics at a wrong byte, at a read past its deadline, and if memory or descriptors grow.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;

use crate::descriptors::Descriptors;
use crate::measure::{Report, Samples, memory};
use crate::rig::lan::Lan;
use crate::rig::{self, BLOCK, Fault, KIB, MIB, Mount, Origin, Rig, assert_same, noise, tree};
use crate::{Large, args};

const TIMEOUT: Duration = Duration::from_secs(4);
/// A mount gives its sources half a second to name the cause, and the kernel then asks once more.
const SLACK: Duration = Duration::from_secs(2);
/// The timeout starts anew with each block, and one request of the kernel's spans up to three.
const DEADLINE: Duration = TIMEOUT.saturating_mul(3).saturating_add(SLACK);

#[derive(Default)]
struct Tally {
    reads: u64,
    failed: u64,
    bytes: usize,
    /// Those that took more than one timeout.
    prolonged: u64,
    longest: Duration,
}

impl Tally {
    fn add(&mut self, outcome: &std::io::Result<usize>, took: Duration) {
        self.longest = self.longest.max(took);
        self.prolonged += u64::from(took > TIMEOUT + SLACK);
        match outcome {
            Ok(len) => {
                self.reads += 1;
                self.bytes += len;
            }
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                self.failed += 1;
            }
        }
    }
}

pub fn run(_: &Large, report: &mut Report) {
    let minutes: u64 = std::env::var("SOAK_MINUTES").map_or(20, |text| text.parse().unwrap());
    let lan = Lan::default();
    let server = Rig::default();
    let mut rng = Rng::with_seed(1);
    let files = Vec::from_iter((0..64).map(|number| noise(number, rng.usize(1..8 * MIB))));
    for (number, content) in files.iter().enumerate() {
        server.write(&format!("www/{number}"), content);
    }
    let root = server.publish(&server.path("www"), &[]);
    let origin = lan.origin(&server.path("www"));
    let timeout = format!("--timeout={}", TIMEOUT.as_secs());
    let source = args![origin.url, "--root", root, "--lan", "--cache-size=128M", timeout];
    let hosts = [(); 5].map(|()| lan.host());
    let mounts = hosts.each_ref().map(|host| host.mount(source));
    let pid = mounts[0].pid();
    let tally = Mutex::default();
    let is_over = AtomicBool::new(false);
    let mut resident = Samples::default();
    let mut descriptors = Descriptors::default();

    std::thread::scope(|scope| {
        for (seed, mount) in (0..).zip([&mounts[0]; 64].into_iter().chain(&mounts[1..])) {
            let files = &files;
            let is_over = &is_over;
            let tally = (seed < 64).then_some(&tally);
            let dir = mount.path.clone();
            let mut rng = Rng::with_seed(seed);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    read(&mut rng, &dir, files, tally);
                }
            });
        }
        let end = Instant::now() + Duration::from_secs(60 * minutes);
        while Instant::now() < end {
            disturb(&mut rng, &origin, &mounts, source);
            resident.add(memory(pid, "VmRSS:"));
            descriptors.sample(pid, &origin.url);
        }
        is_over.store(true, Relaxed);
    });

    let Tally { reads, failed, bytes, prolonged, longest } = tally.into_inner().unwrap();
    let status = mounts[0].status();
    let shares = format!(
        "{} bytes from peers, {} blocks rejected",
        status["bytes"]["peers"], status["rejected_blocks"]
    );
    let done = format!("{reads} reads, {} MiB, all right; {failed} more gave EIO", bytes / MIB);
    report.row([format!("Soak of {minutes} minutes"), done, shares, String::new(), String::new()]);
    report.amount(
        "Its longest read",
        &Samples::of(vec![longest.as_secs_f64() * 1e3]),
        &format!("{prolonged} took over {:?}", TIMEOUT + SLACK),
        (DEADLINE.as_secs_f64() * 1e3, "ms"),
    );
    let are_level = [descriptors.report(report), report.is_level("Its memory", &resident, "MiB")];
    assert!(are_level == [true; 2] && longest <= DEADLINE && failed < reads);
}

/// Reads a few blocks in turn. Each has a call of its own, which is timed.
///
/// A peer's reads have no tally, since it is stopped and killed.
fn read(rng: &mut Rng, dir: &Path, files: &[Vec<u8>], tally: Option<&Mutex<Tally>>) {
    let number = rng.usize(..files.len());
    let content = &files[number];
    let mut offset = rng.usize(..content.len());
    let file = File::open(dir.join(number.to_string()));
    assert!(file.is_ok() || tally.is_none());
    // The kernel would otherwise answer nearly every read by itself.
    let file = file
        .ok()
        .filter(|file| rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).is_ok());
    for file in std::iter::repeat_n(&file, rng.usize(1..5)).flatten() {
        let end = (offset + 1).next_multiple_of(BLOCK).min(content.len());
        let mut found = vec![0; end - offset];
        let start = Instant::now();
        let outcome = file.read_at(&mut found, offset as u64);
        let took = start.elapsed();
        if took > DEADLINE && tally.is_some() {
            eprintln!("A read of file {number} at {offset} took {took:?}: {outcome:?}");
        }
        tally.inspect(|tally| tally.lock().unwrap().add(&outcome, took));
        let Ok(len) = outcome else { break };
        assert!(len > 0, "a false end of file");
        assert_same(&found[..len], &content[offset..][..len]);
        offset = (offset + len) % content.len();
    }
    sleep(Duration::from_millis(rng.u64(..400)));
}

/// One fault for a few seconds, on top of the origin's passing ones.
fn disturb(rng: &mut Rng, origin: &Origin, mounts: &[Mount], source: &[&std::ffi::OsStr]) {
    let mut luck = rng.fork();
    let peer = &mounts[rng.usize(1..mounts.len())];
    let time = Duration::from_millis(rng.u64(500..8000));
    origin.misbehave(move |request| Fault::passing(&mut luck, request));
    sleep(Duration::from_secs(2));
    match rng.u8(..4) {
        0 => {
            let lasting = [
                Fault::HangUp,
                Fault::Stall,
                Fault::Trickle,
                Fault::IgnoreRange,
                Fault::LOGIN_PAGE,
                Fault::Corrupt(MIB as u64),
            ];
            origin.misbehave_always(rng.choice(lasting).unwrap());
            // Some outlast the deadline.
            sleep(3 * time);
        }
        1 => {
            let pid = peer.pid();
            rig::signal(pid, Signal::STOP);
            sleep(time);
            rig::signal(pid, Signal::CONT);
        }
        2 => {
            rig::process::kill_for_good(peer.pid());
            sleep(time);
            peer.rig.run(&[args!["mount"], source, args![peer.path]].concat()).ok();
        }
        _ => {
            let files: Vec<PathBuf> =
                tree::files(&mounts[rng.usize(..mounts.len())].rig.path(".cache"));
            // The mount may evict the file first.
            for path in rng.choose_multiple(files, 8) {
                let file = File::options().write(true).open(&path);
                drop(match rng.u8(..3) {
                    0 => fs::remove_file(path),
                    1 => file.and_then(|file| file.set_len(file.metadata()?.len() / 2)),
                    _ => file.and_then(|file| file.write_all_at(&noise(0, 100 * KIB), 0)),
                });
            }
        }
    }
}

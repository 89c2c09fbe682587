//! One large file over the slow link, in order and at random, and over a distant fast link.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::data::{Data, Served, discard};
use crate::measure::Target::{AtLeast, AtMost, None};
use crate::measure::{Report, Samples, milliseconds, peak_memory};
use crate::rclone::{self, RcloneMount};
use crate::rig::crowd::together;
use crate::rig::{self, KIB, MIB, Rig, assert_same};
use crate::rounds::{SLOW_ROUNDS, rounds};
use crate::slow_link::{self, BYTES_PER_SECOND, Link};
use crate::{Large, args};

const READS: usize = 100;
const CURLS: usize = 8;
/// The most that Linux lets one connection have unacknowledged, by default.
const TCP_WINDOW: usize = 4 * MIB;

pub fn run(large: &Large, report: &mut Report) {
    sequential(report);
    let (served, data) = &**large;
    let (url, [mut time, mut bytes]): (_, [Samples; 2]) = (served.slow_url(), Default::default());
    for round in rounds(SLOW_ROUNDS) {
        let (each, fetched) = seek(served, data, &served.mount_at(&url).path, round as u64);
        served.forget();
        time.add(each);
        bytes.add(fetched);
    }
    let [defaults, tuned] = [rclone::DEFAULTS, rclone::TUNED_SEEKS]
        .map(|options| seek(served, data, &RcloneMount::start(&served.rig, &url, options).path, 0));
    let (work, round_trip) =
        ("Cold random 4 KiB read, slow link", slow_link::ROUND_TRIP.as_secs_f64() * 1e3);
    report.compare(
        work,
        [time.show("ms"), format!("one round trip: {round_trip} ms")],
        time.median() / round_trip,
        AtMost(1.3),
    );
    let ratio = report.time(work, &time, ("rclone", &Samples::of(vec![defaults.0])), None);
    report.bars.push(("Random reads over a slow link".into(), "rclone".into(), ratio));
    report.time(work, &time, ("rclone, tuned", &Samples::of(vec![tuned.0])), None);
    let beside = format!("rclone: {:.0} KiB; tuned: {:.0} KiB", defaults.1, tuned.1);
    report.amount("Bytes on the link for each such read", &bytes, &beside, (80.0, "KiB"));
}

/// Returns the mean milliseconds of a read, and the KiB that the link has carried for it.
pub fn seek(served: &Served, data: &Data, dir: &Path, seed: u64) -> (f64, f64) {
    let [file, plain] =
        [dir, &served.rig.path("www")].map(|dir| File::open(dir.join(&data.name)).unwrap());
    let (mut rng, before) = (fastrand::Rng::with_seed(seed), slow_link::carried());
    let time = milliseconds(|| {
        for _ in 0..READS {
            let (offset, [mut found, mut expected]) =
                (rng.usize(..data.len / 4096) as u64 * 4096, [[0; 4096]; 2]);
            file.read_exact_at(&mut found, offset).unwrap();
            plain.read_exact_at(&mut expected, offset).unwrap();
            assert_same(&found, &expected);
        }
    });
    (time / READS as f64, (slow_link::carried() - before) as f64 / (READS * KIB) as f64)
}

fn sequential(report: &mut Report) {
    let rig = Rig::default();
    let data = Data::write(&rig, "medium", 100);
    let served = Served::new(rig);
    let (url, mut ours) = (served.slow_url(), Samples::default());
    for _ in rounds(SLOW_ROUNDS) {
        ours.add(data.read(&served.mount_at(&url).path));
        served.forget();
    }
    let rclone = data.read(&RcloneMount::start(&served.rig, &url, rclone::DEFAULTS).path);
    let work = "Cold sequential read of 100 MiB, slow link";
    report.speed(
        work,
        &ours,
        ("the link", &Samples::of(vec![BYTES_PER_SECOND / 1e6])),
        AtLeast(0.95),
    );
    report.speed(work, &ours, ("rclone", &Samples::of(vec![rclone])), None);
    report.speed(
        work,
        &ours,
        ("`curl -o`", &Samples::of(vec![data.download(&served.rig, &url)])),
        None,
    );
}

pub fn distant(large: &Large, report: &mut Report) {
    let (served, data) = &**large;
    for (window, work) in [
        (Some(TCP_WINDOW), "Cold read at 150 ms, with TCP's window of 4 MiB"),
        (Option::None, "Cold read at 150 ms, with no window"),
    ] {
        let round_trip = Duration::from_millis(150);
        let url =
            Link { round_trip, bytes_per_second: f64::INFINITY, window }.to(served.nginx.port);
        let [mut ours, mut memory, mut curls]: [Samples; 3] = Default::default();
        for _ in rounds(SLOW_ROUNDS) {
            let mount = served.mount_at(&url);
            ours.add(data.read(&mount.path));
            memory.add(peak_memory(mount.pid()));
            drop(mount);
            served.forget();
            curls.add(download_in_parts(&served.rig, data, &url));
        }
        report.speed(work, &ours, ("eight parallel `curl`s", &curls), AtLeast(0.9));
        report.amount(&format!("{work}: peak memory"), &memory, "", (100.0, "MiB"));
    }
}

/// Returns the MB/s.
fn download_in_parts(rig: &Rig, data: &Data, url: &str) -> f64 {
    let dir = rig.dir("download");
    let part_len = data.len / CURLS;
    let start = Instant::now();
    together(&Vec::from_iter(0..CURLS), |number| {
        let range = format!("{}-{}", number * part_len, (number + 1) * part_len - 1);
        let url = format!("{url}{}", data.name);
        let part = dir.join(&range);
        rig::run(rig.program("curl").args(args!["-sf", "-r", range, url, "-o", part])).ok();
        assert_eq!(part.metadata().unwrap().len(), part_len as u64);
    });
    let speed = data.speed(start);
    discard(&dir);
    speed
}

//! The largest things that users bring: a million entries, a huge directory and a huge file.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::measure::{Report, Samples, milliseconds, peak_memory};
use crate::rig::nginx::Nginx;
use crate::rig::{self, Rig};
use crate::{Large, args};

const HUGE_LEN: u64 = 100 << 30;

pub fn run(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    for dir in 0..10_000 {
        fill(&rig.dir(&format!("www/{}/{dir}", dir / 100)), 99);
    }
    measure("A tree of a million entries", &rig, report, |top| count(&rig, top, 1_000_100));

    let rig = Rig::default();
    fill(&rig.dir("www"), 200_000);
    measure("A directory of 200,000", &rig, report, |top| count(&rig, top, 200_000));

    let rig = Rig::default();
    let (file, mut rng) =
        (File::create(rig.dir("www").join("huge")).unwrap(), fastrand::Rng::with_seed(1));
    let places = Vec::from_iter((0..5000).map(|_| rng.u64(..HUGE_LEN / 8) * 8));
    file.set_len(HUGE_LEN).unwrap();
    places.iter().for_each(|place| file.write_all_at(&place.to_le_bytes(), *place).unwrap());
    measure("A sparse file of 100 GiB", &rig, report, |top| {
        let (file, mut found) = (File::open(top.join("huge")).unwrap(), [0; 8]);
        for place in &places {
            file.read_exact_at(&mut found, *place).unwrap();
            assert_eq!(found, place.to_le_bytes());
        }
    });
}

/// One file in a hundred has content, which keeps the disk's share of the work small.
fn fill(dir: &Path, count: u32) {
    for number in 0..count {
        let content =
            if number % 100 == 0 { format!("{} {number}", dir.display()) } else { String::new() };
        std::fs::write(dir.join(format!("file-{number}")), content).unwrap();
    }
}

/// Has `find` stat every entry.
fn count(rig: &Rig, top: &Path, expected: usize) {
    let found =
        rig::run(rig.program("find").args(args![top, "-mindepth", "1", "-printf", "%s\n"])).text();
    assert_eq!(found.lines().count(), expected);
}

fn measure(what: &str, rig: &Rig, report: &mut Report, use_it: impl FnOnce(&Path)) {
    let mut command = rig.program("/usr/bin/time");
    command.args(args!["-f", "%e %M", "-o", "used", rig::BINARY, "publish", "--bundle", "www"]);
    let root = rig::run(&mut command).line();
    let used = std::fs::read_to_string(rig.path("used")).unwrap();
    let (seconds, kibibytes) = used.trim().split_once(' ').unwrap();
    let memory = Samples::of(vec![kibibytes.parse::<f64>().unwrap() / 1024.0]);
    report.amount(
        &format!("{what}: `publish --bundle`"),
        &memory,
        &format!("in {seconds} s"),
        (256.0, "MiB"),
    );

    let (nginx, mut mount) = (Nginx::start(rig, &format!("; root {:?};", rig.path("www"))), None);
    let mounting = milliseconds(|| mount = Some(rig.mount(args![nginx.url, "--root", root])));
    report.amount(&format!("{what}: `mount`"), &Samples::of(vec![mounting]), "", (1000.0, "ms"));
    let mount = mount.unwrap();
    let time = milliseconds(|| use_it(&mount.path));
    let memory = Samples::of(vec![peak_memory(mount.pid())]);
    report.amount(
        &format!("{what}: walked or sampled"),
        &memory,
        &format!("in {:.1} s", time / 1e3),
        (256.0, "MiB"),
    );
}

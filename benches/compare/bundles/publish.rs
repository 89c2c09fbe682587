//! `publish --bundle` beside `tar` and `zstd`, and a large file that does not compress.

use std::fs;

use super::{copy_python, copy_rust, plain_len, shell};
use crate::data::{Data, Served, discard};
use crate::measure::Target::AtLeast;
use crate::measure::{Report, Samples, milliseconds};
use crate::rig::{self, Rig};
use crate::rounds::{ROUNDS, SLOW_ROUNDS};
use crate::{Large, args};

/// `src/format/bundle/compression.rs` has the same level.
const ARCHIVE: &str = "tar -c -C www . | zstd -q -f -T0 -6 -o tree.tar.zst";

pub fn speed(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    copy_python(&rig);
    copy_rust(&rig);
    rustix::fs::sync();
    let megabytes = plain_len(&rig.path("www")) as f64 / 1e6;
    let speed = |milliseconds: f64| megabytes / milliseconds * 1e3;
    let publish = || {
        let mut command = rig.program("/usr/bin/time");
        command.args(args!["-f", "%M", "-o", "used", rig::BINARY, "publish", "www", "-o", "index"]);
        let outcome = rig::run(command.arg("--bundle"));
        let notes = outcome.stderr.clone();
        outcome.ok();
        notes
    };
    let [mut ours, mut theirs, mut memory, mut repeat]: [Samples; 4] = Default::default();
    let mut compressed_again = Samples::default();
    for _ in 0..SLOW_ROUNDS {
        ours.add(speed(milliseconds(|| drop(publish()))));
        let kibibytes: f64 = fs::read_to_string(rig.path("used")).unwrap().trim().parse().unwrap();
        memory.add(kibibytes / 1024.0);
        let mut notes = String::new();
        repeat.add(milliseconds(|| notes = publish()));
        let new_count = notes.split_once("new: ").and_then(|(_, rest)| rest.split_once(')'));
        compressed_again.add(new_count.unwrap().0.parse().unwrap());
        discard(&rig.path("index"));
        theirs.add(speed(milliseconds(|| drop(shell(&rig, ARCHIVE, "")))));
        rustix::fs::sync();
    }
    let work = "`publish --bundle` of those libraries";
    report.speed(work, &ours, ("`tar` and `zstd -T0 -6`", &theirs), AtLeast(0.5));
    report.amount("Its peak memory", &memory, "", (256.0, "MiB"));
    let beside = format!("in {}", repeat.show("ms"));
    report.amount("What a repeat compresses", &compressed_again, &beside, (0.0, "bundles"));
}

pub fn incompressible(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    let data = Data::write(&rig, "noise", 512);
    rig.write("www/small", "a small file, so that the tree has a map");
    let served = Served::new(rig);
    let www = served.rig.path("www");
    let [mut with, mut without, mut copied]: [Samples; 3] = Default::default();
    for _ in 0..ROUNDS {
        for (option, speeds) in [("--no-bundle", &mut without), ("--bundle", &mut with)] {
            assert_eq!(served.rig.publish(&www, args![option]), served.root);
            served.forget();
            speeds.add(data.read(&served.mount().path));
        }
        copied.add(plain_len(&www.join("_vouchfs/bundles")) as f64 / 1024.0);
    }
    let work = "Cold read of 512 MiB of noise on loopback, bundled";
    report.speed(work, &with, ("without bundles", &without), AtLeast(0.9));
    report.amount("The bundles of that tree", &copied, "", (1.0, "KiB"));
}

//! FLIC beside ccnpy at small packets, and beside Content Information at our own packet size.

use std::process::Command;
use std::time::Instant;

use crate::data::{Served, discard};
use crate::measure::Target::AtLeast;
use crate::measure::{Report, Samples};
use crate::rig::{self, assert_same, ccnpy, noise};
use crate::rounds::{ROUNDS, SLOW_ROUNDS, is_baseline, rounds};
use crate::{Large, args};

const SMALL_LEN: usize = 20_000_000;

pub fn run(large: &Large, report: &mut Report) {
    let (Served { rig, nginx, root }, data) = &**large;
    let content = noise(0, SMALL_LEN);
    rig.write("small", &content);
    let timed = |samples: &mut Samples, command: &mut Command| {
        let start = Instant::now();
        let output = rig::run(command).ok();
        samples.add(SMALL_LEN as f64 / 1e6 / start.elapsed().as_secs_f64());
        output
    };
    let [mut write, mut read, mut ccnpy_write, mut ccnpy_read]: [Samples; 4] = Default::default();
    for round in rounds(SLOW_ROUNDS) {
        // Each round has new folders, since ext4 is slow to reuse the inodes of deleted files.
        let [ours, theirs] =
            ["ours", "theirs"].map(|who| rig.dir(&format!("{who}-{round}-{}", is_baseline())));
        timed(
            &mut ccnpy_write,
            ccnpy::writer(rig)
                .args(["--name", "ccnx:/a", "-s", "1500", "small", "-o"])
                .arg(&theirs),
        );
        rustix::fs::sync();
        timed(
            &mut write,
            &mut rig.command(args![
                "publish",
                "small",
                "--format=flic",
                "--chunk-size=1500",
                "-o",
                ours
            ]),
        );

        // Both read what ccnpy wrote, and we start with an empty cache.
        let report = rig.run(args!["inspect", theirs, "--json", "--cache-size=0"]).json();
        let root = report["root"].as_str().unwrap();
        assert_same(
            &timed(&mut ccnpy_read, &mut ccnpy::reader(rig, theirs.to_str().unwrap(), root)),
            &content,
        );
        assert_same(
            &timed(&mut read, &mut rig.command(args!["cat", theirs, "--root", root])),
            &content,
        );
        discard(&rig.path(".cache"));
    }
    report.speed(
        "FLIC: publish 20 MB in 1,500-byte packets",
        &write,
        ("ccnpy", &ccnpy_write),
        AtLeast(30.0),
    );
    report.speed("FLIC: read them", &read, ("ccnpy", &ccnpy_read), AtLeast(30.0));

    let flic_root =
        rig.publish(&rig.path("www/large"), args!["--format=flic", "-o", "www/objects"]);
    let [mut flic, mut pccrc]: [Samples; 2] = Default::default();
    for _ in rounds(ROUNDS) {
        for (samples, url, root) in [
            (&mut flic, format!("{}objects/", nginx.url), &flic_root),
            (&mut pccrc, nginx.url.clone(), root),
        ] {
            samples.add(data.read(&rig.mount(args![url, "--root", root]).path));
            discard(&rig.path(".cache"));
        }
    }
    discard(&rig.path("www/objects"));
    report.speed(
        "FLIC: cold read at the default packet size",
        &flic,
        ("`pccrc1`", &pccrc),
        AtLeast(0.5),
    );
}

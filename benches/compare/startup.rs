//! A Python interpreter that starts from a cold mount over a slow link, with and without a record.

use std::path::Path;
use std::time::Instant;

use crate::data::discard;
use crate::measure::Target::AtMost;
use crate::measure::{Report, Samples};
use crate::rig::nginx::Nginx;
use crate::rig::{self, Rig};
use crate::rounds::{ROUNDS, rounds};
use crate::{Large, args, bundles, slow_link};

pub const IMPORTS: &str = "import argparse, asyncio, csv, decimal, email.message, http.client, json, logging, \
    sqlite3, subprocess, unittest, xml.dom.minidom; print(json.__file__)";

pub fn run(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    bundles::copy_python(&rig);
    let start_python = |top: &Path| {
        let start = Instant::now();
        let found =
            rig::run(rig.program(top.join("bin/python3")).args(["-I", "-c", IMPORTS])).line();
        assert!(Path::new(&found).starts_with(top));
        start.elapsed().as_secs_f64() * 1e3
    };
    start_python(&rig.path("www"));
    let root = rig.publish(&rig.path("www"), &[]);
    let nginx = Nginx::start(&rig, &format!("; root {:?};", rig.path("www")));
    let url = slow_link::to(nginx.port);
    let cold = |option: &str| {
        let mount = rig.mount(args![url, "--root", root, "--no-prefetch", option]);
        let measured = (start_python(&mount.path), mount.bytes_from("origin"));
        drop(mount);
        discard(&rig.path(".cache"));
        measured
    };
    let (unaided, bytes) = cold("--record=record");
    let [mut recorded, mut ideal]: [Samples; 2] = Default::default();
    for _ in rounds(ROUNDS) {
        ideal
            .add(start_python(&rig.path("www")) + bytes as f64 / slow_link::BYTES_PER_SECOND * 1e3);
        recorded.add(cold("--prefetch=record").0);
    }
    report.beside_baseline("Python from a cold mount with a record, slow link", &recorded, "ms");
    let ratio = recorded.ratio_to(&ideal);
    let ours = format!("{}; {unaided:.0} ms without", recorded.show("ms"));
    let beside = format!(
        "its local time and {:.1} MB on the link: {}",
        bytes as f64 / 1e6,
        ideal.show("ms")
    );
    report.compare(
        "Python from a cold mount with a record, slow link",
        [ours, beside],
        ratio,
        AtMost(1.5),
    );
}

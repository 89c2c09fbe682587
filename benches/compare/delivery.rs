//! `publish --to` beside `rclone sync`, and `verify` and `publish URL` beside the link, all on the slow link.

use std::ffi::OsStr;
use std::time::Instant;

use crate::data::{Data, Served};
use crate::measure::Target::AtLeast;
use crate::measure::{Report, Samples, milliseconds};
use crate::rig::bundled::write_sources;
use crate::rig::lan::Namespace;
use crate::rig::minio::{self, Minio};
use crate::rig::{self, Rig, rclone};
use crate::rounds::{SLOW_ROUNDS, rounds};
use crate::{Large, args, slow_link};

const FILES: u64 = 10_000;
const LARGE_MIB: usize = 256;

pub fn upload(_: &Large, report: &mut Report) {
    minio::install();
    // AWS's crates have addresses of their own.
    Namespace::create().enter(|| {
        // The server shares the cores, and must not also wait for the disk.
        let data = tempfile::tempdir_in("/dev/shm").unwrap();
        let server = Minio::start_in(Some(data.path()));
        let port = server.daemon.address.rsplit(':').next().unwrap().parse().unwrap();
        let mut rig = Rig::default();
        minio::connect(&mut rig, &slow_link::to(port));
        write_sources(&rig, FILES);
        let [mut ours, mut memory, mut again, mut theirs]: [Samples; 4] = Default::default();
        for round in rounds(SLOW_ROUNDS) {
            let dest = format!("s3://bucket/ours{round}");
            let publish = args!["publish", "www", "--to", dest];
            ours.add(milliseconds(|| memory.add(peak_of(&rig, publish))));
            rig.write("www/changed", round.to_string());
            again.add(milliseconds(|| drop(rig.run(publish).ok())));
            server.client().run(args!["verify", dest, "--trust-origin"]).ok();

            let mut sync = rig.program(rclone::program());
            sync.args(["sync", "--quiet", "--transfers=32", "www"])
                .arg(format!("s3:bucket/theirs{round}"));
            theirs.add(milliseconds(|| drop(rig::run(&mut sync).ok())));
        }
        let work = "A first `publish --to` of 10,000 files";
        report.time(work, &ours, ("`rclone sync`, 32 transfers", &theirs), AtLeast(1.0));
        report.amount("Its memory", &memory, "", (100.0, "MiB"));
        let empty = String::new;
        report.row([
            "Again, with one file changed".into(),
            again.show("ms"),
            empty(),
            empty(),
            empty(),
        ]);
    });
}

pub fn stream(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    let data = Data::write(&rig, "large", LARGE_MIB);
    let served = Served::new(rig);
    let url = served.slow_url();
    let file = format!("{url}large");
    let link = Samples::of(vec![slow_link::BYTES_PER_SECOND / 1e6]);
    let commands = [
        ("`verify`", args!["verify", url, "--root", served.root]),
        ("`publish URL`", args!["publish", file, "-o", "large.ci"]),
    ];
    for (name, command) in commands {
        let [mut speed, mut memory]: [Samples; 2] = Default::default();
        for _ in rounds(SLOW_ROUNDS) {
            let start = Instant::now();
            memory.add(peak_of(&served.rig, command));
            speed.add(data.speed(start));
        }
        report.speed(&format!("{name} of a large file"), &speed, ("the link", &link), AtLeast(0.9));
        report.amount("Its memory", &memory, "", (100.0, "MiB"));
    }
    served.rig.run(args!["verify", "large.ci", "--origin", served.nginx.url]).ok();
}

/// Runs a command of ours, and returns its most memory in MiB.
fn peak_of(rig: &Rig, command: &[&OsStr]) -> f64 {
    let mut timed = rig.program("/usr/bin/time");
    rig::run(timed.args(["-f", "%M", "-o", "used", rig::BINARY]).args(command)).ok();
    std::fs::read_to_string(rig.path("used")).unwrap().trim().parse::<f64>().unwrap() / 1024.0
}

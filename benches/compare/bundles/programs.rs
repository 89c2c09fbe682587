//! Real programs that start from a bundled tree.

use std::path::Path;

use super::{Cost, PACKAGES, copy_python, copy_rust, shell};
use crate::data::Served;
use crate::measure::Target::AtLeast;
use crate::measure::{Report, Samples};
use crate::rclone::{self, RcloneMount};
use crate::rig::{self, Rig};
use crate::rounds::{ROUNDS, SLOW_ROUNDS};
use crate::startup::IMPORTS;
use crate::{Large, args, first_release};

const SCIENCE: &str = "import pandas, scipy.stats; print(pandas.__file__)";

pub fn python(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    copy_python(&rig);
    start_python(&rig, &rig.path("www"), IMPORTS);
    let mut served = Served::bundled(rig);
    let url = served.slow_url();
    // The first start installs rclone.
    drop(RcloneMount::start(&served.rig, &served.nginx.url, rclone::DEFAULTS));
    let theirs = served.cost(|| {
        let mount = RcloneMount::start(&served.rig, &url, rclone::EXECUTABLE);
        start_python(&served.rig, &mount.path, IMPORTS);
        mount
    });
    let rounds = |served: &Served| {
        let start = |top: &Path| start_python(&served.rig, top, IMPORTS);
        Vec::from_iter((0..ROUNDS).map(|_| served.cold(&url, start)))
    };
    let work = "Python imports twelve packages, bundled";
    let ratio = add_row(report, work, &rounds(&served), ("rclone", &theirs), 8.0);
    report.bars.push(("Python starts over a slow link".into(), "rclone".into(), ratio));

    let recording =
        served.rig.mount(args![served.nginx.url, "--root", served.root, "--record=record"]);
    start_python(&served.rig, &recording.path, IMPORTS);
    drop(recording);
    served.root = served.rig.publish(&served.rig.path("www"), args!["--prefetch=record"]);
    let work = "The same with the publisher's record";
    add_row(report, work, &rounds(&served), ("rclone", &theirs), 16.0);
}

pub fn pandas(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    copy_python(&rig);
    shell(&rig, r#"cp -a "$0" "$(echo www/lib/python3*)/dist-packages""#, &*PACKAGES);
    start_python(&rig, &rig.path("www"), SCIENCE);
    let served = Served::bundled(rig);
    let start = |top: &Path| start_python(&served.rig, top, SCIENCE);
    beside_first_release(report, "`import pandas, scipy.stats`, bundled", &served, start);
}

pub fn rustc(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    copy_rust(&rig);
    rig.write("hello.rs", "fn main() { println!(\"hello\") }");
    let served = Served::bundled(rig);
    let compile = |top: &Path| {
        rig::run(served.rig.program(top.join("bin/rustc")).arg("hello.rs")).ok();
        assert_eq!(shell(&served.rig, "./hello; rm hello", ""), "hello\n");
    };
    beside_first_release(report, "`rustc hello.rs`, bundled", &served, compile);
}

/// Release 0.1.0 knows no bundles, so it reads the plain files of the same tree.
fn beside_first_release(report: &mut Report, work: &str, served: &Served, run: impl Fn(&Path)) {
    let url = served.slow_url();
    let theirs = first_release::with(|| served.cold(&url, &run));
    let ours = Vec::from_iter((0..SLOW_ROUNDS).map(|_| served.cold(&url, &run)));
    add_row(report, work, &ours, ("0.1.0", &theirs), 3.0);
}

fn start_python(rig: &Rig, top: &Path, script: &str) {
    let found = rig::run(rig.program(top.join("bin/python3")).args(["-I", "-c", script])).line();
    assert!(Path::new(&found).starts_with(top), "{found}");
}

/// Returns how many times as fast we are. The traffic shown is that of our last round.
fn add_row(
    report: &mut Report,
    work: &str,
    ours: &[Cost],
    (other, theirs): (&str, &Cost),
    target: f64,
) -> f64 {
    let times = Samples::of(ours.iter().map(|cost| cost.milliseconds).collect());
    let cells = [
        format!("{}; {}", times.show("ms"), ours[ours.len() - 1].traffic()),
        format!("{other}: {:.0} ms; {}", theirs.milliseconds, theirs.traffic()),
    ];
    report.compare(work, cells, theirs.milliseconds / times.median(), AtLeast(target))
}

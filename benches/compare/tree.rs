//! A source tree: read file after file over the slow link, and searched when it is warm.

use std::fs;
use std::path::Path;

use crate::data::{Served, copy_python};
use crate::measure::Target::AtLeast;
use crate::measure::{Report, Samples, milliseconds, peak_memory};
use crate::rclone::{self, RcloneMount};
use crate::rig::{self, Rig, assert_same, tree};
use crate::rounds::{ROUNDS, rounds};
use crate::{Large, args};

pub const PACKAGES: &str = "asyncio concurrent email http json logging unittest xml";

pub fn run(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    copy_python(&rig, PACKAGES);
    let served = Served::new(rig);
    let (url, files) = (served.slow_url(), tree::files(&served.rig.path("www/tree")).len());
    let mut ours = Samples::default();
    for _ in rounds(ROUNDS) {
        ours.add(cold(&served, &url).0);
    }
    let [defaults, tuned] = [rclone::DEFAULTS, rclone::TUNED_TREE].map(|options| {
        Samples::of(vec![read_all(&served, &RcloneMount::start(&served.rig, &url, options).path)])
    });
    let work = format!("Cold read of {files} source files in turn, slow link");
    let ratio = report.time(&work, &ours, ("rclone", &defaults), AtLeast(10.0));
    report.bars.push(("Source tree over a slow link".into(), "rclone".into(), ratio));
    report.time(&work, &ours, ("rclone, tuned", &tuned), AtLeast(10.0));
    warm(report);
}

/// Returns the milliseconds of a cold read, and the mount's peak memory.
pub fn cold(served: &Served, url: &str) -> (f64, f64) {
    let mount = served.mount_at(url);
    let measured = (read_all(served, &mount.path), peak_memory(mount.pid()));
    drop(mount);
    served.forget();
    measured
}

/// Goes depth first, in the order of each listing, as `tar` and `grep -r` do.
fn read_all(served: &Served, top: &Path) -> f64 {
    fn read(dir: &Path, plain: &Path) -> usize {
        let one = |entry: fs::DirEntry| match entry.file_type().unwrap().is_dir() {
            true => read(&entry.path(), &plain.join(entry.file_name())),
            false => {
                assert_same(
                    &fs::read(entry.path()).unwrap(),
                    &fs::read(plain.join(entry.file_name())).unwrap(),
                );
                1
            }
        };
        fs::read_dir(dir).unwrap().map(Result::unwrap).map(one).sum()
    }
    let plain = served.rig.path("www/tree");
    let files = tree::files(&plain).len();
    milliseconds(|| assert_eq!(read(&top.join("tree"), &plain), files))
}

fn warm(report: &mut Report) {
    let rig = Rig::default();
    (0..50_000).for_each(|number| {
        drop(rig.write(&format!("www/tree/{}/{}/{number}", number / 1000, number / 25), ""))
    });
    let served = Served::new(rig);
    let find = |top: &Path| {
        let mut command = served.rig.program("find");
        command.args(args![top.join("tree"), "-type", "f", "-size", "0"]);
        milliseconds(|| assert_eq!(rig::run(&mut command).text().lines().count(), 50_000))
    };
    let [mut ours, mut bare]: [Samples; 2] = Default::default();
    for _ in rounds(ROUNDS) {
        let mount = served.mount();
        find(&mount.path);
        ours.add(find(&mount.path));
        bare.add(find(&served.rig.path("www")));
    }
    report.time(
        "`find -size` on a warm tree of 50,000 files",
        &ours,
        ("the bare files", &bare),
        AtLeast(0.7),
    );
}

//! `git log --stat` in a repository whose objects are all loose.

use std::fmt::Write;
use std::path::Path;

use super::measure;
use crate::bundles::shell;
use crate::data::Served;
use crate::measure::Report;
use crate::measure::Target::AtLeast;
use crate::rig::Rig;
use crate::rig::bundled::text;
use crate::rounds::SLOW_ROUNDS;
use crate::{Large, first_release};

const COMMITS: u64 = 100;
const IMPORT: &str = "git init -q --bare -b main www/repo
    git -C www/repo -c fastimport.unpackLimit=1000000 fast-import --quiet < history";

pub fn run(_: &Large, report: &mut Report) {
    let served = repository(1);
    let log = logger(&served);
    let theirs = first_release::with(|| served.cold(&served.slow_url(), &log));
    let ours = measure(&served, SLOW_ROUNDS, &log);
    let cells = [
        format!("{}; {:.1} MB", ours.milliseconds.show("ms"), ours.megabytes.median()),
        format!("0.1.0: {:.0} ms; {}", theirs.milliseconds, theirs.traffic()),
    ];
    let work = format!("`git log --stat` of {COMMITS} commits in loose objects");
    report.compare(&work, cells, theirs.milliseconds / ours.milliseconds.median(), AtLeast(5.0));
}

/// Each commit changes two of 60 files in six folders.
pub fn repository(times: u64) -> Served {
    let mut history = String::new();
    let mut rng = fastrand::Rng::with_seed(1);
    for number in 0..times * COMMITS {
        let head = format!("commit refs/heads/main\ncommitter bench <> {number} +0000\ndata 0");
        writeln!(history, "{head}").unwrap();
        for file in [rng.u64(..60), rng.u64(..60)] {
            let content = [text(file, rng.usize(2000..20_000)), text(1000 + number, 200)].concat();
            let content = String::from_utf8(content).unwrap();
            let path = format!("src/part{}/file{file}", file % 6);
            writeln!(history, "M 644 inline {path}\ndata {}\n{content}", content.len()).unwrap();
        }
    }
    let rig = Rig::default();
    rig.write("history", history);
    shell(&rig, IMPORT, "");
    Served::new(rig)
}

/// Runs the command below a top, and checks its output.
pub fn logger(served: &Served) -> impl Fn(&Path) {
    let log = |top: &Path| shell(&served.rig, r#"git -C "$0/repo" log --stat"#, top);
    let expected = log(&served.rig.path("www"));
    move |top| assert_eq!(log(top), expected)
}

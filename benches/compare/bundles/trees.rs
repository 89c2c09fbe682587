//! Whole trees that are read, copied and updated through bundles, beside their archives.

use std::fs;
use std::path::Path;

use super::{PACKAGES, copy_python, copy_rust, plain_len, shell};
use crate::data::{Served, discard};
use crate::measure::Target::AtMost;
use crate::measure::{Report, Samples, milliseconds};
use crate::rig::{KIB, Rig, tree};
use crate::rounds::SLOW_ROUNDS;
use crate::{Large, args};

const FILES: usize = 10_000;
const FILES_PER_FOLDER: usize = 5;
const FOLDERS_PER_PARENT: usize = 50;

pub fn libraries(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    copy_python(&rig);
    copy_rust(&rig);
    let served = Served::bundled(rig);
    let size = plain_len(&served.rig.path("www")) as f64;
    let cost = served.cold(&served.slow_url(), |top| read_all(&served, top));
    let cells = [
        format!("{} in {:.1} s", cost.traffic(), cost.milliseconds / 1e3),
        format!("their size: {:.1} MB", size / 1e6),
    ];
    let work = "Origin bytes for Python's and Rust's libraries, bundled";
    report.compare(work, cells, cost.bytes as f64 / size, AtMost(0.36));
}

pub fn sources(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    copy_sources(&rig, "www");
    shell(&rig, "tar -czf sources.tar.gz -C www .", "");
    let count = tree::files(&rig.path("www")).len();
    let served = Served::bundled(rig);
    let archive_len = served.rig.path("sources.tar.gz").metadata().unwrap().len() as f64;
    let cost = served.cold(&served.slow_url(), |top| read_all(&served, top));
    let cells = [
        format!("{} in {:.1} s", cost.traffic(), cost.milliseconds / 1e3),
        format!("the `.tar.gz`: {:.1} MB", archive_len / 1e6),
    ];
    let work = format!("Origin bytes for {count} source files in turn, bundled");
    report.compare(&work, cells, cost.bytes as f64 / archive_len, AtMost(1.4));
    let requests = Samples::of(vec![cost.requests as f64]);
    report.amount("Requests for them", &requests, "", (100.0, "requests"));
}

pub fn get(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    make_many_folders(&rig, 1);
    let mut served = Served::bundled(rig);
    let rig = &served.rig;
    shell(rig, "tar -c --exclude=_vouchfs -C www . | zstd -q -o www/_vouchfs/tree.tar.zst", "");
    let url = served.slow_url();
    let [mut ours, mut theirs]: [Samples; 2] = Default::default();
    for _ in 0..SLOW_ROUNDS {
        let unpack = r#"curl -sf "$0"_vouchfs/tree.tar.zst | tar -x --zstd -C copy; sync"#;
        rig.dir("copy");
        theirs.add(milliseconds(|| drop(shell(rig, unpack, &url))));
        discard(&rig.path("copy"));
        served.forget();
        ours.add(milliseconds(|| {
            drop(rig.run(args!["get", url, "--root", served.root, "copy"]).ok())
        }));
        tree::assert_equal(&rig.path("copy"), &rig.path("www"));
        discard(&rig.path("copy"));
    }
    let cells = [ours.show("ms"), format!("`curl`, `tar` and `sync`: {}", theirs.show("ms"))];
    let work = "`get` of 10,000 files in 2,000 folders, bundled";
    report.compare(work, cells, ours.ratio_to(&theirs), AtMost(3.0));

    // The cache holds the last revision, from the last `get`.
    let changed = rig.path(name_of(FILES / 2));
    fs::write(&changed, [&fs::read(&changed).unwrap()[..], b"# changed\n"].concat()).unwrap();
    served.root = rig.publish(&rig.path("www"), &[]);
    let cost = served.cost(|| {
        let mount = served.mount_at(&url);
        read_all(&served, &mount.path);
        mount
    });
    let bytes = Samples::of(vec![cost.bytes as f64 / KIB as f64]);
    let beside = format!("in {} requests", cost.requests);
    report.amount("Origin bytes after one of them changes", &bytes, &beside, (256.0, "KiB"));
}

/// Has `diff` read one file after another, and compare it with the original.
fn read_all(served: &Served, top: &Path) {
    shell(&served.rig, r#"diff -r --no-dereference -x _vouchfs "$0" www"#, top);
}

/// The Python sources of pandas, SciPy and NumPy.
fn copy_sources(rig: &Rig, to: &str) {
    let script = format!(
        r#"to=$PWD/{to}; mkdir -p "$to"; cd "$0"
        find . -name '*.py' -type f -print0 | xargs -0 cp --parents -t "$to""#
    );
    shell(rig, &script, &*PACKAGES);
}

/// Cuts those sources into files of 1 to 10 KB, so that no two are alike.
///
/// Each further ten thousand of them are cut at other places.
pub fn make_many_folders(rig: &Rig, times: usize) {
    copy_sources(rig, "sources");
    let mut paths = tree::files(&rig.path("sources"));
    paths.sort();
    let text = Vec::from_iter(paths.iter().flat_map(|path| fs::read(path).unwrap()));
    let most = (2 * text.len() / FILES).min(10_200);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rest = &text[..];
    for number in 0..times * FILES {
        if number % FILES == 0 {
            rest = &text;
        }
        let (content, after) = rest.split_at(rng.usize(most / 10..most * 9 / 10).min(rest.len()));
        rig.write(&name_of(number), content);
        rest = after;
    }
}

fn name_of(file: usize) -> String {
    let folder = file / FILES_PER_FOLDER;
    format!("www/part{}/folder{folder}/file{file}.py", folder / FOLDERS_PER_PARENT)
}

//! Measures the release binary beside rclone and the bare files, in one run on one nginx.
//!
//! `cargo bench` runs everything; `cargo bench -- WORD` runs the groups whose name has that word.
#![allow(clippy::unwrap_used)]

#[path = "../../tests/rig/mod.rs"]
pub mod rig;

mod flic;
mod measure;
mod peers;
mod ppspp;
mod rclone;
mod sequential;
mod slow_link;
mod startup;

use measure::{Data, Report};
use rig::Rig;
use rig::nginx::Nginx;

/// One large file, published and served.
struct Bench {
    rig: Rig,
    nginx: Nginx,
    root: String,
    data: Data,
}

type Group = fn(&Bench, &mut Report);

const GROUPS: [(&str, Group); 5] = [
    ("sequential", sequential::run),
    ("peers", peers::run),
    ("flic", flic::run),
    ("ppspp", ppspp::run),
    ("startup", startup::run),
];

fn main() {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let rig = Rig::default();
    let data = Data::write(&rig.dir("www").join(Data::NAME));
    let root = rig.publish(&rig.path("www"), &[]);
    let nginx = Nginx::start(&rig, &format!("; root {:?}; autoindex on;", rig.path("www")));
    let bench = Bench { rig, nginx, root, data };

    let mut report = Report::default();
    for (name, group) in GROUPS {
        if words.is_empty() || words.iter().any(|word| name.contains(word)) {
            eprintln!("Measuring: {name}");
            group(&bench, &mut report);
        }
    }
    report.print();
    drop(bench.nginx);
}

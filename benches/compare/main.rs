//! Measures the release binary beside rclone, curl and the bare files, in one run on one nginx.
//!
//! `cargo bench` runs the usual groups, and `cargo bench -- NAME…` those that are named. The
//! names `order`, `bundles` and `crowd` stand for all that start so.
#![allow(clippy::unwrap_used)]

#[path = "../../tests/rig/mod.rs"]
pub mod rig;

mod bundles;
mod chart;
mod crashes;
mod crowd;
mod data;
mod delivery;
mod descriptors;
mod far;
mod first_release;
mod flic;
pub mod hashing;
mod limit;
mod measure;
mod order;
mod parallel;
mod peers;
mod ppspp;
mod publish;
mod rclone;
mod rounds;
mod scale;
mod sequential;
mod slow_link;
mod soak;
mod startup;
mod tenfold;
mod tree;

use std::cell::LazyCell;

use data::{Data, Served};
use measure::Report;
use rig::Rig;

/// One file of 1 GiB, published and served.
type Large = LazyCell<(Served, Data)>;

type Group = fn(&Large, &mut Report);

const USUAL: [(&str, Group); 32] = [
    ("sequential", sequential::run),
    ("tree", tree::run),
    ("far", far::run),
    ("distant", far::distant),
    ("order-backwards", order::file::backwards),
    ("order-strides", order::file::strides),
    ("order-parquet", order::file::parquet),
    ("order-shuffled", order::trees::shuffled),
    ("order-commands", order::trees::commands),
    ("order-git", order::git::run),
    ("parallel", parallel::run),
    ("publish", publish::run),
    ("delivery-upload", delivery::upload),
    ("delivery-stream", delivery::stream),
    ("peers", peers::run),
    ("flic", flic::run),
    ("startup", startup::run),
    ("bundles-python", bundles::programs::python),
    ("bundles-pandas", bundles::programs::pandas),
    ("bundles-rustc", bundles::programs::rustc),
    ("bundles-libraries", bundles::trees::libraries),
    ("bundles-sources", bundles::trees::sources),
    ("bundles-get", bundles::trees::get),
    ("bundles-publish", bundles::publish::speed),
    ("bundles-noise", bundles::publish::incompressible),
    ("crowd-file", crowd::file),
    ("crowd-plain", crowd::plain_tree),
    ("crowd-bundled", crowd::bundled_tree),
    ("crowd-python", crowd::python),
    ("crowd-churn", crowd::churn),
    ("crowd-mixed", crowd::mixed),
    ("crowd-alone", crowd::alone),
];

/// These take long, or need a program that has no package.
const ON_REQUEST: [(&str, Group); 6] = [
    ("ppspp", ppspp::run),
    ("tenfold-file", tenfold::file),
    ("tenfold-trees", tenfold::trees),
    ("scale", scale::run),
    ("soak-faults", soak::run),
    ("soak-crashes", crashes::run),
];

fn main() {
    let names: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let find = |name: &String| {
        let is_named = |known: &str| known == name || known.split('-').next() == Some(name);
        let all = USUAL.into_iter().chain(ON_REQUEST);
        let found = Vec::from_iter(all.filter(|(known, _)| is_named(known)));
        assert!(!found.is_empty(), "there is no group {name}");
        found
    };
    let groups =
        if names.is_empty() { USUAL.into() } else { Vec::from_iter(names.iter().flat_map(find)) };
    let large: Large = LazyCell::new(|| {
        let rig = Rig::default();
        let data = Data::write(&rig, "large", 1024);
        (Served::new(rig), data)
    });
    let mut report = Report::default();
    for (name, group) in groups {
        eprintln!("Measuring: {name}");
        group(&large, &mut report);
    }
    report.print();
    if !report.bars.is_empty() {
        let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/speed.svg");
        std::fs::write(path, chart::draw(&report.bars)).unwrap();
        eprintln!("The chart is in {path}");
    }
}

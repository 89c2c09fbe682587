//! Many hosts that start together behind one slow uplink, with `--lan` and without. This needs root.
//!
//! `HOSTS=4,16` replaces the sizes of the crowds.

mod churn;
mod mixed;
mod office;

use std::ffi::OsStr;

use crate::bundles::copy_python;
use crate::measure::Target::{self, AtMost};
use crate::measure::{Report, Samples};
use crate::rig::{MIB, Rig, noise, tree};
use crate::rounds::{ROUNDS, rounds};
use crate::startup::IMPORTS;
use crate::{Large, args, data};
use office::{Office, Run, Work};

const COMPARE_FILE: Work = Work(r#"cmp "$0/file" "$1/file""#);
const COMPARE_TREE: Work = Work(r#"diff -r "$0/tree" "$1/tree""#);
const START_PYTHON: Work = Work(r#"exec "$0/bin/python3" -I "$1/../start.py" "$0""#);
/// The crowds whose costs for each host are compared.
const SMALL: usize = 16;
const LARGE: usize = 100;

type Figure = fn(&Run) -> f64;

/// How long a crowd may take, beside the time of the same crowd without `--lan`.
#[derive(Clone, Copy)]
enum Pace {
    NoSlower,
    /// Half as long again, or 0.3 s more.
    NotMuchSlower,
    /// The crowd without `--lan` is not run.
    Any,
}

pub fn file(_: &Large, report: &mut Report) {
    let office = file_office();
    measure(report, "one 24 MiB file", office, COMPARE_FILE, 1.1, &[4, 16, 48, 100], |_| Pace::Any);
}

pub fn plain_tree(_: &Large, report: &mut Report) {
    let (office, name) = tree_office(&[]);
    let pace = |count| if count >= 48 { Pace::NoSlower } else { Pace::NotMuchSlower };
    measure(report, &name, office, COMPARE_TREE, 1.25, &[4, 16, 48, 100], pace);
}

pub fn bundled_tree(_: &Large, report: &mut Report) {
    let (office, name) = tree_office(args!["--bundle"]);
    measure(report, &name, office, COMPARE_TREE, 1.25, &[4, 16, 48, 100], |_| Pace::NotMuchSlower);
}

pub fn python(_: &Large, report: &mut Report) {
    for (name, options) in [("Python", args![]), ("Python, bundled", args!["--bundle"])] {
        let server = Rig::default();
        copy_python(&server);
        let check = "import sys; assert json.__file__.startswith(sys.argv[1])";
        server.write("start.py", format!("{IMPORTS}\n{check}\n"));
        let office = Office::new(server, options);
        measure(report, name, office, START_PYTHON, 1.25, &[48], |_| Pace::NoSlower);
    }
}

pub fn churn(_: &Large, report: &mut Report) {
    churn::measure(report, "one 24 MiB file", file_office(), COMPARE_FILE);
    let (office, name) = tree_office(&[]);
    churn::measure(report, &name, office, COMPARE_TREE);
}

pub fn mixed(_: &Large, report: &mut Report) {
    mixed::measure(report, "one 24 MiB file", file_office(), COMPARE_FILE);
    let (office, name) = tree_office(&[]);
    mixed::measure(report, &name, office, COMPARE_TREE);
}

pub fn alone(_: &Large, report: &mut Report) {
    let file = (file_office(), "one 24 MiB file".to_owned());
    let trees = [tree_office(&[]), tree_office(args!["--bundle"])];
    let works = [COMPARE_FILE, COMPARE_TREE, COMPARE_TREE];
    for ((mut office, name), work) in [file].into_iter().chain(trees).zip(works) {
        let [mut with, mut without]: [Samples; 2] = Default::default();
        for _ in rounds(2 * ROUNDS + 1) {
            for (options, samples) in [(args!["--lan"], &mut with), (args![], &mut without)] {
                let run = office.run(1, options, work);
                assert_eq!(run.failures, 0);
                samples.add(run.seconds * 1e3);
            }
        }
        let cells = [with.show("ms"), format!("without `--lan`: {}", without.show("ms"))];
        let work = format!("One host alone, {name}: time");
        report.compare(&work, cells, with.ratio_to(&without), AtMost(1.05));
    }
}

fn file_office() -> Office {
    let server = Rig::default();
    server.write("www/file", noise(1, 24 * MIB));
    Office::new(server, &[])
}

/// Also returns what the rows call the tree.
fn tree_office(options: &[&OsStr]) -> (Office, String) {
    let server = Rig::default();
    let count = tree::files(&data::copy_python(&server, crate::tree::PACKAGES)).len();
    let kind = if options.is_empty() { "" } else { ", bundled" };
    (Office::new(server, options), format!("{count} source files{kind}"))
}

fn sizes(usual: &[usize]) -> Vec<usize> {
    match std::env::var("HOSTS") {
        Ok(list) => list.split(',').map(|count| count.parse().unwrap()).collect(),
        Err(_) => usual.to_vec(),
    }
}

/// Grows the crowd in steps, and stops at the first size at which a read fails.
fn measure(
    report: &mut Report,
    name: &str,
    mut office: Office,
    work: Work,
    max_copies: f64,
    usual_sizes: &[usize],
    pace: impl Fn(usize) -> Pace,
) {
    let alone = office.run(1, &[], work);
    let mut small = None;
    for count in sizes(usual_sizes) {
        let run = office.run(count, args!["--lan"], work);
        let label = format!("{count} hosts, {name}");
        report_copies(report, &label, &run, &alone, max_copies);
        if run.failures > 0 {
            return;
        }
        report_time(report, &label, &run, pace(count), || office.run(count, &[], work));
        match (count, &small) {
            (SMALL, _) => small = Some(run),
            (LARGE, Some(small)) => report_growth(report, &label, &run, small),
            _ => {}
        }
    }
}

fn report_copies(report: &mut Report, label: &str, run: &Run, alone: &Run, max_copies: f64) {
    eprintln!("{label}: mounting took each {}", run.mounting.show());
    let ours = format!(
        "{:.2} s, {} failed; each: {}; at most {} descriptors and {:.0} MiB",
        run.seconds,
        run.failures,
        run.working.show(),
        run.descriptors,
        run.mebibytes
    );
    let beside = format!(
        "one host: {:.2} s, {:.2} MB, {:.0} ms of processor",
        alone.seconds,
        alone.origin_bytes as f64 / 1e6,
        alone.working.processor_milliseconds
    );
    let copies = run.origin_bytes as f64 / alone.origin_bytes as f64;
    let target = if run.failures == 0 { AtMost(max_copies) } else { Target::Failed };
    report.compare(&format!("{label}: copies"), [ours, beside], copies, target);
}

fn report_time(
    report: &mut Report,
    label: &str,
    run: &Run,
    pace: Pace,
    run_without: impl FnOnce() -> Run,
) {
    if let Pace::Any = pace {
        return;
    }
    let without = run_without();
    let limit = match pace {
        Pace::NotMuchSlower => (1.0 + 0.3 / without.seconds).max(1.5),
        _ => 1.0,
    };
    let beside = format!(
        "without `--lan`: {:.2} s, {} failed, {:.0} ms of processor each",
        without.seconds, without.failures, without.working.processor_milliseconds
    );
    let cells = [format!("{:.2} s", run.seconds), beside];
    let limit = AtMost((limit * 100.0).floor() / 100.0);
    report.compare(&format!("{label}: time"), cells, run.seconds / without.seconds, limit);
}

fn report_growth(report: &mut Report, label: &str, large: &Run, small: &Run) {
    let figures: [(&str, Figure); 4] = [
        ("ms of processor each", |run| run.working.processor_milliseconds),
        ("messages each", |run| run.working.messages()),
        ("ms of processor each, with the mounting", |run| {
            run.mounting.processor_milliseconds + run.working.processor_milliseconds
        }),
        ("messages each, with the mounting", |run| {
            run.mounting.messages() + run.working.messages()
        }),
    ];
    for (name, figure) in figures {
        let cells =
            [format!("{:.0}", figure(large)), format!("{SMALL} hosts: {:.0}", figure(small))];
        let ratio = figure(large) / figure(small);
        report.compare(&format!("{label}: {name}"), cells, ratio, AtMost(2.0));
    }
}

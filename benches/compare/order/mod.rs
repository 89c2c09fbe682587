//! Reading in any order over the slow link, without bundles or a record, with a cold cache.
//!
//! *Ideal* is the touched bytes at the link's rate, plus the program's time on local files.

pub mod file;
pub mod git;
pub mod trees;

use std::path::Path;

use crate::data::Served;
use crate::measure::{Report, Samples, Target, milliseconds, peak_memory};
use crate::rounds::rounds;
use crate::slow_link::BYTES_PER_SECOND;

/// A program, and what it may cost as multiples of the ideal.
struct Workload<'a> {
    name: &'a str,
    /// Is given the top of the tree, and returns how many bytes it has touched.
    program: &'a dyn Fn(&Path) -> usize,
    rounds: usize,
    time: Target,
    bytes: Target,
}

/// What a program cost on a cold mount.
#[derive(Default)]
pub struct Measured {
    pub milliseconds: Samples,
    pub megabytes: Samples,
    pub peak_memory: Samples,
}

impl Workload<'_> {
    fn run(&self, served: &Served, report: &mut Report) {
        let mut touched = 0;
        let local = milliseconds(|| touched = (self.program)(&served.rig.path("www")));
        let ours = measure(served, self.rounds, |top| assert_eq!((self.program)(top), touched));
        add_time_row(report, self.name, &ours.milliseconds, ideal(touched, local), self.time);

        let touched = touched as f64 / 1e6;
        let cells = [ours.megabytes.show("MB"), format!("touched: {touched:.1} MB")];
        let work = format!("{}: origin bytes", self.name);
        report.compare(&work, cells, ours.megabytes.median() / touched, self.bytes);
        let work = format!("{}: peak memory", self.name);
        report.amount(&work, &ours.peak_memory, "", (100.0, "MiB"));
    }
}

/// Times include the mount.
pub fn measure(served: &Served, count: usize, program: impl Fn(&Path)) -> Measured {
    let url = served.slow_url();
    let mut measured = Measured::default();
    for _ in rounds(count) {
        served.forget();
        let cost = served.cost(|| {
            let mount = served.mount_at(&url);
            program(&mount.path);
            measured.peak_memory.add(peak_memory(mount.pid()));
            mount
        });
        measured.milliseconds.add(cost.milliseconds);
        measured.megabytes.add(cost.bytes as f64 / 1e6);
    }
    measured
}

/// In milliseconds.
fn ideal(touched: usize, local_milliseconds: f64) -> f64 {
    touched as f64 / BYTES_PER_SECOND * 1e3 + local_milliseconds
}

fn add_time_row(report: &mut Report, work: &str, ours: &Samples, ideal: f64, target: Target) {
    report.beside_baseline(work, ours, "ms");
    let cells = [ours.show("ms"), format!("ideal: {ideal:.0} ms")];
    report.compare(work, cells, ours.median() / ideal, target);
}

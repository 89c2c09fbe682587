//! Many small files: a data set in shuffled order, and the commands that fetch a whole tree.

use std::fs;
use std::path::Path;

use super::{Measured, Workload, add_time_row, ideal, measure};
use crate::bundles::trees::make_many_folders;
use crate::bundles::{plain_len, shell};
use crate::data::{Served, discard};
use crate::measure::Target::{self, AtMost};
use crate::measure::{Report, Samples, milliseconds};
use crate::rig::{Rig, assert_same, noise, tree};
use crate::rounds::SLOW_ROUNDS;
use crate::{Large, args};

const FILE_LEN: usize = 65_000;
const FILES_PER_FOLDER: usize = 100;

pub fn shuffled(_: &Large, report: &mut Report) {
    for (count, rounds) in [(1000, SLOW_ROUNDS), (5000, 1)] {
        let (served, numbers) = data_set(count);
        let pass = Workload {
            name: &format!("{count} files of 65 KB, shuffled"),
            program: &|top| read(&served, top, &numbers),
            rounds,
            time: AtMost(3.0),
            bytes: Target::None,
        };
        pass.run(&served, report);
        let tenth = Workload {
            name: &format!("A random tenth of the {count}"),
            program: &|top| read(&served, top, &numbers[..count / 10]),
            rounds,
            time: Target::None,
            bytes: AtMost(2.0),
        };
        tenth.run(&served, report);
    }
}

/// Also returns the numbers of its files, shuffled.
pub fn data_set(count: usize) -> (Served, Vec<usize>) {
    let rig = Rig::default();
    for number in 0..count {
        rig.write(&format!("www/{}", name_of(number)), noise(number as u64, FILE_LEN));
    }
    let mut numbers = Vec::from_iter(0..count);
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    (Served::new(rig), numbers)
}

fn name_of(number: usize) -> String {
    format!("train/class{}/{number}.jpg", number / FILES_PER_FOLDER)
}

/// Returns the bytes that it has read.
pub fn read(served: &Served, top: &Path, numbers: &[usize]) -> usize {
    for name in numbers.iter().copied().map(name_of) {
        let expected = fs::read(served.rig.path("www").join(&name)).unwrap();
        assert_same(&fs::read(top.join(name)).unwrap(), &expected);
    }
    numbers.len() * FILE_LEN
}

pub fn commands(_: &Large, report: &mut Report) {
    let rig = Rig::default();
    make_many_folders(&rig, 1);
    let len = plain_len(&rig.path("www"));
    let copying = milliseconds(|| drop(shell(&rig, "cp -a www copy; sync -f copy", "")));
    discard(&rig.path("copy"));
    let served = Served::new(rig);
    let work = |command| format!("`{command}` of 10,000 files in 2,000 folders");

    let times = Samples::of(Vec::from_iter((0..SLOW_ROUNDS).map(|_| get(&served))));
    add_time_row(report, &work("get"), &times, ideal(len, copying), AtMost(3.0));
    for command in ["pin", "prefetch"] {
        let ours = through_mount(&served, command, SLOW_ROUNDS);
        add_time_row(report, &work(command), &ours.milliseconds, ideal(len, 0.0), AtMost(3.0));
        let work = format!("{}: peak memory", work(command));
        report.amount(&work, &ours.peak_memory, "", (100.0, "MiB"));
    }
}

/// Returns the milliseconds.
pub fn get(served: &Served) -> f64 {
    let rig = &served.rig;
    let url = served.slow_url();
    served.forget();
    let time =
        milliseconds(|| drop(rig.run(args!["get", url, "--root", served.root, "copy"]).ok()));
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));
    discard(&rig.path("copy"));
    time
}

/// Runs `pin` or `prefetch` on the whole tree.
pub fn through_mount(served: &Served, command: &str, rounds: usize) -> Measured {
    let measured = measure(served, rounds, |top| drop(served.rig.run(args![command, top]).ok()));
    let mount = served.mount();
    let reading = served.cost(|| tree::assert_equal(&mount.path, &served.rig.path("www")));
    assert_eq!(reading.requests, 0);
    measured
}

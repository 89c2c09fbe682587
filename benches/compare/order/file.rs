//! One file that is read backwards, in strides, or by columns.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::Workload;
use crate::data::{Data, Served, pip_install};
use crate::measure::Report;
use crate::measure::Target::AtMost;
use crate::rig::{self, KIB, MIB, Rig, assert_same};
use crate::rounds::SLOW_ROUNDS;
use crate::{Large, args};

const WRITE_TABLE: &str = "import numpy, pyarrow, pyarrow.parquet as pq
random = numpy.random.default_rng(1)
table = pyarrow.table({f'c{n}': random.random(1_000_000) for n in range(16)})
pq.write_table(table, 'www/table.parquet', row_group_size=100_000)";
/// Prints the stored bytes of the columns, and the sums of their values.
const READ_COLUMNS: &str = "import sys, pyarrow.parquet as pq
file = pq.ParquetFile(sys.argv[1])
table = file.read(columns=['c2', 'c7', 'c12'])
groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
print(sum(group.column(n).total_compressed_size for group in groups for n in (2, 7, 12)))
print([column.to_numpy().sum() for column in table.columns])";

pub fn backwards(_: &Large, report: &mut Report) {
    let offsets = Vec::from_iter((0..25 * MIB).step_by(64 * KIB).rev());
    read_at(report, "25 MiB backwards in steps of 64 KiB", 25, &offsets, 64 * KIB);
}

pub fn strides(_: &Large, report: &mut Report) {
    let offsets = Vec::from_iter((0..200 * MIB).step_by(512 * KIB));
    read_at(report, "64 KiB of every 512 KiB", 200, &offsets, 64 * KIB);
    let offsets = Vec::from_iter((0..200_000_000).step_by(1_600_000));
    read_at(report, "200 KB of every 1.6 MB", 200, &offsets, 200_000);
}

fn read_at(report: &mut Report, name: &str, mebibytes: usize, offsets: &[usize], len: usize) {
    let rig = Rig::default();
    Data::write(&rig, "file", mebibytes);
    let content = fs::read(rig.path("www/file")).unwrap();
    let program = |top: &Path| {
        let file = File::open(top.join("file")).unwrap();
        let mut found = vec![0; len];
        for &offset in offsets {
            file.read_exact_at(&mut found, offset as u64).unwrap();
            assert_same(&found, &content[offset..offset + len]);
        }
        offsets.len() * len
    };
    workload(name, &program).run(&Served::new(rig), report);
}

pub fn parquet(_: &Large, report: &mut Report) {
    let packages = pip_install("pyarrow", &["pyarrow", "numpy"]);
    let python = |rig: &Rig, script: &str, path: &Path| {
        let mut command = rig.program("/usr/bin/python3");
        rig::run(command.env("PYTHONPATH", &packages).args(args!["-c", script, path])).text()
    };
    let rig = Rig::default();
    python(&rig, WRITE_TABLE, &rig.dir("www"));
    let served = Served::new(rig);
    let read = |top: &Path| python(&served.rig, READ_COLUMNS, &top.join("table.parquet"));
    let expected = read(&served.rig.path("www"));
    let program = |top: &Path| {
        assert_eq!(read(top), expected);
        expected.lines().next().unwrap().parse().unwrap()
    };
    workload("pyarrow reads 3 of 16 Parquet columns", &program).run(&served, report);
}

fn workload<'a>(name: &'a str, program: &'a dyn Fn(&Path) -> usize) -> Workload<'a> {
    Workload { name, program, rounds: SLOW_ROUNDS, time: AtMost(3.0), bytes: AtMost(2.0) }
}

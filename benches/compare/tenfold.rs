//! How time and memory grow when the work is ten times as large.

use std::fs;

use crate::bundles::trees::make_many_folders;
use crate::data::{Data, Served, copy_python};
use crate::measure::{Report, Samples, Target, peak_memory};
use crate::order::{self, Measured};
use crate::rig::{self, Rig};
use crate::{Large, args, far, publish, slow_link, tree};

/// Some work, what it cost, and the unit of that.
type Figure = (String, f64, &'static str);

pub fn file(_: &Large, report: &mut Report) {
    let [once, tenfold] = [1, 10].map(large_file);
    let [.., (_, time, _), (_, bytes, _)] = tenfold[..] else { unreachable!() };
    add_rows(report, once, tenfold);
    let round_trip = slow_link::ROUND_TRIP.as_secs_f64() * 1e3;
    let cells = [format!("{time:.0} ms"), format!("one round trip: {round_trip} ms")];
    let work = "Cold random 4 KiB read in 10 GiB";
    report.compare(work, cells, time / round_trip, Target::AtMost(1.3));
    report.amount("Bytes for each read in 10 GiB", &Samples::of(vec![bytes]), "", (80.0, "KiB"));
}

pub fn trees(_: &Large, report: &mut Report) {
    for measure in [source_tree, data_set, many_folders, repository] {
        add_rows(report, measure(1), measure(10));
    }
}

fn add_rows(report: &mut Report, once: Vec<Figure>, tenfold: Vec<Figure>) {
    for ((work, once, unit), (_, tenfold, _)) in once.into_iter().zip(tenfold) {
        let cells = [format!("{once:.0} {unit}"), format!("tenfold: {tenfold:.0} {unit}")];
        report.compare(&work, cells, tenfold / once, Target::None);
    }
}

fn time_and_memory(work: &str, milliseconds: f64, mebibytes: f64) -> Vec<Figure> {
    vec![(work.into(), milliseconds, "ms"), (format!("{work}: peak memory"), mebibytes, "MiB")]
}

fn figures_of(work: &str, measured: &Measured) -> Vec<Figure> {
    time_and_memory(work, measured.milliseconds.median(), measured.peak_memory.max())
}

/// The last two figures are those of a random read.
fn large_file(times: usize) -> Vec<Figure> {
    let rig = Rig::default();
    let data = Data::write(&rig, "large", times * 1024);
    let served = Served::new(rig);
    let as_time = |speed: f64| data.len as f64 / 1e3 / speed;
    let mount =
        || served.rig.mount(args![served.nginx.url, "--root", served.root, "--cache-size=20G"]);
    let publishing = as_time(publish::publish(&served.rig, &data, &served.root));
    let first = mount();
    let cold = as_time(data.read(&first.path));
    let mut figures = time_and_memory("Cold read of 1 GiB", cold, peak_memory(first.pid()));
    drop(first);
    rustix::fs::sync();
    let cached = as_time(data.read(&mount().path));
    served.forget();
    let (seeking, bytes) = far::seek(&served, &data, &served.mount_at(&served.slow_url()).path, 0);
    figures.extend([
        ("Read from the disk cache".into(), cached, "ms"),
        ("`publish`".into(), publishing, "ms"),
        ("Cold random 4 KiB read, slow link".into(), seeking, "ms"),
        ("Bytes on the link for each".into(), bytes, "KiB"),
    ]);
    figures
}

fn source_tree(times: usize) -> Vec<Figure> {
    let rig = Rig::default();
    let top = rig.dir("copies");
    for copy in 0..times {
        // Equal files would be fetched once.
        for file in rig::tree::files(&copy_python(&rig, tree::PACKAGES)) {
            let content = [format!("# {copy}\n").into_bytes(), fs::read(&file).unwrap()].concat();
            fs::write(&file, content).unwrap();
        }
        fs::rename(rig.path("www/tree"), top.join(copy.to_string())).unwrap();
    }
    fs::rename(top, rig.path("www/tree")).unwrap();
    let served = Served::new(rig);
    let (time, memory) = tree::cold(&served, &served.slow_url());
    time_and_memory("Cold read of the source tree", time, memory)
}

fn data_set(times: usize) -> Vec<Figure> {
    let (served, numbers) = order::trees::data_set(times * 1000);
    let read =
        |numbers| order::measure(&served, 1, |top| _ = order::trees::read(&served, top, numbers));
    let mut figures = figures_of("1000 files, shuffled", &read(&numbers));
    let tenth = read(&numbers[..numbers.len() / 10]);
    figures.push(("A tenth of them: origin bytes".into(), tenth.megabytes.median(), "MB"));
    figures
}

fn many_folders(times: usize) -> Vec<Figure> {
    let rig = Rig::default();
    make_many_folders(&rig, times);
    let served = Served::new(rig);
    let mut figures = vec![("`get` of 10,000 files".into(), order::trees::get(&served), "ms")];
    for command in ["pin", "prefetch"] {
        let measured = order::trees::through_mount(&served, command, 1);
        figures.extend(figures_of(&format!("`{command}` of them"), &measured));
    }
    figures
}

fn repository(times: usize) -> Vec<Figure> {
    let served = order::git::repository(times as u64);
    figures_of("`git log --stat`", &order::measure(&served, 1, order::git::logger(&served)))
}

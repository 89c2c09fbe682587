//! How time and memory grow when the work is ten times as large.

use std::fs;

use crate::data::{Data, Served, copy_python};
use crate::measure::{Report, Target, peak_memory};
use crate::rig::{self, Rig};
use crate::{Large, far, publish, tree};

const WORK: [(&str, &str); 7] = [
    ("Cold read of 1 GiB", "ms"),
    ("Its peak memory", "MiB"),
    ("Read from the disk cache", "ms"),
    ("`publish`", "ms"),
    ("Cold random 4 KiB read, slow link", "ms"),
    ("Cold read of the source tree, slow link", "ms"),
    ("That read's peak memory", "MiB"),
];

pub fn run(_: &Large, report: &mut Report) {
    let [once, tenfold] = [1, 10].map(measure);
    for (((work, unit), once), tenfold) in WORK.into_iter().zip(once).zip(tenfold) {
        let cells = [format!("{once:.0} {unit}"), format!("tenfold: {tenfold:.0} {unit}")];
        report.compare(work, cells, tenfold / once, Target::None);
    }
}

fn measure(times: usize) -> [f64; 7] {
    let rig = Rig::default();
    let data = Data::write(&rig, "large", times * 1024);
    let (served, as_time) = (Served::new(rig), |speed: f64| data.len as f64 / 1e3 / speed);
    let mount = || {
        served.rig.mount(crate::args![served.nginx.url, "--root", served.root, "--cache-size=20G"])
    };
    let publishing = as_time(publish::publish(&served.rig, &data, &served.root));
    let first = mount();
    let (cold, memory) = (as_time(data.read(&first.path)), peak_memory(first.pid()));
    drop(first);
    rustix::fs::sync();
    let cached = as_time(data.read(&mount().path));
    served.forget();
    let (seeking, _) = far::seek(&served, &data, &served.mount_at(&served.slow_url()).path, 0);

    let rig = Rig::default();
    let top = rig.dir("copies");
    for copy in 0..times {
        // Equal files would be fetched once.
        for file in rig::tree::files(&copy_python(&rig, tree::PACKAGES)) {
            fs::write(
                &file,
                [format!("# {copy}\n").into_bytes(), fs::read(&file).unwrap()].concat(),
            )
            .unwrap();
        }
        fs::rename(rig.path("www/tree"), top.join(copy.to_string())).unwrap();
    }
    fs::rename(top, rig.path("www/tree")).unwrap();
    let served = Served::new(rig);
    let (walking, walk_memory) = tree::cold(&served, &served.slow_url());
    [cold, memory, cached, publishing, seeking, walking, walk_memory]
}

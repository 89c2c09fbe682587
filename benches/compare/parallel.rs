//! Many readers at once, each on a file of its own.

use std::path::Path;
use std::time::Instant;

use crate::Large;
use crate::data::{Data, Served};
use crate::measure::Target::{AtLeast, None};
use crate::measure::{Report, Samples, peak_memory};
use crate::rclone::{self, RcloneMount};
use crate::rig::Rig;
use crate::rounds::{ROUNDS, SLOW_ROUNDS, is_baseline, rounds};

fn serve(count: usize, mebibytes: usize) -> (Served, Vec<Data>) {
    let rig = Rig::default();
    let files =
        Vec::from_iter((0..count).map(|number| Data::write(&rig, &number.to_string(), mebibytes)));
    (Served::new(rig), files)
}

/// Returns MB/s in total.
fn read_together(files: &[Data], dir: &Path) -> f64 {
    let start = Instant::now();
    std::thread::scope(|scope| files.iter().for_each(|file| drop(scope.spawn(|| file.read(dir)))));
    files[0].speed(start) * files.len() as f64
}

pub fn run(large: &Large, report: &mut Report) {
    let ((alone, data), (served, files)) = (&**large, serve(32, 32));
    let [mut one, mut many, mut rclone, mut memory]: [Samples; 4] = Default::default();
    for _ in rounds(ROUNDS) {
        one.add(data.read(&alone.mount().path));
        alone.forget();
        many.add(read_together(&files, &served.mount().path));
        served.forget();
        if is_baseline() {
            continue;
        }
        rclone.add(read_together(
            &files,
            &RcloneMount::start(&served.rig, &served.nginx.url, rclone::CACHING).path,
        ));
        served.forget();
    }
    let work = "32 readers, each on a cold file of 32 MiB";
    report.speed(work, &many, ("one reader", &one), AtLeast(1.0));
    let ratio = report.speed(work, &many, ("rclone with its cache", &rclone), None);
    report.bars.push(("32 readers at once".into(), "rclone with its cache".into(), ratio));

    let (served, files) = serve(500, 4);
    for _ in rounds(SLOW_ROUNDS) {
        let mount = served.mount();
        read_together(&files, &mount.path);
        memory.add(peak_memory(mount.pid()));
        drop(mount);
        served.forget();
    }
    report.amount("Peak memory with 500 files streaming", &memory, "", (256.0, "MiB"));
}

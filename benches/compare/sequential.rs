//! One reader, one large file, on loopback.

use crate::measure::{ROUNDS, Report, Samples, discard, peak_memory};
use crate::rclone::RcloneMount;
use crate::{Bench, args};

pub fn run(Bench { rig, nginx, root, data }: &Bench, report: &mut Report) {
    let [mut cold, mut second, mut again, mut memory, mut rclone_cold, mut rclone_memory, mut bare]: [Samples; 7] = Default::default();
    for _ in 0..ROUNDS {
        let mount = rig.mount(args![nginx.url, "--root", root]);
        cold.add(data.read(&mount.path));
        // The kernel moves each page to its active list on the second read, and only then.
        second.add(data.read(&mount.path));
        again.add(data.read(&mount.path));
        bare.add(data.read(&rig.path("www")));
        memory.add(peak_memory(mount.pid()));
        drop(mount);
        discard(&rig.path(".cache"));

        let rclone = RcloneMount::start(rig, &nginx.url, &["--vfs-cache-mode", "full"]);
        rclone_cold.add(data.read(&rclone.path));
        rclone_memory.add(peak_memory(rclone.process.id()));
        drop(rclone);
        discard(&rig.path(".cache"));
    }
    report.speed("Cold sequential read", &cold, ("rclone with its cache", &rclone_cold), 1.5);
    report.speed("Repeated read, the first time", &second, ("the bare file", &bare), 0.7);
    report.speed("Repeated read, from then on", &again, ("the bare file", &bare), 0.7);
    report.memory("Peak memory", &memory, ("rclone", &rclone_memory), 100.0);
}

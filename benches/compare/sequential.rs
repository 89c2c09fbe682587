//! One reader, one large file, on loopback.

use crate::measure::Target::{AtLeast, None};
use crate::measure::{Report, Samples, peak_memory};
use crate::rclone::{self, RcloneMount};
use crate::rounds::{ROUNDS, is_baseline, rounds};
use crate::{Large, args, limit};

pub fn run(large: &Large, report: &mut Report) {
    let (served, data) = &**large;
    let (rig, url) = (&served.rig, &served.nginx.url);
    let v2_root = rig.publish(&rig.path("www"), args!["--format=pccrc2", "-o", "v2"]);
    std::fs::rename(rig.path("v2"), rig.dir("www/v2").join("_vouchfs")).unwrap();
    let [
        mut cold,
        mut second,
        mut again,
        mut cached,
        mut v2,
        mut memory,
        mut bare,
        mut curl,
        mut rclone_memory,
    ]: [Samples; 9] = Default::default();
    let [mut rclone_cold, mut rclone_cached]: [[Samples; 4]; 2] = Default::default();
    let [mut cold_limit, mut cached_limit]: [Samples; 2] = Default::default();
    for _ in rounds(ROUNDS) {
        let mount = served.mount();
        cold.add(data.read(&mount.path));
        // The kernel moves each page to its active list on the second read, and only then.
        second.add(data.read(&mount.path));
        again.add(data.read(&mount.path));
        bare.add(data.read(&rig.path("www")));
        memory.add(peak_memory(mount.pid()));
        drop(mount);
        rustix::fs::sync();
        cached.add(data.read(&served.mount().path));
        served.forget();
        v2.add(
            data.read(
                &rig.mount(args![format!("{url}v2/"), "--origin", url, "--root", v2_root]).path,
            ),
        );
        served.forget();
        if is_baseline() {
            continue;
        }
        let limits = limit::measure(served, data);
        cold_limit.add(limits.cold);
        cached_limit.add(limits.cached);
        curl.add(data.download(rig, url));

        for (at, options) in
            [rclone::CACHING, rclone::TUNED_CACHING, rclone::DEFAULTS, rclone::TUNED_STREAM]
                .iter()
                .enumerate()
        {
            let mount = RcloneMount::start(rig, url, options);
            rclone_cold[at].add(data.read(&mount.path));
            if at == 0 {
                rclone_memory.add(peak_memory(mount.process.id()));
            }
            drop(mount);
            if at < 2 {
                rustix::fs::sync();
                rclone_cached[at].add(data.read(&RcloneMount::start(rig, url, options).path));
            }
            served.forget();
        }
    }
    crate::data::discard(&rig.path("www/v2"));
    let work = "Cold sequential read";
    report.speed(work, &cold, ("the machine's limit", &cold_limit), AtLeast(0.85));
    let ratio = report.speed(work, &cold, ("rclone with its cache", &rclone_cold[0]), AtLeast(1.0));
    report.bars.push((work.into(), "rclone with its cache".into(), ratio));
    report.speed(work, &cold, ("the same, tuned", &rclone_cold[1]), AtLeast(1.0));
    let ratio =
        report.speed(work, &cold, ("rclone without its cache", &rclone_cold[2]), AtLeast(1.5));
    report.bars.push((work.into(), "rclone without its cache".into(), ratio));
    report.speed(work, &cold, ("the same, tuned", &rclone_cold[3]), AtLeast(1.5));
    report.speed(work, &cold, ("`curl -o`", &curl), None);
    let work = "Read from the disk cache after a remount";
    report.speed(work, &cached, ("the machine's limit", &cached_limit), AtLeast(0.85));
    let ratio = report.speed(work, &cached, ("rclone", &rclone_cached[0]), AtLeast(2.0));
    report.bars.push(("Read from the disk cache".into(), "rclone".into(), ratio));
    report.speed(work, &cached, ("rclone, tuned", &rclone_cached[1]), AtLeast(2.0));
    report.speed("Repeated read, the first time", &second, ("the bare file", &bare), None);
    report.speed("Repeated read, from then on", &again, ("the bare file", &bare), None);
    report.speed("Cold read of `pccrc2`", &v2, ("`pccrc1`", &cold), AtLeast(0.7));
    report.amount(
        "Peak memory with one reader",
        &memory,
        &format!("rclone: {:.0} MiB", rclone_memory.max()),
        (100.0, "MiB"),
    );
}

//! `publish` beside the speed at which all cores can hash what is already in their caches.

use std::time::Instant;

use crate::data::{Data, discard};
use crate::hashing::sha256_batch;
use crate::measure::Target::AtLeast;
use crate::measure::{Report, Samples};
use crate::rig::{BLOCK, MIB, Rig, noise};
use crate::rounds::{ROUNDS, rounds};
use crate::{Large, args};

pub fn run(large: &Large, report: &mut Report) {
    let (served, data) = &**large;
    let [mut ours, mut hashing]: [Samples; 2] = Default::default();
    for _ in rounds(ROUNDS) {
        ours.add(publish(&served.rig, data, &served.root));
        let (cores, batch, start) =
            (std::thread::available_parallelism().unwrap().get(), noise(0, MIB), Instant::now());
        let blocks = Vec::from_iter(batch.chunks(BLOCK));
        let hash = || (0..data.len / MIB / cores).for_each(|_| sha256_batch(&blocks));
        std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(hash))));
        hashing.add(data.speed(start));
    }
    report.speed(
        "`publish` of the large file",
        &ours,
        ("batch hashing on all cores", &hashing),
        AtLeast(0.7),
    );
}

/// Returns MB/s. A folder of its own keeps it from seeing that the file is published already.
pub fn publish(rig: &Rig, data: &Data, root: &str) -> f64 {
    let start = Instant::now();
    assert_eq!(rig.publish(&rig.path("www"), args!["-o", "index"]), root);
    let speed = data.speed(start);
    discard(&rig.path("index"));
    speed
}

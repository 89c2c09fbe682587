//! Mounts of this build and of release 0.1.0 on one LAN.

use std::time::Instant;

use super::office::{Office, Work};
use crate::measure::Report;
use crate::measure::Target::{self, Failed};
use crate::rig::Mount;
use crate::rig::crowd::together;
use crate::{args, first_release};

const EACH: usize = 8;

pub fn measure(report: &mut Report, name: &str, mut office: Office, work: Work) {
    let alone = office.run(1, &[], work);
    office.grow_to(2 * EACH);
    let original = office.original();
    for order in ["0.1.0 first", "0.1.0 last", "all together"] {
        let bytes_before = office.origin_bytes();
        let old = first_release::with(|| office.mount(0..EACH, args!["--lan"]));
        let new = office.mount(EACH..2 * EACH, args!["--lan"]);
        let turns: Vec<Vec<&Mount>> = match order {
            "0.1.0 first" => vec![vec![&old[0]], new.iter().collect()],
            "0.1.0 last" => vec![vec![&new[0]], old.iter().collect()],
            _ => vec![old.iter().chain(&new).collect()],
        };

        let start = Instant::now();
        let mut results = Vec::new();
        for mounts in &turns {
            results.extend(together(mounts, |mount| work.succeeds(mount, &original)));
        }
        let seconds = start.elapsed().as_secs_f64();

        let failures = results.iter().filter(|has_succeeded| !**has_succeeded).count();
        let copies = (office.origin_bytes() - bytes_before) as f64 / alone.origin_bytes as f64;
        let cells = [
            format!("{seconds:.2} s, {failures} failed"),
            format!("one host: {:.2} s", alone.seconds),
        ];
        let label = format!("{EACH} hosts beside {EACH} of 0.1.0, {order}, {name}: copies");
        report.compare(&label, cells, copies, if failures == 0 { Target::None } else { Failed });
    }
}

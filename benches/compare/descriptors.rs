//! Counts what a process has open, by kind, so that a growth can be traced.

use std::collections::{BTreeMap, HashMap};
use std::fs;

use crate::measure::{Report, Samples};

const ORIGIN: &str = "Connections to the origin";
const PEERS: &str = "Connections with peers";
const PACKS: &str = "Packs of the cache";
const REMOVED_PACKS: &str = "Packs that were removed";
const OTHERS: &str = "Other descriptors";
/// A mount keeps the last 128 that it has read open, so they rise with the packs of its cache. A few more are in use.
const MAX_PACKS: f64 = 136.0;

#[derive(Default)]
pub struct Descriptors {
    besides_packs: Samples,
    packs: Samples,
    by_kind: BTreeMap<&'static str, Samples>,
}

impl Descriptors {
    pub fn sample(&mut self, pid: u32, origin_url: &str) {
        let origin_port = url::Url::parse(origin_url).unwrap().port().unwrap();
        let remote_ports = remote_ports(pid);
        let mut kinds = Vec::new();
        for entry in fs::read_dir(format!("/proc/{pid}/fd")).unwrap() {
            let Ok(target) = fs::read_link(entry.unwrap().path()) else { continue };
            let target = target.to_string_lossy();
            kinds.push(match remote_ports.get(&*target) {
                Some(port) if *port == origin_port => ORIGIN,
                Some(1..) => PEERS,
                _ if target.ends_with(".pack") => PACKS,
                _ if target.ends_with(".pack (deleted)") => REMOVED_PACKS,
                _ => OTHERS,
            });
        }
        let packs = kinds.iter().filter(|kind| [PACKS, REMOVED_PACKS].contains(kind)).count();
        self.packs.add(packs as f64);
        self.besides_packs.add((kinds.len() - packs) as f64);
        for kind in [ORIGIN, PEERS, PACKS, REMOVED_PACKS, OTHERS] {
            let count = kinds.iter().filter(|found| **found == kind).count();
            self.by_kind.entry(kind).or_default().add(count as f64);
        }
    }

    /// Returns whether the packs have kept to their bound, and the rest has stayed level.
    pub fn report(&self, report: &mut Report) -> bool {
        for (kind, samples) in &self.by_kind {
            let [first, second, third, last] = samples.quarters().map(|part| part.show("open"));
            report.row([format!("{kind}, in each quarter"), first, second, third, last]);
        }
        report.amount("Open packs", &self.packs, "", (MAX_PACKS, "open"));
        report.is_level("Descriptors besides packs", &self.besides_packs, "open")
            && self.packs.max() <= MAX_PACKS
    }
}

/// The remote port of each TCP socket, by the target of its link in `/proc/PID/fd`.
fn remote_ports(pid: u32) -> HashMap<String, u16> {
    const REMOTE_FIELD: usize = 2;
    const INODE_FIELD: usize = 9;
    let mut ports = HashMap::new();
    for table in ["tcp", "tcp6"] {
        for line in fs::read_to_string(format!("/proc/{pid}/net/{table}")).unwrap().lines().skip(1)
        {
            let fields = Vec::from_iter(line.split_whitespace());
            let (_, port) = fields[REMOTE_FIELD].split_once(':').unwrap();
            let link = format!("socket:[{}]", fields[INODE_FIELD]);
            ports.insert(link, u16::from_str_radix(port, 16).unwrap());
        }
    }
    ports
}

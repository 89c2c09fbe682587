//! Many hosts that do the same thing at the same moment, and what that costs each of them.

use std::fs;
use std::sync::Barrier;
use std::time::Duration;

/// Runs `work` for all items at once, each on a thread of its own. The results keep their order.
pub fn together<'a, T: Sync, R: Send>(items: &'a [T], work: impl Fn(&'a T) -> R + Sync) -> Vec<R> {
    let start = Barrier::new(items.len());
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for item in items {
            threads.push(scope.spawn(|| {
                start.wait();
                work(item)
            }));
        }
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// What the kernel has counted for a process that has a network namespace to itself.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub processor_time: Duration,
    pub datagrams_received: u64,
    pub connections_opened: u64,
    pub descriptors: u64,
}

impl Usage {
    pub fn of(pid: u32) -> Self {
        let counters = fs::read_to_string(format!("/proc/{pid}/net/snmp")).unwrap();
        let counters_v6 = fs::read_to_string(format!("/proc/{pid}/net/snmp6")).unwrap();
        let datagrams_v6 =
            counters_v6.lines().find_map(|line| line.strip_prefix("Udp6InDatagrams"));
        let datagrams_v6: u64 = datagrams_v6.unwrap().trim().parse().unwrap();
        Self {
            processor_time: processor_time(pid),
            datagrams_received: counter(&counters, "Udp:", "InDatagrams") + datagrams_v6,
            connections_opened: counter(&counters, "Tcp:", "ActiveOpens"),
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64,
        }
    }
}

/// `/proc/net/snmp` has two lines for a protocol: the names, and then the values.
fn counter(table: &str, protocol: &str, name: &str) -> u64 {
    let mut lines = table.lines().filter(|line| line.starts_with(protocol));
    let column = lines.next().unwrap().split(' ').position(|known| known == name).unwrap();
    lines.next().unwrap().split(' ').nth(column).unwrap().parse().unwrap()
}

/// The process's total is rounded down to 10 ms, and the exact sum of its threads lacks those that
/// have ended. So the larger is nearer the truth.
fn processor_time(pid: u32) -> Duration {
    /// `utime` and `stime`, counted from the field after the name.
    const TICK_FIELDS: std::ops::Range<usize> = 11..13;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields = Vec::from_iter(stat.rsplit_once(") ").unwrap().1.split(' '));
    let ticks: u64 = fields[TICK_FIELDS].iter().map(|field| field.parse::<u64>().unwrap()).sum();

    let mut nanoseconds = 0;
    for thread in fs::read_dir(format!("/proc/{pid}/task")).unwrap() {
        if let Ok(schedstat) = fs::read_to_string(thread.unwrap().path().join("schedstat")) {
            nanoseconds += schedstat.split(' ').next().unwrap().parse::<u64>().unwrap();
        }
    }
    Duration::from_millis(10 * ticks).max(Duration::from_nanos(nanoseconds))
}

//! A crowd of which a third fail.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::office::{Office, Work};
use crate::args;
use crate::measure::Report;
use crate::measure::Target::{AtMost, Failed};
use crate::rig::crowd::{Usage, together};
use crate::rig::lan::Lan;
use crate::rig::member::{Liar, Lie};
use crate::rig::{self, Mount};

const HOSTS: usize = 48;
/// The hosts fail this long after the work begins.
const DELAY: Duration = Duration::from_millis(300);

/// How many hosts fail in each way.
#[derive(Clone, Copy, Default)]
struct Failing {
    killed: usize,
    stalled: usize,
    corrupt: usize,
    hoarding: usize,
}

pub fn measure(report: &mut Report, name: &str, mut office: Office, work: Work) {
    let alone = office.run(1, &[], work);
    office.grow_to(HOSTS);
    let none = Failing::default();
    let cases = [
        ("killed", Failing { killed: 16, ..none }),
        ("stalled", Failing { stalled: 16, ..none }),
        ("corrupt", Failing { corrupt: 16, ..none }),
        ("hoarding", Failing { hoarding: 16, ..none }),
        ("killed, stalled or corrupt", Failing { killed: 5, stalled: 6, corrupt: 5, ..none }),
    ];
    for (case, failing) in cases {
        let bytes_before = office.origin_bytes();
        let (failures, figures) = run(&office, failing, work);
        let copies = (office.origin_bytes() - bytes_before) as f64 / alone.origin_bytes as f64;
        let target = if failures == 0 { AtMost(2.0) } else { Failed };
        let cells = [figures, format!("one host: {:.2} s", alone.seconds)];
        let label = format!("{HOSTS} hosts, a third {case}, {name}: copies");
        report.compare(&label, cells, copies, target);
    }
}

/// Returns how many of the honest hosts failed, and their figures.
fn run(office: &Office, failing: Failing, work: Work) -> (usize, String) {
    let mounts = office.mount(0..HOSTS - failing.corrupt - failing.hoarding, args!["--lan"]);
    let _liars = start_liars(office, failing, &mounts);
    let pids = Vec::from_iter(mounts.iter().map(Mount::pid));
    let (killed, rest) = pids.split_at(failing.killed);
    let (stalled, honest_pids) = rest.split_at(failing.stalled);
    let (doomed, honest) = mounts.split_at(killed.len() + stalled.len());
    let original = office.original();

    let start = Instant::now();
    let (results, seconds) = std::thread::scope(|scope| {
        scope.spawn(|| together(doomed, |mount| work.succeeds(mount, &original)));
        let readers = scope.spawn(|| together(honest, |mount| work.succeeds(mount, &original)));
        std::thread::sleep(DELAY);
        kill_all(killed);
        signal_all(stalled, Signal::STOP);
        let results = readers.join().unwrap();
        let seconds = start.elapsed().as_secs_f64();
        kill_all(stalled);
        (results, seconds)
    });

    let failures = results.iter().filter(|has_succeeded| !**has_succeeded).count();
    let processor: Duration = honest_pids.iter().map(|pid| Usage::of(*pid).processor_time).sum();
    let each = processor.as_millis() / honest_pids.len() as u128;
    (failures, format!("{seconds:.2} s, {failures} failed; each: {each} ms of processor"))
}

fn kill_all(pids: &[u32]) {
    for pid in pids {
        crate::rig::process::kill_for_good(*pid);
    }
}

/// A mount verifies what it serves, so it cannot be made to lie. These take the place of mounts.
fn start_liars(office: &Office, failing: Failing, mounts: &[Mount]) -> Vec<Liar> {
    let lies = [[Lie::Corrupt].repeat(failing.corrupt), [Lie::Hoarding].repeat(failing.hoarding)];
    let addresses = Vec::from_iter((0..).zip(mounts).map(|(host, mount)| Lan::server(host, mount)));
    office.lan.switch.enter(|| {
        let mut liars = Vec::new();
        for lie in lies.concat() {
            let liar = Liar::start(TcpListener::bind((Lan::SWITCH, 0)).unwrap(), lie);
            for address in &addresses {
                liar.greet(address);
            }
            liars.push(liar);
        }
        liars
    })
}

fn signal_all(pids: &[u32], signal: Signal) {
    for pid in pids {
        rig::signal(*pid, signal);
    }
}

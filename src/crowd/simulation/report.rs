//! Prints the figures that `docs/reference/performance.md` has.

use std::time::Duration;

use super::machine::TIMEOUT;
use super::network::{Network, Processors};
use super::scenario::{Conduct, Scenario, Work};
use super::world::simulate;

/// Each with what an item costs a host of the benchmark, fitted to its run with 48 hosts, and with
/// the largest crowd that is simulated in a few minutes.
const WORKS: [(&str, Work, Duration, usize); 2] = [
    ("file", Work::FILE, Duration::from_micros(620), 1_000),
    ("tree", Work::TREE, Duration::from_micros(875), 10_000),
];
/// An estimate of what an ask costs two hosts of the benchmark.
const PER_ASK: Duration = Duration::from_micros(300);

#[test]
#[ignore = "a report that takes minutes: run it with --ignored --nocapture"]
fn large_crowds() {
    println!("| Simulated | Time | Copies | Asks by each | Most answered | Most served |");
    for (name, work, per_item, _) in WORKS {
        let processors = Processors { count: 2, per_ask: PER_ASK, per_item };
        let network = Network { shared_processors: Some(processors), ..Network::OFFICE };
        for hosts in [16, 48, 100] {
            let scenario = Scenario { network, ..Scenario::new(hosts, work) };
            print_row(&format!("{name}, on two shared cores"), &scenario);
        }
    }
    for (name, work, _, largest) in WORKS {
        for hosts in [1, 100, 1_000, 10_000].into_iter().filter(|hosts| *hosts <= largest) {
            let network = Network { loss: 0.001, ..Network::OFFICE };
            let scenario = Scenario { network, ..Scenario::new(hosts, work) };
            print_row(name, &scenario);
            if hosts > 1 {
                let conducts = [Conduct::Killed, Conduct::Stalled, Conduct::Corrupt];
                let scenario = scenario.with_a_third(&conducts, Duration::from_millis(100));
                print_row(&format!("{name}, a third failing"), &scenario);
            }
        }
    }
}

fn print_row(name: &str, scenario: &Scenario) {
    let outcome = simulate(scenario);
    println!(
        "| {} hosts, {name} | {:.2} s | {:.3} | {:.0} | {} | {:.1} |",
        scenario.hosts,
        outcome.time.as_secs_f64(),
        outcome.copies,
        outcome.asks,
        outcome.most_answered,
        outcome.most_served,
    );
    assert!(outcome.longest_wait < TIMEOUT, "a read would have failed: {outcome:?}");
}

//! What a crowd promises, on simulated links.

use std::time::Duration;

use super::machine::TIMEOUT;
use super::network::Network;
use super::scenario::{Conduct, Discovery, Mishap, Scenario, Work};
use super::world::simulate;
use crate::crowd::directory::MAX_FOLLOWERS;

const SEEDS: std::ops::Range<u64> = 0..4;

#[test]
fn a_scenario_repeats_exactly() {
    let network = Network { loss: 0.01, ..Network::OFFICE };
    let scenario = Scenario { network, ..Scenario::new(20, Work::TREE) }
        .with_a_third(&[Conduct::Killed, Conduct::Stalled], Duration::from_millis(100));
    assert_eq!(simulate(&scenario), simulate(&scenario));
    assert_ne!(simulate(&scenario), simulate(&Scenario { seed: 2, ..scenario.clone() }));
}

#[test]
fn a_crowd_takes_one_copy_in_about_the_time_of_one_host_however_it_reads_and_meets() {
    for discovery in [Discovery::Multicast, Discovery::Named] {
        for is_shuffled in [false, true] {
            let work = Work { is_shuffled, ..Work::TREE };
            let alone = simulate(&Scenario::new(1, work));
            for seed in SEEDS {
                let crowd = simulate(&Scenario { seed, discovery, ..Scenario::new(60, work) });
                assert_eq!(crowd.copies, 1.0, "{crowd:?}");
                assert!(crowd.time < 2 * alone.time, "{crowd:?} {alone:?}");
                assert!(crowd.most_served <= MAX_FOLLOWERS as f64, "{crowd:?}");
            }
        }
    }
}

#[test]
fn the_work_for_each_host_hardly_grows_with_the_crowd() {
    let [small, large] = [16, 400].map(|hosts| simulate(&Scenario::new(hosts, Work::TREE)));
    assert!(large.asks < 2.0 * small.asks, "{large:?} {small:?}");
    assert!(large.most_answered < 5 * small.most_answered, "{large:?} {small:?}");
}

#[test]
fn lost_messages_cost_time_but_no_copies() {
    for seed in SEEDS {
        let network = Network { loss: 0.05, ..Network::OFFICE };
        let crowd = simulate(&Scenario { seed, network, ..Scenario::new(48, Work::TREE) });
        assert!(crowd.copies < 1.1 && crowd.time < Duration::from_secs(10), "{crowd:?}");
    }
}

#[test]
fn a_slow_origin_is_not_taken_for_a_failed_member() {
    const HOSTS: usize = 30;
    let work = Work { items: 48, ..Work::FILE };
    // At the lower rate an item takes longer than a member is given, so each host makes a trial.
    for (uplink_rate, extra_items) in [(100e3, 0), (10e3, HOSTS)] {
        let network = Network { uplink_rate, ..Network::OFFICE };
        let crowd = simulate(&Scenario { network, ..Scenario::new(HOSTS, work) });
        assert!(crowd.copies <= 1.0 + extra_items as f64 / work.items as f64, "{crowd:?}");
        assert_eq!(crowd.wrongly_blamed, 0);
    }
}

#[test]
fn a_third_that_fail_cost_a_bounded_delay_and_few_copies() {
    use Conduct::*;
    // Each hoarder that a host meets takes a trial of its own, and honest members that wait for one
    // may be blamed with it.
    let cases: [(&[Conduct], Duration, f64); 5] = [
        (&[Killed], TIMEOUT / 10, 2.0),
        (&[Stalled], TIMEOUT / 2, 2.0),
        (&[Corrupt], TIMEOUT / 10, 2.0),
        (&[Killed, Stalled, Corrupt], TIMEOUT / 2, 2.0),
        (&[Hoarding], TIMEOUT, 2.5),
    ];
    for (conducts, longest, most_copies) in cases {
        for seed in SEEDS {
            let after = Duration::from_millis(50 * seed);
            let scenario = Scenario { seed, ..Scenario::new(48, Work::TREE) };
            let crowd = simulate(&scenario.with_a_third(conducts, after));
            assert!(crowd.copies <= most_copies, "{conducts:?} {seed} {crowd:?}");
            assert!(crowd.longest_wait < longest, "{conducts:?} {seed} {crowd:?}");
        }
    }
}

#[test]
fn referrals_that_lead_in_a_circle_after_failures_hold_nobody_up() {
    let network = Network { jitter: Duration::from_millis(5), ..Network::OFFICE };
    for conduct in [Conduct::Killed, Conduct::Corrupt] {
        for seed in 0..12 {
            let scenario = Scenario { seed, network, ..Scenario::new(48, Work::TREE) };
            let crowd = simulate(&scenario.with_a_third(&[conduct], Duration::from_millis(100)));
            assert!(crowd.time < Duration::from_secs(4), "{conduct:?} {seed} {crowd:?}");
        }
    }
}

#[test]
fn the_first_keeper_cannot_hold_the_crowd_up_by_hoarding() {
    let mishaps = vec![Some(Mishap { after: Duration::ZERO, conduct: Conduct::Hoarding })];
    for seed in SEEDS {
        let mishaps = mishaps.clone();
        let crowd = simulate(&Scenario { seed, mishaps, ..Scenario::new(48, Work::TREE) });
        assert!(crowd.copies < 1.25 && crowd.time < Duration::from_secs(5), "{crowd:?}");
    }
}

#[test]
fn a_host_that_is_cut_off_reads_on_from_the_origin() {
    let mishap = Mishap { after: Duration::from_millis(60), conduct: Conduct::CutOff };
    for host in [0, 47] {
        let mut mishaps = vec![None; host];
        mishaps.push(Some(mishap));
        let crowd = simulate(&Scenario { mishaps, ..Scenario::new(48, Work::TREE) });
        assert!(crowd.copies < 2.5 && crowd.longest_wait < TIMEOUT / 2, "{crowd:?}");
    }
}

#[test]
fn a_crowd_stays_one_when_all_its_most_senior_members_fail() {
    for conduct in [Conduct::Killed, Conduct::Hoarding] {
        for seed in SEEDS {
            let mishaps = vec![Some(Mishap { after: Duration::ZERO, conduct }); 16];
            let crowd = simulate(&Scenario { seed, mishaps, ..Scenario::new(48, Work::FILE) });
            assert!(crowd.copies < 1.75 && crowd.time < TIMEOUT, "{conduct:?} {seed} {crowd:?}");
        }
    }
}

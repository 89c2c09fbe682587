//! Bounds what searches for holders cost a crowd. It has no clock: the time is an argument.
//!
//! The keepers know of all that was fetched lately. So a search can only find standard peers, and
//! what has lain in a cache for longer, and on most LANs it finds nothing.

use std::time::Duration;

use tokio::time::Instant;

/// Probes from this host, and also those of the whole LAN.
const PROBES: Rate = Rate { interval: Duration::from_millis(50), burst: 20 };
/// However many Probes others send, this host may send one in this time.
const OWN_TURN: Duration = Duration::from_secs(2);
/// Segments gather for this long after a Probe, for the next one.
const PROBE_GAP: Duration = Duration::from_millis(3);
/// Requests to members for their block lists.
const QUERIES: Rate = Rate { interval: Duration::from_millis(60), burst: 32 };
/// After so many searches in vain, the members' block lists are no longer waited for.
const MAX_FRUITLESS: u32 = 2;

/// What this host may still spend on searches.
#[derive(Default)]
pub(super) struct SearchBudget {
    own_probes: Bucket,
    all_probes: Bucket,
    last_probe: Option<Instant>,
    queries: Bucket,
    fruitless: u32,
}

/// How hard to look for holders.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    Usual,
    /// The origin is failing, so Probes are repeated and waited for in full.
    Insist,
}

/// One event in each interval on average, and up to `burst` at once.
#[derive(Clone, Copy)]
struct Rate {
    interval: Duration,
    burst: u32,
}

/// A token bucket, kept as the time at which it is full again.
#[derive(Default)]
struct Bucket(Option<Instant>);

impl SearchBudget {
    /// When the next Probe may be sent.
    pub(super) fn next_probe(&self, effort: Effort, now: Instant) -> Instant {
        let Some(last) = self.last_probe else { return now };
        let own = self.own_probes.next_token(PROBES, now).max(last + PROBE_GAP);
        match effort {
            Effort::Insist => own,
            Effort::Usual => own.max(self.all_probes.next_token(PROBES, now).min(last + OWN_TURN)),
        }
    }

    pub(super) fn on_probe_sent(&mut self, now: Instant) {
        self.own_probes.take(PROBES, now);
        self.all_probes.take(PROBES, now);
        self.last_probe = Some(now);
    }

    pub(super) fn on_probe_heard(&mut self, now: Instant) {
        self.all_probes.take(PROBES, now);
    }

    /// Counts a request to a member, if one is allowed.
    pub(super) fn take_query(&mut self, now: Instant) -> bool {
        let is_allowed = self.queries.next_token(QUERIES, now) <= now;
        if is_allowed {
            self.queries.take(QUERIES, now);
        }
        is_allowed
    }

    pub(super) fn is_promising(&self) -> bool {
        self.fruitless < MAX_FRUITLESS
    }

    pub(super) fn on_fruitless_search(&mut self) {
        self.fruitless = self.fruitless.saturating_add(1);
    }

    pub(super) fn on_holder_found(&mut self) {
        self.fruitless = 0;
    }
}

impl Bucket {
    fn next_token(&self, rate: Rate, now: Instant) -> Instant {
        let refill = self.0.map_or(Duration::ZERO, |full_at| full_at - now);
        now + refill.saturating_sub(rate.interval * (rate.burst - 1))
    }

    /// An empty bucket gets no emptier, so a flood is forgotten as soon as it ends.
    fn take(&mut self, rate: Rate, now: Instant) {
        let full_at = self.0.map_or(now, |full_at| full_at.max(now)) + rate.interval;
        self.0 = Some(full_at.min(now + rate.interval * rate.burst));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The Probes of a host that always has more to ask, in ten seconds.
    fn probes_sent(effort: Effort, heard_each_millisecond: u32) -> usize {
        let mut budget = SearchBudget::default();
        let start = Instant::now();
        let mut sent = 0;
        for millisecond in 0..10_000 {
            let now = start + Duration::from_millis(millisecond);
            for _ in 0..heard_each_millisecond {
                budget.on_probe_heard(now);
            }
            if budget.next_probe(effort, now) <= now {
                budget.on_probe_sent(now);
                sent += 1;
            }
        }
        sent
    }

    #[test]
    fn probes_are_bounded_and_give_way_to_those_of_others_unless_the_origin_fails() {
        assert_eq!(probes_sent(Effort::Usual, 0), 219);
        assert_eq!(probes_sent(Effort::Usual, 50), 5);
        assert_eq!(probes_sent(Effort::Insist, 50), 219);
    }
}

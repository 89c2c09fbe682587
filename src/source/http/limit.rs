//! How many connections a server takes, as its refusals show. The time is an argument.

use std::time::Duration;

use tokio::time::Instant;

/// So long after the last refusal, the server is no longer held to it.
const MEMORY: Duration = Duration::from_secs(60);
/// Each refused try of one more connection puts the next try so many times further off.
const STEP_GROWTH: u32 = 4;
const MAX_STEP: u32 = 256;
/// A limit that has risen by more than this shows that the refusal has passed.
const PASSED_MARGIN: usize = 2;

/// Falls to what was in use at a refusal, and rises by one at a time while requests wait in line.
pub(super) struct Limit {
    most: usize,
    current: usize,
    /// What `current` fell to at the last refusal.
    level: usize,
    refused_at: Option<Instant>,
    /// How many answers it takes to rise by one.
    step: u32,
    /// Since the last rise or fall.
    answers: u32,
}

/// How a server has turned a connection away.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Refusal {
    AtOnce,
    /// It left the connection waiting, so many other answers may have come meanwhile.
    BySilence,
}

impl Limit {
    pub(super) fn new(most: usize) -> Self {
        Self { most, current: most, level: most, refused_at: None, step: 1, answers: 0 }
    }

    pub(super) fn at(&self, now: Instant) -> usize {
        if self.is_remembered(now) { self.current } else { self.most }
    }

    /// `others` connections were in use beside the refused one.
    pub(super) fn on_refusal(&mut self, others: usize, refusal: Refusal, now: Instant) {
        let before = self.at(now);
        let accepted = others.max(1);
        if self.is_remembered(now) && self.current > self.level {
            // A fault that comes long after a rise has another cause, and must not keep the limit low.
            let follows_rise = refusal == Refusal::BySilence || self.answers as usize <= 2 * before;
            let is_as_before = follows_rise && accepted <= self.level + 1;
            self.step = if is_as_before { (self.step * STEP_GROWTH).min(MAX_STEP) } else { 1 };
        } else if self.answers > 0 {
            // The server has been serving this many, so their number is not what it refuses.
            self.step = 1;
        }
        self.current = before.min(accepted);
        self.level = self.current;
        self.refused_at = Some(now);
        self.answers = 0;
    }

    /// An answer has come while requests waited in line. `accepted` connections have had one.
    pub(super) fn on_answer(&mut self, accepted: usize) {
        self.answers = self.answers.saturating_add(1);
        if self.current == self.most || self.answers < self.step || 2 * accepted < self.current {
            return;
        }
        self.current += 1;
        self.answers = 0;
        if self.current > self.level + PASSED_MARGIN {
            self.step = 1;
        }
    }

    fn is_remembered(&self, now: Instant) -> bool {
        self.refused_at.is_some_and(|at| now < at + MEMORY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends requests on all connections that the limit allows. Returns how many were refused.
    fn refusals(limit: &mut Limit, requests: u32, mut refuses: impl FnMut(usize) -> bool) -> u32 {
        let now = Instant::now();
        let mut count = 0;
        for _ in 0..requests {
            let in_use = limit.at(now);
            if refuses(in_use) {
                limit.on_refusal(in_use - 1, Refusal::AtOnce, now);
                count += 1;
            } else {
                limit.on_answer(in_use);
            }
        }
        count
    }

    #[test]
    fn a_server_with_a_limit_is_seldom_tried_past_it_and_filled_again_once_it_has_none() {
        let mut limit = Limit::new(16);
        assert!(refusals(&mut limit, 2000, |in_use| in_use > 4) < 30);
        assert_eq!(limit.at(Instant::now()), 4);
        assert_eq!(limit.at(Instant::now() + MEMORY), 16);
        refusals(&mut limit, 4 * MAX_STEP, |_| false);
        assert_eq!(limit.at(Instant::now()), 16);
    }

    #[test]
    fn random_faults_do_not_wear_the_limit_down() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut limit = Limit::new(64);
            let mut total = 0;
            refusals(&mut limit, 5000, |in_use| {
                total += in_use;
                rng.u8(..16) == 0
            });
            assert!(total / 5000 > 16, "seed {seed}: {}", total / 5000);
        }
    }
}

//! Decides the order of mirrors, idle timeouts, pauses, and when a fetch has failed.
//!
//! It has no sockets and no clock: the time, the jitter and the mirrors' health are arguments.

use std::time::Duration;

use tokio::time::Instant;

use super::history::{History, MirrorRecord};
use crate::source::Health;

/// The longest first idle timeout of a mirror that has others beside it.
const MIRROR_IDLE_TIMEOUT: Duration = Duration::from_secs(3);
/// A read notices within about this time that its origin is back.
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// Enough to ride out one dropped connection, and few enough for a prompt error.
const BRIEF_ROUNDS: u32 = 3;

/// How long to keep asking an origin that fails in a way that may pass.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Persistence {
    /// For a user who is waiting to learn whether a command works.
    Brief,
    /// For a program that reads, and should outlast a restart of the origin.
    UntilDeadline,
}

/// What a fetch can turn to besides its mirrors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::fetch) enum Fallback {
    None,
    /// Peers, which are asked in each round. Those in backoff are asked only after a round has
    /// failed, so the first failed round neither ends the fetch nor waits for a `Retry-After`.
    Peers,
    /// A swarm. The fetch waits for it until the deadline anyway, so it keeps trying a dead mirror.
    Swarm,
}

/// How pauses and idle timeouts grow from one failed round to the next.
#[derive(Clone, Copy)]
struct Schedule {
    first_backoff: Duration,
    growth: u32,
    /// A pause varies by this fraction either way, so that many hosts do not return at once.
    jitter: f32,
}

const FOR_READING: Schedule =
    Schedule { first_backoff: Duration::from_millis(50), growth: 2, jitter: 0.5 };
/// The second try gets the whole timeout, since nothing else will wait for a slow origin.
const FOR_OPENING: Schedule =
    Schedule { first_backoff: Duration::from_millis(100), growth: 3, jitter: 0.0 };

/// The retry state of one fetch.
pub(in crate::fetch) struct RetryPolicy {
    schedule: Schedule,
    persistence: Persistence,
    /// How long the fetch may go without progress.
    timeout: Duration,
    /// How many rounds have met an outage since the last progress.
    failed_rounds: u32,
}

/// The terms of one round.
#[derive(Clone, Copy)]
pub(in crate::fetch) struct Round {
    pub(in crate::fetch) failed_rounds: u32,
    /// How long a mirror may be silent before the next is asked.
    pub(in crate::fetch) idle_timeout: Duration,
}

/// How things stand after a round that has left something pending.
pub(super) struct RoundEnd<'a> {
    pub(super) now: Instant,
    pub(super) deadline: Instant,
    pub(super) made_progress: bool,
    /// That of each mirror.
    pub(super) health: &'a [Health],
    /// That of each pending block.
    pub(super) histories: &'a [&'a History],
    pub(super) fallback: Fallback,
    /// A random number from 0 to 1.
    pub(super) jitter: f32,
}

/// What follows a round.
#[derive(Debug, PartialEq)]
pub(super) struct Decision {
    /// One for each pending block.
    pub(super) steps: Vec<Step>,
    /// When the next round starts.
    pub(super) resume_at: Instant,
    pub(super) pause: Pause,
}

/// What becomes of one pending block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    Retry,
    GiveUp(GiveUp),
}

/// Why a block is given up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum GiveUp {
    /// The next round would not start before the deadline.
    Deadline,
    /// A brief fetch has had its rounds.
    TooManyRounds,
    /// Every mirror has refused for good, or has been down for a whole timeout.
    NoMirrorLeft,
}

/// What the pause before the next round is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pause {
    None,
    Backoff,
    RetryAfter,
}

impl RetryPolicy {
    /// For what has a known hash.
    pub(in crate::fetch) fn for_reading(timeout: Duration, persistence: Persistence) -> Self {
        Self { schedule: FOR_READING, persistence, timeout, failed_rounds: 0 }
    }

    /// For what has no hash yet, such as a head.
    pub(super) fn for_opening(timeout: Duration) -> Self {
        Self { schedule: FOR_OPENING, persistence: Persistence::Brief, timeout, failed_rounds: 0 }
    }

    pub(super) fn next_round(&self, mirror_count: usize) -> Round {
        let first_idle_timeout = match mirror_count as u32 {
            // Even a lone origin gets a second connection before the deadline, as the first may be dead.
            1 => self.timeout / 3,
            // Each mirror gets its turn, with time to spare.
            count => (self.timeout / (count + 1)).min(MIRROR_IDLE_TIMEOUT),
        };
        let idle_timeout = self.grown(first_idle_timeout).min(self.timeout);
        Round { failed_rounds: self.failed_rounds, idle_timeout }
    }

    pub(super) fn after_round(&mut self, end: &RoundEnd<'_>) -> Decision {
        let mut resume_at = end.now;
        let mut pause = Pause::None;
        // The tries past one mirror's cache do not use up the rounds that another's outage has.
        let is_passing_a_cache = end.histories.iter().any(|history| history.is_passing_a_cache());
        if end.made_progress {
            self.failed_rounds = 0;
        } else if !is_passing_a_cache && end.histories.iter().any(|history| history.met_outage()) {
            resume_at += self.backoff(end.jitter);
            pause = Pause::Backoff;
            self.failed_rounds += 1;
        }

        let peers_may_help_sooner = end.fallback == Fallback::Peers && self.failed_rounds <= 1;
        if !peers_may_help_sooner
            && let Some(allowed_at) = earliest_retry(end)
            && allowed_at > end.now
        {
            resume_at = resume_at.max(allowed_at);
            pause = Pause::RetryAfter;
        }

        let steps = end.histories.iter().map(|history| self.step(history, resume_at, pause, end));
        Decision { steps: steps.collect(), resume_at, pause }
    }

    fn step(
        &self,
        history: &History,
        resume_at: Instant,
        pause: Pause,
        end: &RoundEnd<'_>,
    ) -> Step {
        if resume_at >= end.deadline {
            return Step::GiveUp(GiveUp::Deadline);
        }
        // A server that says when to come back is worth waiting for.
        let is_brief = self.persistence == Persistence::Brief && pause != Pause::RetryAfter;
        if is_brief && self.failed_rounds >= BRIEF_ROUNDS {
            return Step::GiveUp(GiveUp::TooManyRounds);
        }
        let peers_in_backoff_are_next = end.fallback == Fallback::Peers && self.failed_rounds == 1;
        let mut mirrors = history.mirrors().iter().zip(end.health);
        let has_mirror = mirrors.any(|(record, health)| self.is_worth_asking(record, health, end));
        if has_mirror || peers_in_backoff_are_next {
            Step::Retry
        } else {
            Step::GiveUp(GiveUp::NoMirrorLeft)
        }
    }

    /// A mirror that has been down for a whole timeout gets one try from each fetch.
    fn is_worth_asking(&self, record: &MirrorRecord, health: &Health, end: &RoundEnd<'_>) -> bool {
        if record.is_exhausted {
            return false;
        }
        record.last_failure.is_none()
            || end.fallback == Fallback::Swarm
            || health.outage(end.now) < self.timeout
    }

    fn backoff(&self, random: f32) -> Duration {
        let nominal = self.grown(self.schedule.first_backoff).min(MAX_BACKOFF);
        let deviation = self.schedule.jitter * (2.0 * random - 1.0);
        nominal.mul_f64(1.0 + f64::from(deviation))
    }

    fn grown(&self, first: Duration) -> Duration {
        first.saturating_mul(self.schedule.growth.saturating_pow(self.failed_rounds))
    }
}

/// The mirrors' indexes in the order of asking: as given, but those that failed lately come last.
pub(super) fn mirror_order(health: &[Health], now: Instant) -> Vec<usize> {
    let mut order: Vec<usize> = (0..health.len()).collect();
    order.sort_by_key(|&mirror| health[mirror].is_demoted(now));
    order
}

/// When the first `Retry-After` ends, if every mirror that may yet deliver a block has sent one.
fn earliest_retry(end: &RoundEnd<'_>) -> Option<Instant> {
    let mut times = Vec::new();
    for history in end.histories {
        for (record, health) in history.mirrors().iter().zip(end.health) {
            if record.is_exhausted {
                continue;
            }
            // A mirror without a `Retry-After` may be asked at once.
            times.push(health.not_before()?);
        }
    }
    times.into_iter().min()
}

#[cfg(test)]
#[path = "policy_tests.rs"]
mod tests;

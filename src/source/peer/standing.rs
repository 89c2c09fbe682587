//! A peer's record, and whether that allows asking it now.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::PeerError;
use crate::wire::extension::NodeId;

/// Each rest is twice the one before, until the peer has done well for the longest rest.
const FIRST_REST: Duration = Duration::from_secs(5);
const FIRST_REST_FOR_A_LIE: Duration = Duration::from_secs(60);
const LONGEST_REST: Duration = Duration::from_secs(600);
/// How much more time than the origin would have needed a peer may cost, in sum.
const MAX_LATENESS: Duration = Duration::from_secs(3);

/// The names here and in [`PeerRecord`] are part of `status --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Role {
    #[default]
    Discovered,
    Named,
    HostedCache,
    /// A member of a PPSPP swarm.
    Swarm,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct PeerRecord {
    pub(crate) address: String,
    pub(crate) role: Role,
    pub(crate) bytes: u64,
    pub(crate) rejected_blocks: u64,
    pub(crate) errors: u64,
    pub(crate) last_error: Option<String>,
    /// For how much longer it is not asked.
    pub(crate) dropped_for_seconds: u64,
}

pub(crate) struct Standing {
    pub(crate) record: PeerRecord,
    pub(crate) node: Option<NodeId>,
    /// What it calls itself in discovery, which is the same on each of its addresses.
    pub(crate) endpoint: Option<NodeId>,
    pub(crate) last_heard: Instant,
    /// Questions that it has not answered in good time. Nothing more is asked meanwhile.
    pub(crate) overdue: u32,
    rest: Option<Rest>,
    lateness: Duration,
}

#[derive(Clone, Copy)]
struct Rest {
    until: Instant,
    len: Duration,
    is_for_a_lie: bool,
    is_for_bad_blocks: bool,
}

impl Standing {
    pub(super) fn new(role: Role, now: Instant) -> Self {
        let record = PeerRecord { role, ..PeerRecord::default() };
        Self {
            record,
            node: None,
            endpoint: None,
            last_heard: now,
            overdue: 0,
            rest: None,
            lateness: Duration::ZERO,
        }
    }

    /// With the origin down, any peer that has not lied is better than none.
    pub(crate) fn is_usable(&self, now: Instant, is_last_resort: bool) -> bool {
        match self.rest.filter(|rest| now < rest.until) {
            Some(rest) => is_last_resort && !rest.is_for_a_lie,
            None => is_last_resort || self.overdue == 0,
        }
    }

    pub(crate) fn takes_offers(&self, now: Instant) -> bool {
        self.rest.is_none_or(|rest| now >= rest.until || rest.is_for_bad_blocks)
    }

    pub(crate) fn rest_left(&self, now: Instant) -> Duration {
        self.rest.map_or(Duration::ZERO, |rest| rest.until - now)
    }

    pub(super) fn answered(&mut self, node: Option<NodeId>, now: Instant) {
        (self.node, self.last_heard) = (node, now);
    }

    /// Notes a transfer that was worth `fair` time. An error means that the peer is too slow to keep.
    pub(crate) fn timed(&mut self, took: Duration, fair: Duration) -> Result<(), PeerError> {
        self.lateness = (self.lateness + took).saturating_sub(fair);
        if self.lateness > MAX_LATENESS { Err(PeerError::Slow) } else { Ok(()) }
    }

    /// Returns the new rest. Requests that fail together start only one.
    pub(super) fn failed(&mut self, error: &PeerError, now: Instant) -> Option<Duration> {
        // A hosted cache only repeats what others gave it, and cannot tell good from bad.
        let is_for_bad_blocks = matches!(error, PeerError::WrongBlock(_));
        let is_lie = is_for_bad_blocks && self.record.role != Role::HostedCache;
        self.record.errors += 1;
        self.lateness = Duration::ZERO;
        if self.rest.is_some_and(|rest| now < rest.until && (rest.is_for_a_lie || !is_lie)) {
            return None;
        }
        let before = self
            .rest
            .filter(|rest| now < rest.until + LONGEST_REST)
            .map_or(Duration::ZERO, |rest| rest.len);
        let len = (before * 2)
            .clamp(if is_lie { FIRST_REST_FOR_A_LIE } else { FIRST_REST }, LONGEST_REST);
        self.rest = Some(Rest { until: now + len, len, is_for_a_lie: is_lie, is_for_bad_blocks });
        self.record.last_error = Some(error.to_string());
        Some(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rests_grow_and_only_an_honest_peer_is_a_last_resort() {
        let (now, seconds) = (Instant::now(), Duration::from_secs);
        let mut standing = Standing::new(Role::Named, now);
        let fail_at =
            |standing: &mut Standing, at| standing.failed(&PeerError::Silent, now + seconds(at));
        assert_eq!(
            [0, 1, 5, 700].map(|at| fail_at(&mut standing, at)),
            [Some(seconds(5)), None, Some(seconds(10)), Some(seconds(5))]
        );
        let later = now + seconds(701);
        assert!(!standing.is_usable(later, false) && standing.is_usable(later, true));
        assert_eq!(
            standing.failed(&PeerError::WrongBlock(String::new()), later),
            Some(seconds(60))
        );
        assert!(!standing.is_usable(later, true) && standing.is_usable(later + seconds(60), false));
    }

    #[test]
    fn quick_transfers_make_up_for_slow_ones() {
        let (mut standing, ms) =
            (Standing::new(Role::Named, Instant::now()), Duration::from_millis);
        assert!((0..100).all(|i| standing.timed(ms(i % 2 * 500), ms(300)).is_ok()));
        assert!((0..100).any(|_| standing.timed(ms(500), ms(300)).is_err()));
    }
}

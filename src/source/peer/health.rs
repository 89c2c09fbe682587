//! A peer's record, and whether that allows asking it now. It has no clock: the time is an argument.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::error::PeerError;
use crate::wire::crowd::Contact;
use crate::wire::extension::NodeId;

/// Each backoff is twice the one before, until the peer has done well for the longest backoff.
const FIRST_BACKOFF: Duration = Duration::from_secs(5);
const FIRST_BACKOFF_FOR_LYING: Duration = Duration::from_secs(60);
const MAX_BACKOFF: Duration = Duration::from_secs(600);
/// How much more time than the origin would have needed a peer may cost, in sum.
const MAX_LATENESS: Duration = Duration::from_secs(3);
/// How many members are remembered for one address.
const MAX_MEMBERS: usize = 64;

/// How we came to know a peer. The names are part of `status --json`.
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

/// A peer's counters. The field names are part of `status --json`.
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

/// How badly a peer is needed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    Usual,
    /// The origin is failing, so any peer that has not sent a bad hash is better than none.
    LastResort,
}

/// Whether a peer takes part in a crowd.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Unknown,
    /// A standard peer, a hosted cache, or a mount of 0.1.0.
    Outsider,
    Member {
        is_warm: bool,
    },
}

/// What is known of one peer.
pub(crate) struct PeerHealth {
    pub(crate) record: PeerRecord,
    /// The id that it gave last, if it is known to be vouchfs.
    pub(crate) node: Option<NodeId>,
    /// The members that were heard from at its address, the latest first. Several may share a port.
    members: VecDeque<NodeId>,
    pub(crate) kind: Kind,
    /// What it calls itself in discovery, which is the same on each of its addresses.
    pub(crate) endpoint: Option<NodeId>,
    pub(crate) last_heard: Instant,
    /// Queries that it has not answered in good time. Nothing more is asked meanwhile.
    pub(crate) overdue_queries: u32,
    /// The current backoff, or the last one.
    backoff: Option<Backoff>,
    lateness: Duration,
}

/// A time for which a peer is not asked.
#[derive(Clone, Copy)]
struct Backoff {
    until: Instant,
    len: Duration,
    fault: Fault,
}

/// What a backoff is for.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    /// The peer refused, was silent or slow, or sent nonsense.
    Unavailable,
    /// It answered, and did not send what it promised.
    Withheld,
    BadHash,
    /// A hosted cache only repeats what others gave it, and cannot tell good from bad.
    RelayedBadHash,
}

impl PeerHealth {
    pub(super) fn new(role: Role, now: Instant) -> Self {
        Self {
            record: PeerRecord { role, ..PeerRecord::default() },
            node: None,
            members: VecDeque::new(),
            kind: Kind::Unknown,
            endpoint: None,
            last_heard: now,
            overdue_queries: 0,
            backoff: None,
            lateness: Duration::ZERO,
        }
    }

    pub(crate) fn is_usable(&self, now: Instant, need: Need) -> bool {
        match need {
            Need::Usual => !self.is_in_backoff(now) && self.overdue_queries == 0,
            Need::LastResort => !self.is_distrusted(now),
        }
    }

    pub(crate) fn is_in_backoff(&self, now: Instant) -> bool {
        self.current_fault(now).is_some()
    }

    /// Whether it is in backoff for a bad hash of its own.
    pub(crate) fn is_distrusted(&self, now: Instant) -> bool {
        self.current_fault(now) == Some(Fault::BadHash)
    }

    /// A cache that gave a bad block needs our good one at once.
    pub(crate) fn takes_offers(&self, now: Instant) -> bool {
        self.current_fault(now) != Some(Fault::Unavailable)
    }

    pub(super) fn backoff_left(&self, now: Instant) -> Duration {
        self.backoff.map_or(Duration::ZERO, |backoff| backoff.until - now)
    }

    fn current_fault(&self, now: Instant) -> Option<Fault> {
        self.backoff.filter(|backoff| now < backoff.until).map(|backoff| backoff.fault)
    }

    pub(super) fn has_node(&self, node: NodeId) -> bool {
        self.node == Some(node) || self.members.contains(&node)
    }

    pub(super) fn record_reply(&mut self, node: Option<NodeId>, now: Instant) {
        match node {
            None => self.kind = Kind::Outsider,
            Some(node) if !self.has_node(node) => self.kind = Kind::Unknown,
            Some(_) => {}
        }
        self.node = node;
        self.last_heard = now;
    }

    /// Records what a member has said of itself. A process that has replaced a dead one is asked at once.
    pub(crate) fn record_member(&mut self, member: &Contact, now: Instant) {
        if !self.has_node(member.node) {
            self.backoff.take_if(|backoff| backoff.fault == Fault::Unavailable);
        }
        self.node = Some(member.node);
        self.members.retain(|node| *node != member.node);
        self.members.truncate(MAX_MEMBERS - 1);
        self.members.push_front(member.node);
        let was_warm = self.kind == Kind::Member { is_warm: true };
        self.kind = Kind::Member { is_warm: was_warm || member.standing.is_warm };
        self.last_heard = now;
    }

    /// Records that it has a block which the keepers did not know of.
    pub(crate) fn record_warmth(&mut self) {
        if let Kind::Member { is_warm } = &mut self.kind {
            *is_warm = true;
        }
    }

    /// Records that it has announced itself as a mount of 0.1.0 does.
    pub(crate) fn record_first_release(&mut self, node: NodeId) {
        self.node = Some(node);
        self.kind = Kind::Outsider;
    }

    /// Records a transfer that was worth `fair` time. An error means that the peer is too slow to keep.
    pub(crate) fn record_transfer(
        &mut self,
        took: Duration,
        fair: Duration,
    ) -> Result<(), PeerError> {
        self.lateness = (self.lateness + took).saturating_sub(fair);
        if self.lateness > MAX_LATENESS { Err(PeerError::Slow) } else { Ok(()) }
    }

    /// Returns the length of the new backoff. Requests that fail together start only one.
    pub(crate) fn record_failure(&mut self, error: &PeerError, now: Instant) -> Option<Duration> {
        let fault = match (error, self.record.role) {
            (PeerError::WrongBlock(_), Role::HostedCache) => Fault::RelayedBadHash,
            (PeerError::WrongBlock(_), _) => Fault::BadHash,
            (PeerError::Withheld, _) => Fault::Withheld,
            _ => Fault::Unavailable,
        };
        self.record.errors += 1;
        self.lateness = Duration::ZERO;
        let is_graver = fault == Fault::BadHash && !self.is_distrusted(now);
        if self.is_in_backoff(now) && !is_graver {
            return None;
        }
        let last_len = match self.backoff {
            Some(last) if now < last.until + MAX_BACKOFF => last.len,
            _ => Duration::ZERO,
        };
        let min_len = match fault {
            Fault::BadHash | Fault::Withheld => FIRST_BACKOFF_FOR_LYING,
            Fault::Unavailable | Fault::RelayedBadHash => FIRST_BACKOFF,
        };
        let len = (last_len * 2).clamp(min_len, MAX_BACKOFF);
        self.backoff = Some(Backoff { until: now + len, len, fault });
        self.record.last_error = Some(error.to_string());
        Some(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoffs_grow_and_only_an_honest_peer_is_a_last_resort() {
        let seconds = Duration::from_secs;
        let now = Instant::now();
        let mut health = PeerHealth::new(Role::Named, now);
        assert_eq!(
            [0, 1, 5, 700].map(|at| health.record_failure(&PeerError::Silent, now + seconds(at))),
            [Some(seconds(5)), None, Some(seconds(10)), Some(seconds(5))]
        );
        let later = now + seconds(701);
        assert!(!health.is_usable(later, Need::Usual));
        assert!(health.is_usable(later, Need::LastResort));

        let bad_hash = PeerError::WrongBlock(String::new());
        assert_eq!(health.record_failure(&bad_hash, later), Some(seconds(60)));
        assert!(!health.is_usable(later, Need::LastResort));
        assert!(health.is_usable(later + seconds(60), Need::Usual));
    }

    #[test]
    fn quick_transfers_make_up_for_slow_ones() {
        let ms = Duration::from_millis;
        let mut health = PeerHealth::new(Role::Named, Instant::now());
        assert!((0..100).all(|i| health.record_transfer(ms(i % 2 * 500), ms(300)).is_ok()));
        assert!((0..100).any(|_| health.record_transfer(ms(500), ms(300)).is_err()));
    }
}

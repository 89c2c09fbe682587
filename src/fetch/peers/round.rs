//! Which peers a job may ask in one round, and how long it waits for them.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::registry::{IDLE_TIMEOUT, Peers};
use crate::fetch::context::JobContext;
use crate::fetch::origins::Origins;
use crate::source::{Need, Peer, Timeouts};
use crate::wire::extension::NodeId;

/// How long a mount that is alive may take over any request.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_secs(5);
/// Waits for peers double with this many failed rounds.
const MAX_DOUBLINGS: u32 = 4;

/// What the steps of one round with peers share.
pub(super) struct PeerRound<'a> {
    pub(super) job: &'a JobContext,
    pub(super) peers: &'a Arc<Peers>,
    pub(super) origins: &'a Origins,
    /// Nodes that had claimed a block of this job, and did not deliver it.
    pub(super) passed_over: &'a Mutex<Vec<NodeId>>,
    /// How many rounds in a row the origins have failed.
    pub(super) failed_rounds: u32,
}

impl PeerRound<'_> {
    pub(super) fn need(&self) -> Need {
        if self.failed_rounds > 0 { Need::LastResort } else { Need::Usual }
    }

    pub(super) fn may_ask(&self, peer: &Peer) -> bool {
        self.peers.is_usable(peer, self.need())
    }

    /// The longest wait for one peer. It leaves the origin most of the timeout.
    pub(super) fn max_wait(&self) -> Duration {
        self.job.progress.timeout() / 3
    }

    /// Lengthens a wait: the longer the origin is down, the more a slow peer is worth.
    pub(super) fn scaled(&self, wait: Duration) -> Duration {
        wait.saturating_mul(1 << self.failed_rounds.min(MAX_DOUBLINGS)).min(self.max_wait())
    }

    pub(super) fn timeouts(&self, total: Duration) -> Timeouts {
        Timeouts { total: self.scaled(total), ..Timeouts::of(self.scaled(IDLE_TIMEOUT)) }
    }

    /// For a request that moves no blocks.
    pub(super) fn query_timeouts(&self, peer: &Peer) -> Timeouts {
        self.timeouts(if peer.node().is_some() { BUSY_TIMEOUT } else { IDLE_TIMEOUT })
    }
}

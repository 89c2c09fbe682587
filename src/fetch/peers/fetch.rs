//! One round of a job that has peers: holders first, and then origins and claimants side by side.

use std::sync::Arc;

use parking_lot::Mutex;
use tracing::debug;

use super::locate::locate;
use super::registry::Peers;
use super::request::{self, AddressedBlock, Plan};
use super::round::PeerRound;
use super::share::share_out;
use super::transfer::{Mode, send_all};
use crate::fetch::block::Block;
use crate::fetch::context::JobContext;
use crate::fetch::origins::Origins;
use crate::fetch::retry::{Pending, Round};
use crate::source::Peer;
use crate::wire::extension::NodeId;

/// How many holders a block is asked of before the origin.
const MAX_HOLDERS_TRIED: usize = 6;

/// One job's use of peers, over all its rounds.
pub(in crate::fetch) struct PeerFetch<'a> {
    pub(super) job: &'a JobContext,
    peers: &'a Arc<Peers>,
    pub(super) origins: &'a Origins,
    passed_over: Mutex<Vec<NodeId>>,
}

impl<'a> PeerFetch<'a> {
    pub(in crate::fetch) fn new(
        job: &'a JobContext,
        peers: &'a Arc<Peers>,
        origins: &'a Origins,
    ) -> Self {
        Self { job, peers, origins, passed_over: Mutex::default() }
    }

    /// Gets what it can from peers, and the rest from the origins. Returns what is still pending.
    pub(in crate::fetch) async fn fetch(
        &self,
        pending: Vec<Pending<Block>>,
        round: Round,
    ) -> Vec<Pending<Block>> {
        match &self.job.crowd {
            Some(crowd) => self.fetch_in_crowd(crowd, pending, round).await,
            None => self.search_then_fetch(pending, round).await,
        }
    }

    /// Returns the blocks that no holder delivered.
    pub(super) async fn search(
        &self,
        pending: Vec<Pending<Block>>,
        round: Round,
    ) -> Vec<AddressedBlock> {
        let count = pending.len();
        let unheld = ask_holders(&self.peer_round(round), request::address_all(pending)).await;
        if unheld.len() < count {
            self.origins.bundles.on_help_from_peer();
        }
        unheld
    }

    /// Returns what is still pending.
    pub(super) async fn search_then_fetch(
        &self,
        pending: Vec<Pending<Block>>,
        round: Round,
    ) -> Vec<Pending<Block>> {
        let unheld = self.search(pending, round).await;
        if unheld.is_empty() {
            return Vec::new();
        }

        let peer_round = self.peer_round(round);
        let Plan { requests: theirs, unassigned: ours } = share_out(&peer_round, unheld).await;
        debug!(
            from_origin = ours.len(),
            from_claimants = theirs.iter().map(|request| request.blocks.len()).sum::<usize>(),
            "no peer gave these blocks"
        );
        if !theirs.is_empty() {
            self.origins.bundles.on_help_from_peer();
        }
        let ours = Vec::from_iter(ours.into_iter().map(|one| one.pending));
        // Others may be waiting for our share, so it must not wait for theirs.
        let (mut pending, undelivered) = tokio::join!(
            self.origins.fetch(self.job, ours, round),
            send_all(&peer_round, theirs, Mode::Follow),
        );
        pending.extend(undelivered.into_iter().map(|one| one.pending));
        pending.sort_by_key(|one| one.item.range().start);
        pending
    }

    fn peer_round(&self, round: Round) -> PeerRound<'_> {
        PeerRound {
            job: self.job,
            peers: self.peers,
            origins: self.origins,
            passed_over: &self.passed_over,
            failed_rounds: round.failed_rounds,
        }
    }
}

/// Returns the blocks that no holder delivered.
async fn ask_holders(
    round: &PeerRound<'_>,
    mut blocks: Vec<AddressedBlock>,
) -> Vec<AddressedBlock> {
    locate(round, &blocks).await;
    for _ in 0..MAX_HOLDERS_TRIED {
        let plan = spread(round, blocks);
        blocks = plan.unassigned;
        if plan.requests.is_empty() {
            break;
        }
        let undelivered = send_all(round, plan.requests, Mode::Held).await;
        if !undelivered.is_empty() {
            debug!(count = undelivered.len(), "changing to another peer, if one has the blocks");
            // The search ended at the first holder, so there may be others that we have not heard from.
            locate(round, &undelivered).await;
            blocks.extend(undelivered);
            blocks.sort_by_key(|one| one.block().range().start);
        }
    }
    blocks
}

/// Deals blocks to their holders: first into a request that has room, then to the least busy.
fn spread(round: &PeerRound<'_>, blocks: Vec<AddressedBlock>) -> Plan {
    let mut plan = Plan::default();
    let holders = round.peers.holders.lock();
    for block in blocks {
        let cost = |peer: &Arc<Peer>| {
            let planned = plan.requests.iter().filter(|request| request.is_to(peer));
            let needs_new_request = !planned.clone().any(|request| request.has_room());
            let load = peer.load() + planned.count();
            let tie_breaker = fastrand::u32(..);
            (needs_new_request, load, tie_breaker)
        };
        let usable = holders.of_block(&block.address).filter(|peer| round.may_ask(peer));
        let holder = usable.min_by_key(cost);
        plan.assign(block, holder);
    }
    plan
}

//! Splits the origin's work with mounts of 0.1.0, which are no members of a crowd.
//!
//! Rendezvous hashing gives each segment a keeper among the vouchfs mounts. Before a host fetches
//! blocks from the origin it claims them there; the first claim wins, and later hosts follow that
//! one. A keeper only keeps the list, so an idle mount never fetches on behalf of others.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::Instant;
use tracing::debug;

use super::request::{AddressedBlock, Plan};
use super::round::PeerRound;
use crate::fetch::retry::Persistence;
use crate::source::{Peer, PeerError, Role};
use crate::wire::extension::{self, BlockKey, Claim, NodeId};

/// After this many claimants have not delivered, a job fetches for itself.
const MAX_FAILED_CLAIMANTS: usize = 8;
/// A keeper that fails goes into backoff, so the second try goes to the next in rank.
const CLAIM_TRIES: usize = 2;

/// A mount that keeps claims.
struct Keeper {
    node: NodeId,
    /// `None` for this process.
    peer: Option<Arc<Peer>>,
    /// The indexes of the blocks to claim there.
    blocks: Vec<usize>,
}

/// Plans requests to the hosts that fetch some of the blocks. The unassigned ones are ours to fetch.
pub(super) async fn share_out(round: &PeerRound<'_>, blocks: Vec<AddressedBlock>) -> Plan {
    // A host that serves nobody, or gives up soon, must not make others wait for it.
    let takes_part = round.peers.server().is_some()
        && round.peers.knows_first_release()
        && round.job.options.persistence == Persistence::UntilDeadline
        && round.passed_over.lock().len() < MAX_FAILED_CLAIMANTS;
    if !takes_part {
        return Plan { requests: Vec::new(), unassigned: blocks };
    }
    accept_followers(round, &blocks);
    let mut owners = vec![None; blocks.len()];
    for _ in 0..CLAIM_TRIES {
        if owners.contains(&None) {
            claim_unowned(round, &blocks, &mut owners).await;
        }
    }

    let mut plan = Plan::default();
    for (block, owner) in blocks.into_iter().zip(owners) {
        plan.assign(block, owner.and_then(|owner| peer_to_follow(round, owner)));
    }
    // Nobody may wait for a host that is itself waiting, or two could wait for each other.
    let mut memory = round.job.store.memory.lock();
    for followed in plan.requests.iter().flat_map(|request| &request.blocks) {
        memory.dismiss_followers(&followed.block().digest);
    }
    drop(memory);
    plan
}

/// Followers may ask as soon as a keeper has named us, which is before we hear of it.
fn accept_followers(round: &PeerRound<'_>, blocks: &[AddressedBlock]) {
    let store = &round.job.store;
    for AddressedBlock { address, .. } in blocks {
        store.segments.insert(address.id, &address.segment);
    }
    let mut memory = store.memory.lock();
    for one in blocks {
        memory.accept_followers(&one.block().digest);
    }
}

fn peer_to_follow(round: &PeerRound<'_>, owner: NodeId) -> Option<Arc<Peer>> {
    if owner == round.peers.node() || round.passed_over.lock().contains(&owner) {
        return None;
    }
    round.peers.by_node(owner).filter(|peer| is_member(peer))
}

/// One that is merely late with an answer stays, so that all hosts agree on the keepers.
fn is_member(peer: &Peer) -> bool {
    let health = peer.health();
    health.record.role != Role::HostedCache && !health.is_in_backoff(Instant::now())
}

/// Fills in the owners that are still unknown, as far as their keepers answer.
async fn claim_unowned(
    round: &PeerRound<'_>,
    blocks: &[AddressedBlock],
    owners: &mut [Option<NodeId>],
) {
    let own_node = round.peers.node();
    let mut keepers = vec![Keeper { node: own_node, peer: None, blocks: Vec::new() }];
    let mut non_members = Vec::new();
    for peer in round.peers.matching(|peer| peer.node().is_some()) {
        let Some(node) = peer.node().filter(|node| *node != own_node) else { continue };
        if is_member(&peer) {
            keepers.push(Keeper { node, peer: Some(peer), blocks: Vec::new() });
        } else {
            non_members.push(node);
        }
    }
    // A node that fails at one address may be a member at another.
    non_members.retain(|node| keepers.iter().all(|keeper| keeper.node != *node));
    let mut passed_over = round.passed_over.lock().clone();
    passed_over.extend(non_members);
    passed_over.truncate(extension::MAX_PASSED_OVER);

    assign_keepers(&mut keepers, blocks, owners);
    keepers.retain(|keeper| !keeper.blocks.is_empty());
    let mut claims = Vec::new();
    for keeper in &keepers {
        let addresses = keeper.blocks.iter().map(|&index| &blocks[index].address);
        let keys = addresses.map(|address| BlockKey::new(&address.id, address.index)).collect();
        let claim = Claim { node: own_node, passed_over: passed_over.clone(), blocks: keys };
        claims.push(send_claim(round, keeper, claim));
    }
    let answers = join_all(claims).await;
    for (keeper, answer) in keepers.iter().zip(answers) {
        for (&index, owner) in keeper.blocks.iter().zip(answer) {
            owners[index] = Some(owner);
        }
    }
}

/// Gives each block without an owner to the keeper with the highest score for its segment.
fn assign_keepers(keepers: &mut [Keeper], blocks: &[AddressedBlock], owners: &[Option<NodeId>]) {
    let unowned = Vec::from_iter((0..blocks.len()).filter(|&index| owners[index].is_none()));
    for of_segment in unowned.chunk_by(|&a, &b| blocks[a].address.id == blocks[b].address.id) {
        let segment = &blocks[of_segment[0]].address.id;
        if let Some(keeper) = keepers.iter_mut().max_by_key(|keeper| keeper.node.score(segment)) {
            keeper.blocks.extend(of_segment);
        }
    }
}

/// Returns the owner of each block, or nothing if the keeper fails.
async fn send_claim(round: &PeerRound<'_>, keeper: &Keeper, claim: Claim) -> Vec<NodeId> {
    let Some(peer) = &keeper.peer else { return round.peers.decide(&claim) };
    let began = Instant::now();
    match post_claim(round, peer, &claim).await {
        Ok(owners) => {
            let count = claim.blocks.len();
            debug!(keeper = %peer.address(), count, took = ?began.elapsed(), "claimed blocks");
            owners
        }
        Err(error) => {
            debug!(keeper = %peer.address(), took = ?began.elapsed(), %error, "a claim failed");
            peer.penalize(&error);
            Vec::new()
        }
    }
}

async fn post_claim(
    round: &PeerRound<'_>,
    keeper: &Peer,
    claim: &Claim,
) -> Result<Vec<NodeId>, PeerError> {
    let limit = claim.blocks.len() * size_of::<NodeId>();
    let timeouts = round.query_timeouts(keeper);
    let reply = keeper.post(extension::CLAIM_PATH, claim.encode(), limit, timeouts).await?;
    Ok(extension::parse_nodes(&reply.body)?)
}

//! Finds holders for a job's blocks, by Probes and by asking peers for their block lists.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{Instrument, debug};

use super::budget::Effort;
use super::named::greet;
use super::probes::probe_for;
use super::registry::Peers;
use super::request::{AddressedBlock, BlockAddress};
use super::round::PeerRound;
use crate::source::{Kind, Need, Peer, PeerError, Role, Timeouts};
use crate::verify;
use crate::wire::retrieval::{Request, Response};
use crate::wire::{BlockSet, extension};

/// A job goes on without an answer that takes longer. The answer still serves the next job.
const QUERY_WAIT: Duration = Duration::from_millis(200);
/// The most peers that one search asks for their lists.
const MAX_ASKED: usize = 32;
/// The most members among those, unless the origin is failing.
const MAX_MEMBERS_ASKED: usize = 8;
/// Like Windows, we ask a standard peer outright for a segment with fewer blocks.
const MIN_BLOCKS_FOR_LIST: u32 = 4;

/// Whether a search asks a peer for its block lists.
#[derive(PartialEq)]
enum Asking {
    AndWait,
    /// The answer serves the jobs that follow.
    InPassing,
    Not,
}

/// Returns when each block has a holder, or when waiting for one is no longer worth it.
pub(super) async fn locate(round: &PeerRound<'_>, blocks: &[AddressedBlock]) {
    let peers = round.peers;
    let start = Instant::now();
    let mut asked: Vec<Arc<Peer>> = Vec::new();
    let mut queries = FuturesUnordered::new();
    let unlocated = loop {
        let probe_answered = peers.probe_answered.notified();
        let segments = unlocated_segments(round, blocks, start);
        if segments.is_empty() {
            break 0;
        }
        let is_urgent = round.need() == Need::LastResort && asked.is_empty();
        let effort = if is_urgent { Effort::Insist } else { Effort::Usual };
        probe_for(peers, &segments, effort, start);
        for peer in candidates(round, &segments) {
            if asked.len() == MAX_ASKED || asked.iter().any(|known| Arc::ptr_eq(known, &peer)) {
                continue;
            }
            let asking = decide_asking(round, &peer, asked.len());
            if asking == Asking::Not {
                continue;
            }
            asked.push(peer.clone());
            let answered = start_query(round, peer, &segments);
            if asking == Asking::AndWait {
                queries.push(answered);
            }
        }

        let wait_until = peers.holders.lock().wait_until(&segments);
        let wait_until = wait_until.filter(|until| *until > Instant::now());
        if wait_until.is_none() && queries.is_empty() {
            peers.holders.lock().give_up(&segments, start);
            if !asked.is_empty() {
                peers.budget.lock().on_fruitless_search();
            }
            break segments.len();
        }
        tokio::select! {
            () = probe_answered => {}
            _ = queries.next(), if !queries.is_empty() => {}
            () = sleep_until(wait_until.unwrap_or(start)), if wait_until.is_some() => {}
        }
    };
    debug!(asked = asked.len(), unlocated, took = ?start.elapsed(), "looked for peers");
}

/// One block of each segment in which some block has no usable holder.
fn unlocated_segments<'a>(
    round: &PeerRound<'_>,
    blocks: &'a [AddressedBlock],
    now: Instant,
) -> Vec<&'a BlockAddress> {
    let holders = round.peers.holders.lock();
    let mut segments = Vec::new();
    for AddressedBlock { address, .. } in blocks {
        let has_holder = holders.of_block(address).any(|peer| round.may_ask(&peer));
        if !has_holder || holders.is_stale(address, now) {
            segments.push(address);
        }
    }
    segments.dedup_by_key(|address| address.id);
    segments
}

/// The keepers have just said that no member has fetched the blocks lately, so members are asked
/// sparingly.
fn decide_asking(round: &PeerRound<'_>, peer: &Arc<Peer>, asked_so_far: usize) -> Asking {
    let kind = peer.kind();
    let may_be_member = match kind {
        Kind::Member { .. } => true,
        Kind::Unknown => peer.role() == Role::Named,
        Kind::Outsider => false,
    };
    let was_useful =
        round.peers.last_useful.lock().as_ref().is_some_and(|last| Arc::ptr_eq(last, peer));
    if round.job.crowd.is_none() || round.need() == Need::LastResort || !may_be_member || was_useful
    {
        return Asking::AndWait;
    }
    let mut budget = round.peers.budget.lock();
    if asked_so_far >= MAX_MEMBERS_ASKED || !budget.take_query(Instant::now()) {
        Asking::Not
    } else if budget.is_promising() && kind != (Kind::Member { is_warm: false }) {
        Asking::AndWait
    } else {
        Asking::InPassing
    }
}

/// The peers that may have blocks which we do not know of, the likeliest first.
fn candidates(round: &PeerRound<'_>, segments: &[&BlockAddress]) -> Vec<Arc<Peer>> {
    let mut named = round.peers.matching(|peer| peer.role() != Role::Discovered);
    fastrand::shuffle(&mut named);
    named.sort_by_cached_key(|peer| {
        (peer.role() != Role::HostedCache, peer.kind() == Kind::Member { is_warm: false })
    });

    let mut candidates = Vec::from_iter(round.peers.last_useful.lock().clone());
    let holders = round.peers.holders.lock();
    for segment in segments {
        candidates.extend(holders.of_segment(segment));
    }
    candidates.extend(named);
    candidates.retain(|peer| round.may_ask(peer));
    candidates
}

/// Asks for block lists in a task of its own. The receiver closes with the answer, or when the job
/// should go on without it.
fn start_query(
    round: &PeerRound<'_>,
    peer: Arc<Peer>,
    segments: &[&BlockAddress],
) -> oneshot::Receiver<()> {
    let peers = round.peers.clone();
    let segments = Vec::from_iter(segments.iter().copied().cloned());
    let wait = round.scaled(QUERY_WAIT);
    let timeouts = round.query_timeouts(&peer);
    let (holds_job, receiver) = oneshot::channel::<()>();
    let task = async move {
        let mut query = pin!(ask_block_lists(&peers, &peer, &segments, timeouts));
        let result = match timeout(wait, &mut query).await {
            Ok(result) => result,
            Err(_) => {
                debug!(peer = %peer.address(), ?wait, "going on without a peer's block list");
                peer.health().overdue_queries += 1;
                drop(holds_job);
                let result = query.await;
                peer.health().overdue_queries -= 1;
                result
            }
        };
        if let Err(error) = result {
            peer.penalize(&error);
        }
    };
    tokio::spawn(task.in_current_span());
    receiver
}

/// Records in `holders` which blocks of these segments the peer has.
async fn ask_block_lists(
    peers: &Peers,
    peer: &Arc<Peer>,
    segments: &[BlockAddress],
    timeouts: Timeouts,
) -> Result<(), PeerError> {
    let record = |segment: &BlockAddress, blocks: BlockSet| match blocks.len() {
        0 => peers.holders.lock().remove(segment, peer),
        _ => peers.holders.lock().update(segment, peer, |known| *known = blocks),
    };
    // A member greets only a few of its named peers at the start.
    if peer.role() == Role::Named && peer.node().is_none() && peer.kind() == Kind::Unknown {
        greet(peer).await?;
    }
    for batch in segments.chunks(extension::MAX_BATCH) {
        let is_standard = peer.node().is_none();
        let mut unknown = Vec::from_iter(batch);
        if is_standard && batch.len() > 1 && peer.role() == Role::HostedCache {
            unknown = ask_segment_list(peer, batch, timeouts).await?;
        }
        if is_standard {
            let is_small =
                |one: &mut &BlockAddress| one.segment.block_count() < MIN_BLOCKS_FOR_LIST;
            for small in unknown.extract_if(.., is_small) {
                record(small, BlockSet::ALL);
            }
        }
        let requests = Vec::from_iter(unknown.iter().copied().map(block_list_request));
        let exchange = peer.exchange(&requests, timeouts).await?;
        for (address, response) in unknown.into_iter().zip(exchange.responses) {
            match response {
                Response::BlockList { segment, held, .. } if segment == address.id => {
                    if held.contains(address.index) {
                        peers.budget.lock().on_holder_found();
                        peer.health().record_warmth();
                    }
                    record(address, held);
                }
                _ => return Err(PeerError::UNASKED),
            }
        }
    }
    Ok(())
}

fn block_list_request(address: &BlockAddress) -> Request {
    Request::BlockList { segment: address.id, wanted: (0..address.segment.block_count()).collect() }
}

/// Returns those of the segments that a hosted cache may have.
async fn ask_segment_list<'a>(
    cache: &Peer,
    segments: &'a [BlockAddress],
    timeouts: Timeouts,
) -> Result<Vec<&'a BlockAddress>, PeerError> {
    let ids = segments.iter().map(|address| address.id).collect();
    let request = Request::SegmentList { request_id: verify::random(), segments: ids };
    let exchange = cache.exchange(&[request], timeouts).await?;
    let [Response::SegmentList { held, .. }] = &exchange.responses[..] else {
        // A cache that speaks only 1.0 answers with its versions, and is asked as a peer is.
        return Ok(segments.iter().collect());
    };
    let mut listed = Vec::new();
    for (position, address) in (0..).zip(segments) {
        if held.iter().any(|range| range.contains(&position)) {
            listed.push(address);
        }
    }
    Ok(listed)
}

//! Gets a job's blocks from the peers that hold them or are fetching them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::registry::IDLE_TIMEOUT;
use super::request::{AddressedBlock, PeerRequest};
use super::round::{BUSY_TIMEOUT, PeerRound};
use crate::fetch::context::{Candidate, Verdict};
use crate::fetch::store::Offering;
use crate::format::KIB;
use crate::source::{Need, Peer, PeerError, Role, Timeouts};
use crate::wire::retrieval::{Request, Response};

/// Before asking a busy peer again.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
/// What an index object is taken to weigh, when its size is only a limit.
const MAX_EXPECTED_LEN: u64 = 128 * KIB;
/// Below this many bytes a second for all our requests together, a peer has to keep up with the origin.
const GOOD_RATE: f64 = 4e6;
/// However slow the origin is, a peer has to bring this many bytes a second.
const MIN_RATE: f64 = 1e4;
/// What a request may take before its first byte.
const FAIR_LATENCY: Duration = Duration::from_millis(50);
/// A standard peer gets a request for each block, side by side. The slowest is timed, and is allowed
/// the time for this part of the bytes.
const STANDARD_PEER_DIVISOR: u64 = 4;
/// An exchange is cut off after so many times its fair time, so that a peer that is only slow can finish.
const CUTOFF_FACTOR: u32 = 2;

/// Why a peer is asked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mode {
    /// It has said that it holds the blocks.
    Held,
    /// It has claimed the blocks, and answers once it has fetched them.
    Follow,
}

/// What a peer says about the blocks that it did not send.
enum Remainder {
    Missing,
    /// It is busy, or still fetching them, so asking again can succeed.
    Pending,
}

/// Sends the requests side by side, and returns the blocks that did not come.
pub(super) async fn send_all(
    round: &PeerRound<'_>,
    requests: Vec<PeerRequest>,
    mode: Mode,
) -> Vec<AddressedBlock> {
    let mut transfers = Vec::new();
    for request in requests {
        transfers.push(send(round, request, mode));
    }
    join_all(transfers).await.into_iter().flatten().collect()
}

async fn send(round: &PeerRound<'_>, request: PeerRequest, mode: Mode) -> Vec<AddressedBlock> {
    let PeerRequest { peer, mut blocks } = request;
    let _load = peer.add_load();
    let address = peer.address();
    let count = blocks.len();
    debug!(peer = %address, block = %blocks[0].block(), count, ?mode, "request to a peer");
    let began = Instant::now();
    let result = ask_while_busy(round, &peer, &mut blocks, mode).await;
    let delivered = count - blocks.len();
    let took = began.elapsed();
    match result {
        Ok(()) => debug!(peer = %address, delivered, count, ?took, "peer answered"),
        Err(error) => {
            debug!(peer = %address, delivered, count, ?took, %error, "peer failed");
            peer.penalize(&error);
        }
    }

    let mut holders = round.peers.holders.lock();
    for AddressedBlock { address, .. } in &blocks {
        holders.update(address, &peer, |held| held.set(address.index, false));
    }
    if mode == Mode::Follow && !blocks.is_empty() {
        round.passed_over.lock().extend(peer.node());
    }
    blocks
}

/// Asks again for as long as the peer says that more is coming and the job can wait.
async fn ask_while_busy(
    round: &PeerRound<'_>,
    peer: &Arc<Peer>,
    blocks: &mut Vec<AddressedBlock>,
    mode: Mode,
) -> Result<(), PeerError> {
    let mut is_waiting = false;
    while !blocks.is_empty() {
        match ask_once(round, peer, blocks, mode).await? {
            Remainder::Missing => break,
            Remainder::Pending if round.job.progress.last().elapsed() >= round.max_wait() => {
                return Err(PeerError::Slow);
            }
            Remainder::Pending => {
                if !is_waiting {
                    debug!(peer = %peer.address(), count = blocks.len(), "waiting for a busy peer");
                    is_waiting = true;
                }
                sleep(BUSY_PAUSE).await;
            }
        }
    }
    Ok(())
}

/// Makes one exchange, and removes the blocks that came.
async fn ask_once(
    round: &PeerRound<'_>,
    peer: &Arc<Peer>,
    blocks: &mut Vec<AddressedBlock>,
    mode: Mode,
) -> Result<Remainder, PeerError> {
    let fair_alone = fair_time(timed_len(peer, blocks), round.origins.rate());
    // Our requests share one link and one processor. Where all are slow, no one peer is at fault.
    let fair_now = || fair_alone * round.peers.load().max(1) as u32;
    let total = match (peer.node(), mode) {
        (Some(_), Mode::Follow) => Duration::MAX,
        (Some(_), Mode::Held) => BUSY_TIMEOUT + CUTOFF_FACTOR * fair_now(),
        (None, _) => IDLE_TIMEOUT + CUTOFF_FACTOR * fair_now(),
    };
    let timeouts = Timeouts { waits_for_fetch: mode == Mode::Follow, ..round.timeouts(total) };
    let requests =
        Vec::from_iter(blocks.iter().map(|one| Request::block(one.address.id, one.address.index)));
    let exchange = peer.exchange(&requests, timeouts).await?;

    let accepted = accept_blocks(round, peer, blocks, exchange.responses).await;
    let mut timing = Ok(());
    if mode == Mode::Held && round.need() == Need::Usual {
        let fair = fair_now();
        timing = peer.health().record_transfer(exchange.took, fair);
    }
    accepted?;
    timing?;
    Ok(if exchange.is_pending { Remainder::Pending } else { Remainder::Missing })
}

/// Decrypts and verifies what the peer sent, and removes the right ones from `blocks`.
async fn accept_blocks(
    round: &PeerRound<'_>,
    peer: &Arc<Peer>,
    blocks: &mut Vec<AddressedBlock>,
    responses: Vec<Response>,
) -> Result<(), PeerError> {
    let mut positions = Vec::new();
    let mut lens = Vec::new();
    let mut candidates = Vec::new();
    for (position, (response, asked)) in responses.into_iter().zip(blocks.iter()).enumerate() {
        if let Some(candidate) = decrypt(response, asked)? {
            positions.push(position);
            lens.push(candidate.bytes.len() as u64);
            candidates.push(candidate);
        }
    }
    if candidates.is_empty() {
        return Ok(());
    }
    let offering = if peer.role() == Role::HostedCache { Offering::Skip } else { Offering::Offer };
    let verdicts = round.job.accept(candidates, offering).await;

    let mut result = Ok(());
    // From the back, so that a removal leaves the other positions as they are.
    for ((position, len), verdict) in positions.into_iter().zip(lens).zip(verdicts).rev() {
        match verdict {
            Verdict::Verified => {
                blocks.remove(position);
                peer.health().record.bytes += len;
                *round.peers.last_useful.lock() = Some(peer.clone());
            }
            Verdict::BadHash => {
                peer.health().record.rejected_blocks += 1;
                result = Err(PeerError::WrongBlock(blocks[position].block().to_string()));
            }
        }
    }
    result
}

/// `None` if the peer did not send the block.
fn decrypt(response: Response, asked: &AddressedBlock) -> Result<Option<Candidate<'_>>, PeerError> {
    let Response::Block { segment, index, sealed, .. } = response else {
        return Err(PeerError::UNASKED);
    };
    let Some(sealed) = sealed else { return Ok(None) };
    if segment != asked.address.id || index != asked.address.index {
        return Err(PeerError::UNASKED);
    }
    let block = asked.block();
    let len = block.exact_len().map(|len| len as usize);
    Ok(Some(Candidate::new(block, sealed.open(asked.address.segment.secret(), len))))
}

/// The bytes that the time of an exchange is measured against.
fn timed_len(peer: &Peer, blocks: &[AddressedBlock]) -> u64 {
    let len: u64 = blocks.iter().map(|one| one.block().max_len().min(MAX_EXPECTED_LEN)).sum();
    if peer.node().is_some() { len } else { len / STANDARD_PEER_DIVISOR }
}

/// How long a peer may take for `len` bytes and still be worth the traffic that it saves.
fn fair_time(len: u64, origin_rate: Option<f64>) -> Duration {
    // Sparing the uplink is worth going at half its speed.
    let rate = origin_rate.map_or(GOOD_RATE, |origin| (origin / 2.0).clamp(MIN_RATE, GOOD_RATE));
    FAIR_LATENCY + Duration::from_secs_f64(len as f64 / rate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_may_be_half_as_fast_as_a_slow_origin() {
        let millis = |origin_rate| fair_time(1_000_000, origin_rate).as_millis();
        assert_eq!(millis(None), 300);
        assert_eq!(millis(Some(1e9)), 300);
        assert_eq!(millis(Some(1e6)), 2050);
        assert_eq!(millis(Some(1.0)), 100_050);
    }
}

//! Gets a job's blocks from the peers that hold them or are fetching them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{Address, BUSY_WAIT, Peers, SILENCE};
use crate::fetch::job::{Candidate, Job};
use crate::fetch::origins::Wanted;
use crate::source::{Patience, Peer, PeerError, Role};
use crate::verify::SegmentId;
use crate::wire::WireError;
use crate::wire::extension::{MAX_BATCH_BLOCKS, NodeId};
use crate::wire::retrieval::{Request, Response};

pub(super) const UNASKED: PeerError =
    PeerError::Malformed(WireError::Malformed("an answer to something else"));
/// How many holders a block is tried from before the origin.
const MAX_TRIES: usize = 6;
/// Before asking a busy peer again.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
/// What an index object is taken to weigh, when its size is only a limit.
const MAX_EXPECTED_LEN: u64 = 128 * 1024;

/// A block that a job wants, with its name among peers.
pub(super) struct Sought {
    pub(super) wanted: Wanted,
    pub(super) address: Address,
}

/// One job's dealings with peers.
pub(in crate::fetch) struct Visit<'a> {
    pub(super) job: &'a Job,
    pub(super) peers: &'a Peers,
    /// How many rounds in a row the origin has failed.
    pub(in crate::fetch) setbacks: u32,
    /// Nodes that were said to fetch a block of this job, and did not deliver it.
    pub(super) passed_over: Mutex<Vec<NodeId>>,
}

/// Blocks for one request to one peer.
pub(super) type Errand = (Arc<Peer>, Vec<Sought>);

/// Adds a block to the last errand for its peer, or to a new one.
pub(super) fn assign(errands: &mut Vec<Errand>, peer: Arc<Peer>, block: Sought) {
    let has_room = |(other, blocks): &&mut Errand| {
        Arc::ptr_eq(other, &peer) && blocks.len() < MAX_BATCH_BLOCKS
    };
    match errands.iter_mut().rfind(has_room) {
        Some((_, blocks)) => blocks.push(block),
        None => errands.push((peer, vec![block])),
    }
}

impl<'a> Visit<'a> {
    pub(in crate::fetch) fn new(job: &'a Job) -> Self {
        Self { job, peers: &job.fetcher.peers, setbacks: 0, passed_over: Mutex::default() }
    }

    /// Gets what it can from peers, and gives the rest to `from_origin`. Returns what is still wanted.
    pub(in crate::fetch) async fn round<F>(
        &self,
        wanted: Vec<Wanted>,
        from_origin: impl FnOnce(Vec<Wanted>) -> F,
    ) -> Vec<Wanted>
    where
        F: Future<Output = Vec<Wanted>>,
    {
        if self.peers.is_unused() {
            return from_origin(wanted).await;
        }
        let mut sought = self.name(wanted);
        self.locate(&Vec::from_iter(sought.iter().map(|one| &one.address))).await;
        for _ in 0..MAX_TRIES {
            let errands;
            (errands, sought) = self.spread(sought);
            if errands.is_empty() {
                break;
            }
            let undelivered = self.run(errands, false).await;
            // The search ended at the first holder, so there may be others that we have not heard from.
            self.locate(&Vec::from_iter(undelivered.iter().map(|one| &one.address))).await;
            sought.extend(undelivered);
            sought.sort_by_key(|one| one.wanted.block.range().start);
        }

        // Others may be waiting for our share, so it must not wait for theirs.
        let (ours, theirs) = self.share_out(sought).await;
        let unwrap = |sought: Vec<Sought>| Vec::from_iter(sought.into_iter().map(|one| one.wanted));
        let (mut left, undelivered) =
            tokio::join!(from_origin(unwrap(ours)), self.run(theirs, true));
        left.extend(unwrap(undelivered));
        left.sort_by_key(|one| one.block.range().start);
        left
    }

    pub(super) fn is_last_resort(&self) -> bool {
        self.setbacks > 0
    }

    pub(super) fn may_ask(&self, peer: &Peer) -> bool {
        self.peers.is_usable(peer, self.is_last_resort())
    }

    /// The longer the origin is down, the more a slow peer is worth.
    pub(super) fn stretch(&self, time: Duration) -> Duration {
        time.saturating_mul(1 << self.setbacks.min(4)).min(self.job.fetcher.timeout / 3)
    }

    /// For a request that moves no blocks.
    pub(super) fn patience_with(&self, peer: &Peer) -> Patience {
        let total = self.stretch(if peer.node().is_some() { BUSY_WAIT } else { SILENCE });
        Patience { total, ..Patience::of(self.stretch(SILENCE)) }
    }

    fn name(&self, wanted: Vec<Wanted>) -> Vec<Sought> {
        let mut last: Option<Address> = None;
        let name = |wanted: Wanted| {
            let (segment, index) = wanted.block.segment(None);
            let same = last.as_ref().filter(|last| Arc::ptr_eq(&last.segment, &segment));
            let id: SegmentId = same.map_or_else(|| segment.id(), |last| last.id);
            Sought { wanted, address: last.insert(Address { segment, id, index }).clone() }
        };
        wanted.into_iter().map(name).collect()
    }

    /// Deals runs of blocks to the holders with the least to do. Also returns those that have none.
    fn spread(&self, sought: Vec<Sought>) -> (Vec<Errand>, Vec<Sought>) {
        let (mut errands, mut unheld) = (Vec::<Errand>::new(), Vec::new());
        let table = self.peers.holders.lock();
        for one in sought {
            let holders = table.of(&one.address).filter(|(peer, has)| *has && self.may_ask(peer));
            let cost = |peer: &Arc<Peer>| {
                let own = errands.iter().filter(|(other, _)| Arc::ptr_eq(other, peer));
                let has_room = own.clone().any(|(_, blocks)| blocks.len() < MAX_BATCH_BLOCKS);
                (!has_room, peer.load() + own.count(), fastrand::u32(..))
            };
            match holders.map(|(peer, _)| peer).min_by_key(cost) {
                Some(peer) => assign(&mut errands, peer, one),
                None => unheld.push(one),
            }
        }
        (errands, unheld)
    }

    /// Returns the blocks that did not come. `is_following` waits for a peer that is still fetching.
    async fn run(&self, errands: Vec<Errand>, is_following: bool) -> Vec<Sought> {
        let run = async |(peer, mut blocks): Errand| {
            let _load = peer.add_load();
            while !blocks.is_empty() {
                match self.transfer(&peer, &mut blocks, is_following).await {
                    Ok(true)
                        if self.job.progress.last().elapsed() < self.job.fetcher.timeout / 3 =>
                    {
                        tokio::time::sleep(BUSY_PAUSE).await;
                        continue;
                    }
                    Ok(true) => peer.blame(&PeerError::Slow),
                    Ok(false) => {}
                    Err(error) => peer.blame(&error),
                }
                break;
            }
            let mut holders = self.peers.holders.lock();
            for Sought { address, .. } in &blocks {
                holders.update(address, &peer, |held| held.set(address.index, false));
            }
            if is_following && !blocks.is_empty() {
                self.passed_over.lock().extend(peer.node());
            }
            blocks
        };
        join_all(errands.into_iter().map(run)).await.into_iter().flatten().collect()
    }

    /// One request. It removes the blocks that came, and returns whether the others may yet come.
    async fn transfer(
        &self,
        peer: &Arc<Peer>,
        blocks: &mut Vec<Sought>,
        is_following: bool,
    ) -> Result<bool, PeerError> {
        let lens = blocks.iter().map(|one| one.wanted.block.max_len().min(MAX_EXPECTED_LEN));
        // A standard peer gets a request for each block, and is timed by the slowest.
        let fair = self.peers.fair_time(if peer.node().is_some() {
            lens.sum()
        } else {
            lens.sum::<u64>() / 4
        });
        // Our requests share one link and one processor. Where all are slow, no peer is to blame.
        let fair = || fair * self.peers.load().max(1) as u32;
        let total = match peer.node() {
            Some(_) if is_following => Duration::MAX,
            Some(_) => BUSY_WAIT + 2 * fair(),
            None => SILENCE + 2 * fair(),
        };
        let patience = Patience {
            silence: self.stretch(SILENCE),
            total: self.stretch(total),
            waits_for_fetch: is_following,
        };
        let requests: Vec<_> =
            blocks.iter().map(|one| Request::block(one.address.id, one.address.index)).collect();
        let exchange = peer.exchange(&requests, patience).await?;

        let (mut places, mut candidates) = (Vec::new(), Vec::new());
        for (place, (response, Sought { wanted, address })) in
            exchange.responses.into_iter().zip(&*blocks).enumerate()
        {
            let Response::Block { segment, index, sealed, .. } = response else {
                return Err(UNASKED);
            };
            let Some(sealed) = sealed else { continue };
            if (segment, index) != (address.id, address.index) {
                return Err(UNASKED);
            }
            let len = wanted.block.exact_len().map(|len| len as usize);
            places.push(place);
            candidates.push(Candidate {
                block: wanted.block.clone(),
                bytes: sealed.open(address.segment.secret(), len),
            });
        }
        let lens: Vec<_> =
            candidates.iter().map(|candidate| candidate.bytes.len() as u64).collect();
        let is_news = peer.standing().record.role != Role::HostedCache;
        let verdicts = if candidates.is_empty() {
            Vec::new()
        } else {
            self.job.accept(candidates, is_news).await
        };

        let mut result = Ok(exchange.is_pending);
        for ((place, len), is_right) in places.into_iter().zip(lens).zip(verdicts).rev() {
            if is_right {
                blocks.remove(place);
                peer.standing().record.bytes += len;
                *self.peers.last_useful.lock() = Some(peer.clone());
            } else {
                peer.standing().record.rejected_blocks += 1;
                result = Err(PeerError::WrongBlock(blocks[place].wanted.block.to_string()));
            }
        }
        let fair = fair();
        let timed = if is_following || self.is_last_resort() {
            Ok(())
        } else {
            peer.standing().timed(exchange.took, fair)
        };
        result.and_then(|is_pending| timed.map(|()| is_pending))
    }
}

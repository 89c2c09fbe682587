//! Finds holders for a job's blocks, by Probes and by asking peers for their block lists.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout};

use super::transfer::Visit;
use super::{Address, Peers};
use crate::source::{Patience, Peer, PeerError, Role};
use crate::verify;
use crate::wire::retrieval::{Request, Response};
use crate::wire::{BlockSet, extension};

/// A job goes on without an answer that takes longer. The answer still serves the next job.
const QUESTION_WAIT: Duration = Duration::from_millis(200);
/// The most peers that one job asks for their lists.
const MAX_ASKED: usize = 32;
/// Like Windows, we ask a standard peer outright for a segment with fewer blocks.
const WORTH_A_LIST: u32 = 4;

impl Visit<'_> {
    /// Returns when each block has a holder, or when waiting for one is no longer worth it.
    pub(super) async fn locate(&self, blocks: &[&Address]) {
        let (peers, start) = (self.peers, Instant::now());
        let mut asked: Vec<Arc<Peer>> = Vec::new();
        let mut questions = FuturesUnordered::new();
        loop {
            let learned = peers.learned.notified();
            let lacking: Vec<_> = {
                let holders = peers.holders.lock();
                let is_held = |block: &Address| {
                    holders.of(block).any(|(peer, has)| has && self.may_ask(&peer))
                };
                blocks
                    .iter()
                    .copied()
                    .filter(|block| holders.is_stale(block, start) || !is_held(block))
                    .collect()
            };
            let mut segments = lacking.clone();
            segments.dedup_by_key(|block| block.id);
            if segments.is_empty() {
                return;
            }
            if let Some(lan) = peers.lan.get() {
                let probes = peers.holders.lock().probe(
                    &segments,
                    self.is_last_resort() && asked.is_empty(),
                    start,
                );
                probes.iter().for_each(|probe| lan.multicast(&probe.encode()));
            }
            for peer in self.candidates(&segments) {
                if asked.len() < MAX_ASKED && !asked.iter().any(|known| Arc::ptr_eq(known, &peer)) {
                    asked.push(peer.clone());
                    questions.push(self.ask(peer, &segments));
                }
            }

            let until =
                peers.holders.lock().wait_until(&segments).filter(|until| *until > Instant::now());
            if until.is_none() && questions.is_empty() {
                return peers.holders.lock().give_up(&segments, start);
            }
            tokio::select! {
                () = learned => {}
                _ = questions.next(), if !questions.is_empty() => {}
                () = sleep_until(until.unwrap_or(start)), if until.is_some() => {}
            }
        }
    }

    /// The peers that may have blocks which we do not know of.
    fn candidates(&self, segments: &[&Address]) -> Vec<Arc<Peer>> {
        let mut named = self.peers.usable(self.is_last_resort());
        named.retain(|peer| peer.standing().record.role != Role::Discovered);
        fastrand::shuffle(&mut named);
        named.sort_by_key(|peer| peer.standing().record.role != Role::HostedCache);

        let mut candidates = Vec::from_iter(self.peers.last_useful.lock().clone());
        let holders = self.peers.holders.lock();
        candidates
            .extend(segments.iter().flat_map(|segment| holders.of(segment)).map(|(peer, _)| peer));
        candidates.extend(named);
        candidates.retain(|peer| self.may_ask(peer));
        candidates
    }

    /// Starts asking now. The future ends with the answer, or when the job should go on without it.
    fn ask(&self, peer: Arc<Peer>, segments: &[&Address]) -> impl Future<Output = ()> + use<> {
        let (fetcher, segments) =
            (self.job.fetcher.clone(), Vec::from_iter(segments.iter().map(|&one| one.clone())));
        let (wait, patience) = (self.stretch(QUESTION_WAIT), self.patience_with(&peer));
        let (answered, answer) = tokio::sync::oneshot::channel::<()>();
        tokio::spawn(async move {
            let mut question =
                std::pin::pin!(fetcher.peers.take_inventory(&peer, &segments, patience));
            let result = match timeout(wait, &mut question).await {
                Ok(result) => result,
                Err(_) => {
                    peer.standing().overdue += 1;
                    let _ = answered.send(());
                    let result = question.await;
                    peer.standing().overdue -= 1;
                    result
                }
            };
            if let Err(error) = result {
                peer.blame(&error);
            }
        });
        async move { _ = answer.await }
    }
}

impl Peers {
    async fn take_inventory(
        &self,
        peer: &Arc<Peer>,
        segments: &[Address],
        patience: Patience,
    ) -> Result<(), PeerError> {
        let note = |segment: &Address, blocks: BlockSet| match blocks.len() {
            0 => self.holders.lock().remove(segment, peer),
            _ => self.holders.lock().update(segment, peer, |known| *known = blocks),
        };
        for segments in segments.chunks(extension::MAX_BATCH) {
            let mut unsure: Vec<_> = segments.iter().collect();
            if peer.node().is_none() {
                if segments.len() > 1 && peer.standing().record.role == Role::HostedCache {
                    let request = Request::SegmentList {
                        request_id: verify::random(),
                        segments: segments.iter().map(|s| s.id).collect(),
                    };
                    // A cache that speaks only 1.0 answers with its versions, and is asked as a peer is.
                    if let [Response::SegmentList { held, .. }] =
                        &peer.exchange(&[request], patience).await?.responses[..]
                    {
                        let is_held = |place: &u32| held.iter().any(|range| range.contains(place));
                        unsure = (0..)
                            .zip(segments)
                            .filter(|(place, _)| is_held(place))
                            .map(|(_, s)| s)
                            .collect();
                    }
                }
                unsure
                    .extract_if(.., |one| one.segment.block_count() < WORTH_A_LIST)
                    .for_each(|one| note(one, BlockSet::ALL));
            }
            let list = |one: &&Address| Request::BlockList {
                segment: one.id,
                wanted: (0..one.segment.block_count()).collect(),
            };
            let exchange =
                peer.exchange(&Vec::from_iter(unsure.iter().map(list)), patience).await?;
            for (one, response) in unsure.into_iter().zip(exchange.responses) {
                match response {
                    Response::BlockList { segment, held, .. } if segment == one.id => {
                        note(one, held)
                    }
                    _ => return Err(super::transfer::UNASKED),
                }
            }
        }
        Ok(())
    }
}

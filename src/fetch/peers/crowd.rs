//! A job's round as a member of a crowd: it fetches only what no other member is fetching.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::Instant;
use tracing::debug;

use super::fetch::PeerFetch;
use crate::fetch::block::Block;
use crate::fetch::bundles::Gate;
use crate::fetch::context::{Candidate, Verdict};
use crate::fetch::crowd::{Claim, Crowd, Delivery, Step};
use crate::fetch::retry::{Pending, Round};
use crate::fetch::store::Offering;
use crate::source::Freshness;
use crate::verify::{Digest, ItemKey};

impl PeerFetch<'_> {
    /// Returns what is still pending.
    ///
    /// A claim on a block may wait for a frame, but never the other way round. So no two hosts wait
    /// for each other.
    pub(super) async fn fetch_in_crowd(
        &self,
        crowd: &Arc<Crowd>,
        mut pending: Vec<Pending<Block>>,
        round: Round,
    ) -> Vec<Pending<Block>> {
        if round.failed_rounds == 0 && self.origins.bundles.is_first_choice(&pending[0].item) {
            self.take_from_frames(&mut pending, round).await;
        }
        if pending.is_empty() {
            return pending;
        }
        let mut left = self.share_blocks(crowd, pending, round).await;
        left.sort_by_key(|one| one.item.range().start);
        left
    }

    /// Frames are smaller than their blocks and bring neighbours, so the crowd shares those. Only a
    /// host that would get one from the origin first searches for a holder of the blocks.
    async fn take_from_frames(&self, pending: &mut Vec<Pending<Block>>, round: Round) {
        let gate = Arc::new(Gate::default());
        let blocks = Vec::from_iter(pending.iter().map(|one| one.item.clone()));
        let mut found = Vec::new();
        let search = async {
            gate.knocked().await;
            found = self.search_for(&blocks, round).await;
            gate.decide(found.len() < blocks.len());
            std::future::pending::<()>().await;
        };
        tokio::select! {
            () = self.origins.fetch_frames(self.job, pending, round, gate.clone()) => {}
            () = search => {}
        }
        gate.decide(true);
        pending.retain(|one| !found.contains(&one.item.digest));
    }

    /// Returns the hashes of the blocks that holders delivered.
    async fn search_for(&self, blocks: &[Block], round: Round) -> Vec<Digest> {
        let sought = blocks.iter().map(|block| Pending::new(block.clone(), 0, Freshness::Any));
        let unheld = self.search(sought.collect(), round).await;
        let mut found = Vec::from_iter(blocks.iter().map(|block| block.digest));
        found.retain(|digest| unheld.iter().all(|one| one.block().digest != *digest));
        found
    }

    async fn share_blocks(
        &self,
        crowd: &Arc<Crowd>,
        pending: Vec<Pending<Block>>,
        round: Round,
    ) -> Vec<Pending<Block>> {
        let mut claim = self.claim(crowd, &pending);
        let mut unsettled = Vec::from_iter(pending.into_iter().map(Some));
        let mut own_fetches = FuturesUnordered::new();
        let mut left = Vec::new();
        let mut waiting_since = Instant::now();
        loop {
            tokio::select! {
                Some(step) = claim.next() => match step {
                    Step::Arrived(deliveries) => {
                        self.verify(&mut claim, deliveries, &mut unsettled, round).await;
                    }
                    Step::Fetch(indexes) => {
                        self.job.progress.excuse(waiting_since.elapsed());
                        waiting_since = Instant::now();
                        let ours = indexes.iter().filter_map(|index| unsettled[*index].take());
                        let ours = Vec::from_iter(ours);
                        debug!(count = ours.len(), "no member is fetching these blocks");
                        own_fetches.push(async move {
                            (indexes, self.search_then_fetch(ours, round).await)
                        });
                    }
                },
                Some((indexes, failed)) = own_fetches.next() => {
                    claim.release(indexes);
                    left.extend(failed);
                }
                else => return left,
            }
        }
    }

    /// The origin keeps most of the time. What members say counts as progress only in the first
    /// round, so that they cannot put off the deadline for ever.
    fn claim(&self, crowd: &Arc<Crowd>, pending: &[Pending<Block>]) -> Claim {
        let key_of = |one: &Pending<Block>| {
            ItemKey::for_block(one.item.in_segment(None).segment.secret(), &one.item.digest)
        };
        let progress = &self.job.progress;
        let max_silence = (progress.deadline() - Instant::now()) / 3;
        let is_first_round = pending[0].history.failures().next().is_none();
        let progress = if is_first_round { vec![progress.clone()] } else { Vec::new() };
        crowd.claim(pending.iter().map(key_of).collect(), max_silence, progress)
    }

    /// Takes the blocks that are right out of `unsettled`.
    async fn verify(
        &self,
        claim: &mut Claim,
        mut deliveries: Vec<Delivery>,
        unsettled: &mut [Option<Pending<Block>>],
        round: Round,
    ) {
        deliveries.sort_by_key(|delivery| delivery.index);
        let mut arrived = Vec::with_capacity(deliveries.len());
        for delivery in deliveries {
            arrived.extend(unsettled[delivery.index].take().map(|one| (delivery, one)));
        }
        let Some((_, first)) = arrived.first() else { return };
        self.origins.start_map(self.job, &first.item, round);

        let candidates =
            arrived.iter().map(|(delivery, one)| Candidate::new(&one.item, delivery.bytes.clone()));
        let verdicts = self.job.accept(candidates.collect(), Offering::Offer).await;
        for ((delivery, one), verdict) in arrived.into_iter().zip(verdicts) {
            match verdict {
                Verdict::Verified => claim.accept(&delivery),
                Verdict::BadHash => {
                    claim.reject(&delivery, &one.item);
                    unsettled[delivery.index] = Some(one);
                }
            }
        }
    }
}

//! Splits the origin's work among hosts that want the same blocks at the same time.
//!
//! Rendezvous hashing gives each segment a keeper among the vouchfs mounts. Before a host fetches
//! blocks from the origin it claims them there; the first claim wins, and later hosts wait for that
//! one. A keeper only keeps the list, so an idle mount never fetches on behalf of others.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use lru::LruCache;

use super::transfer::{Errand, Sought, Visit, assign};
use crate::source::{Peer, Role};
use crate::wire::extension::{self, BlockKey, Claim, NodeId};

/// How long a mount holds a follower's request for blocks that are on their way.
pub(crate) const FOLLOWER_WAIT: Duration = Duration::from_millis(250);
/// Two gigabytes of blocks for each keeper. Older blocks are found by discovery.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();
/// After this many claimants have let a job down, it fetches for itself.
const MAX_LETDOWNS: usize = 8;

pub(super) struct Claims(LruCache<BlockKey, NodeId>);

impl Default for Claims {
    fn default() -> Self {
        Self(LruCache::sparse(REMEMBERED))
    }
}

impl Claims {
    pub(super) fn decide(&mut self, claim: &Claim) -> Vec<NodeId> {
        let decide = |key: &BlockKey| {
            let owner = self.0.get_or_insert_mut(*key, || claim.node);
            if claim.passed_over.contains(owner) {
                *owner = claim.node;
            }
            *owner
        };
        claim.blocks.iter().map(decide).collect()
    }
}

impl Visit<'_> {
    /// Returns the blocks that we are to fetch, and errands to those who fetch the others.
    pub(super) async fn share_out(&self, sought: Vec<Sought>) -> (Vec<Sought>, Vec<Errand>) {
        // A host that serves nobody must not make others wait for it.
        let takes_part = self.peers.server().is_some()
            && self.job.is_patient()
            && self.passed_over.lock().len() < MAX_LETDOWNS;
        if sought.is_empty() || !takes_part {
            return (sought, Vec::new());
        }
        let fetcher = &self.job.fetcher;
        sought.iter().for_each(|one| drop(fetcher.shelf.add(one.address.id, &one.address.segment)));
        fetcher
            .flights
            .lock()
            .set_following(sought.iter().map(|one| &one.wanted.block.digest), false);

        // A keeper that fails is rested, so the second try goes to the next in rank.
        let mut owners = vec![None; sought.len()];
        for _ in 0..2 {
            self.claim(&sought, &mut owners).await;
        }

        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for (one, owner) in sought.into_iter().zip(owners) {
            let other = owner.filter(|owner| {
                *owner != self.peers.node && !self.passed_over.lock().contains(owner)
            });
            match other
                .and_then(|owner| self.peers.by_node(owner))
                .filter(|peer| self.is_member(peer))
            {
                Some(peer) => assign(&mut theirs, peer, one),
                None => ours.push(one),
            }
        }
        // Nobody may wait for a host that is itself waiting, or two could wait for each other.
        let followed =
            theirs.iter().flat_map(|(_, blocks)| blocks).map(|one| &one.wanted.block.digest);
        fetcher.flights.lock().set_following(followed, true);
        (ours, theirs)
    }

    /// One that is merely late with an answer stays, so that all hosts agree on the keepers.
    fn is_member(&self, peer: &Peer) -> bool {
        let standing = peer.standing();
        standing.record.role != Role::HostedCache
            && standing.rest_left(tokio::time::Instant::now()).is_zero()
    }

    /// Fills in the owners that are still unknown.
    async fn claim(&self, sought: &[Sought], owners: &mut [Option<NodeId>]) {
        let (mut members, mut passed_over) =
            (vec![(self.peers.node, None)], self.passed_over.lock().clone());
        for peer in self.peers.table.lock().values() {
            match peer.node().filter(|node| *node != self.peers.node) {
                Some(node) if self.is_member(peer) => members.push((node, Some(peer.clone()))),
                node => passed_over.extend(node),
            }
        }
        let own_letdowns = self.passed_over.lock().clone();
        passed_over.retain(|node| {
            own_letdowns.contains(node) || members.iter().all(|(member, _)| member != node)
        });
        passed_over.truncate(extension::MAX_PASSED_OVER);

        let mut by_keeper: Vec<Vec<usize>> = vec![Vec::new(); members.len()];
        let open: Vec<_> = (0..sought.len()).filter(|&place| owners[place].is_none()).collect();
        for places in open.chunk_by(|&a, &b| sought[a].address.id == sought[b].address.id) {
            let segment = &sought[places[0]].address.id;
            let keeper = (0..members.len()).max_by_key(|&member| members[member].0.score(segment));
            by_keeper[keeper.unwrap_or(0)].extend(places);
        }
        let claims = members.iter().zip(by_keeper).filter(|(_, places)| !places.is_empty()).map(
            |((_, keeper), places)| {
                let blocks = places
                    .iter()
                    .map(|&place| &sought[place].address)
                    .map(|a| BlockKey::new(&a.id, a.index));
                let claim = Claim {
                    node: self.peers.node,
                    passed_over: passed_over.clone(),
                    blocks: blocks.collect(),
                };
                async move { places.into_iter().zip(self.put(keeper.as_ref(), claim).await) }
            },
        );
        for (place, owner) in join_all(claims).await.into_iter().flatten() {
            owners[place] = Some(owner);
        }
    }

    /// Returns nothing if the keeper fails. `None` stands for this process.
    async fn put(&self, keeper: Option<&Arc<Peer>>, claim: Claim) -> Vec<NodeId> {
        let Some(keeper) = keeper else { return self.peers.decide(&claim) };
        let (limit, patience) =
            (claim.blocks.len() * size_of::<NodeId>(), self.patience_with(keeper));
        let answer = keeper.post(extension::CLAIM_PATH, claim.encode(), limit, patience).await;
        answer
            .and_then(|(body, _)| Ok(extension::parse_nodes(&body)?))
            .inspect_err(|e| keeper.blame(e))
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verify::SegmentId;

    #[test]
    fn the_first_claim_wins_until_its_node_is_passed_over() {
        let (mut claims, [a, b, c]) = (Claims::default(), [0; 3].map(|_| NodeId::random()));
        let segment = SegmentId::new(&[1; 32]).unwrap();
        let mut claim = |node, passed_over: &[NodeId], blocks: &[u32]| {
            let blocks = blocks.iter().map(|&index| BlockKey::new(&segment, index)).collect();
            claims.decide(&Claim { node, passed_over: passed_over.to_vec(), blocks })
        };
        assert_eq!(claim(a, &[], &[0, 1]), [a, a]);
        assert_eq!(claim(b, &[], &[1, 2]), [a, b]);
        assert_eq!(claim(c, &[a], &[1, 2]), [c, b]);
        assert_eq!(claim(b, &[a], &[1]), [c]);
    }
}

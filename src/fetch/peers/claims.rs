//! A keeper's list of which host fetches which block from the origin. `share` says how it is used.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::wire::extension::{BlockKey, Claim, NodeId};

/// How long a mount holds a follower's request for blocks that are in flight.
pub(crate) const FOLLOWER_WAIT: Duration = Duration::from_millis(250);
/// Two gigabytes of blocks for each keeper. Older blocks are found by discovery.
const CAPACITY: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();

/// The owner of each block that was claimed lately.
pub(super) struct Claims(LruCache<BlockKey, NodeId>);

impl Default for Claims {
    fn default() -> Self {
        Self(LruCache::sparse(CAPACITY))
    }
}

impl Claims {
    /// Returns each block's owner: the first to claim it, unless the claim passes that node over.
    pub(super) fn decide(&mut self, claim: &Claim) -> Vec<NodeId> {
        let mut owners = Vec::with_capacity(claim.blocks.len());
        for key in &claim.blocks {
            let owner = self.0.get_or_insert_mut(*key, || claim.node);
            if claim.passed_over.contains(owner) {
                *owner = claim.node;
            }
            owners.push(*owner);
        }
        owners
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verify::SegmentId;

    #[test]
    fn the_first_claim_wins_until_its_node_is_passed_over() {
        let mut claims = Claims::default();
        let [a, b, c] = [(); 3].map(|()| NodeId::random());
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

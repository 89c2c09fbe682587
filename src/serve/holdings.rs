//! Answers retrieval requests from what this host holds. Every method may block on the disk.

use std::sync::Arc;

use super::unverified::Unverified;
use crate::cache::Cache;
use crate::fetch::Fetcher;
use crate::verify::SegmentId;
use crate::verify::cipher::{self, Cipher, Sealed};
use crate::wire::BlockSet;
use crate::wire::retrieval::{MAX_RESPONSE_LEN, Request, Response, Versions};

/// Leaves room in a response for the padding and the other fields.
const MAX_BLOCK_LEN: usize = MAX_RESPONSE_LEN - 1024;

pub(crate) struct Holdings {
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) unverified: Option<Unverified>,
}

/// One block to encrypt.
type Order = (SegmentId, u32, Cipher);

impl Holdings {
    /// `unverified` is for a hosted cache.
    pub(crate) fn new(fetcher: Arc<Fetcher>, unverified: Option<Cache>) -> Arc<Self> {
        Arc::new(Self { fetcher, unverified: unverified.map(Unverified) })
    }

    /// The blocks that are held, and how many the segment has. What is verified hides what is not.
    pub(super) fn held(&self, id: &SegmentId) -> (BlockSet, u32) {
        let verified = self
            .fetcher
            .segment(id)
            .map(|shelved| (self.fetcher.held(&shelved), shelved.segment.block_count()));
        let unverified = || self.unverified.as_ref()?.held(id);
        verified.filter(|(held, _)| held.len() > 0).or_else(unverified).unwrap_or_default()
    }

    /// One response for each request. Without `may_send_blocks`, blocks are said to be missing.
    pub(super) fn answer(&self, requests: &[Request], may_send_blocks: bool) -> Vec<Response> {
        let order = |request: &Request| match request {
            Request::Blocks { segment, wanted, cipher } if may_send_blocks => {
                Some((*segment, wanted.iter().next()?, *cipher))
            }
            _ => None,
        };
        let mut blocks = self.seal(&Vec::from_iter(requests.iter().filter_map(order))).into_iter();
        let next_after = |held: BlockSet, last: Option<u32>| {
            held.iter().find(|index| Some(*index) > last).unwrap_or(0)
        };
        let answer = |request: &Request| match request {
            Request::Negotiate(_) => Response::Negotiate(Versions::OURS),
            Request::BlockList { segment, wanted } => {
                let (all, _) = self.held(segment);
                let held = wanted.iter().filter(|&index| all.contains(index)).collect();
                Response::BlockList {
                    segment: *segment,
                    held,
                    next: next_after(all, wanted.iter().last()),
                }
            }
            Request::Blocks { segment, wanted, .. } => {
                let (index, sealed) =
                    (wanted.iter().next(), order(request).and_then(|_| blocks.next()?));
                // A batch's sender has no use for it, and counting costs a look at every block.
                let next = if requests.len() == 1 && may_send_blocks {
                    next_after(self.held(segment).0, index)
                } else {
                    0
                };
                Response::Block { segment: *segment, index: index.unwrap_or(0), next, sealed }
            }
            Request::SegmentList { request_id, segments } => {
                let held = (0..).zip(segments).filter(|(_, id)| self.held(id).0.len() > 0);
                Response::segment_list(*request_id, held.map(|(place, _)| place))
            }
        };
        requests.iter().map(answer).collect()
    }

    /// Rehashes the blocks together, and encrypts those of each segment together.
    fn seal(&self, orders: &[Order]) -> Vec<Option<Sealed>> {
        let known: Vec<_> = (0..orders.len())
            .filter_map(|place| Some((place, self.fetcher.segment(&orders[place].0)?)))
            .collect();
        let blocks = self.fetcher.load_held(&Vec::from_iter(
            known.iter().map(|(place, shelved)| (&**shelved, orders[*place].1)),
        ));
        let loaded = known.iter().zip(&blocks).filter_map(|((place, shelved), block)| {
            Some((*place, shelved, block.as_ref().filter(|block| block.len() <= MAX_BLOCK_LEN)?))
        });
        let key = |place: usize| (orders[place].0, orders[place].2);

        let mut results = vec![None; orders.len()];
        for same in Vec::from_iter(loaded).chunk_by(|a, b| key(a.0) == key(b.0)) {
            let (wish, secret) = (orders[same[0].0].2, same[0].1.segment.secret());
            let sealed =
                cipher::seal(wish, secret, &Vec::from_iter(same.iter().map(|(.., block)| *block)));
            same.iter()
                .zip(sealed)
                .for_each(|((place, ..), sealed)| results[*place] = Some(sealed));
        }
        for (result, (id, index, _)) in
            results.iter_mut().zip(orders).filter(|(result, _)| result.is_none())
        {
            *result = self.unverified.as_ref().and_then(|unverified| unverified.block(id, *index));
        }
        let len = results.iter().flatten().map(|sealed| sealed.ciphertext.len() as u64).sum();
        self.fetcher.stats().count_served(len);
        results
    }
}

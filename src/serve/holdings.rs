//! Answers retrieval requests from what this host holds. Every method may block on the disk.

use std::sync::Arc;

use super::unverified::Unverified;
use crate::cache::Cache;
use crate::fetch::Fetcher;
use crate::format::pccrc::Segment;
use crate::verify::cipher::{self, Cipher, Sealed};
use crate::verify::{SegmentId, Verified};
use crate::wire::BlockSet;
use crate::wire::retrieval::{MAX_RESPONSE_LEN, Request, Response, Versions};

/// Leaves room in a response for the padding and the other fields.
const MAX_BLOCK_LEN: usize = MAX_RESPONSE_LEN - 1024;

/// The blocks that this host can give to peers.
pub(crate) struct Holdings {
    /// Has the verified ones.
    pub(super) fetcher: Arc<Fetcher>,
    /// Only a hosted cache has these.
    pub(super) unverified: Option<Unverified>,
}

/// What this host has of one segment.
#[derive(Default)]
pub(super) struct Held {
    pub(super) blocks: BlockSet,
    /// How many blocks the whole segment has.
    pub(super) block_count: u32,
}

/// Whether the server has the memory to send blocks now.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Load {
    Normal,
    /// Blocks are said to be missing.
    Busy,
}

/// One block that a request asks for.
#[derive(Clone, Copy)]
pub(super) struct AskedBlock {
    pub(super) segment: SegmentId,
    pub(super) index: u32,
    cipher: Cipher,
}

impl Held {
    pub(super) fn is_empty(&self) -> bool {
        self.blocks.len() == 0
    }

    /// The lowest held block after `index`, or 0 for none, as the protocol writes it.
    fn next_after(&self, index: Option<u32>) -> u32 {
        self.blocks.iter().find(|held| index.is_none_or(|index| *held > index)).unwrap_or(0)
    }
}

impl AskedBlock {
    /// The block that answers a request for blocks: the lowest that it names.
    pub(super) fn of(request: &Request) -> Option<Self> {
        let Request::Blocks { segment, wanted, cipher } = request else { return None };
        Some(Self { segment: *segment, index: wanted.iter().next()?, cipher: *cipher })
    }

    fn has_same_key(&self, other: &Self) -> bool {
        self.segment == other.segment && self.cipher == other.cipher
    }
}

impl Holdings {
    /// `unverified` is for a hosted cache.
    pub(crate) fn new(fetcher: Arc<Fetcher>, unverified: Option<Cache>) -> Arc<Self> {
        Arc::new(Self { fetcher, unverified: unverified.map(Unverified::new) })
    }

    /// What is held of a segment. Any verified block hides all that are not.
    pub(super) fn held(&self, id: &SegmentId) -> Held {
        if let Some(indexed) = self.fetcher.segment(id) {
            let blocks = self.fetcher.held(&indexed);
            let verified = Held { blocks, block_count: indexed.segment.block_count() };
            if !verified.is_empty() {
                return verified;
            }
        }
        self.unverified.as_ref().and_then(|store| store.held(id)).unwrap_or_default()
    }

    /// One response for each request.
    pub(super) fn answer(&self, requests: &[Request], load: Load) -> Vec<Response> {
        let asked: Vec<AskedBlock> = match load {
            Load::Normal => requests.iter().filter_map(AskedBlock::of).collect(),
            Load::Busy => Vec::new(),
        };
        let mut sealed_blocks = self.seal(&asked).into_iter();
        // A batch's sender has no use for the next block, and finding it costs a look at every block.
        let names_next_block = requests.len() == 1 && load == Load::Normal;

        let mut responses = Vec::with_capacity(requests.len());
        for request in requests {
            responses.push(match request {
                Request::Negotiate(_) => Response::Negotiate(Versions::OURS),
                Request::BlockList { segment, wanted } => self.block_list(*segment, *wanted),
                Request::Blocks { segment, wanted, .. } => {
                    let index = wanted.iter().next();
                    let sealed =
                        if index.is_some() { sealed_blocks.next().flatten() } else { None };
                    let next =
                        if names_next_block { self.held(segment).next_after(index) } else { 0 };
                    Response::Block { segment: *segment, index: index.unwrap_or(0), next, sealed }
                }
                Request::SegmentList { request_id, segments } => {
                    let held = (0..).zip(segments).filter(|(_, id)| !self.held(id).is_empty());
                    Response::segment_list(*request_id, held.map(|(position, _)| position))
                }
            });
        }
        responses
    }

    fn block_list(&self, segment: SegmentId, wanted: BlockSet) -> Response {
        let all = self.held(&segment);
        let held = wanted.iter().filter(|&index| all.blocks.contains(index)).collect();
        Response::BlockList { segment, held, next: all.next_after(wanted.iter().last()) }
    }

    /// The ciphertext of each block, or `None` where it is not held.
    fn seal(&self, asked: &[AskedBlock]) -> Vec<Option<Sealed>> {
        let mut results = self.seal_verified(asked);
        if let Some(store) = &self.unverified {
            for (result, block) in results.iter_mut().zip(asked) {
                if result.is_none() {
                    *result = store.block(&block.segment, block.index);
                }
            }
        }
        let len = results.iter().flatten().map(|sealed| sealed.ciphertext.len() as u64).sum();
        self.fetcher.stats().count_served(len);
        results
    }

    /// Rehashes the blocks together, and encrypts those of each segment together.
    fn seal_verified(&self, asked: &[AskedBlock]) -> Vec<Option<Sealed>> {
        let mut known = Vec::new();
        for (position, block) in asked.iter().enumerate() {
            if let Some(indexed) = self.fetcher.segment(&block.segment) {
                known.push((position, indexed));
            }
        }
        let wanted = known.iter().map(|(position, indexed)| (&**indexed, asked[*position].index));
        let plaintexts = self.fetcher.load_held(&Vec::from_iter(wanted));

        let mut loaded = Vec::new();
        for ((position, indexed), plaintext) in known.iter().zip(&plaintexts) {
            if let Some(plaintext) = plaintext
                && plaintext.len() <= MAX_BLOCK_LEN
            {
                loaded.push(Loaded { position: *position, segment: &indexed.segment, plaintext });
            }
        }

        let mut results = vec![None; asked.len()];
        for run in loaded.chunk_by(|a, b| asked[a.position].has_same_key(&asked[b.position])) {
            let first = &run[0];
            let plaintexts: Vec<_> = run.iter().map(|block| block.plaintext).collect();
            let sealed =
                cipher::seal(asked[first.position].cipher, first.segment.secret(), &plaintexts);
            for (block, sealed) in run.iter().zip(sealed) {
                results[block.position] = Some(sealed);
            }
        }
        results
    }
}

/// A block that has been read from the cache, and is yet to be encrypted.
struct Loaded<'a> {
    /// Among the blocks that were asked for.
    position: usize,
    segment: &'a Segment,
    plaintext: &'a Verified,
}

//! Ciphertext that a hosted cache keeps without being able to read or check it.
//!
//! It has a store and a quota of its own, so it can neither be taken for verified data nor evict it.

use std::net::SocketAddr;

use bytes::Bytes;

use super::holdings::Held;
use crate::cache::{Cache, MetadataKey};
use crate::format::KIB;
use crate::verify::SegmentId;
use crate::verify::cipher::Sealed;
use crate::wire::BlockSet;
use crate::wire::offer::Entry;
use crate::wire::retrieval::Response;

/// The largest block has 128 KiB, and one more covers its padding and its message's other fields.
const MAX_RECORD_LEN: u64 = 129 * KIB;

/// The store of such blocks. Each is a metadata record that holds its retrieval response.
pub(super) struct Unverified {
    cache: Cache,
}

/// The record of a segment: its last offerer, and the blocks that came from that one.
#[derive(serde::Serialize, serde::Deserialize)]
struct Offered {
    block_count: u32,
    by: SocketAddr,
    blocks: Vec<std::ops::Range<u32>>,
}

impl Unverified {
    pub(super) fn new(cache: Cache) -> Self {
        Self { cache }
    }

    /// What is held of a segment, from any offerer.
    pub(super) fn held(&self, id: &SegmentId) -> Option<Held> {
        let block_count = self.offered(id)?.block_count.min(BlockSet::CAPACITY);
        let blocks = (0..block_count).filter(|&index| self.has_block(id, index)).collect();
        Some(Held { blocks, block_count })
    }

    /// The blocks that are held as this offerer gave them. Those of others may be bad, so a new
    /// offerer's replace them.
    pub(super) fn held_from(&self, id: &SegmentId, offerer: SocketAddr) -> BlockSet {
        let Some(offered) = self.offered(id).filter(|offered| offered.by == offerer) else {
            return BlockSet::default();
        };
        let indexes = offered.blocks.into_iter().flatten().take(BlockSet::CAPACITY as usize);
        indexes.filter(|&index| self.has_block(id, index)).collect()
    }

    pub(super) fn block(&self, id: &SegmentId, index: u32) -> Option<Sealed> {
        let mut stored: Bytes = self.cache.metadata(&block_key(id, index), MAX_RECORD_LEN)?;
        match Response::take(&mut stored) {
            Ok(Response::Block { sealed, .. }) => sealed,
            _ => None,
        }
    }

    /// Stores blocks. Those that lie outside the offered segment, or are too large, are left out.
    pub(super) fn keep(&self, entry: &Entry, offerer: SocketAddr, mut blocks: Vec<(u32, Sealed)>) {
        blocks.retain(|(index, sealed)| {
            *index < entry.block_count() && sealed.ciphertext.len() <= entry.max_sealed_len()
        });
        if blocks.is_empty() {
            return;
        }
        let mut given = self.held_from(&entry.id, offerer);
        let mut records = Vec::new();
        for (index, sealed) in blocks {
            given.set(index, true);
            let mut stored = Vec::new();
            Response::Block { segment: entry.id, index, next: 0, sealed: Some(sealed) }
                .encode(&mut stored);
            records.push((block_key(&entry.id, index), stored));
        }
        let offered =
            Offered { block_count: entry.block_count(), by: offerer, blocks: given.ranges() };
        if let Ok(record) = serde_json::to_vec(&offered) {
            records.push((segment_key(&entry.id), record));
        }
        self.cache.put_metadata(&records);
    }

    fn has_block(&self, id: &SegmentId, index: u32) -> bool {
        self.cache.has_metadata(&block_key(id, index))
    }

    fn offered(&self, id: &SegmentId) -> Option<Offered> {
        let record = self.cache.metadata(&segment_key(id), MAX_RECORD_LEN)?;
        serde_json::from_slice(&record).ok()
    }
}

fn segment_key(id: &SegmentId) -> MetadataKey {
    MetadataKey::new("offered", id.as_bytes())
}

fn block_key(id: &SegmentId, index: u32) -> MetadataKey {
    MetadataKey::new("sealed", &[id.as_bytes(), &index.to_be_bytes()].concat())
}

//! Ciphertext that a hosted cache keeps without being able to read or check it.
//!
//! It has a store and a quota of its own, so it can neither be taken for verified data nor evict it.

use std::net::SocketAddr;

use bytes::Bytes;

use crate::cache::{Cache, NoteKey};
use crate::format::KIB;
use crate::verify::SegmentId;
use crate::verify::cipher::Sealed;
use crate::wire::BlockSet;
use crate::wire::offer::Entry;
use crate::wire::retrieval::Response;

const MAX_NOTE_LEN: u64 = 129 * KIB;

pub(super) struct Unverified(pub(super) Cache);

/// What is noted of a segment: its last offerer, and the blocks that came from that one.
#[derive(serde::Serialize, serde::Deserialize)]
struct Offered {
    block_count: u32,
    by: SocketAddr,
    blocks: Vec<std::ops::Range<u32>>,
}

fn segment_key(id: &SegmentId) -> NoteKey {
    NoteKey::new("offered", id.as_bytes())
}

fn block_key(id: &SegmentId, index: u32) -> NoteKey {
    NoteKey::new("sealed", &[id.as_bytes(), &index.to_be_bytes()].concat())
}

impl Unverified {
    /// The blocks that are held, and how many the segment has.
    pub(super) fn held(&self, id: &SegmentId) -> Option<(BlockSet, u32)> {
        let count = self.offered(id)?.block_count.min(BlockSet::CAPACITY);
        Some(((0..count).filter(|&index| self.0.has_note(&block_key(id, index))).collect(), count))
    }

    /// The blocks that are held as this offerer gave them. Those of others may be bad, so a new
    /// offerer's replace them.
    pub(super) fn held_from(&self, id: &SegmentId, offerer: SocketAddr) -> BlockSet {
        let blocks =
            self.offered(id).filter(|offered| offered.by == offerer).map(|offered| offered.blocks);
        let indexes = blocks.into_iter().flatten().flatten().take(BlockSet::CAPACITY as usize);
        indexes.filter(|&index| self.0.has_note(&block_key(id, index))).collect()
    }

    pub(super) fn block(&self, id: &SegmentId, index: u32) -> Option<Sealed> {
        let mut stored: Bytes = self.0.note(&block_key(id, index), MAX_NOTE_LEN)?;
        match Response::take(&mut stored) {
            Ok(Response::Block { sealed, .. }) => sealed,
            _ => None,
        }
    }

    /// Blocks that are larger than the offer allows are left out.
    pub(super) fn keep(&self, entry: &Entry, offerer: SocketAddr, mut blocks: Vec<(u32, Sealed)>) {
        blocks.retain(|(index, sealed)| {
            *index < entry.block_count() && sealed.ciphertext.len() <= entry.max_sealed_len()
        });
        let mut given = self.held_from(&entry.id, offerer);
        let note = |(index, sealed)| {
            given.set(index, true);
            let mut stored = Vec::new();
            Response::Block { segment: entry.id, index, next: 0, sealed: Some(sealed) }
                .encode(&mut stored);
            (block_key(&entry.id, index), stored)
        };
        let mut notes: Vec<_> = blocks.into_iter().map(note).collect();
        if !notes.is_empty() {
            let offered =
                Offered { block_count: entry.block_count(), by: offerer, blocks: given.ranges() };
            notes.extend(serde_json::to_vec(&offered).map(|note| (segment_key(&entry.id), note)));
            self.0.put_notes(&notes);
        }
    }

    fn offered(&self, id: &SegmentId) -> Option<Offered> {
        serde_json::from_slice(&self.0.note(&segment_key(id), MAX_NOTE_LEN)?).ok()
    }
}

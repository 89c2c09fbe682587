//! Keeps the pieces of one file in memory and, as metadata records, in the cache.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::cache::{MetadataKey, WeightedLru};
use crate::fetch::store::DiskCache;
use crate::format::MIB;
use crate::format::swarm::SwarmRoot;
use crate::verify::merkle::{Piece, Tree};
use crate::wire::ppspp::Pieces;

/// Twice the largest readahead.
const MEMORY_LEN: u64 = 32 * MIB;
/// A piece also holds its hashes. This part of its length allows for two of 64 bytes for each 1 KiB chunk.
const HASHES_DIVISOR: u64 = 8;

/// The verified pieces of one file. Its clones share them.
#[derive(Clone)]
pub(super) struct PieceStore {
    pub(super) tree: Tree,
    pub(super) disk_cache: Arc<DiskCache>,
    memory: Arc<Mutex<WeightedLru<u64, Arc<Piece>>>>,
}

impl PieceStore {
    pub(super) fn new(tree: Tree, disk_cache: Arc<DiskCache>) -> Self {
        Self { tree, disk_cache, memory: Arc::new(Mutex::new(WeightedLru::new(MEMORY_LEN))) }
    }

    pub(super) fn in_memory(&self, index: u64) -> Option<Arc<Piece>> {
        self.memory.lock().get(&index).cloned()
    }

    /// Keeps a piece in memory.
    pub(super) fn remember(&self, piece: Piece) -> Arc<Piece> {
        let len = piece.bytes().len() as u64;
        let len_with_hashes = len + len / HASHES_DIVISOR;
        let piece = Arc::new(piece);
        self.memory.lock().insert(piece.index(), piece.clone(), len_with_hashes);
        piece
    }

    /// A reader has passed this piece, so others are more worth their memory.
    pub(super) fn release(&self, index: u64) {
        self.memory.lock().demote(&index);
    }

    /// Verifies the piece anew. This blocks.
    pub(super) fn in_cache(&self, index: u64) -> Option<Piece> {
        let stored = self.disk_cache.cache.metadata(&self.key(index), Piece::MAX_STORED_LEN)?;
        Piece::from_stored(self.tree, index, &stored)
    }

    /// Keeps a piece in memory, and queues it for the cache.
    pub(super) fn keep(&self, piece: Piece) -> Arc<Piece> {
        self.disk_cache.put_record(self.key(piece.index()), piece.to_stored());
        self.remember(piece)
    }

    pub(super) fn key(&self, index: u64) -> MetadataKey {
        let name = format!("{} {index}", SwarmRoot::from(self.tree));
        MetadataKey::new("ppspp piece", name.as_bytes())
    }
}

impl Pieces for PieceStore {
    fn load(&mut self, index: u64) -> Option<Arc<Piece>> {
        if let Some(piece) = self.in_memory(index) {
            return Some(piece);
        }
        // The swarm is locked meanwhile, so the disk gets only so long.
        let store = self.clone();
        let piece = self.disk_cache.disk.block_on(move || store.in_cache(index)).ok()??;
        Some(self.remember(piece))
    }

    fn is_stuck(&self) -> bool {
        self.disk_cache.disk.is_hung()
    }

    fn save(&mut self, piece: Piece) {
        self.keep(piece);
    }
}

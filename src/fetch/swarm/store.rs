//! Keeps the pieces of one file in memory and, as notes, in the cache.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::cache::{NoteKey, WeightedLru};
use crate::fetch::Fetcher;
use crate::format::MIB;
use crate::format::swarm::SwarmRoot;
use crate::verify::merkle::{Piece, Tree};
use crate::wire::ppspp::Pieces;

/// Twice the largest readahead.
const MEMORY_LEN: u64 = 32 * MIB;

#[derive(Clone)]
pub(super) struct Store {
    pub(super) tree: Tree,
    fetcher: Arc<Fetcher>,
    memory: Arc<Mutex<WeightedLru<u64, Arc<Piece>>>>,
}

impl Store {
    pub(super) fn new(tree: Tree, fetcher: Arc<Fetcher>) -> Self {
        Self { tree, fetcher, memory: Arc::new(WeightedLru::new(MEMORY_LEN).into()) }
    }

    pub(super) fn in_memory(&self, index: u64) -> Option<Arc<Piece>> {
        self.memory.lock().get(&index).cloned()
    }

    pub(super) fn remember(&self, piece: Piece) -> Arc<Piece> {
        let (len, piece) = (piece.bytes().len() as u64, Arc::new(piece));
        self.memory.lock().insert(piece.index(), piece.clone(), len + len / 8);
        piece
    }

    /// A reader has passed this piece, so others are more worth their memory.
    pub(super) fn release(&self, index: u64) {
        self.memory.lock().demote(&index);
    }

    /// Verifies the piece anew. This blocks.
    pub(super) fn in_cache(&self, index: u64) -> Option<Piece> {
        let stored = self.fetcher.cache.note(&self.key(index), Piece::MAX_STORED_LEN)?;
        Piece::from_stored(self.tree, index, &stored)
    }

    pub(super) fn keep(&self, piece: Piece) -> Arc<Piece> {
        self.fetcher.put_note(self.key(piece.index()), piece.to_stored());
        self.remember(piece)
    }

    fn key(&self, index: u64) -> NoteKey {
        NoteKey::new("ppspp piece", format!("{} {index}", SwarmRoot::from(self.tree)).as_bytes())
    }
}

impl Pieces for Store {
    fn load(&mut self, index: u64) -> Option<Arc<Piece>> {
        // The swarm is locked meanwhile, so the disk gets only so long.
        let store = self.clone();
        let cached = || self.fetcher.disk.block_on(move || store.in_cache(index)).ok()?;
        self.in_memory(index).or_else(|| Some(self.remember(cached()?)))
    }

    fn is_stuck(&self) -> bool {
        self.fetcher.disk.is_hung()
    }

    fn save(&mut self, piece: Piece) {
        self.keep(piece);
    }
}

//! Bytes that a server without ranges sent before the range that was asked for.
//!
//! The ranges of a readahead window reach such a server in any order. Without these bytes, each
//! range that was overtaken would cost the file from its start again.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::format::{MIB, TreePath};

/// As much as jobs can have in flight.
pub(super) const MAX_KEPT_LEN: u64 = 32 * MIB;
/// What a chunk costs besides its bytes.
const CHUNK_OVERHEAD: usize = 256;

/// The most recent of them, for all files of one origin.
#[derive(Default)]
pub(super) struct Skipped {
    /// The oldest first.
    chunks: VecDeque<Chunk>,
    len: usize,
}

struct Chunk {
    path: TreePath,
    offset: u64,
    bytes: Bytes,
}

impl Skipped {
    pub(super) fn keep(&mut self, path: &TreePath, offset: u64, bytes: Bytes) {
        self.len += bytes.len() + CHUNK_OVERHEAD;
        self.chunks.push_back(Chunk { path: path.clone(), offset, bytes });
        while self.len as u64 > MAX_KEPT_LEN {
            self.remove(0);
        }
    }

    /// From 1 to `most` bytes at `offset`. A chunk is dropped once its end has been taken.
    pub(super) fn take(&mut self, path: &TreePath, offset: u64, most: usize) -> Option<Bytes> {
        let index = self.chunks.iter().position(|chunk| chunk.holds(path, offset))?;
        let chunk = &self.chunks[index];
        let mut bytes = chunk.bytes.slice((offset - chunk.offset) as usize..);
        if bytes.len() > most {
            bytes.truncate(most);
            return Some(bytes);
        }
        if offset == chunk.offset {
            self.remove(index);
        } else {
            // Its start may belong to a range that has yet to come.
            let start_len = (offset - chunk.offset) as usize;
            self.chunks[index].bytes.truncate(start_len);
            self.len -= bytes.len();
        }
        Some(bytes)
    }

    fn remove(&mut self, index: usize) {
        if let Some(chunk) = self.chunks.remove(index) {
            self.len -= chunk.bytes.len() + CHUNK_OVERHEAD;
        }
    }
}

impl Chunk {
    fn holds(&self, path: &TreePath, offset: u64) -> bool {
        (self.offset..self.offset + self.bytes.len() as u64).contains(&offset) && self.path == *path
    }
}

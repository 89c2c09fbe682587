//! The place of a block or index object in tree order, by which a map is searched.

use std::ops::Range;

use crate::format::TreePath;

/// Before each name of the path. No name holds a NUL, so a name sorts before any longer one.
const NAME: [u8; 2] = [0, 1];
/// Before the position. What an entry holds itself sorts before all that lies below it.
const POSITION: [u8; 2] = [0, 0];
const AFTER_SUBTREE: [u8; 2] = [0, 2];
/// More than the levels of pages that a listing can have.
const DEPTHS: u64 = 16;

/// Bytes that sort as a depth-first walk goes. The default sorts before every key of a tree.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(pub(super) Box<[u8]>);

impl Key {
    /// The block at `position` in a file. A file's descriptor and its FLIC objects are at 0.
    pub(crate) fn new(path: &TreePath, position: u64) -> Self {
        Self::of_path(path, &[&POSITION[..], &position.to_be_bytes()].concat())
    }

    /// The position of the page of a listing that starts at entry `first`, `depth` below its top.
    pub(crate) fn page_position(first: u64, depth: u8) -> u64 {
        first.saturating_mul(DEPTHS).saturating_add(depth.into())
    }

    /// All the keys of one entry, without what lies below it.
    pub(crate) fn of_entry(path: &TreePath) -> Range<Self> {
        Self::new(path, 0)..Self::of_path(path, &NAME)
    }

    /// Sorts after an entry and all below it, and before the next entry.
    pub(crate) fn after_subtree(path: &TreePath) -> Self {
        Self::of_path(path, &AFTER_SUBTREE)
    }

    /// The position that it was made with. A key from a map may have any.
    pub(crate) fn position(&self) -> u64 {
        self.0.last_chunk().map_or(0, |last| u64::from_be_bytes(*last))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    fn of_path(path: &TreePath, ending: &[u8]) -> Self {
        let mut bytes = Vec::new();
        for name in path.components() {
            bytes.extend(NAME);
            bytes.extend(name);
        }
        bytes.extend(ending);
        Self(bytes.into())
    }
}

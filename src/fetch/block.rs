//! What to fetch: bytes with a known hash, and where to ask for them.
//!
//! A block is whatever one hash covers. It need not be plain file content: `content` decides what
//! its bytes mean, be they a range of a file, an index object or a packet around a payload.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::format::icn::MAX_PACKET_LEN;
use crate::format::pccrc::{BLOCK_LEN, Segment, Version};
use crate::format::{MIB, TreePath};
use crate::source::{Origin, Route};
use crate::verify::{Digest, Verified};

/// One request asks for at most this much. More would gain nothing and hold more memory.
const MAX_RUN_LEN: u64 = 4 * MIB;

/// Origins that hold the same files, in the order of preference.
pub(crate) type Mirrors = Arc<[Arc<Origin>]>;

/// A file at an origin.
pub(crate) struct RemoteFile {
    /// What messages call it.
    pub(crate) label: String,
    pub(crate) mirrors: Mirrors,
    /// Its place below each mirror; the top where a mirror is the file itself.
    pub(crate) path: TreePath,
}

#[derive(Clone)]
pub(crate) struct Block {
    pub(crate) digest: Digest,
    pub(crate) file: Arc<RemoteFile>,
    pub(crate) place: Place,
}

#[derive(Clone)]
pub(crate) enum Place {
    /// Block `index` of a segment that starts at `offset` in the file.
    InSegment { segment: Arc<Segment>, offset: u64, index: u32 },
    /// The whole file, which is an object of its own.
    Whole { max_len: u64 },
    /// A CCNx or NDN object, named by its hash in a folder and by its route in a network.
    Packet(Arc<Route>),
}

impl Block {
    /// The bytes of the file that the block is; for a whole file, the most that it can be.
    pub(crate) fn range(&self) -> Range<u64> {
        match &self.place {
            Place::InSegment { segment, offset, index } => {
                let within = segment.block_range(*index);
                offset + within.start..offset + within.end
            }
            Place::Whole { max_len } => 0..*max_len,
            Place::Packet(_) => 0..MAX_PACKET_LEN,
        }
    }

    pub(crate) fn max_len(&self) -> u64 {
        let range = self.range();
        range.end - range.start
    }

    /// The segment and index by which peers know it. An object's true length is that of `found`.
    pub(super) fn segment(&self, found: Option<&Verified>) -> (Arc<Segment>, u32) {
        match &self.place {
            Place::InSegment { segment, index, .. } => (segment.clone(), *index),
            Place::Whole { .. } | Place::Packet(_) => {
                let len = found.map_or(self.max_len(), |found| found.len() as u64);
                (Arc::new(Segment::for_object(self.digest, len as u32)), 0)
            }
        }
    }

    /// Whether the length of the bytes is known before they are.
    pub(crate) fn exact_len(&self) -> Option<u64> {
        matches!(self.place, Place::InSegment { .. }).then(|| self.max_len())
    }

    /// Whether this block and then `next` are best asked for together.
    pub(super) fn adjoins(&self, next: &Self) -> bool {
        Arc::ptr_eq(&self.file, &next.file)
            && match (&self.place, &next.place) {
                (Place::InSegment { .. }, Place::InSegment { .. }) => {
                    self.range().end == next.range().start
                }
                (Place::Packet(_), Place::Packet(_)) => true,
                _ => false,
            }
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (label, start) = (&self.file.label, self.range().start);
        match (&self.place, Version::of(self.digest.algorithm())) {
            (Place::Whole { .. }, _) => f.write_str(label),
            (Place::Packet(_), _) => write!(f, "{label}: object {:?}", self.digest),
            (_, Version::V1) => write!(f, "{label}: block {}", start / BLOCK_LEN),
            (_, Version::V2) => write!(f, "{label}: block at byte {start}"),
        }
    }
}

/// Neighbouring blocks of one file, or one object. It is never empty.
pub(super) struct Run {
    blocks: Vec<Block>,
    len: u64,
}

impl Run {
    /// Merges neighbours, and leaves out each repeat of a block.
    pub(super) fn merge<'a>(blocks: impl Iterator<Item = &'a Block>) -> Vec<Self> {
        let mut seen = HashSet::new();
        let mut runs: Vec<Self> = Vec::new();
        for block in blocks.filter(|block| seen.insert(block.digest)) {
            let len = block.max_len();
            let takes = |run: &&mut Self| {
                run.len + len <= MAX_RUN_LEN && run.blocks.last().is_some_and(|b| b.adjoins(block))
            };
            match runs.last_mut().filter(takes) {
                Some(run) => {
                    run.blocks.push(block.clone());
                    run.len += len;
                }
                None => runs.push(Self { blocks: vec![block.clone()], len }),
            }
        }
        runs
    }

    pub(super) fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }
}

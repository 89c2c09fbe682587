//! What to fetch: bytes with a known hash, and where to ask for them.
//!
//! A block is whatever one hash covers. It need not be plain file content: `content` decides what
//! its bytes mean, be they a range of a file, an index object or a packet around a payload.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::bundles::Bundled;
use crate::format::icn::MAX_PACKET_LEN;
use crate::format::pccrc::{BLOCK_LEN, Segment, Version};
use crate::format::{KIB, MIB, TreePath};
use crate::source::{Location, Origin, Route};
use crate::speculation::Item;
use crate::verify::{Digest, Verified};

/// One request asks for at most this much. More would gain nothing and hold more memory.
const MAX_RUN_LEN: u64 = 4 * MIB;
/// A stock Squid stores up to 512 KiB of a response, its head included.
const MAX_PROXY_CACHED_LEN: u64 = 500 * KIB;
/// How many blocks the widest hashing kernel takes at once.
pub(super) const BATCH_BLOCKS: usize = 16;
/// A batch of 64 KiB blocks. It still fits the processor's cache.
pub(super) const BATCH_LEN: u64 = BATCH_BLOCKS as u64 * BLOCK_LEN;

/// Origins that hold the same files, in the order of preference.
pub(crate) type Mirrors = Arc<[Arc<Origin>]>;

/// A file at an origin.
#[derive(Clone)]
pub(crate) struct RemoteFile {
    /// What messages call it.
    pub(crate) label: String,
    pub(crate) mirrors: Mirrors,
    /// Its path below each mirror; the top where a mirror is the file itself.
    pub(crate) path: TreePath,
    /// `None` unless it belongs to a tree.
    pub(crate) bundled: Option<Bundled>,
    pub(crate) kind: FileKind,
}

/// What is known of a file before it is asked for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum FileKind {
    /// A file of a tree, of this length, under its own name.
    Named(u64),
    /// The copy of such a file in a snapshot.
    Copy(u64),
    Other,
}

impl RemoteFile {
    /// One that is in no bundle.
    pub(crate) fn plain(label: String, mirrors: Mirrors, path: TreePath) -> Self {
        Self { label, mirrors, path, bundled: None, kind: FileKind::Other }
    }

    pub(crate) fn len(&self) -> Option<u64> {
        match self.kind {
            FileKind::Named(len) | FileKind::Copy(len) => Some(len),
            FileKind::Other => None,
        }
    }

    /// Whether a web server may refuse or rewrite it for its name.
    pub(super) fn is_served_by_name(&self) -> bool {
        matches!(self.kind, FileKind::Named(_))
            && self.mirrors.iter().any(|mirror| matches!(mirror.location(), Location::Http(_)))
    }

    /// Whether a cache on the way will store it for other hosts, but only if it is asked for whole.
    pub(crate) fn is_cached_only_whole(&self) -> bool {
        self.len().is_none_or(|len| len <= MAX_PROXY_CACHED_LEN)
            && self.mirrors.first().is_some_and(|first| first.has_whole_file_cache())
    }

    /// Where to look for it before its plain file. Such a cache would store no range of a bundle.
    pub(super) fn bundles(&self) -> Option<&Bundled> {
        if self.is_cached_only_whole() { None } else { self.bundled.as_ref() }
    }
}

/// Bytes with a known hash, in a file at an origin.
#[derive(Clone)]
pub(crate) struct Block {
    pub(crate) digest: Digest,
    pub(crate) file: Arc<RemoteFile>,
    pub(crate) kind: BlockKind,
}

/// Which part of its file a block is.
#[derive(Clone)]
pub(crate) enum BlockKind {
    /// Block `index` of a segment that starts at `offset` in the file.
    InSegment { segment: Arc<Segment>, offset: u64, index: u32 },
    /// The whole file, which is an object of its own.
    Whole { max_len: u64 },
    /// A CCNx or NDN object, named by its hash in a folder and by its route in a network.
    Packet(Arc<Route>),
}

/// A block as peers know it: by its segment, and its index there.
#[derive(Clone)]
pub(super) struct SegmentBlock {
    pub(super) segment: Arc<Segment>,
    /// Where the segment starts in the file that it was read for.
    pub(super) offset: u64,
    pub(super) index: u32,
}

impl SegmentBlock {
    /// An object travels between peers as a segment of one block.
    pub(super) fn for_object(digest: Digest, len: u64) -> Self {
        Self { segment: Arc::new(Segment::for_object(digest, len as u32)), offset: 0, index: 0 }
    }

    pub(super) fn is_in_same_segment(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.segment, &other.segment)
    }
}

impl Block {
    /// The bytes of the file that the block is; for a whole file, the most that it can be.
    pub(crate) fn range(&self) -> Range<u64> {
        match &self.kind {
            BlockKind::InSegment { segment, offset, index } => {
                let within = segment.block_range(*index);
                offset + within.start..offset + within.end
            }
            BlockKind::Whole { max_len } => 0..*max_len,
            BlockKind::Packet(_) => 0..MAX_PACKET_LEN,
        }
    }

    pub(crate) fn max_len(&self) -> u64 {
        let range = self.range();
        range.end - range.start
    }

    /// The length, if it is known before the bytes are.
    pub(crate) fn exact_len(&self) -> Option<u64> {
        match self.kind {
            BlockKind::InSegment { .. } => Some(self.max_len()),
            BlockKind::Whole { .. } | BlockKind::Packet(_) => None,
        }
    }

    /// How peers know the block. An object's true length is that of `found`.
    pub(super) fn in_segment(&self, found: Option<&Verified>) -> SegmentBlock {
        match &self.kind {
            BlockKind::InSegment { segment, offset, index } => {
                SegmentBlock { segment: segment.clone(), offset: *offset, index: *index }
            }
            BlockKind::Whole { .. } | BlockKind::Packet(_) => {
                let len = found.map_or(self.max_len(), |found| found.len() as u64);
                SegmentBlock::for_object(self.digest, len)
            }
        }
    }

    /// Whether this block and then `next` are best asked for together.
    pub(super) fn adjoins(&self, next: &Self) -> bool {
        if !Arc::ptr_eq(&self.file, &next.file) {
            return false;
        }
        match (&self.kind, &next.kind) {
            (BlockKind::InSegment { .. }, BlockKind::InSegment { .. }) => {
                self.range().end == next.range().start
            }
            (BlockKind::Packet(_), BlockKind::Packet(_)) => true,
            _ => false,
        }
    }
}

/// How the account of guesses knows a block.
pub(super) fn item_of(block: &Verified) -> Item {
    Item(u64::from_le_bytes(block.digest().prefix()))
}

/// Shows only the start of an object's hash, which can be the root.
impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = &self.file.label;
        let start = self.range().start;
        match (&self.kind, Version::of(self.digest.algorithm())) {
            (BlockKind::Whole { .. }, _) => f.write_str(label),
            (BlockKind::Packet(_), _) => write!(f, "{label}: object {:?}", self.digest),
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
        for block in blocks {
            if !seen.insert(block.digest) {
                continue;
            }
            match runs.last_mut() {
                Some(run) if run.can_take(block) => {
                    run.blocks.push(block.clone());
                    run.len += block.max_len();
                }
                _ => runs.push(Self { blocks: vec![block.clone()], len: block.max_len() }),
            }
        }
        runs
    }

    fn can_take(&self, next: &Block) -> bool {
        self.len + next.max_len() <= MAX_RUN_LEN
            && self.blocks.last().is_some_and(|last| last.adjoins(next))
    }

    pub(super) fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    pub(super) fn file(&self) -> &RemoteFile {
        &self.blocks[0].file
    }

    /// The most bytes that its blocks can have.
    pub(super) fn len(&self) -> u64 {
        self.len
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.blocks.len() {
            1 => write!(f, "{}", self.blocks[0]),
            count => write!(f, "{} and {} more", self.blocks[0], count - 1),
        }
    }
}

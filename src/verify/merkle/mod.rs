//! The Merkle hash trees of PPSPP (RFC 7574 section 5).
//!
//! A file is cut into *chunks*, whose hashes are the leaves of a binary tree. The *uncles* of a
//! node are the siblings on its way to the root, and prove it. The *peaks* are the tops of the
//! largest full subtrees, from left to right, and prove the file's size. A *piece* is our own unit:
//! the chunks under one node.

mod node;
mod piece;
mod proven;

use std::fmt;
use std::ops::Range;

use sha2::digest::Digest;

pub(crate) use node::Node;
pub(crate) use piece::{Assembler, Piece};
pub(crate) use proven::{Offered, Proven, Unproven};

/// Chunks are cached, and fetched from origins, in pieces of up to this size.
const MAX_PIECE_LEN: u32 = 64 * 1024;

/// The length of the longest hash, that of SHA-512.
const MAX_WIDTH: usize = 64;

/// The hash function of a tree. The values are those of the handshake option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TreeHash {
    Sha1 = 0,
    Sha224 = 1,
    Sha256 = 2,
    Sha384 = 3,
    Sha512 = 4,
}

impl TreeHash {
    pub(crate) const ALL: [Self; 5] =
        [Self::Sha1, Self::Sha224, Self::Sha256, Self::Sha384, Self::Sha512];

    /// The length of a hash in bytes.
    pub(crate) fn width(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha224 => 28,
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha224 => "sha224",
            Self::Sha256 => "sha256",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
        }
    }

    pub(crate) fn hash(self, bytes: &[u8]) -> Hash {
        self.hash_parts([bytes, &[]])
    }

    /// Takes `bytes`, which have this function's width, as one of its hashes.
    pub(crate) fn wrap(self, bytes: &[u8]) -> Hash {
        let mut hash = self.zeros();
        hash.bytes[..bytes.len()].copy_from_slice(bytes);
        hash
    }

    /// Splits hashes that were joined.
    pub(crate) fn split(self, bytes: &[u8]) -> Vec<Hash> {
        bytes.chunks_exact(self.width()).map(|hash| self.wrap(hash)).collect()
    }

    /// The hash of a subtree without chunks, at any height.
    pub(crate) fn zeros(self) -> Hash {
        Hash { function: self, bytes: [0; MAX_WIDTH] }
    }

    fn hash_parts(self, parts: [&[u8]; 2]) -> Hash {
        fn run<D: Digest>(function: TreeHash, [first, second]: [&[u8]; 2]) -> Hash {
            function.wrap(&D::new().chain_update(first).chain_update(second).finalize())
        }
        match self {
            Self::Sha1 => run::<sha1::Sha1>(self, parts),
            Self::Sha224 => run::<sha2::Sha224>(self, parts),
            Self::Sha256 => run::<sha2::Sha256>(self, parts),
            Self::Sha384 => run::<sha2::Sha384>(self, parts),
            Self::Sha512 => run::<sha2::Sha512>(self, parts),
        }
    }
}

/// The hash of a node, with the function that made it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Hash {
    function: TreeHash,
    bytes: [u8; MAX_WIDTH],
}

impl Hash {
    /// Takes `bytes` as a hash of the function that has their width. No two have the same.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let function =
            TreeHash::ALL.into_iter().find(|function| function.width() == bytes.len())?;
        Some(function.wrap(bytes))
    }

    pub(crate) fn function(&self) -> TreeHash {
        self.function
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.function.width()]
    }

    /// The hash of the node whose children have this hash and `right`.
    fn join(&self, right: &Self) -> Self {
        self.function.hash_parts([self.as_bytes(), right.as_bytes()])
    }
}

/// Shows a prefix only, since a root is enough to read its file.
impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}…", hex::encode(&self.bytes[..8]))
    }
}

/// How a file that is not empty is cut into chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) len: u64,
    pub(crate) chunk_len: u32,
}

impl Shape {
    /// The number of chunks.
    pub(crate) fn chunks(self) -> u64 {
        self.len.div_ceil(self.chunk_len.into())
    }

    /// The node whose hash is the root.
    pub(crate) fn top(self) -> Node {
        Node::covering(self.chunks())
    }

    pub(crate) fn peaks(self) -> impl Iterator<Item = Node> {
        Node::tiling(0..self.chunks())
    }

    /// The bytes of the file in these chunks.
    pub(crate) fn bytes(self, chunks: Range<u64>) -> Range<u64> {
        let offset = |chunk| self.len.min(chunk * u64::from(self.chunk_len));
        offset(chunks.start)..offset(chunks.end)
    }

    /// The level of the nodes that are pieces.
    pub(crate) fn piece_level(self) -> u32 {
        (MAX_PIECE_LEN / self.chunk_len).ilog2().min(self.top().level())
    }

    /// The node of a piece.
    pub(crate) fn piece(self, index: u64) -> Node {
        Node::above(index << self.piece_level(), self.piece_level())
    }

    pub(crate) fn piece_count(self) -> u64 {
        self.pieces(0..self.len).end
    }

    /// The pieces that hold these bytes.
    pub(crate) fn pieces(self, bytes: Range<u64>) -> Range<u64> {
        let piece_len = u64::from(self.chunk_len) << self.piece_level();
        bytes.start / piece_len..bytes.end.div_ceil(piece_len)
    }

    /// The chunks that the file has in these pieces.
    pub(crate) fn piece_chunks(self, pieces: Range<u64>) -> Range<u64> {
        let start = pieces.start << self.piece_level();
        let end = pieces.end << self.piece_level();
        start..end.min(self.chunks())
    }
}

/// All that is needed to verify a file. The root alone does not fix the shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tree {
    pub(crate) root: Hash,
    pub(crate) shape: Shape,
}

/// Every hash from one level up to one node.
pub(crate) struct Subtree {
    top: Node,
    /// From the top down. Each row starts at the left edge and leaves out empty subtrees.
    rows: Vec<Vec<Hash>>,
}

impl Subtree {
    /// Hashes up from `base`, which holds one or more hashes at `level`, from the left edge of
    /// `top` on.
    pub(crate) fn build(top: Node, level: u32, base: Vec<Hash>) -> Self {
        let mut rows = vec![base];
        for _ in level..top.level() {
            let below = &rows[rows.len() - 1];
            let row = below.chunks(2).map(parent_hash).collect();
            rows.push(row);
        }
        rows.reverse();
        Self { top, rows }
    }

    /// Hashes up from the chunks in `bytes`, which is not empty.
    pub(crate) fn over(top: Node, function: TreeHash, bytes: &[u8], chunk_len: u32) -> Self {
        let leaves = bytes.chunks(chunk_len as usize).map(|chunk| function.hash(chunk));
        Self::build(top, 0, leaves.collect())
    }

    pub(crate) fn root(&self) -> Hash {
        self.rows[0][0]
    }

    /// The hash of a node. `None` if it is outside the subtree, below its base, or empty.
    pub(crate) fn get(&self, node: Node) -> Option<Hash> {
        let depth = self.top.level().checked_sub(node.level())?;
        let index = node.index().checked_sub(self.top.index() << depth)?;
        self.rows.get(depth as usize)?.get(index as usize).copied()
    }
}

/// The hash above two siblings, or above a left child whose sibling is empty.
fn parent_hash(children: &[Hash]) -> Hash {
    let left = &children[0];
    match children.get(1) {
        Some(right) => left.join(right),
        None => left.join(&left.function.zeros()),
    }
}

//! Pieces: aligned runs of verified chunks, each with the hashes that tie it to the root.

use std::collections::HashMap;
use std::sync::OnceLock;

use bytes::Bytes;

use super::{Hash, Node, Offered, Proven, Subtree, Tree, Unproven};

const STORED_VERSION: u8 = 1;

/// A stored bin number is a little-endian `u64`.
const BIN_LEN: usize = size_of::<u64>();

/// The verified chunks under one node. Only this module can make one, so holding one is the proof.
pub(crate) struct Piece {
    tree: Tree,
    index: u64,
    bytes: Bytes,
    /// Its own hash, its uncles and the peaks.
    proof: Offered,
    /// The hashes from its chunks up to its own, computed when they are first needed.
    within: OnceLock<Subtree>,
}

impl Piece {
    /// The most that [`Self::to_stored`] gives.
    pub(crate) const MAX_STORED_LEN: u64 = 96 * 1024;

    /// Checks that `bytes` are piece `index` of the tree, with the help of the `offered` hashes.
    pub(crate) fn verify(
        tree: Tree,
        index: u64,
        bytes: Bytes,
        mut offered: Offered,
    ) -> Option<Self> {
        let shape = tree.shape;
        let node = shape.piece(index);
        let range = shape.bytes(node.chunks());
        if bytes.is_empty() || bytes.len() as u64 != range.end - range.start {
            return None;
        }
        let within = Subtree::over(node, tree.root.function, &bytes, shape.chunk_len);
        let mut proven = Proven::new(shape.top(), tree.root, shape.chunks());
        proven.prove(node, within.root(), &mut offered).ok()?;
        let proof = proof_of(tree, node, |node| proven.get(node).or_else(|| within.get(node)));
        Some(Self { tree, index, bytes, proof, within: within.into() })
    }

    /// Its form in the cache: a version byte, a count byte, that many pairs of a bin number and a
    /// hash, and the chunks.
    pub(crate) fn to_stored(&self) -> Vec<u8> {
        let mut stored = vec![STORED_VERSION, self.proof.len() as u8];
        for (node, hash) in &self.proof {
            stored.extend(node.bin().to_le_bytes());
            stored.extend(hash.as_bytes());
        }
        stored.extend_from_slice(&self.bytes);
        stored
    }

    /// Reverses [`Self::to_stored`], and verifies the result, since the disk is not trusted.
    pub(crate) fn from_stored(tree: Tree, index: u64, stored: &Bytes) -> Option<Self> {
        let [STORED_VERSION, count, rest @ ..] = &stored[..] else { return None };
        let function = tree.root.function;
        let pair_len = BIN_LEN + function.width();
        let (pairs, bytes) = rest.split_at_checked(usize::from(*count) * pair_len)?;
        let mut offered = Offered::new();
        for pair in pairs.chunks(pair_len) {
            let (bin, hash) = pair.split_first_chunk::<BIN_LEN>()?;
            let node = Node::from_bin(u64::from_le_bytes(*bin))?;
            offered.insert(node, function.wrap(hash));
        }
        Self::verify(tree, index, stored.slice_ref(bytes), offered)
    }

    pub(crate) fn index(&self) -> u64 {
        self.index
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Any hash within the piece or in its proof.
    pub(crate) fn hash(&self, node: Node) -> Option<Hash> {
        let Tree { root, shape } = self.tree;
        let within = self.within.get_or_init(|| {
            Subtree::over(shape.piece(self.index), root.function, &self.bytes, shape.chunk_len)
        });
        within.get(node).or_else(|| self.proof.get(&node).copied())
    }
}

/// Collects the hashes of a piece's uncles, the peaks and the piece itself, as far as `hash` has
/// them.
fn proof_of(tree: Tree, piece: Node, hash: impl Fn(Node) -> Option<Hash>) -> Offered {
    let uncles = piece.all_uncles(tree.shape.top());
    let nodes = uncles.into_iter().chain(tree.shape.peaks()).chain([piece]);
    nodes.filter_map(|node| Some((node, hash(node)?))).collect()
}

/// Verifies chunks as they come, in any order, and joins them into pieces.
pub(crate) struct Assembler {
    tree: Tree,
    proven: Proven,
    /// The pieces that have some of their chunks, by index.
    begun: HashMap<u64, PartialPiece>,
}

/// A piece whose chunks are still arriving.
struct PartialPiece {
    /// It has the piece's whole length, with zeros for the missing chunks.
    bytes: Vec<u8>,
    missing_len: usize,
}

impl Assembler {
    pub(crate) fn new(tree: Tree) -> Self {
        let proven = Proven::new(tree.shape.top(), tree.root, tree.shape.chunks());
        Self { tree, proven, begun: HashMap::new() }
    }

    /// Takes a chunk of the file for the first time, and gives the piece that it completes.
    pub(crate) fn add(
        &mut self,
        chunk: u64,
        bytes: &[u8],
        offered: &mut Offered,
    ) -> Result<Option<Piece>, Unproven> {
        let tree = self.tree;
        let shape = tree.shape;
        let chunk_range = shape.bytes(chunk..chunk + 1);
        if bytes.len() as u64 != chunk_range.end - chunk_range.start {
            return Err(Unproven::Forged);
        }
        self.proven.prove(Node::leaf(chunk), tree.root.function.hash(bytes), offered)?;

        let index = chunk >> shape.piece_level();
        let piece_range = shape.bytes(shape.piece(index).chunks());
        let piece_len = (piece_range.end - piece_range.start) as usize;
        let partial = self
            .begun
            .entry(index)
            .or_insert_with(|| PartialPiece { bytes: vec![0; piece_len], missing_len: piece_len });
        let offset = (chunk_range.start - piece_range.start) as usize;
        partial.bytes[offset..offset + bytes.len()].copy_from_slice(bytes);
        partial.missing_len -= bytes.len();
        if partial.missing_len > 0 {
            return Ok(None);
        }

        let bytes = std::mem::take(&mut partial.bytes).into();
        self.begun.remove(&index);
        let proof = proof_of(tree, shape.piece(index), |node| self.proven.get(node));
        Ok(Some(Piece { tree, index, bytes, proof, within: OnceLock::new() }))
    }

    /// Learns the hashes of a piece that came by another way.
    pub(crate) fn adopt(&mut self, piece: &Piece) -> Result<(), Unproven> {
        let node = self.tree.shape.piece(piece.index);
        let hash = piece.proof.get(&node).ok_or(Unproven::Incomplete)?;
        self.proven.prove(node, *hash, &mut piece.proof.clone())?;
        self.begun.remove(&piece.index);
        Ok(())
    }

    /// Frees the hashes below a node all of whose chunks have been given out as pieces.
    pub(crate) fn prune(&mut self, node: Node) {
        self.proven.prune(node);
    }

    /// The hash of a node, if it has been proved.
    pub(crate) fn hash(&self, node: Node) -> Option<Hash> {
        self.proven.get(node)
    }

    /// The bytes of an unfinished piece. Only the chunks that were added are meaningful in them.
    pub(crate) fn begun(&self, index: u64) -> Option<&[u8]> {
        self.begun.get(&index).map(|partial| &partial.bytes[..])
    }

    /// The number of unfinished pieces.
    pub(crate) fn count_begun(&self) -> usize {
        self.begun.len()
    }
}

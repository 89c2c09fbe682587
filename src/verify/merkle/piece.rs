//! Pieces: aligned runs of verified chunks, each with the hashes that tie it to the root.

use std::collections::HashMap;
use std::sync::OnceLock;

use bytes::Bytes;

use super::{Hash, Node, Offered, Proven, Subtree, Tree, Unproven};

const STORED_VERSION: u8 = 1;

/// Only this module can make one, so holding one is the proof.
pub(crate) struct Piece {
    tree: Tree,
    index: u64,
    bytes: Bytes,
    /// Its own hash, its uncles and the peaks.
    proof: Offered,
    within: OnceLock<Subtree>,
}

impl Piece {
    /// The most that [`Self::to_stored`] gives.
    pub(crate) const MAX_STORED_LEN: u64 = 96 * 1024;

    pub(crate) fn verify(
        tree: Tree,
        index: u64,
        bytes: Bytes,
        mut offered: Offered,
    ) -> Option<Self> {
        let (node, shape) = (tree.shape.piece(index), tree.shape);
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

    /// A version byte, a count byte, that many pairs of a bin number and a hash, and the chunks.
    pub(crate) fn to_stored(&self) -> Vec<u8> {
        let mut stored = vec![STORED_VERSION, self.proof.len() as u8];
        for (node, hash) in &self.proof {
            stored.extend(node.bin().to_le_bytes().iter().chain(hash.as_bytes()));
        }
        stored.extend_from_slice(&self.bytes);
        stored
    }

    pub(crate) fn from_stored(tree: Tree, index: u64, stored: &Bytes) -> Option<Self> {
        let [STORED_VERSION, count, rest @ ..] = &stored[..] else { return None };
        let pair_len = 8 + tree.root.function.width();
        let (pairs, bytes) = rest.split_at_checked(usize::from(*count) * pair_len)?;
        let parse = |pair: &[u8]| {
            let (bin, hash) = pair.split_first_chunk()?;
            Some((Node::from_bin(u64::from_le_bytes(*bin))?, tree.root.function.wrap(hash)))
        };
        let offered = pairs.chunks(pair_len).map(parse).collect::<Option<_>>()?;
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
        let within =
            || Subtree::over(shape.piece(self.index), root.function, &self.bytes, shape.chunk_len);
        self.within.get_or_init(within).get(node).or_else(|| self.proof.get(&node).copied())
    }
}

fn proof_of(tree: Tree, piece: Node, hash: impl Fn(Node) -> Option<Hash>) -> Offered {
    let uncles = piece.uncles(tree.shape.top(), &|_| false);
    let nodes = uncles.into_iter().chain(tree.shape.peaks()).chain([piece]);
    nodes.filter_map(|node| Some((node, hash(node)?))).collect()
}

/// Verifies chunks as they come, in any order, and joins them into pieces.
pub(crate) struct Assembler {
    tree: Tree,
    proven: Proven,
    /// The bytes of each piece that has been begun, and how many of them are lacking.
    begun: HashMap<u64, (Vec<u8>, usize)>,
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
        let (tree, shape) = (self.tree, self.tree.shape);
        let (index, place) = (chunk >> shape.piece_level(), shape.bytes(chunk..chunk + 1));
        if bytes.len() as u64 != place.end - place.start {
            return Err(Unproven::Forged);
        }
        self.proven.prove(Node::leaf(chunk), tree.root.function.hash(bytes), offered)?;
        let whole = shape.bytes(shape.piece(index).chunks());
        let len = (whole.end - whole.start) as usize;
        let (buffer, lacking) = self.begun.entry(index).or_insert_with(|| (vec![0; len], len));
        buffer[(place.start - whole.start) as usize..][..bytes.len()].copy_from_slice(bytes);
        *lacking -= bytes.len();
        if *lacking > 0 {
            return Ok(None);
        }
        let proof = proof_of(tree, shape.piece(index), |node| self.proven.get(node));
        let finish = |(bytes, _): (Vec<u8>, _)| Piece {
            tree,
            index,
            bytes: bytes.into(),
            proof,
            within: OnceLock::new(),
        };
        Ok(self.begun.remove(&index).map(finish))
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

    pub(crate) fn hash(&self, node: Node) -> Option<Hash> {
        self.proven.get(node)
    }

    /// Only the chunks that were added are meaningful in it.
    pub(crate) fn begun(&self, index: u64) -> Option<&[u8]> {
        self.begun.get(&index).map(|(bytes, _)| &bytes[..])
    }

    pub(crate) fn count_begun(&self) -> usize {
        self.begun.len()
    }
}

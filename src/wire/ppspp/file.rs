//! Static content of a known shape (RFC 7574 section 5).

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Addressing, Codec, Content, Emit, Evidence, Knows, Message, Method, RangeSet, Refusal, Terms,
};
use crate::verify::merkle::{Assembler, Hash, Node, Piece, Tree};

/// Readers that gave up leave pieces unfinished. Past this many, we start afresh.
const MAX_BEGUN: usize = 1024;

/// Where finished pieces are kept. It may lose any.
pub(crate) trait Pieces {
    fn load(&mut self, index: u64) -> Option<Arc<Piece>>;
    fn save(&mut self, piece: Piece);
    /// Whether a piece that did not load may only be slow to come.
    fn is_stuck(&self) -> bool {
        false
    }
}

/// A file in a swarm. Its chunks are gathered into pieces, which `P` stores.
pub(crate) struct File<P> {
    tree: Tree,
    addressing: Addressing,
    pub(crate) pieces: P,
    assembler: Assembler,
    held: RangeSet,
    /// Whether `pieces` is the original file, so that nothing could be fetched again.
    is_source: bool,
    /// Whether chunks were dropped since the swarm last asked.
    has_forgotten: bool,
}

impl<P: Pieces> File<P> {
    pub(crate) fn new(tree: Tree, addressing: Addressing, pieces: P) -> Self {
        Self {
            tree,
            addressing,
            pieces,
            assembler: Assembler::new(tree),
            held: RangeSet::default(),
            is_source: false,
            has_forgotten: false,
        }
    }

    /// A seeder's file, whose `pieces` has them all.
    pub(crate) fn complete(tree: Tree, pieces: P) -> Self {
        let held = std::iter::once(0..tree.shape.chunks()).collect();
        Self { held, is_source: true, ..Self::new(tree, Addressing::default(), pieces) }
    }

    pub(crate) fn has_piece(&self, index: u64) -> bool {
        self.held.covers(self.tree.shape.piece_chunks(index..index + 1))
    }

    /// Holds a piece that `pieces` has got by another way.
    pub(crate) fn adopt(&mut self, piece: &Piece) {
        let index = piece.index();
        if !self.has_piece(index) && self.assembler.adopt(piece).is_ok() {
            self.held.insert(self.tree.shape.piece_chunks(index..index + 1));
            self.prune(index);
        }
    }

    /// Holds nothing from now on. No peer would send again what we have once announced.
    pub(crate) fn forget(&mut self) {
        self.assembler = Assembler::new(self.tree);
        self.held = RangeSet::default();
        self.has_forgotten = true;
    }

    /// Drops the hashes below the largest held subtree around a piece.
    ///
    /// A piece carries its own proof, so only the edge of what is held stays in memory.
    fn prune(&mut self, index: u64) {
        let piece = self.tree.shape.piece(index);
        let above = std::iter::successors(Some(piece), |node| Some(node.parent()));
        if let Some(whole) = above.take_while(|node| self.held.covers(node.chunks())).last() {
            self.assembler.prune(whole);
        }
    }
}

/// Emits the hashes that the receiver lacks to verify `chunk` of `count`: the peaks, then the uncles.
pub(super) fn prove(
    count: u64,
    chunk: u64,
    hash: impl Fn(Node) -> Option<Hash>,
    knows: Knows,
    emit: Emit,
) {
    let mut nodes = Vec::new();
    if !knows(0..count) {
        nodes.extend(Node::tiling(0..count));
    }
    // A receiver that gets no peaks from us may never have got them, and so needs the way to the root.
    let sends_peaks = !nodes.is_empty() && nodes.iter().all(|peak| hash(*peak).is_some());
    let own_peak = Node::tiling(0..count).find(|peak| peak.chunks().contains(&chunk));
    let top = match own_peak {
        Some(peak) if sends_peaks => peak,
        _ => Node::covering(count),
    };
    nodes.extend(Node::leaf(chunk).uncles(top, knows));
    for node in nodes {
        if let Some(hash) = hash(node) {
            emit(&Message::Integrity(node, hash));
        }
    }
}

/// The terms of the swarm for the file with this root hash.
pub(super) fn static_terms(root: Hash, chunk_len: u32, addressing: Addressing) -> Terms {
    let codec = Codec { addressing, function: root.function(), chunk_len, signature_len: 0 };
    Terms { id: root.as_bytes().to_vec(), method: Method::MerkleTree, codec, window: None }
}

impl<P: Pieces> Content for File<P> {
    fn terms(&self) -> Terms {
        static_terms(self.tree.root, self.tree.shape.chunk_len, self.addressing)
    }

    fn held(&self) -> &RangeSet {
        &self.held
    }

    fn completeness(&self) -> f64 {
        self.held.count() as f64 / self.tree.shape.chunks() as f64
    }

    fn hash(&self, node: Node) -> Option<Hash> {
        self.assembler.hash(node)
    }

    fn accept(&mut self, chunk: u64, bytes: &[u8], evidence: &mut Evidence) -> Result<(), Refusal> {
        // Until the channels are closed, peers count on hashes that we have dropped.
        if self.has_forgotten {
            return Err(Refusal::Ignored);
        }
        let finished = self.assembler.add(chunk, bytes, &mut evidence.hashes)?;
        self.held.insert(chunk..chunk + 1);
        match finished {
            Some(piece) => {
                self.prune(piece.index());
                self.pieces.save(piece);
            }
            None if self.assembler.count_begun() > MAX_BEGUN => self.forget(),
            None => {}
        }
        Ok(())
    }

    fn offer(&mut self, chunk: u64, knows: Knows, emit: Emit) -> Option<Bytes> {
        if !self.held.contains(chunk) {
            return None;
        }
        let shape = self.tree.shape;
        let index = chunk >> shape.piece_level();
        let piece_start = shape.bytes(shape.piece(index).chunks()).start;
        let in_file = shape.bytes(chunk..chunk + 1);
        let within = (in_file.start - piece_start) as usize..(in_file.end - piece_start) as usize;
        if let Some(bytes) = self.assembler.begun(index) {
            prove(shape.chunks(), chunk, |node| self.assembler.hash(node), knows, emit);
            return Some(Bytes::copy_from_slice(&bytes[within]));
        }
        let Some(piece) = self.pieces.load(index) else {
            if !self.is_source && !self.pieces.is_stuck() {
                self.forget();
            }
            return None;
        };
        prove(shape.chunks(), chunk, |node| piece.hash(node), knows, emit);
        Some(piece.bytes().slice(within))
    }

    fn take_reset(&mut self) -> bool {
        std::mem::take(&mut self.has_forgotten)
    }
}

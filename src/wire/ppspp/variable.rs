//! Static content whose chunks vary in size (RFC 7574 section 7.11).
//!
//! No message says where a chunk lies in the file, so a reader takes them all, in order.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::file::{prove, static_terms};
use super::{Addressing, Content, Emit, Evidence, Knows, RangeSet, Refusal, Terms};
use crate::format::swarm::VARIABLE_CHUNK_LEN;
use crate::verify::merkle::{Hash, Node, Proven, Subtree};

/// How far a download asks beyond the chunks that have been taken out.
const AHEAD_CHUNKS: u64 = 1024;

/// Reads a chunk of the original file, unverified.
type Load = Box<dyn FnMut(u64) -> Option<Bytes> + Send>;

/// The whole file, at its source.
pub(crate) struct VariableSeed {
    hashes: Subtree,
    held: RangeSet,
    load: Load,
}

impl VariableSeed {
    /// `leaves` has the hash of each chunk, and is not empty.
    pub(crate) fn new(leaves: Vec<Hash>, load: Load) -> Self {
        let count = leaves.len() as u64;
        let hashes = Subtree::build(Node::covering(count), 0, leaves);
        Self { hashes, held: std::iter::once(0..count).collect(), load }
    }

    pub(crate) fn root(&self) -> Hash {
        self.hashes.root()
    }
}

impl Content for VariableSeed {
    fn terms(&self) -> Terms {
        static_terms(self.root(), VARIABLE_CHUNK_LEN, Addressing::default())
    }

    fn held(&self) -> &RangeSet {
        &self.held
    }

    fn hash(&self, node: Node) -> Option<Hash> {
        self.hashes.get(node)
    }

    fn accept(&mut self, _: u64, _: &[u8], _: &mut Evidence) -> Result<(), Refusal> {
        Err(Refusal::Discarded)
    }

    fn offer(&mut self, chunk: u64, knows: Knows, emit: Emit) -> Option<Bytes> {
        let leaf = self.hashes.get(Node::leaf(chunk))?;
        let bytes = (self.load)(chunk).filter(|bytes| leaf.function().hash(bytes) == leaf)?;
        prove(self.held.end(), chunk, |node| self.hashes.get(node), knows, emit);
        Some(bytes)
    }
}

/// A file on its way to a reader, who serves none of it.
pub(crate) struct VariableDownload {
    root: Hash,
    addressing: Addressing,
    count: u64,
    proven: Proven,
    held: RangeSet,
    /// The verified chunks from `next` on.
    arrived: BTreeMap<u64, Bytes>,
    next: u64,
}

impl VariableDownload {
    /// `count` is the proved number of chunks.
    pub(crate) fn new(root: Hash, count: u64, addressing: Addressing) -> Self {
        let proven = Proven::new(Node::covering(count), root, count);
        Self {
            root,
            addressing,
            count,
            proven,
            held: RangeSet::default(),
            arrived: BTreeMap::new(),
            next: 0,
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.next == self.count
    }

    /// Takes out the chunks that follow those taken before.
    pub(crate) fn take(&mut self) -> Vec<Bytes> {
        let mut chunks = Vec::new();
        while let Some(bytes) = self.arrived.remove(&self.next) {
            chunks.push(bytes);
            self.next += 1;
            self.proven.prune(Node::above(self.next - 1, self.next.trailing_zeros()));
        }
        chunks
    }
}

impl Content for VariableDownload {
    fn terms(&self) -> Terms {
        static_terms(self.root, VARIABLE_CHUNK_LEN, self.addressing)
    }

    fn held(&self) -> &RangeSet {
        &self.held
    }

    fn hash(&self, node: Node) -> Option<Hash> {
        self.proven.get(node)
    }

    fn accept(&mut self, chunk: u64, bytes: &[u8], evidence: &mut Evidence) -> Result<(), Refusal> {
        self.proven.prove(
            Node::leaf(chunk),
            self.root.function().hash(bytes),
            &mut evidence.hashes,
        )?;
        self.arrived.insert(chunk, Bytes::copy_from_slice(bytes));
        self.held.insert(chunk..chunk + 1);
        Ok(())
    }

    fn offer(&mut self, _: u64, _: Knows, _: Emit) -> Option<Bytes> {
        None
    }

    fn own_wants(&self, _: &mut dyn Iterator<Item = u64>) -> Vec<Range<u64>> {
        std::iter::once(self.next..self.count.min(self.next + AHEAD_CHUNKS)).collect()
    }
}

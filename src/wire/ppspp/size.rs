//! Learns the size that belongs to a bare root (RFC 7574 section 5.6), with guards that the RFC lacks.
//!
//! Leaves and inner nodes are hashed alike, so two hashes can pass for the last chunk of a lower tree.
//! A chunk of full length cannot be such a pair, and so fixes the height. Only a last chunk at that
//! height fixes the size.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;

use super::file::static_terms;
use super::{Addressing, Content, Emit, Evidence, Knows, RangeSet, Refusal, Terms};
use crate::verify::merkle::{Hash, Node, Offered, Proven};

/// Content that keeps no chunks. It asks peers for the first and the last, to learn the file's size.
pub(crate) struct SizeProbe {
    root: Hash,
    terms: Terms,
    /// The height of the tree, once a chunk has fixed it.
    height: Option<u32>,
    /// The size that a last chunk has given at each height.
    sizes: HashMap<u32, u64>,
    /// It stays empty, as a peer sends peaks only to those who have nothing.
    held: RangeSet,
}

impl SizeProbe {
    /// `chunk_len` is more than two hashes.
    pub(crate) fn new(root: Hash, chunk_len: u32, addressing: Addressing) -> Self {
        let terms = static_terms(root, chunk_len, addressing);
        Self { root, terms, height: None, sizes: HashMap::new(), held: RangeSet::default() }
    }

    /// The file's size, once it is proved. Where chunks vary in size, it is their number.
    pub(crate) fn size(&self) -> Option<u64> {
        self.sizes.get(&self.height?).copied()
    }

    /// Whether a peer has offered a file of one chunk that could be two hashes.
    pub(crate) fn is_ambiguous(&self) -> bool {
        self.height.is_none() && self.sizes.contains_key(&0)
    }
}

/// How many chunks the peaks among these hashes claim: they start at 0, adjoin and shrink.
fn claimed_chunks(offered: &Offered) -> u64 {
    let levels = Addressing::Chunks32.max_chunks().ilog2();
    let mut end = 0;
    for level in (0..levels).rev() {
        if offered.contains_key(&Node::above(end, level)) {
            end += 1 << level;
        }
    }
    end
}

impl Content for SizeProbe {
    const ASKS_EVERYONE: bool = true;

    fn terms(&self) -> Terms {
        self.terms.clone()
    }

    fn held(&self) -> &RangeSet {
        &self.held
    }

    fn hash(&self, _: Node) -> Option<Hash> {
        None
    }

    fn accept(&mut self, chunk: u64, bytes: &[u8], evidence: &mut Evidence) -> Result<(), Refusal> {
        let hash = self.root.function().hash(bytes);
        let chunk_len = u64::from(self.terms.codec.chunk_len);
        let chunks = if hash == self.root { 1 } else { claimed_chunks(&evidence.hashes) };
        if chunk >= chunks || bytes.is_empty() {
            return Err(Refusal::Discarded);
        }
        let top = Node::covering(chunks);
        let mut offered = evidence.hashes.clone();
        let mut proven = Proven::new(top, self.root, chunks);
        if proven.prove(Node::leaf(chunk), hash, &mut offered).is_err() {
            // With a datagram of peaks lost, an honest peer's hashes can make a wrong claim.
            return Err(Refusal::Discarded);
        }
        let is_pair = bytes.len() == 2 * self.root.as_bytes().len();
        let is_variable = self.terms.codec.has_variable_chunks();
        if bytes.len() as u64 == chunk_len || ((chunks == 1 || is_variable) && !is_pair) {
            self.height = Some(top.level());
        }
        if chunk == chunks - 1 {
            let size = if is_variable { chunks } else { chunk * chunk_len + bytes.len() as u64 };
            self.sizes.insert(top.level(), size);
        }
        Err(Refusal::Discarded)
    }

    fn offer(&mut self, _: u64, _: Knows, _: Emit) -> Option<Bytes> {
        None
    }

    fn own_wants(&self, peer_ends: &mut dyn Iterator<Item = u64>) -> Vec<Range<u64>> {
        let mut wants = Vec::new();
        if self.height.is_none() {
            wants.push(0..1);
        }
        wants.extend(peer_ends.map(|end| end.saturating_sub(1)..end));
        wants
    }
}

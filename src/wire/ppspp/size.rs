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

pub(crate) struct SizeProbe {
    root: Hash,
    terms: Terms,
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
    (0..Addressing::Chunks32.max_chunks().ilog2()).rev().fold(0, |end, level| {
        end + (u64::from(offered.contains_key(&Node::above(end, level))) << level)
    })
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
        let (hash, chunk_len) =
            (self.root.function().hash(bytes), u64::from(self.terms.codec.chunk_len));
        let chunks = if hash == self.root { 1 } else { claimed_chunks(&evidence.hashes) };
        if chunk >= chunks || bytes.is_empty() {
            return Err(Refusal::Noted);
        }
        // With a datagram of peaks lost, an honest peer's hashes can make a wrong claim.
        let (top, mut offered) = (Node::covering(chunks), evidence.hashes.clone());
        let proof =
            Proven::new(top, self.root, chunks).prove(Node::leaf(chunk), hash, &mut offered);
        proof.map_err(|_| Refusal::Noted)?;
        let is_pair = bytes.len() == 2 * self.root.as_bytes().len();
        if bytes.len() as u64 == chunk_len || (chunks == 1 && !is_pair) {
            self.height = Some(top.level());
        }
        if chunk == chunks - 1 {
            self.sizes.insert(top.level(), chunk * chunk_len + bytes.len() as u64);
        }
        Err(Refusal::Noted)
    }

    fn offer(&mut self, _: u64, _: Knows, _: Emit) -> Option<Bytes> {
        None
    }

    fn wishes(&self, ends: &mut dyn Iterator<Item = u64>) -> Vec<Range<u64>> {
        let first = self.height.is_none().then_some(0..1);
        first.into_iter().chain(ends.map(|end| end.saturating_sub(1)..end)).collect()
    }
}

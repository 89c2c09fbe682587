//! The source of a PPSPP file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use crate::cache::WeightedLru;
use crate::format::hash_tree::{Proof, Summary};
use crate::format::{Escaped, MIB};
use crate::verify::merkle::{Piece, Tree, TreeHash};
use crate::wire::ppspp::{Pieces, VariableSeed};

/// The memory for the pieces that were read last.
const MEMORY_LEN: u64 = 8 * MIB;
/// All their hashes stay in memory, at about 140 bytes for each chunk.
const MAX_VARIABLE_CHUNKS: usize = 1 << 22;

/// The pieces of a seeded file. It reads them from the file, and gives out none that has changed.
pub(crate) struct Seed {
    tree: Tree,
    file: File,
    path: PathBuf,
    /// The whole hash tree file.
    hashes: Vec<u8>,
    summary: Summary,
    pieces: WeightedLru<u64, Arc<Piece>>,
}

impl Seed {
    /// `hashes` is the hash tree file that was just made.
    pub(crate) fn new(tree: Tree, file: File, path: PathBuf, hashes: Vec<u8>) -> Self {
        let summary = Summary::parse(tree, slice(&hashes, Summary::range(tree)));
        Self { tree, file, path, hashes, summary, pieces: WeightedLru::new(MEMORY_LEN) }
    }

    fn read(&mut self, index: u64) -> io::Result<Piece> {
        let shape = self.tree.shape;
        let proof = match self.summary.proof(index) {
            Proof::Ready(proof) => proof,
            Proof::NeedsPage(needed) => self.summary.proof_from(index, slice(&self.hashes, needed)),
        };
        let range = shape.bytes(shape.piece(index).chunks());
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.file.read_exact_at(&mut bytes, range.start)?;
        Piece::verify(self.tree, index, bytes.into(), proof)
            .ok_or_else(|| io::Error::other("it has changed; start the server again"))
    }
}

fn slice(bytes: &[u8], range: Range<u64>) -> &[u8] {
    &bytes[range.start as usize..range.end as usize]
}

impl Pieces for Seed {
    fn load(&mut self, index: u64) -> Option<Arc<Piece>> {
        if let Some(piece) = self.pieces.get(&index) {
            return Some(piece.clone());
        }
        let piece = match self.read(index) {
            Ok(piece) => Arc::new(piece),
            Err(error) => {
                tracing::error!("cannot serve {}: {error}", Escaped::path(&self.path));
                return None;
            }
        };
        self.pieces.insert(index, piece.clone(), Piece::MAX_STORED_LEN);
        Some(piece)
    }

    fn save(&mut self, _: Piece) {}
}

/// The lengths of a file's chunks, cut where its content says, each of up to `max_len` bytes.
pub(crate) fn cut_by_content(file: &File, max_len: u32) -> io::Result<Vec<u32>> {
    // FastCDC wants even sizes.
    let quarter = max_len as usize / 8 * 2;
    let mut lens = Vec::new();
    for chunk in fastcdc::v2020::StreamCDC::new(file, quarter, 2 * quarter, 4 * quarter) {
        push_len(&mut lens, chunk.map_err(io::Error::other)?.length)?;
    }
    Ok(lens)
}

pub(super) fn push_len(lens: &mut Vec<u32>, len: usize) -> io::Result<()> {
    if lens.len() == MAX_VARIABLE_CHUNKS {
        let limit =
            format!("it exceeds the limit of {MAX_VARIABLE_CHUNKS} chunks of variable size");
        return Err(io::Error::other(limit));
    }
    lens.push(len as u32);
    Ok(())
}

/// Hashes a file that consists of chunks with these lengths.
pub(crate) fn variable_seed(
    file: File,
    lens: &[u32],
    function: TreeHash,
) -> io::Result<VariableSeed> {
    if lens.is_empty() {
        return Err(io::Error::other("an empty file has no root"));
    }
    let mut offsets = vec![0];
    for len in lens {
        offsets.push(offsets[offsets.len() - 1] + u64::from(*len));
    }
    let read = move |chunk: usize| {
        let mut bytes = vec![0; (offsets[chunk + 1] - offsets[chunk]) as usize];
        file.read_exact_at(&mut bytes, offsets[chunk]).map(|()| Bytes::from(bytes))
    };
    let leaves = (0..lens.len()).map(|chunk| Ok(function.hash(&read(chunk)?)));
    let leaves = leaves.collect::<io::Result<_>>()?;
    Ok(VariableSeed::new(leaves, Box::new(move |chunk| read(chunk as usize).ok())))
}

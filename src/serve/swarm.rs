//! The sources of PPSPP swarms: a file, and a stream that is signed as it comes.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use rustix::event::{PollFd, PollFlags, poll};

use crate::cache::WeightedLru;
use crate::format::hash_tree::{Proof, Summary};
use crate::format::{Escaped, MIB};
use crate::verify::merkle::{Piece, Tree};
use crate::wire::ppspp::Pieces;

/// The memory for the pieces that were read last.
const MEMORY_LEN: u64 = 8 * MIB;
/// A read from the stream has room for at least this much, which is what a pipe holds.
const MIN_READ_LEN: usize = 64 * 1024;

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

/// Cuts a stream into chunks, and hands them on to be signed, in whole munros where it can.
pub(crate) struct Injector {
    pub(crate) chunk_len: usize,
    /// A munro has `2^level` chunks.
    pub(crate) level: u32,
    /// How long whole chunks wait for the rest of their munro before they are signed as smaller ones.
    pub(crate) max_delay: Duration,
}

impl Injector {
    /// Returns at the end of `input`, which a short chunk marks. `append` says whether it had room.
    pub(crate) fn run(&self, mut input: File, append: impl Fn(&[Bytes]) -> bool) -> io::Result<()> {
        let munro_len = self.chunk_len << self.level;
        let mut buffer = vec![0; munro_len.max(MIN_READ_LEN)];
        // What has been read and not handed on, and where in the stream that starts.
        let mut pending = BytesMut::new();
        let mut offset = 0;
        // When the whole chunks in `pending` stop waiting for the rest of their munro.
        let mut deadline = None;
        loop {
            let mut is_over = false;
            if wait_until_readable(&input, deadline) {
                let len = input.read(&mut buffer)?;
                pending.extend_from_slice(&buffer[..len]);
                is_over = len == 0;
            }
            let is_due = is_over || deadline.is_some_and(|deadline| Instant::now() >= deadline);
            let unit = if is_due { self.chunk_len } else { munro_len };
            let last_boundary = (offset + pending.len()) / unit * unit;
            let ready = pending.split_to(last_boundary.saturating_sub(offset));
            let mut chunks: Vec<_> =
                ready.chunks(self.chunk_len).map(Bytes::copy_from_slice).collect();
            if is_over {
                chunks.push(pending.split().freeze());
            }
            if !chunks.is_empty() {
                offset += ready.len();
                deadline = None;
                if !append(&chunks) {
                    return Err(io::Error::other(
                        "the stream has outgrown 32-bit addresses; use --addressing chunks64",
                    ));
                }
            }
            if is_over {
                return Ok(());
            }
            if deadline.is_none() && pending.len() >= self.chunk_len {
                deadline = Some(Instant::now() + self.max_delay);
            }
        }
    }
}

/// Returns false if the deadline passes first, or a signal comes.
fn wait_until_readable(input: &File, deadline: Option<Instant>) -> bool {
    let wait = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let wait = wait.and_then(|wait| wait.try_into().ok());
    poll(&mut [PollFd::new(input, PollFlags::IN)], wait.as_ref()) == Ok(1)
}

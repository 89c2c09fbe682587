//! The sources of PPSPP swarms: a file, and a stream that is signed as it comes.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use rustix::event::{PollFd, PollFlags, poll};

use crate::cache::WeightedLru;
use crate::format::hash_tree::Summary;
use crate::format::{Escaped, MIB};
use crate::verify::merkle::{Piece, Tree};
use crate::wire::ppspp::Pieces;

const MEMORY_LEN: u64 = 8 * MIB;

/// Reads pieces from the file itself, and gives out none that has changed since it was hashed.
pub(crate) struct Seed {
    tree: Tree,
    file: File,
    path: PathBuf,
    hashes: Vec<u8>,
    summary: Summary,

    pieces: WeightedLru<u64, Arc<Piece>>,
}

impl Seed {
    /// `hashes` is the hash tree file that was just made.
    pub(crate) fn new(tree: Tree, file: File, path: PathBuf, hashes: Vec<u8>) -> Self {
        let summary = Summary::parse(tree, slice(&hashes, Summary::place(tree)));

        Self { tree, file, path, hashes, summary, pieces: WeightedLru::new(MEMORY_LEN) }
    }

    fn read(&mut self, index: u64) -> io::Result<Piece> {
        let shape = self.tree.shape;
        let proof = self.summary.proof(index);
        let proof = proof
            .unwrap_or_else(|place| self.summary.proof_from(index, slice(&self.hashes, place)));
        let place = shape.bytes(shape.piece(index).chunks());
        let mut bytes = vec![0; (place.end - place.start) as usize];
        self.file.read_exact_at(&mut bytes, place.start)?;
        Piece::verify(self.tree, index, bytes.into(), proof)
            .ok_or_else(|| io::Error::other("it has changed; start the server again"))
    }
}

fn slice(bytes: &[u8], place: std::ops::Range<u64>) -> &[u8] {
    &bytes[place.start as usize..place.end as usize]
}

impl Pieces for Seed {
    fn load(&mut self, index: u64) -> Option<Arc<Piece>> {
        if let Some(piece) = self.pieces.get(&index) {
            return Some(piece.clone());
        }
        let read = self.read(index);
        let piece = Arc::new(
            read.inspect_err(|error| {
                tracing::error!("cannot serve {}: {error}", Escaped::path(&self.path))
            })
            .ok()?,
        );
        self.pieces.insert(index, piece.clone(), Piece::MAX_STORED_LEN);
        Some(piece)
    }

    fn save(&mut self, _: Piece) {}
}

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
        let (mut pending, mut buffer) = (BytesMut::new(), vec![0; munro_len.max(1 << 16)]);
        let (mut offset, mut due) = (0, None::<Instant>);
        loop {
            let wait =
                due.and_then(|due| due.saturating_duration_since(Instant::now()).try_into().ok());
            let is_readable =
                poll(&mut [PollFd::new(&input, PollFlags::IN)], wait.as_ref()) == Ok(1);
            let len = is_readable.then(|| input.read(&mut buffer)).transpose()?;
            pending.extend_from_slice(&buffer[..len.unwrap_or(0)]);
            let is_over = len == Some(0);
            let is_due = is_over || due.is_some_and(|due| Instant::now() >= due);
            let step = if is_due { self.chunk_len } else { munro_len };
            let ready = ((offset + pending.len()) / step * step).saturating_sub(offset);
            let mut chunks = Vec::from_iter(
                pending.split_to(ready).chunks(self.chunk_len).map(Bytes::copy_from_slice),
            );
            chunks.extend(is_over.then(|| pending.split().freeze()));
            if !chunks.is_empty() {
                (offset, due) = (offset + ready, None);
                if !append(&chunks) {
                    return Err(io::Error::other(
                        "the stream has outgrown 32-bit addresses; use --addressing chunks64",
                    ));
                }
            }
            if is_over {
                return Ok(());
            }
            due = due.or_else(|| {
                (pending.len() >= self.chunk_len).then(|| Instant::now() + self.max_delay)
            });
        }
    }
}

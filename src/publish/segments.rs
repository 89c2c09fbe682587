//! Cuts a file into segments and hashes them on all cores.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use fastcdc::v2020::FastCDC;
use rayon::prelude::*;
use rustix::fs::SeekFrom;
use rustix::io::Errno;

use super::{Hasher, PublishError};
use crate::format::pccrc::{BLOCK_LEN, Segment, V1_SEGMENT_LEN, V2_MAX_SEGMENT_LEN, Version};
use crate::format::{KIB, MIB};
use crate::verify::Digest;

/// Sixteen blocks fill the widest hashing kernel, and are still in the processor's cache once read.
const V1_BATCH_LEN: u64 = 16 * BLOCK_LEN;
/// The cores wait for each other once per stride.
const V1_STRIDE: u64 = 8 * V1_SEGMENT_LEN;
/// Changing these two moves every cut, so that new descriptors share no block with old ones.
pub(super) const V2_MIN_LEN: usize = 32 * KIB as usize;
pub(super) const V2_AVERAGE_LEN: usize = 64 * KIB as usize;
/// Finding cuts is serial, so one window is cut while the one before it is hashed.
const V2_WINDOW: u64 = 8 * MIB;
/// Segments differ in length, so a batch has twice as many as the widest kernel has lanes.
const V2_BATCH: usize = 32;
/// The unit of `st_blocks`.
const STAT_BLOCK_LEN: u64 = 512;

/// Takes each segment as it is finished.
type Sink<'a> = &'a mut dyn FnMut(Segment) -> Result<(), PublishError>;

/// Gives `sink` the segments of the first `len` bytes, in order.
pub(super) fn cut(
    hasher: &Hasher,
    file: &File,
    path: &Path,
    len: u64,
    sink: Sink,
) -> Result<(), PublishError> {
    let cutter = Cutter { hasher, file, path, len };
    match Version::of(hasher.secret.algorithm()) {
        Version::V1 => cutter.fixed(sink),
        Version::V2 => cutter.content_defined(sink),
    }
}

/// One pass over the first `len` bytes of a file.
struct Cutter<'a> {
    hasher: &'a Hasher<'a>,
    file: &'a File,
    path: &'a Path,
    len: u64,
}

/// Bytes of the file, and the segments that are complete within them.
#[derive(Default)]
struct Window {
    bytes: Vec<u8>,
    cuts: Vec<Range<usize>>,
}

impl Cutter<'_> {
    /// Version 1.0: segments and blocks of fixed sizes.
    fn fixed(&self, sink: Sink) -> Result<(), PublishError> {
        let hole_hash = self.hole_hash();
        for start in (0..self.len).step_by(V1_STRIDE as usize) {
            let stride = V1_STRIDE.min(self.len - start);
            let batches: Vec<_> = (0..stride.div_ceil(V1_BATCH_LEN))
                .into_par_iter()
                .map_init(Vec::new, |buffer, batch| {
                    self.hash_blocks(buffer, start + batch * V1_BATCH_LEN, hole_hash)
                })
                .collect::<Result<_, _>>()?;
            let mut remaining = stride;
            for blocks in batches.concat().chunks((V1_SEGMENT_LEN / BLOCK_LEN) as usize) {
                let len = V1_SEGMENT_LEN.min(remaining);
                remaining -= len;
                sink(Segment::from_blocks(&self.hasher.secret, len as u32, blocks))?;
            }
        }
        Ok(())
    }

    /// The hash of a block of zeros, if the file is sparse enough to have a whole batch of them.
    fn hole_hash(&self) -> Option<Digest> {
        let allocated = self.file.metadata().ok()?.blocks() * STAT_BLOCK_LEN;
        if allocated + V1_BATCH_LEN > self.len {
            return None;
        }
        Some(self.hasher.secret.algorithm().hash(&vec![0; BLOCK_LEN as usize]))
    }

    /// Hashes the batch of blocks at `offset`. One that lies in a hole is not read.
    fn hash_blocks(
        &self,
        buffer: &mut Vec<u8>,
        offset: u64,
        hole_hash: Option<Digest>,
    ) -> Result<Vec<Digest>, PublishError> {
        if let Some(hash) = hole_hash
            && self.is_hole(offset..offset + V1_BATCH_LEN)
        {
            (self.hasher.on_progress)(V1_BATCH_LEN);
            return Ok(vec![hash; (V1_BATCH_LEN / BLOCK_LEN) as usize]);
        }
        self.read(buffer, offset, V1_BATCH_LEN)?;
        Ok(self.hash(&buffer.chunks(BLOCK_LEN as usize).collect::<Vec<_>>()))
    }

    /// Version 2.0: segments that end where the content says so.
    fn content_defined(&self, sink: Sink) -> Result<(), PublishError> {
        let mut current = Window::default();
        let mut next = Window::default();
        let mut offset = self.cut_window(&mut current, 0)?;
        while !current.cuts.is_empty() {
            let (segments, end) =
                rayon::join(|| self.hash_window(&current), || self.cut_window(&mut next, offset));
            for segment in segments {
                sink(segment)?;
            }
            offset = end?;
            std::mem::swap(&mut current, &mut next);
        }
        Ok(())
    }

    /// Returns where the next window starts.
    fn cut_window(&self, window: &mut Window, offset: u64) -> Result<u64, PublishError> {
        self.read(&mut window.bytes, offset, V2_WINDOW)?;
        let chunks =
            FastCDC::new(&window.bytes, V2_MIN_LEN, V2_AVERAGE_LEN, V2_MAX_SEGMENT_LEN as usize);
        // A segment that could reach past the window is left to the next, so windows move no cut.
        let is_last = offset + V2_WINDOW >= self.len;
        let is_sure = |start: usize| is_last || start as u64 + V2_MAX_SEGMENT_LEN < V2_WINDOW;
        let cuts = chunks.map(|chunk| chunk.offset..chunk.offset + chunk.length);
        window.cuts = cuts.take_while(|cut| is_sure(cut.start)).collect();
        Ok(offset + window.cuts.last().map_or(0, |cut| cut.end as u64))
    }

    fn hash_window(&self, window: &Window) -> Vec<Segment> {
        let hash_batch = |cuts: &[Range<usize>]| {
            let pieces: Vec<_> = cuts.iter().map(|cut| &window.bytes[cut.clone()]).collect();
            let hashed = self.hash(&pieces).into_iter().zip(pieces);
            hashed.map(|(hash, piece)| {
                Segment::from_hash(&self.hasher.secret, piece.len() as u32, hash)
            })
        };
        window.cuts.par_chunks(V2_BATCH).flat_map_iter(hash_batch).collect()
    }

    fn hash(&self, pieces: &[&[u8]]) -> Vec<Digest> {
        (self.hasher.on_progress)(pieces.iter().map(|piece| piece.len() as u64).sum());
        self.hasher.secret.algorithm().hash_batch(pieces)
    }

    fn is_hole(&self, range: Range<u64>) -> bool {
        if range.end > self.len {
            return false;
        }
        match rustix::fs::seek(self.file, SeekFrom::Data(range.start)) {
            Ok(next_data) => next_data >= range.end,
            // This error means that no data follows.
            Err(error) => error == Errno::NXIO,
        }
    }

    /// Fills `buffer` with the bytes at `offset`, up to `most`.
    fn read(&self, buffer: &mut Vec<u8>, offset: u64, most: u64) -> Result<(), PublishError> {
        buffer.resize(most.min(self.len - offset) as usize, 0);
        self.file.read_exact_at(buffer, offset).map_err(|error| super::read_error(self.path, error))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::verify::{Algorithm, ServerSecret};

    fn version_2_segments(content: &[u8]) -> Vec<Segment> {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(content).unwrap();
        let hasher =
            Hasher { secret: ServerSecret::new(Algorithm::Sha512Cut, b"k"), on_progress: &|_| () };
        let (descriptor, _) = hasher.describe(&file, Path::new("f")).unwrap();
        descriptor.segments().iter().map(|(_, segment)| Segment::clone(segment)).collect()
    }

    #[test]
    fn an_insertion_changes_only_nearby_segments() {
        let mut content = vec![0; 20 * MIB as usize];
        fastrand::Rng::with_seed(5).fill(&mut content);
        let before = version_2_segments(&content);
        let in_one_pass = FastCDC::new(&content, V2_MIN_LEN, V2_AVERAGE_LEN, 131_072);
        assert!(before.iter().map(Segment::len).eq(in_one_pass.map(|chunk| chunk.length as u64)));

        content.splice(1_000_000..1_000_000, *b"7 bytes");
        let changed = version_2_segments(&content).iter().filter(|s| !before.contains(s)).count();
        assert!((1..=3).contains(&changed), "{changed}");
    }
}

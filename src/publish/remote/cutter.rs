//! Cuts bytes that come once, in order, into the same segments that a file would give.

use fastcdc::v2020::FastCDC;

use crate::format::pccrc::{BLOCK_LEN, Segment, V1_SEGMENT_LEN, V2_MAX_SEGMENT_LEN, Version};
use crate::publish::segments::{V2_AVERAGE_LEN, V2_MIN_LEN};
use crate::verify::{Digest, ServerSecret};

/// So much is gathered before it is hashed, which fills the widest hashing kernel.
const BATCH_LEN: usize = 16 * BLOCK_LEN as usize;

pub(super) struct StreamCutter {
    secret: ServerSecret,
    unhashed: Vec<u8>,
    /// In version 1.0, the blocks of the segment that has begun, and their length.
    blocks: Vec<Digest>,
    blocks_len: u64,
}

impl StreamCutter {
    pub(super) fn new(secret: ServerSecret) -> Self {
        Self { secret, unhashed: Vec::new(), blocks: Vec::new(), blocks_len: 0 }
    }

    /// Returns the segments that are complete.
    pub(super) fn push(&mut self, bytes: &[u8]) -> Vec<Segment> {
        self.unhashed.extend_from_slice(bytes);
        if self.unhashed.len() < BATCH_LEN { Vec::new() } else { self.cut(false) }
    }

    pub(super) fn finish(mut self) -> Vec<Segment> {
        self.cut(true)
    }

    fn cut(&mut self, is_last: bool) -> Vec<Segment> {
        match Version::of(self.secret.algorithm()) {
            Version::V1 => self.fixed(is_last),
            Version::V2 => self.content_defined(is_last),
        }
    }

    fn fixed(&mut self, is_last: bool) -> Vec<Segment> {
        let rest = if is_last { 0 } else { self.unhashed.len() % BLOCK_LEN as usize };
        let len = self.unhashed.len() - rest;
        let blocks = Vec::from_iter(self.unhashed[..len].chunks(BLOCK_LEN as usize));
        let mut segments = Vec::new();
        for (index, hash) in self.secret.algorithm().hash_batch(&blocks).into_iter().enumerate() {
            self.blocks.push(hash);
            self.blocks_len += blocks[index].len() as u64;
            if self.blocks_len == V1_SEGMENT_LEN {
                segments.push(Segment::from_blocks(
                    &self.secret,
                    self.blocks_len as u32,
                    &self.blocks,
                ));
                self.blocks.clear();
                self.blocks_len = 0;
            }
        }
        if is_last && self.blocks_len > 0 {
            segments.push(Segment::from_blocks(&self.secret, self.blocks_len as u32, &self.blocks));
        }
        self.unhashed.drain(..len);
        segments
    }

    fn content_defined(&mut self, is_last: bool) -> Vec<Segment> {
        let bytes = &self.unhashed;
        let max_len = V2_MAX_SEGMENT_LEN as usize;
        let chunks = FastCDC::new(bytes, V2_MIN_LEN, V2_AVERAGE_LEN, max_len);
        // A segment that could reach past these bytes waits for more.
        let sure = chunks.take_while(|chunk| is_last || chunk.offset + max_len < bytes.len());
        let pieces = Vec::from_iter(sure.map(|chunk| &bytes[chunk.offset..][..chunk.length]));
        let hashes = self.secret.algorithm().hash_batch(&pieces);
        let segment =
            |(piece, hash): (&&[u8], _)| Segment::from_hash(&self.secret, piece.len() as u32, hash);
        let segments = Vec::from_iter(pieces.iter().zip(hashes).map(segment));
        let len: usize = pieces.iter().map(|piece| piece.len()).sum();
        self.unhashed.drain(..len);
        segments
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::path::Path;

    use super::*;
    use crate::format::pccrc::Descriptor;
    use crate::publish::Hasher;
    use crate::verify::Algorithm;

    #[test]
    fn a_stream_in_any_pieces_has_the_descriptor_of_its_file() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in [0, 1, BATCH_LEN, V1_SEGMENT_LEN as usize, V1_SEGMENT_LEN as usize + 70_000] {
            let mut content = vec![0; len];
            rng.fill(&mut content);
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(&content).unwrap();
            for algorithm in [Algorithm::Sha256, Algorithm::Sha512Cut] {
                let secret = ServerSecret::new(algorithm, b"k");
                let mut cutter = StreamCutter::new(secret);
                let mut segments = Vec::new();
                let mut rest = &content[..];
                while !rest.is_empty() {
                    let len = rng.usize(1..=rest.len().min(3 * BATCH_LEN));
                    segments.extend(cutter.push(rest.split_off(..len).unwrap()));
                }
                segments.extend(cutter.finish());
                let hasher = Hasher { secret, on_progress: &|_| () };
                let (expected, _) = hasher.describe(&file, Path::new("f")).unwrap();
                assert!(Descriptor::whole(algorithm, segments).encode() == expected.encode());
            }
        }
    }
}

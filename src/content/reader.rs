//! The one way to read a file: for mounts, `cat` and `get` alike.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::file_prefetcher::FilePrefetcher;
use super::{ContentError, Extent, FileContent, Layout};
use crate::fetch::{Block, Fetcher, Persistence, RemoteFile};
use crate::format::Name;
use crate::speculation::Pattern;
use crate::verify::{self, Digest, RunningHash};

/// Reads one file, and fetches ahead of its readers.
pub(crate) struct Reader {
    content: FileContent,
    fetcher: Arc<Fetcher>,
    prefetcher: Arc<FilePrefetcher>,
    has_read: AtomicBool,
}

/// What else knows of a read before it comes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Foresight {
    None,
    /// The record has the reads that follow too, so there is no need to guess them.
    Record,
}

/// Checks a whole file against the digests that the publisher gave for it, if there are any.
pub(crate) struct WholeCheck {
    content: FileContent,
    whole: Option<(Digest, RunningHash)>,
}

impl Reader {
    pub(crate) fn new(content: FileContent, fetcher: Arc<Fetcher>) -> Arc<Self> {
        let prefetcher = FilePrefetcher::new(content.clone(), fetcher.clone());
        Arc::new(Self { content, fetcher, prefetcher, has_read: false.into() })
    }

    pub(crate) fn len(&self) -> u64 {
        self.content.len()
    }

    /// Returns all of the `len` bytes at `offset` that the file has, verified, in pieces.
    pub(crate) async fn read(&self, offset: u64, len: u64) -> Result<Vec<Bytes>, ContentError> {
        self.read_with(Foresight::None, offset, len).await
    }

    pub(crate) async fn read_with(
        &self,
        foresight: Foresight,
        offset: u64,
        len: u64,
    ) -> Result<Vec<Bytes>, ContentError> {
        let range = offset..self.len().min(offset.saturating_add(len));
        if range.is_empty() {
            return Ok(Vec::new());
        }
        if !self.has_read.swap(true, Relaxed) {
            self.start_whole_for_proxy().await?;
        }
        let pattern = self.prefetcher.on_read(range.clone(), foresight);
        let layout = match &self.content {
            FileContent::Blocks(layout) => &**layout,
            FileContent::Swarm(swarm) => return Ok(swarm.read(range).await?),
        };
        let mut early = None;
        if pattern == Pattern::Scattered && foresight == Foresight::None {
            early = layout.request_early(range.clone()).await;
        }
        let result = self.read_blocks(layout, range).await;
        drop(early);
        result
    }

    /// Asks for all of a small file in one request, where only that leaves it in a shared cache.
    async fn start_whole_for_proxy(&self) -> Result<(), ContentError> {
        let FileContent::Blocks(layout) = &self.content else { return Ok(()) };
        let is_small = |file: Arc<RemoteFile>| file.len().is_some() && file.is_cached_only_whole();
        if layout.remote_file().is_some_and(is_small) {
            self.fetcher.start(&split(layout.extents(0..self.len()).await?).0);
        }
        Ok(())
    }

    async fn read_blocks(
        &self,
        layout: &dyn Layout,
        mut remaining: Range<u64>,
    ) -> Result<Vec<Bytes>, ContentError> {
        let mut pieces = Vec::new();
        while !remaining.is_empty() {
            let (blocks, ranges) = split(layout.extents(remaining.clone()).await?);
            let found = self.fetcher.get(&blocks, Persistence::UntilDeadline).await?;
            for ((block, verified), within) in blocks.iter().zip(found).zip(ranges) {
                // The hash proves the bytes, but not the length that the publisher claimed for them.
                if block.exact_len().is_some_and(|len| verified.len() as u64 != len) {
                    return Err(ContentError::BlockLength(block.file.label.clone()));
                }
                if within.end == verified.len() {
                    self.fetcher.release(&block.digest);
                }
                remaining.start += within.len() as u64;
                pieces.push(verified.bytes().slice(within));
            }
        }
        Ok(pieces)
    }

    /// How many of the first bytes of `local` are what the file has at `offset`, going by whole
    /// blocks. Only a block that is more than its part of `local` has to be fetched.
    pub(crate) async fn matching_prefix(
        &self,
        offset: u64,
        local: Bytes,
    ) -> Result<u64, ContentError> {
        let end = self.len().min(offset + local.len() as u64);
        if end <= offset {
            return Ok(0);
        }
        let mut extents = match &self.content {
            FileContent::Blocks(layout) => layout.extents(offset..end).await?,
            FileContent::Swarm(swarm) => {
                let found = swarm.read(offset..end).await?.concat();
                return Ok(if local.starts_with(&found) { end - offset } else { 0 });
            }
        };
        // One call compares one kind of extent, and the caller goes on from where it ended.
        let are_whole = is_whole_block(&extents[0]);
        let count = extents.iter().take_while(|extent| is_whole_block(extent) == are_whole).count();
        extents.truncate(count);
        if are_whole {
            return Ok(matching_by_hash(&extents, local));
        }
        self.matching_by_fetching(extents, local).await
    }

    async fn matching_by_fetching(
        &self,
        extents: Vec<Extent>,
        mut local: Bytes,
    ) -> Result<u64, ContentError> {
        let (blocks, ranges) = split(extents);
        let found = self.fetcher.get(&blocks, Persistence::UntilDeadline).await?;
        let mut matching_len = 0;
        for (block, within) in found.iter().zip(ranges) {
            let piece = local.split_to(within.len());
            if block.get(within) != Some(&piece[..]) {
                break;
            }
            matching_len += piece.len() as u64;
        }
        Ok(matching_len)
    }

    /// What to feed the whole file to.
    pub(crate) async fn whole_check(&self) -> Result<WholeCheck, ContentError> {
        let digest = match &self.content {
            FileContent::Blocks(layout) => layout.whole_digest().await?,
            FileContent::Swarm(_) => None,
        };
        let whole = digest.map(|digest| (digest, RunningHash::new(digest.algorithm())));
        Ok(WholeCheck { content: self.content.clone(), whole })
    }
}

impl WholeCheck {
    pub(crate) fn update(&mut self, bytes: &[u8]) {
        if let Some((_, hash)) = &mut self.whole {
            hash.update(bytes);
        }
    }

    /// The digests of parts count where the file has none, and show where a wrong one differs.
    pub(crate) async fn finish(self, file: &Name) -> Result<(), ContentError> {
        let FileContent::Blocks(layout) = &self.content else { return Ok(()) };
        let Some(flic) = layout.as_flic() else { return Ok(()) };
        let Some((expected, hash)) = self.whole else {
            return if flic.has_group_digests() { flic.check_digests().await } else { Ok(()) };
        };
        if hash.finish() == expected {
            return Ok(());
        }
        match flic.check_digests().await {
            Err(error) if error.is_verification_failure() => Err(error),
            _ => Err(ContentError::WholeDigest(file.to_string())),
        }
    }
}

fn is_whole_block(extent: &Extent) -> bool {
    extent.block.exact_len() == Some(extent.within.len() as u64)
}

/// How many of the first bytes of `local` have the hashes of these whole blocks.
fn matching_by_hash(extents: &[Extent], mut local: Bytes) -> u64 {
    let mut candidates = Vec::new();
    for extent in extents {
        candidates.push((extent.block.digest, local.split_to(extent.within.len())));
    }
    let matching = verify::check_batch(candidates).into_iter().map_while(|block| block);
    matching.map(|block| block.len() as u64).sum()
}

/// The blocks of some extents, and the range that is wanted of each.
fn split(extents: Vec<Extent>) -> (Vec<Block>, Vec<Range<usize>>) {
    extents.into_iter().map(|extent| (extent.block, extent.within)).unzip()
}

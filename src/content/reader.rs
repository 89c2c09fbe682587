//! The one way to read a file: for mounts, `cat` and `get` alike.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{ContentError, Extent, Layout};
use crate::fetch::{Block, Fetcher, Persistence, Readahead};
use crate::format::Name;
use crate::verify::{self, Digest, RunningHash};

pub(crate) struct Reader {
    layout: Arc<dyn Layout>,
    fetcher: Arc<Fetcher>,
    readahead: Mutex<Readahead>,
}

impl Reader {
    pub(crate) fn new(layout: Arc<dyn Layout>, fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self { layout, fetcher, readahead: Mutex::default() })
    }

    pub(crate) fn len(&self) -> u64 {
        self.layout.len()
    }

    /// Returns all of the `len` bytes at `offset` that the file has, verified, in pieces.
    pub(crate) async fn read(
        self: &Arc<Self>,
        offset: u64,
        len: u64,
    ) -> Result<Vec<Bytes>, ContentError> {
        let mut left = offset..self.len().min(offset.saturating_add(len));
        let mut pieces = Vec::new();
        if !left.is_empty() {
            self.read_ahead_of(left.clone());
            if let Some(swarm) = self.layout.as_swarm() {
                return Ok(swarm.read(left).await?);
            }
        }
        while !left.is_empty() {
            let (blocks, places) = split(self.layout.extents(left.clone()).await?);
            let found = self.fetcher.get(&blocks, Persistence::UntilDeadline).await?;
            for ((block, found), within) in blocks.iter().zip(found).zip(places) {
                // The hash proves the bytes, but not the length that the publisher claimed for them.
                if block.exact_len().is_some_and(|len| found.len() as u64 != len) {
                    return Err(ContentError::BlockLength(block.file.label.clone()));
                }
                if within.end == found.len() {
                    self.fetcher.release(&block.digest);
                }
                left.start += within.len() as u64;
                pieces.push(found.bytes().slice(within));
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
        if let Some(swarm) = self.layout.as_swarm() {
            let found = swarm.read(offset..end).await?.concat();
            return Ok(if local.starts_with(&found) { end - offset } else { 0 });
        }
        let mut rest = local;
        let extents = self.layout.extents(offset..end).await?;
        let mut pieces: Vec<_> =
            extents.iter().map(|e| (e.block.digest, rest.split_to(e.within.len()))).collect();
        let is_whole =
            |extent: &Extent| extent.block.exact_len() == Some(extent.within.len() as u64);
        if !is_whole(&extents[0]) {
            let (blocks, places) =
                split(extents.into_iter().take_while(|extent| !is_whole(extent)).collect());
            let found = self.fetcher.get(&blocks, Persistence::UntilDeadline).await?;
            let pairs = found.iter().zip(places).zip(pieces);
            let same = pairs.take_while(|((block, within), (_, local))| {
                block.get(within.clone()) == Some(local)
            });
            return Ok(same.map(|(_, (_, local))| local.len() as u64).sum());
        }
        pieces.truncate(extents.iter().take_while(|extent| is_whole(extent)).count());
        let matches = verify::check_batch(pieces).into_iter().map_while(|block| block);
        Ok(matches.map(|block| block.len() as u64).sum())
    }

    /// What to feed the whole file to, if the publisher gave a hash of it.
    pub(crate) async fn whole_check(&self) -> Result<WholeCheck, ContentError> {
        Ok(WholeCheck(
            self.layout
                .whole_digest()
                .await?
                .map(|digest| (digest, RunningHash::new(digest.algorithm()))),
        ))
    }

    fn read_ahead_of(self: &Arc<Self>, read: Range<u64>) {
        let ahead = self.readahead.lock().on_read(read, |id| self.fetcher.window_for(id));
        let Some(mut left) = ahead.filter(|ahead| ahead.start < self.len()) else { return };
        let reader = self.clone();
        tokio::spawn(async move {
            let end = left.end.min(reader.len());
            if let Some(swarm) = reader.layout.as_swarm() {
                return swarm.prefetch(left.start..end);
            }
            // An error here is met again, and reported, if a reader gets this far.
            while left.start < end
                && let Ok(extents) = reader.layout.extents(left.start..end).await
            {
                let (blocks, places) = split(extents);
                if !reader.fetcher.prefetch(&blocks) {
                    return reader.readahead.lock().postpone(&left);
                }
                left.start += places.iter().map(|within| within.len() as u64).sum::<u64>();
            }
        });
    }
}

pub(crate) struct WholeCheck(Option<(Digest, RunningHash)>);

impl WholeCheck {
    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.0.iter_mut().for_each(|(_, hash)| hash.update(bytes));
    }

    pub(crate) fn finish(self, file: &Name) -> Result<(), ContentError> {
        match self.0.is_none_or(|(digest, hash)| hash.finish() == digest) {
            true => Ok(()),
            false => Err(ContentError::WholeDigest(file.to_string())),
        }
    }
}

fn split(extents: Vec<Extent>) -> (Vec<Block>, Vec<Range<usize>>) {
    extents.into_iter().map(|extent| (extent.block, extent.within)).unzip()
}

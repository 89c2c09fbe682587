//! The content of a file: blocks whose hashes an index gives, or the chunks of a swarm.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::{ContentError, Entry, FlicFile, Node};
use crate::fetch::swarm::Swarmed;
use crate::fetch::{Block, EarlyBlocks, Fetcher, RemoteFile};
use crate::verify::Digest;

/// Bounds the memory of one call to [`Layout::extents`], however small a publisher made its blocks.
pub(super) const MAX_EXTENTS: usize = 4096;

/// Where the bytes of a file come from, and how they are verified.
#[derive(Clone)]
pub(crate) enum FileContent {
    /// The hash of each block is known before the block is asked for.
    Blocks(Arc<dyn Layout>),
    /// Hashes come only with the chunks, so the swarm is read as a whole.
    Swarm(Arc<Swarmed>),
}

/// How a file is made of blocks. Each format has its own.
pub(crate) trait Layout: Send + Sync {
    fn len(&self) -> u64;

    /// Covers the start of `range`, and as much more of it as is convenient, without gaps.
    ///
    /// `range` is not empty and lies within the file.
    fn extents(&self, range: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>>;

    /// Asks for the bytes of a small read at once, if `extents` will have to wait for their hashes.
    ///
    /// The read saves a round trip if it follows while the result is kept.
    fn request_early(&self, _read: Range<u64>) -> BoxFuture<'_, Option<EarlyBlocks>> {
        Box::pin(std::future::ready(None))
    }

    /// Starts to load the hashes that a long stream needs after those of the block at `offset`.
    fn prefetch_hashes_after(&self, _offset: u64) -> BoxFuture<'_, ()> {
        Box::pin(std::future::ready(()))
    }

    /// The hash that the publisher gave for the whole file, besides those of its blocks.
    fn whole_digest(&self) -> BoxFuture<'_, Result<Option<Digest>, ContentError>> {
        Box::pin(std::future::ready(Ok(None)))
    }

    /// The file at the origin, if the blocks are ranges of one.
    fn remote_file(&self) -> Option<Arc<RemoteFile>> {
        None
    }

    /// A FLIC file differs from the others in that finding its extents fetches its bytes.
    fn as_flic(&self) -> Option<&FlicFile> {
        None
    }
}

/// Bytes of a file that lie in one block.
pub(crate) struct Extent {
    pub(crate) block: Block,
    /// Their range within the block.
    pub(crate) within: Range<usize>,
}

/// A walk over the blocks of a range of a file.
pub(crate) struct Blocks {
    layout: Option<Arc<dyn Layout>>,
    remaining: Range<u64>,
}

impl FileContent {
    pub(super) fn of_blocks(layout: impl Layout + 'static) -> Self {
        Self::Blocks(Arc::new(layout))
    }

    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Blocks(layout) => layout.len(),
            Self::Swarm(swarm) => swarm.len(),
        }
    }

    pub(super) fn remote_file(&self) -> Option<Arc<RemoteFile>> {
        match self {
            Self::Blocks(layout) => layout.remote_file(),
            Self::Swarm(_) => None,
        }
    }

    pub(crate) fn is_flic(&self) -> bool {
        matches!(self, Self::Blocks(layout) if layout.as_flic().is_some())
    }
}

impl Blocks {
    /// There are none unless `node` is a file that has blocks.
    pub(crate) fn of(node: &Node, range: Range<u64>) -> Self {
        let layout = match node {
            Node::File(FileContent::Blocks(layout)) => Some(layout.clone()),
            _ => None,
        };
        Self { layout, remaining: range.start..range.end.min(node.len()) }
    }

    pub(super) fn all_of(layout: Arc<dyn Layout>) -> Self {
        Self { remaining: 0..layout.len(), layout: Some(layout) }
    }

    /// The next few, each with the number of the file's bytes in it.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<(Block, u64)>>, ContentError> {
        let Some(layout) = &self.layout else { return Ok(None) };
        if self.remaining.is_empty() {
            return Ok(None);
        }
        let mut blocks = Vec::new();
        for Extent { block, within } in layout.extents(self.remaining.clone()).await? {
            let len = within.len() as u64;
            self.remaining.start += len;
            blocks.push((block, len));
        }
        if blocks.is_empty() { Ok(None) } else { Ok(Some(blocks)) }
    }
}

/// How many bytes of a file are in the cache. `None` where finding out would fetch them.
pub(crate) async fn local_bytes(
    fetcher: &Arc<Fetcher>,
    entry: &Entry,
) -> Result<Option<u64>, ContentError> {
    let Node::File(FileContent::Blocks(layout)) = &entry.node else { return Ok(None) };
    if layout.as_flic().is_some() {
        return Ok(None);
    }
    let mut blocks = Blocks::all_of(layout.clone());
    let mut local_len = 0;
    while let Some(batch) = blocks.next().await? {
        let is_local = fetcher.has(batch.iter().map(|(block, _)| block.digest).collect()).await;
        for ((_, len), is_local) in batch.iter().zip(is_local) {
            if is_local {
                local_len += len;
            }
        }
    }
    Ok(Some(local_len))
}

//! Turns a root into a tree of entries, and a range of a file into the blocks that it needs.

mod access_recorder;
mod error;
mod fixed;
mod flic;
mod objects;
mod open;
mod pccrc;
mod pins;
mod reader;
mod tree;
mod tree_prefetcher;
mod walk;

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::fetch::Block;
use crate::fetch::swarm::Swarmed;
use crate::format::index::Timestamp;
use crate::format::{Name, TreePath};
use crate::verify::Digest;
pub(crate) use access_recorder::AccessRecorder;
pub(crate) use error::{ContentError, OpenError};
pub(crate) use flic::{FlicFile, FlicKeys, ManifestReport};
pub(crate) use open::{Kind, Opened, Opener, SourceSpec, SwarmOptions, Trust};
pub(crate) use pins::{PinChange, PinError, Pinner};
pub(crate) use reader::{Reader, WholeCheck};
pub(crate) use tree_prefetcher::TreePrefetcher;
pub(crate) use walk::{Blocks, Changes, Entries, Pair, Pairs, local_bytes};

/// Bounds the memory of one call to [`Layout::extents`], however small a publisher made its blocks.
const MAX_EXTENTS: usize = 4096;

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) name: Name,
    pub(crate) mode: u16,
    pub(crate) mtime: Timestamp,
    pub(crate) node: Node,
    /// Within one process, entries with the same content have the same, and others almost never.
    pub(crate) version: u64,
}

#[derive(Clone)]
pub(crate) enum Node {
    File(Arc<dyn Layout>),
    Directory(Arc<dyn Directory>),
    Link(Arc<[u8]>),
}

/// A directory that never changes. Its entries are in name order, and have positions from 0.
pub(crate) trait Directory: Send + Sync {
    fn count(&self) -> u64;

    fn find<'a>(
        &'a self,
        name: &'a Name,
    ) -> BoxFuture<'a, Result<Option<(u64, Entry)>, ContentError>>;

    /// From 1 to `most` entries from position `from` on, or none at the end.
    fn list(&self, from: u64, most: usize) -> BoxFuture<'_, Result<Vec<Entry>, ContentError>>;

    /// Fetches the listing, or the start of a very large one.
    fn prefetch(&self) -> BoxFuture<'_, Result<(), ContentError>> {
        Box::pin(std::future::ready(Ok(())))
    }
}

/// How a file is made of blocks. Each format has its own.
pub(crate) trait Layout: Send + Sync {
    fn len(&self) -> u64;

    /// Covers the start of `range`, and as much more of it as is convenient, without gaps.
    ///
    /// `range` is not empty and lies within the file.
    fn extents(&self, range: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>>;

    /// The hash that the publisher gave for the whole file, besides those of its blocks.
    fn whole_digest(&self) -> BoxFuture<'_, Result<Option<Digest>, ContentError>> {
        Box::pin(std::future::ready(Ok(None)))
    }

    /// A swarm has no extents, as its hashes come only with its chunks, and is read through this.
    fn as_swarm(&self) -> Option<&Swarmed> {
        None
    }

    fn as_flic(&self) -> Option<&FlicFile> {
        None
    }
}

/// Bytes of a file that lie in one block.
pub(crate) struct Extent {
    pub(crate) block: Block,
    /// Their place within the block.
    pub(crate) within: Range<usize>,
}

impl Entry {
    pub(crate) fn directory(&self) -> Option<Arc<dyn Directory>> {
        if let Node::Directory(directory) = &self.node { Some(directory.clone()) } else { None }
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (self.version, self.mode, self.mtime) == (other.version, other.mode, other.mtime)
    }

    pub(crate) fn len(&self) -> u64 {
        match &self.node {
            Node::File(file) => file.len(),
            Node::Directory(_) => 0,
            Node::Link(target) => target.len() as u64,
        }
    }

    /// The entry at `path` below this one. Links are followed while they stay within it.
    pub(crate) async fn resolve(&self, path: &TreePath) -> Result<Entry, ContentError> {
        /// As many as Linux follows.
        const MAX_LINKS: u32 = 40;
        let refuse = |why| ContentError::Path(path.clone(), why);
        let mut left: Vec<Vec<u8>> = path.components().map(<[u8]>::to_vec).collect();
        left.reverse();
        let (mut above, mut current, mut links) = (Vec::new(), self.clone(), 0);
        while let Some(step) = left.pop() {
            let Node::Directory(directory) = &current.node else {
                return Err(refuse("a part of the path is not a directory"));
            };
            let name = match &step[..] {
                b"" | b"." => continue,
                b".." => {
                    current = above.pop().ok_or_else(|| refuse("a link leads out of the tree"))?;
                    continue;
                }
                name => Name::new(name).map_err(|_| refuse("no such file or directory"))?,
            };
            let found = directory.find(&name).await?;
            let (_, entry) = found.ok_or_else(|| refuse("no such file or directory"))?;
            match &entry.node {
                Node::Link(target) if target[0] == b'/' => {
                    return Err(refuse("a link leads out of the tree"));
                }
                Node::Link(_) if links == MAX_LINKS => return Err(refuse("too many links")),
                Node::Link(target) => {
                    links += 1;
                    left.extend(target.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec));
                }
                _ => above.push(std::mem::replace(&mut current, entry)),
            }
        }
        Ok(current)
    }
}

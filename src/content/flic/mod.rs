//! Files that FLIC manifests describe.
//!
//! A manifest lists pointers, each the hash of a data object or of another manifest. The file is its
//! data objects in depth-first order. A pointer does not say which kind it leads to, and need not say
//! how many bytes lie under it. So unlike other layouts this one fetches the objects that it is asked
//! about.
//!
//! `graph` loads objects, and `scope` gives each its offset and name. `walk` finds the data objects
//! of a range, and asks `measure` for each size that no manifest declares. `sizes` keeps those.
//! `keys` decrypts manifests, and `digests` checks what they state of the bytes.

mod digests;
mod graph;
mod keys;
mod measure;
mod report;
mod scope;
mod sizes;
#[cfg(test)]
mod tests;
mod walk;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{ContentError, Extent, Layout};
use crate::format::flic::ManifestError;
use crate::format::icn::IcnName;
use crate::verify::Digest;
pub(crate) use graph::OnMeasure;
pub(super) use graph::{Graph, Visited};
pub(crate) use keys::FlicKeys;
pub(crate) use report::ManifestReport;
pub(super) use scope::Frame;
use walk::{RecentFrames, Walked};

/// The largest file: 16 TiB. A few dozen objects that share their subtrees can claim any size.
const MAX_LEN: u64 = 1 << 44;

/// How many objects are fetched together.
const FETCH_BATCH: usize = 64;
/// How many manifests are asked for the digest of the file: the root, and the one that it wraps.
const DIGEST_LEVELS: usize = 2;

/// What is wrong with an object. Each message completes a sentence that names the object.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum FlicError {
    #[error("cannot be read: {0}")]
    Manifest(#[from] ManifestError),
    #[error("is neither data nor a manifest")]
    Kind,
    #[error("uses name constructor {0}, which nothing above it defines")]
    UnknownConstructor(u64),
    #[error("has a Segmented pointer without a segment id")]
    NoSegmentId,
    #[error("has {found} bytes where a size of {declared} is declared")]
    Size { declared: u64, found: u64 },
    #[error("has bytes below it that do not match {0}")]
    Digest(&'static str),
    #[error(
        "needs the RSA key with id {id}; give it with --keys, since its link {name} failed: {cause}"
    )]
    KeyLink { id: String, name: IcnName, cause: String },
    #[error("goes beyond the limit of {0}")]
    Limit(&'static str),
}

/// A file that is read by walking its manifests.
pub(crate) struct FlicFile {
    graph: Arc<Graph>,
    root: Arc<Frame>,
    /// As a tree index states it, until the manifests have been asked.
    claimed_len: u64,
    /// The root with the file's size, once that is known.
    top: OnceCell<Arc<Frame>>,
    recent: Mutex<RecentFrames>,
}

impl FlicFile {
    /// Learns the file's size, which takes every object if the manifests have no sizes.
    pub(super) async fn open(graph: Graph, root: Arc<Frame>) -> Result<Self, ContentError> {
        let top = graph.size_root(&root).await?;
        Ok(Self {
            claimed_len: top.len,
            top: top.into(),
            graph: graph.into(),
            root,
            recent: Mutex::default(),
        })
    }

    /// For a file in a tree, which is not looked at before it is read.
    pub(super) fn lazy(graph: Graph, root: Arc<Frame>, claimed_len: u64) -> Self {
        Self {
            graph: graph.into(),
            root,
            claimed_len,
            top: OnceCell::new(),
            recent: Mutex::default(),
        }
    }

    /// The same file, whose walks start from the root again.
    pub(super) fn unread_copy(&self) -> Self {
        Self {
            graph: self.graph.clone(),
            root: self.root.clone(),
            claimed_len: self.claimed_len,
            top: OnceCell::new(),
            recent: Mutex::default(),
        }
    }

    /// Whether a group with a digest has been seen so far.
    pub(super) fn has_group_digests(&self) -> bool {
        self.graph.has_group_digests.load(Relaxed)
    }

    /// Reads the whole file, and fails at the innermost manifest that states a wrong digest.
    pub(super) async fn check_digests(&self) -> Result<(), ContentError> {
        self.graph.check_digests(self.root.clone()).await
    }

    /// The root with the file's size, which must be the size that was claimed.
    async fn top(&self) -> Result<&Arc<Frame>, ContentError> {
        let top = self.top.get_or_try_init(|| self.graph.size_root(&self.root)).await?;
        self.graph.check_size(&top.digest, self.claimed_len, top.len)?;
        Ok(top)
    }
}

impl Layout for FlicFile {
    fn len(&self) -> u64 {
        self.claimed_len
    }

    fn extents(&self, range: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
        async move {
            let top = self.top().await?;
            let start = self.recent.lock().nearest(range.start).unwrap_or_else(|| top.clone());
            let Walked { extents, last_manifest } = self.graph.walk(start, range).await?;
            self.recent.lock().insert(last_manifest);
            Ok(extents)
        }
        .boxed()
    }

    /// The root's, or that of the manifest which it only points to.
    fn whole_digest(&self) -> BoxFuture<'_, Result<Option<Digest>, ContentError>> {
        async move {
            let mut frame = self.top().await?.clone();
            for _ in 0..DIGEST_LEVELS {
                let Visited::Manifest(loaded) = self.graph.visit(&frame).await? else { break };
                let node = &loaded.manifest.node;
                if let Some(digest) = &node.digest {
                    return Ok(Some(**digest));
                }
                if node.pointers.len() != 1 {
                    break;
                }
                frame = self.graph.enter(frame, loaded)?.unpositioned_child(0)?;
            }
            Ok(None)
        }
        .boxed()
    }

    fn as_flic(&self) -> Option<&FlicFile> {
        Some(self)
    }
}

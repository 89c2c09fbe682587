//! Files that FLIC manifests describe.
//!
//! A pointer does not say whether it leads to data or to a manifest, and need not say how much lies
//! under it. So unlike other layouts this one fetches the objects that it is asked about.

mod graph;
mod measure;
mod report;
mod scope;
mod walk;

use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::{ContentError, Extent, Layout};
use crate::format::flic::ManifestError;
use crate::verify::Digest;
pub(crate) use graph::{FlicKeys, OnMeasure};
pub(super) use graph::{Graph, Visited};
pub(crate) use report::ManifestReport;
pub(super) use scope::Frame;
use walk::Fingers;

/// 16 TiB. A few dozen objects that share their subtrees can claim any size.
const MAX_LEN: u64 = 1 << 44;

/// Each message completes a sentence that names an object.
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
    #[error("goes beyond the limit of {0}")]
    Limit(&'static str),
}

pub(crate) struct FlicFile {
    graph: Graph,
    root: Arc<Frame>,
    /// As a tree index states it, until the manifests have been asked.
    claimed_len: u64,
    /// The root with the file's size, once that is known.
    top: OnceCell<Arc<Frame>>,
    fingers: Mutex<Fingers>,
}

impl FlicFile {
    /// Learns the file's size, which takes every object if the manifests have no sizes.
    pub(super) async fn open(graph: Graph, root: Arc<Frame>) -> Result<Self, ContentError> {
        let top = graph.size_root(&root).await?;
        Ok(Self { claimed_len: top.len, top: top.into(), graph, root, fingers: Mutex::default() })
    }

    /// For a file in a tree, which is not looked at before it is read.
    pub(super) fn lazy(graph: Graph, root: Arc<Frame>, claimed_len: u64) -> Self {
        Self { graph, root, claimed_len, top: OnceCell::new(), fingers: Mutex::default() }
    }

    async fn top(&self) -> Result<&Arc<Frame>, ContentError> {
        let top = self.top.get_or_try_init(|| self.graph.size_root(&self.root)).await?;
        self.graph.check_size(&top.digest, self.claimed_len, top.len).map(|()| top)
    }
}

impl Layout for FlicFile {
    fn len(&self) -> u64 {
        self.claimed_len
    }

    fn extents(&self, range: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
        async move {
            let top = self.top().await?;
            let start = self.fingers.lock().nearest(range.start).unwrap_or_else(|| top.clone());
            let (extents, end) = self.graph.walk(start, range).await?;
            self.fingers.lock().remember(end);
            Ok(extents)
        }
        .boxed()
    }

    /// The root's, or that of the manifest which it only points to.
    fn whole_digest(&self) -> BoxFuture<'_, Result<Option<Digest>, ContentError>> {
        async move {
            let mut frame = self.top().await?.clone();
            for _ in 0..2 {
                let Visited::Manifest(loaded) = self.graph.visit(&frame).await? else { break };
                match (&loaded.manifest.node.digest, &loaded.manifest.node.pointers[..]) {
                    (Some(digest), _) => return Ok(Some(**digest)),
                    (None, [_]) => frame = self.graph.enter(frame, loaded)?.child(0, 0, 0)?,
                    (None, _) => break,
                }
            }
            Ok(None)
        }
        .boxed()
    }

    fn as_flic(&self) -> Option<&FlicFile> {
        Some(self)
    }
}

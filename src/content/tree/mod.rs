//! The directories and files of a tree index, loaded a page at a time.
//!
//! `docs/internals/index-format.md` specifies the objects, and `format::index` parses them one by one. This
//! module follows the pointers between them, and checks that each object fits the one above it.

mod directory;
mod file;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::flic::FlicKeys;
use super::objects::{self, Objects};
use super::{ContentError, Directory, Node};
use crate::fetch::{Mirrors, Persistence, Placement};
use crate::format::TreePath;
use crate::format::bundle::Key;
use crate::format::index::{self, Body, IndexError, RootObject};
use crate::format::record::{self, Use};
use crate::verify::{Digest, Verified};
use directory::IndexedDirectory;

/// What all the directories and files of one revision share.
struct Tree {
    objects: Objects,
    /// Folders that hold the files.
    files: Mirrors,
    flic: FlicStore,
    /// Whether files are read from their copies in the index folder instead.
    is_snapshot: bool,
}

/// Where the objects of a tree's FLIC files are.
pub(super) struct FlicStore {
    pub(super) mirrors: Mirrors,
    pub(super) keys: Arc<FlicKeys>,
    pub(super) uses_bundles: bool,
}

/// A tree whose top directory can be listed.
pub(super) struct OpenedTree {
    pub(super) root: RootObject,
    pub(super) top: Node,
    /// The root object and the first page of the top directory, as they are stored.
    pub(super) root_objects: Vec<Verified>,
}

/// Loads the root object and the start of the top directory.
pub(super) async fn open(
    objects: Objects,
    files: Mirrors,
    flic: FlicStore,
    root: Digest,
) -> Result<OpenedTree, ContentError> {
    let label = || "the root of the index".to_owned();
    let block = objects.block(root, index::MAX_OBJECT_LEN, label(), Some(Placement::Root));
    let bytes = objects.fetcher.get_one(block, Persistence::Brief).await?;
    let root = RootObject::parse(&bytes).map_err(|error| ContentError::Index(label(), error))?;

    // A mount whose top directory cannot be listed is of no use, so that fails here and at once.
    let page = root.listing.page;
    let path = TreePath::default();
    let placement = Placement::Object(path.clone(), Key::page_position(0, 0));
    let block = objects.block(page.digest(), page.len(), objects::label(&path), Some(placement));
    let first_page = objects.fetcher.get_one(block, Persistence::Brief).await?;

    let tree = Arc::new(Tree { objects, files, flic, is_snapshot: root.snapshot == Some(true) });
    let top = IndexedDirectory::new(tree, path, root.listing);
    top.list(0, 1).await?;
    Ok(OpenedTree {
        root,
        top: Node::Directory(Arc::new(top)),
        root_objects: vec![bytes, first_page],
    })
}

/// The [`Entry::version`](super::Entry::version) of an entry with this body.
///
/// A directory that becomes part of a snapshot counts as changed, since its files are read elsewhere.
pub(super) fn version_of(body: &Body, is_snapshot: bool) -> u64 {
    let is_snapshot_directory = is_snapshot && matches!(body, Body::Directory(_));
    BuildHasherDefault::<DefaultHasher>::new().hash_one((body, is_snapshot_directory))
}

/// The root of a tree's index, and where the rest of the tree is.
pub(crate) struct TreeIndex {
    pub(super) root: RootObject,
    pub(super) objects: Objects,
    /// Folders that hold the files.
    pub(super) files: Mirrors,
}

impl TreeIndex {
    /// The record of a workload that the tree was published with. It may have none.
    pub(crate) async fn load_record(&self) -> Result<Vec<Use>, ContentError> {
        let objects = &self.objects;
        let Some(pointers) = self.root.record.as_ref().filter(|pointers| !pointers.is_empty())
        else {
            return Ok(Vec::new());
        };
        let label = || "the published record".to_owned();
        let fetch = |pointer: &index::Pointer| {
            let block = objects.block(pointer.digest(), pointer.len(), label(), None);
            objects.fetcher.get_one(block, Persistence::Brief)
        };
        let mut bytes = Vec::new();
        for part in try_join_all(pointers.iter().map(fetch)).await? {
            bytes.extend_from_slice(&part);
        }
        record::parse(&bytes)
            .map_err(|error| ContentError::Index(label(), IndexError::Encoding(error.to_string())))
    }
}

/// The error for objects of `owner` that are each valid, but contradict one another.
fn inconsistent(owner: &TreePath, what: &'static str) -> ContentError {
    ContentError::Index(objects::label(owner), IndexError::Inconsistent(what))
}

//! A directory of a tree index: lookup by name and listing by position, in a search tree of pages.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};

use super::file::IndexedFile;
use super::{Tree, inconsistent, version_of};
use crate::content::flic::{FlicFile, Frame, Graph};
use crate::content::{ContentError, Directory, Entry, FileContent, Node, objects};
use crate::fetch::{Placement, RemoteFile};
use crate::format::bundle::Key;
use crate::format::icn::IcnName;
use crate::format::index::{self, Body, Child, Content, IndexError, Listing, Page};
use crate::format::{Name, TreePath};
use crate::verify::Algorithm;

/// A directory is fetched ahead up to this many pages.
const MAX_PREFETCHED_PAGES: usize = 16;
/// The memory for the paths in one result of `list`. A walk holds one result for every level.
const MAX_LISTED_PATH_BYTES: usize = 128 * 1024;
/// What an entry's path is reckoned to take beyond that of its directory.
const PATH_BYTES_PER_ENTRY: usize = 128;

/// A directory whose pages are loaded when they are needed.
pub(super) struct IndexedDirectory {
    tree: Arc<Tree>,
    path: Arc<TreePath>,
    listing: Listing,
}

impl Directory for IndexedDirectory {
    fn count(&self) -> u64 {
        self.listing.count
    }

    fn find<'a>(
        &'a self,
        name: &'a Name,
    ) -> BoxFuture<'a, Result<Option<(u64, Entry)>, ContentError>> {
        let read = |entries: &[index::Entry], first_position: u64| {
            let Ok(index) = entries.binary_search_by(|entry| entry.name.cmp(name)) else {
                return Ok(None);
            };
            let entry = self.entry(&entries[index])?;
            Ok(Some((first_position + index as u64, entry)))
        };
        self.with_leaf(Target::Name(name), read).boxed()
    }

    fn list(&self, from: u64, most: usize) -> BoxFuture<'_, Result<Vec<Entry>, ContentError>> {
        if from >= self.listing.count {
            return std::future::ready(Ok(Vec::new())).boxed();
        }
        // Each entry owns its path, so a deep directory is listed in smaller steps.
        let path_bytes = self.path.as_path().as_os_str().len() + PATH_BYTES_PER_ENTRY;
        let most = most.min(MAX_LISTED_PATH_BYTES / path_bytes);
        let read = move |entries: &[index::Entry], first_position: u64| {
            let skipped = (from - first_position) as usize;
            entries[skipped..].iter().take(most).map(|entry| self.entry(entry)).collect()
        };
        self.with_leaf(Target::Position(from), read).boxed()
    }

    fn prefetch(&self) -> BoxFuture<'_, Result<(), ContentError>> {
        Box::pin(async move {
            let top = self.load_page(self.listing, 0, 0).await?;
            let Page::Branch(children) = &*top else { return Ok(()) };
            let mut loads = Vec::new();
            let mut first = 0;
            for child in children.iter().take(MAX_PREFETCHED_PAGES) {
                loads.push(self.load_page(child.listing, first, 1));
                first += child.listing.count;
            }
            try_join_all(loads).await?;
            Ok(())
        })
    }
}

impl IndexedDirectory {
    pub(super) fn new(tree: Arc<Tree>, path: TreePath, listing: Listing) -> Self {
        Self { tree, path: Arc::new(path), listing }
    }

    /// Descends to the leaf where `target` belongs, and gives `read` its entries and the position
    /// of the first.
    async fn with_leaf<T>(
        &self,
        target: Target<'_>,
        read: impl FnOnce(&[index::Entry], u64) -> Result<T, ContentError>,
    ) -> Result<T, ContentError> {
        let mut cursor = Cursor::at_top(self.listing);
        for depth in 0..=index::MAX_HEIGHT {
            let page = self.load_page(cursor.listing, cursor.position, depth).await?;
            if !cursor.fits(&page) {
                return Err(inconsistent(&self.path, "a page differs from its pointer"));
            }
            match &*page {
                Page::Leaf(entries) => return read(entries, cursor.position),
                Page::Branch(children) => cursor.descend(children, target),
            }
        }
        let too_high = IndexError::Limit("the height of a listing", index::MAX_HEIGHT.into());
        Err(ContentError::Index(objects::label(&self.path), too_high))
    }

    /// The page starts at entry `first`, and lies `depth` pages below the top one.
    async fn load_page(
        &self,
        listing: Listing,
        first: u64,
        depth: u8,
    ) -> Result<Arc<Page>, ContentError> {
        let position = Key::page_position(first, depth);
        self.tree.objects.load(&listing.page, &self.path, Some(position)).await
    }

    /// Turns a stored entry into one that can be read. It fetches nothing.
    fn entry(&self, stored: &index::Entry) -> Result<Entry, ContentError> {
        let node = match &stored.body {
            Body::Link(target) => Node::Link(target.clone()),
            Body::Directory(listing) => {
                let path = self.path_of(&stored.name)?;
                Node::Directory(Arc::new(Self::new(self.tree.clone(), path, *listing)))
            }
            Body::File { len, content: Content::Flic(hash, name) } => {
                let path = self.path_of(&stored.name)?;
                Node::File(FileContent::of_blocks(self.flic_file(&path, hash, name, *len)))
            }
            Body::File { len, content } => {
                let path = self.path_of(&stored.name)?;
                let file = IndexedFile::new(self.tree.clone(), path, *len, content.clone());
                Node::File(FileContent::of_blocks(file))
            }
        };
        Ok(Entry {
            name: stored.name.clone(),
            mode: stored.mode,
            mtime: stored.mtime,
            node,
            version: version_of(&stored.body, self.tree.is_snapshot),
        })
    }

    fn path_of(&self, name: &Name) -> Result<TreePath, ContentError> {
        self.path.join(name).map_err(|error| {
            ContentError::Index(objects::label(&self.path), IndexError::Name(error))
        })
    }

    /// The file whose root manifest has this hash and this name.
    fn flic_file(&self, path: &TreePath, hash: &[u8; 32], name: &IcnName, len: u64) -> FlicFile {
        let Tree { objects, flic, .. } = &*self.tree;
        let mut remote =
            RemoteFile::plain(path.to_string(), flic.mirrors.clone(), TreePath::default());
        if flic.uses_bundles {
            remote.bundled = Some(objects.bundled(Placement::Packets(path.clone())));
        }
        let graph =
            Graph::new(objects.fetcher.clone(), objects.decoded.clone(), flic.keys.clone(), remote);
        let root = Frame::root(Algorithm::Sha256.cut(hash), Some(name.clone()));
        FlicFile::lazy(graph, root, len)
    }
}

/// What a descent through the pages looks for.
#[derive(Clone, Copy)]
enum Target<'a> {
    Name(&'a Name),
    Position(u64),
}

/// The next page of a descent, with what the pages above say about it.
struct Cursor {
    listing: Listing,
    /// The position in the directory of the first entry under the page.
    position: u64,
    /// The name that the page must start with. `None` for the top page.
    first_name: Option<Name>,
    /// The first name after the page. `None` at the end of the directory.
    next_name: Option<Name>,
}

impl Cursor {
    fn at_top(listing: Listing) -> Self {
        Self { listing, position: 0, first_name: None, next_name: None }
    }

    /// Whether `page` is as the pages above say. This keeps a name from occurring twice in a
    /// directory.
    fn fits(&self, page: &Page) -> bool {
        let starts_right =
            self.first_name.as_ref().is_none_or(|first| page.names().next() == Some(first));
        let ends_right =
            self.next_name.as_ref().is_none_or(|next| page.names().next_back() < Some(next));
        page.count() == self.listing.count && starts_right && ends_right
    }

    /// Moves to the last of `children` that starts at or before `target`, or else to the first.
    fn descend(&mut self, children: &[Child], target: Target) {
        let mut chosen = &children[0];
        for next in &children[1..] {
            let next_position = self.position + chosen.listing.count;
            let is_past_target = match target {
                Target::Name(name) => next.first > *name,
                Target::Position(position) => next_position > position,
            };
            if is_past_target {
                self.next_name = Some(next.first.clone());
                break;
            }
            self.position = next_position;
            chosen = next;
        }
        self.listing = chosen.listing;
        self.first_name = Some(chosen.first.clone());
    }
}

//! The directories and files of a tree index, loaded a page at a time.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};

use super::flic::{FlicFile, FlicKeys, Frame, Graph};
use super::objects::{self, Object, Objects};
use super::{ContentError, Directory, Entry, Extent, Layout, Node, pccrc};
use crate::fetch::{Mirrors, Persistence, RemoteFile};
use crate::format::index::{
    self, Body, Child, Content, IndexError, Listing, Page, Part, Parts, RootObject,
};
use crate::format::pccrc::Descriptor;
use crate::format::record::{self, Use};
use crate::format::{Name, TreePath};
use crate::verify::{Algorithm, Digest};

/// A directory is fetched ahead up to this many pages.
const MAX_PREFETCHED_PAGES: usize = 16;
/// With the one that is wanted, these are as large as a block.
const NEIGHBOURS: usize = 3;
const LISTED_LEN: usize = 128 * 1024;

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
}

/// Loads the root object, and returns it with the top directory.
pub(super) async fn open(
    objects: Objects,
    files: Mirrors,
    flic: FlicStore,
    root: Digest,
) -> Result<(RootObject, Node), ContentError> {
    let label = || "the root of the index".to_owned();
    let bytes = objects.fetch(root, index::MAX_OBJECT_LEN, label(), Persistence::Brief).await?;
    let root = RootObject::parse(&bytes).map_err(|error| ContentError::Index(label(), error))?;
    // A mount whose top directory cannot be listed is of no use, so that fails here and at once.
    let (page, path) = (root.listing.page, TreePath::default());
    let first_page =
        objects.fetch(page.digest(), page.len(), objects::label(&path), Persistence::Brief).await?;
    [bytes, first_page].into_iter().for_each(|object| objects.decoded.hold(object));
    let tree = Arc::new(Tree { objects, files, flic, is_snapshot: root.snapshot == Some(true) });
    let top = IndexedDirectory { tree, path: Arc::new(path), listing: root.listing };
    top.list(0, 1).await?;
    Ok((root, Node::Directory(Arc::new(top))))
}

/// A directory that becomes part of a snapshot counts as changed, since its files are read elsewhere.
pub(super) fn version_of(body: &Body, is_snapshot: bool) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new()
        .hash_one((body, is_snapshot && matches!(body, Body::Directory(_))))
}

/// The record that a tree was published with, which may be empty.
pub(crate) struct PublishedRecord(pub(super) Objects, pub(super) Vec<index::Pointer>);

impl PublishedRecord {
    pub(crate) async fn load(&self) -> Result<Vec<Use>, ContentError> {
        let (Self(objects, pointers), label) = (self, || "the published record".to_owned());
        let fetch = |pointer: &index::Pointer| {
            objects.fetch(pointer.digest(), pointer.len(), label(), Persistence::Brief)
        };
        let parts = try_join_all(pointers.iter().map(fetch)).await?;
        let bytes = Vec::from_iter(parts.iter().flat_map(|part| part.iter().copied()));
        let uses = if parts.is_empty() { Ok(Vec::new()) } else { record::parse(&bytes) };
        uses.map_err(|error| ContentError::Index(label(), IndexError::Encoding(error.to_string())))
    }
}

fn inconsistent(owner: &TreePath, what: &'static str) -> ContentError {
    ContentError::Index(objects::label(owner), IndexError::Inconsistent(what))
}

struct IndexedDirectory {
    tree: Arc<Tree>,
    path: Arc<TreePath>,
    listing: Listing,
}

impl IndexedDirectory {
    /// Descends to a leaf and gives `read` its entries and the position of the first.
    ///
    /// The descent takes the last child for which `is_reached` holds, given its position. Each page
    /// is checked against its parent, so that no name can occur twice in a directory.
    async fn with_leaf<T>(
        &self,
        is_reached: impl Fn(&Child, u64) -> bool,
        read: impl FnOnce(&[index::Entry], u64) -> Result<T, ContentError>,
    ) -> Result<T, ContentError> {
        let (mut listing, mut position) = (self.listing, 0);
        let (mut first, mut limit): (Option<Name>, Option<Name>) = (None, None);
        for _ in 0..=index::MAX_HEIGHT {
            let page: Arc<Page> = self.tree.objects.load(&listing.page, &self.path).await?;
            let fits = page.count() == listing.count
                && first.as_ref().is_none_or(|first| page.names().next() == Some(first))
                && limit.as_ref().is_none_or(|limit| page.names().next_back() < Some(limit));
            let children = match &*page {
                _ if !fits => {
                    return Err(inconsistent(&self.path, "a page differs from its pointer"));
                }
                Page::Leaf(entries) => return read(entries, position),
                Page::Branch(children) => children,
            };
            let mut chosen = 0;
            while let Some(next) = children.get(chosen + 1)
                && is_reached(next, position + children[chosen].listing.count)
            {
                position += children[chosen].listing.count;
                chosen += 1;
            }
            (listing, first) = (children[chosen].listing, Some(children[chosen].first.clone()));
            limit = children.get(chosen + 1).map(|next| next.first.clone()).or(limit);
        }
        let too_high = IndexError::Limit("the height of a listing", index::MAX_HEIGHT.into());
        Err(ContentError::Index(objects::label(&self.path), too_high))
    }

    fn entry(&self, entry: &index::Entry) -> Result<Entry, ContentError> {
        let tree = self.tree.clone();
        let unusable =
            |error| ContentError::Index(objects::label(&self.path), IndexError::Name(error));
        let path = || self.path.join(&entry.name).map_err(unusable);
        let node = match &entry.body {
            Body::Link(target) => Node::Link(target.clone()),
            &Body::Directory(listing) => Node::Directory(Arc::new(IndexedDirectory {
                tree,
                path: Arc::new(path()?),
                listing,
            })),
            Body::File { len, content: Content::Flic(hash, name) } => {
                let (Objects { fetcher, decoded, .. }, FlicStore { mirrors, keys }) =
                    (&tree.objects, &tree.flic);
                let graph = Graph::new(
                    fetcher.clone(),
                    decoded.clone(),
                    keys.clone(),
                    path()?.to_string(),
                    mirrors.clone(),
                );
                let root = Frame::root(Algorithm::Sha256.cut(hash), Some(name.clone()));
                Node::File(Arc::new(FlicFile::lazy(graph, root, *len)))
            }
            Body::File { len, content } => {
                let (len, content, remote) = (*len, content.clone(), OnceLock::new());
                Node::File(Arc::new(IndexedFile {
                    tree,
                    path: path()?,
                    len,
                    content,
                    remote,
                    last_lacking: 0.into(),
                }))
            }
        };
        Ok(Entry {
            name: entry.name.clone(),
            mode: entry.mode,
            mtime: entry.mtime,
            node,
            version: version_of(&entry.body, self.tree.is_snapshot),
        })
    }
}

impl Directory for IndexedDirectory {
    fn count(&self) -> u64 {
        self.listing.count
    }

    fn find<'a>(
        &'a self,
        name: &'a Name,
    ) -> BoxFuture<'a, Result<Option<(u64, Entry)>, ContentError>> {
        let read = |entries: &[index::Entry], first: u64| {
            let place = entries.binary_search_by(|entry| entry.name.cmp(name)).ok();
            place.map(|place| Ok((first + place as u64, self.entry(&entries[place])?))).transpose()
        };
        self.with_leaf(|child, _| child.first <= *name, read).boxed()
    }

    fn prefetch(&self) -> BoxFuture<'_, Result<(), ContentError>> {
        let load = move |listing: Listing| async move {
            self.tree.objects.load::<Page>(&listing.page, &self.path).await
        };
        Box::pin(async move {
            let Page::Branch(children) = &*load(self.listing).await? else { return Ok(()) };
            try_join_all(
                children.iter().take(MAX_PREFETCHED_PAGES).map(|child| load(child.listing)),
            )
            .await
            .map(drop)
        })
    }

    fn list(&self, from: u64, most: usize) -> BoxFuture<'_, Result<Vec<Entry>, ContentError>> {
        if from >= self.listing.count {
            return std::future::ready(Ok(Vec::new())).boxed();
        }
        // Each entry owns its path, and a walk holds one such list for every level.
        let most = most.min(LISTED_LEN / (self.path.as_path().as_os_str().len() + 128));
        let read = move |entries: &[index::Entry], first: u64| {
            entries[(from - first) as usize..].iter().take(most).map(|e| self.entry(e)).collect()
        };
        self.with_leaf(move |_, position| position <= from, read).boxed()
    }
}

struct IndexedFile {
    tree: Arc<Tree>,
    path: TreePath,
    len: u64,
    content: Content,
    /// Made at the first read, since most entries are only listed.
    remote: OnceLock<Arc<RemoteFile>>,
    /// Stands for the last descriptor that a read had to wait for, or is 0.
    last_lacking: AtomicU64,
}

impl IndexedFile {
    /// The descriptor that covers `offset`, and the bytes of the file that it must describe.
    async fn descriptor_at(
        &self,
        offset: u64,
    ) -> Result<(Arc<Descriptor>, Range<u64>), ContentError> {
        let mut parts = match &self.content {
            Content::Parts(parts) => parts.clone(),
            Content::Descriptor(bytes) => {
                let descriptor = Descriptor::decode(bytes, || objects::label(&self.path))?;
                return Ok((Arc::new(descriptor), 0..self.len));
            }
            Content::Empty | Content::Flic(..) | Content::Unknown => {
                return Err(ContentError::UnknownFormat(self.path.to_string()));
            }
        };
        let (mut base, mut above) = (0, u8::MAX);
        loop {
            let located = parts.locate(offset - base).filter(|(_, part)| part.height < above);
            let (start, part) =
                located.ok_or_else(|| inconsistent(&self.path, "its parts do not nest"))?;
            (base, above) = (base + start, part.height);
            if part.height == 0 {
                self.fetch_neighbours(&parts, &part);
                let descriptor = self.tree.objects.load(&part.object, &self.path).await?;
                return Ok((descriptor, base..base + part.len));
            }
            parts = Parts::clone(&*self.tree.objects.load(&part.object, &self.path).await?);
            if parts.len() != part.len {
                return Err(inconsistent(&self.path, "a part differs from the sum of its parts"));
            }
        }
    }

    /// A descriptor that is not at hand costs a read a second round trip. From the second such read
    /// on, each brings a few more.
    fn fetch_neighbours(&self, parts: &Parts, wanted: &Part) {
        let objects = &self.tree.objects;
        let is_lacking = |part: &&Part| {
            part.height == 0 && objects.decoded.get::<Descriptor>(&part.object.digest()).is_none()
        };
        let number = u64::from_le_bytes(wanted.object.digest().prefix()) | 1;
        if !is_lacking(&wanted) || [0, number].contains(&self.last_lacking.swap(number, Relaxed)) {
            return;
        }
        let (before, after) = parts
            .as_slice()
            .split_at(parts.as_slice().iter().position(|part| part == wanted).unwrap_or(0));
        for part in after[1..].iter().chain(before).filter(is_lacking).take(NEIGHBOURS) {
            let (objects, pointer, path) = (objects.clone(), part.object, self.path.clone());
            tokio::spawn(async move { objects.load::<Descriptor>(&pointer, &path).await.is_ok() });
        }
    }

    fn remote(&self) -> &Arc<RemoteFile> {
        self.remote.get_or_init(|| {
            let (label, path) = (self.path.to_string(), self.path.clone());
            Arc::new(match self.tree.is_snapshot {
                true => RemoteFile {
                    label,
                    mirrors: self.tree.objects.mirrors.clone(),
                    path: index::content_path(&self.content),
                },
                false => RemoteFile { label, mirrors: self.tree.files.clone(), path },
            })
        })
    }
}

impl Layout for IndexedFile {
    fn len(&self) -> u64 {
        self.len
    }

    fn extents(&self, range: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
        let extents = async move {
            let (descriptor, Range { start, end }) = self.descriptor_at(range.start).await?;
            if descriptor.range() != (0..end - start) {
                return Err(inconsistent(&self.path, "a descriptor differs in size from its file"));
            }
            let within = range.start - start..range.end.min(end) - start;
            Ok(pccrc::extents(&descriptor, within, self.remote(), start).collect())
        };
        extents.boxed()
    }
}

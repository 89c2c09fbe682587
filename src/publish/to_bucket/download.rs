//! Brings the index of a revision from a bucket into the staging folder, many objects at a time.
//!
//! What is missing or damaged is passed over. Whatever reads the folder then finds that.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::{Remote, layout};
use crate::format::bundle::{self, Map, MapPage, Stream, Unpacked};
use crate::format::index::{self, Body, Content, MAX_OBJECT_LEN, Page, Parts, RootObject};
use crate::format::{Root, TreePath, icn};
use crate::publish::PublishError;
use crate::publish::flic::ManifestReader;
use crate::publish::store::Store;
use crate::verify::{Algorithm, Digest};

const PARALLEL_REQUESTS: usize = 64;
/// Groups are far larger than other objects.
const PARALLEL_GROUPS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Root,
    Page,
    PartsPage,
    Descriptor,
    Map,
    MapPage { is_of_index: bool },
    Manifest,
}

type Wanted = (Kind, Digest);

pub(super) struct Downloader<'a> {
    remote: Remote<'a>,
    store: &'a Store,
    /// With this it brings all that says what a revision uses, and not only the listings.
    manifests: Option<&'a ManifestReader>,
    seen: HashSet<Wanted>,
    /// The frames of each group that the maps name, and that has not been brought.
    groups: HashMap<Digest, Vec<Range<u64>>>,
    seen_groups: HashSet<Digest>,
    damaged: Vec<TreePath>,
}

impl Kind {
    /// Within the index folder.
    fn path(self, name: &Digest) -> TreePath {
        match self {
            Self::Map | Self::MapPage { .. } => bundle::map_path(name),
            Self::Manifest => index::flic_path(name),
            _ => index::object_path(name),
        }
    }

    fn max_len(self) -> u64 {
        match self {
            Self::Map | Self::MapPage { .. } => bundle::MAX_PAGE_LEN,
            Self::Manifest => icn::MAX_PACKET_LEN,
            _ => MAX_OBJECT_LEN,
        }
    }

    fn is_sound(self, name: &Digest, bytes: &Bytes) -> bool {
        match self {
            Self::Map => Map::parse(bytes).is_ok(),
            Self::Manifest => Algorithm::Sha256.hash(&icn::hashed_part(bytes.clone())) == *name,
            _ => Algorithm::Sha256.hash(bytes) == *name,
        }
    }
}

impl<'a> Downloader<'a> {
    pub(super) fn new(remote: Remote<'a>, store: &'a Store) -> Self {
        Self {
            remote,
            store,
            manifests: None,
            seen: HashSet::new(),
            groups: HashMap::new(),
            seen_groups: HashSet::new(),
            damaged: Vec::new(),
        }
    }

    pub(super) fn with_files(self, manifests: &'a ManifestReader) -> Self {
        Self { manifests: Some(manifests), ..self }
    }

    /// The groups come first, since they hold most listings in few requests.
    pub(super) fn listings(&mut self, root: Root) -> Result<(), PublishError> {
        let Root::Tree(root) = root else { return Ok(()) };
        self.remote.runtime.block_on(async {
            self.follow((Kind::Map, root)).await?;
            self.unpack_groups().await?;
            self.follow((Kind::Root, root)).await
        })
    }

    pub(super) fn object(&self, name: Digest) -> Option<Vec<u8>> {
        let loaded =
            self.remote.runtime.block_on(load(self.remote, self.store, (Kind::Descriptor, name)));
        Some(loaded.ok()??.into())
    }

    /// The paths in the bucket that were found to have wrong bytes, or none.
    pub(super) fn damaged(&self) -> &[TreePath] {
        &self.damaged
    }

    async fn follow(&mut self, first: Wanted) -> Result<(), PublishError> {
        let remote = self.remote;
        let store = self.store;
        let mut waiting = vec![first];
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < PARALLEL_REQUESTS
                && let Some(wanted) = waiting.pop()
            {
                if self.seen.insert(wanted) {
                    running.push(async move { (wanted, load(remote, store, wanted).await) });
                }
            }
            let Some(((kind, name), loaded)) = running.next().await else { return Ok(()) };
            match loaded? {
                Some(bytes) => waiting.extend(self.below(kind, &name, &bytes).unwrap_or_default()),
                None => self.damaged.push(layout::in_index(&kind.path(&name))),
            }
        }
    }

    fn below(&mut self, kind: Kind, name: &Digest, bytes: &[u8]) -> Option<Vec<Wanted>> {
        Some(match kind {
            Kind::Root => vec![(Kind::Page, RootObject::parse(bytes).ok()?.listing.page.digest())],
            Kind::Page => match Page::parse(bytes).ok()? {
                Page::Branch(children) => {
                    children.iter().map(|child| (Kind::Page, child.listing.page.digest())).collect()
                }
                Page::Leaf(entries) => {
                    entries.iter().flat_map(|entry| self.of_body(&entry.body)).collect()
                }
            },
            Kind::PartsPage => of_parts(&Parts::parse(bytes).ok()?),
            Kind::Descriptor => Vec::new(),
            Kind::Map => {
                let mut map = Map::parse(bytes).ok()?;
                let mut wanted = Vec::new();
                for stream in Stream::ALL {
                    let top = map.take(stream);
                    wanted.extend(
                        top.into_iter()
                            .flat_map(|top| self.of_map_page(top, stream == Stream::Index)),
                    );
                }
                wanted
            }
            Kind::MapPage { is_of_index } => {
                self.of_map_page(MapPage::parse(bytes).ok()?, is_of_index)
            }
            Kind::Manifest => {
                let below = self.manifests?.manifests_below(name);
                below.into_iter().map(|manifest| (Kind::Manifest, manifest)).collect()
            }
        })
    }

    fn of_body(&self, body: &Body) -> Vec<Wanted> {
        match body {
            Body::Directory(listing) => vec![(Kind::Page, listing.page.digest())],
            _ if self.manifests.is_none() => Vec::new(),
            Body::File { content: Content::Parts(parts), .. } => of_parts(parts),
            Body::File { content: content @ Content::Flic(..), .. } => {
                vec![(Kind::Manifest, content.id())]
            }
            Body::File { .. } | Body::Link(_) => Vec::new(),
        }
    }

    fn of_map_page(&mut self, page: MapPage, is_of_index: bool) -> Vec<Wanted> {
        match page {
            _ if !is_of_index && self.manifests.is_none() => {}
            MapPage::Branch(children) => {
                return children
                    .iter()
                    .map(|child| (Kind::MapPage { is_of_index }, child.page))
                    .collect();
            }
            MapPage::Leaf(items) if is_of_index => {
                for place in items.into_iter().filter_map(|item| item.place) {
                    self.groups.entry(place.bundle).or_default().push(place.range);
                }
            }
            MapPage::Leaf(_) => {}
        }
        Vec::new()
    }

    async fn unpack_groups(&mut self) -> Result<(), PublishError> {
        let bucket = self.remote.bucket;
        let mut groups = std::mem::take(&mut self.groups);
        groups.retain(|name, _| self.seen_groups.insert(*name));
        let get = async |(name, frames)| {
            let path = layout::in_index(&Stream::Index.bundle_path(&name));
            (bucket.get(&path, bundle::MAX_BUNDLE_LEN).await, path, frames)
        };
        let mut answers =
            futures_util::stream::iter(groups).map(get).buffer_unordered(PARALLEL_GROUPS);
        while let Some((answer, path, frames)) = answers.next().await {
            let Some(group) = answer? else { continue };
            for range in frames {
                let frame = group.bytes.get(range.start as usize..range.end as usize);
                let Some(Ok(frame)) = frame.map(Unpacked::parse) else {
                    self.damaged.push(path.clone());
                    break;
                };
                for object in frame.blocks() {
                    self.store.put(&object)?;
                }
            }
        }
        Ok(())
    }
}

fn of_parts(parts: &Parts) -> Vec<Wanted> {
    let kind_at = |height| if height == 0 { Kind::Descriptor } else { Kind::PartsPage };
    parts.as_slice().iter().map(|part| (kind_at(part.height), part.object.digest())).collect()
}

/// From the staging folder, or else into it.
async fn load(
    remote: Remote<'_>,
    store: &Store,
    (kind, name): Wanted,
) -> Result<Option<Bytes>, PublishError> {
    let path = kind.path(&name);
    if let Some(bytes) = store.get(&path, kind.max_len()) {
        return Ok(Some(bytes.into()));
    }
    let stored = remote.bucket.get(&layout::in_index(&path), kind.max_len()).await?;
    let Some(stored) = stored.filter(|stored| kind.is_sound(&name, &stored.bytes)) else {
        return Ok(None);
    };
    store.put_at(&path, &stored.bytes)?;
    Ok(Some(stored.bytes))
}

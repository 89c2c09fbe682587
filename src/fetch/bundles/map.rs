//! Loads a map, and each of its pages, when a miss first needs it.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::Instant;
use tracing::{Instrument, debug};

use super::download::describe;
use super::guess::{FrameUse, State};
use super::{BundleClient, Bundles};
use crate::cache::WeightedLru;
use crate::fetch::store::DiskCache;
use crate::format::bundle::{
    self, BundleError, Item, Key, MAX_MAP_HEIGHT, MAX_PAGE_LEN, Map, MapChild, MapPage, Place,
    Stream, Tag,
};
use crate::format::{KIB, MIB};
use crate::source::{Freshness, Origin, SourceError};
use crate::verify::{Algorithm, Digest};

/// About 30 leaves, which place 4 GiB of files.
const CAPACITY: u64 = 16 * MIB;
/// So much of a file may be guessed because its neighbours are read.
const FILE_START_LEN: u64 = 256 * KIB;

/// The id of a revision's bundles, and the hash of a page or else nothing for the map itself.
type PageId = (u64, Option<Digest>);

/// A page from the moment that it is asked for. It is set to `None` if it cannot be had.
pub(super) type PageSlot = SetOnce<Option<Node>>;

/// The pages of all maps of a process. Those that were used longest ago give way.
pub(super) struct Pages(Mutex<WeightedLru<PageId, Arc<PageSlot>>>);

/// What [`Pages::slot`] found.
pub(super) enum Slot {
    Known(Arc<PageSlot>),
    /// The caller has to start a [`PageLoad`] for it.
    New(Arc<PageSlot>),
}

/// A map, or a page of one.
#[derive(Clone)]
pub(super) enum Node {
    Map(Arc<[(Stream, Node)]>),
    Branch(Arc<[MapChild]>),
    Leaf(Arc<Leaf>),
}

/// One step of a search.
pub(super) enum Step {
    Leaf(Arc<Leaf>),
    Page(Digest),
    Nowhere,
}

/// Neighbouring frames, and what has become of each.
pub(super) struct Leaf {
    pub(super) stream: Stream,
    items: Vec<Item>,
    /// Only the recorded stream is searched by tag.
    by_tag: HashMap<Tag, usize>,
    pub(super) uses: Mutex<Vec<FrameUse>>,
}

/// The task that loads one page.
pub(super) struct PageLoad {
    pub(super) client: Arc<BundleClient>,
    pub(super) bundles: Arc<Bundles>,
    pub(super) disk_cache: Arc<DiskCache>,
    pub(super) mirror: Arc<Origin>,
    pub(super) stream: Stream,
    /// `None` for the map itself.
    pub(super) page: Option<Digest>,
    pub(super) idle_timeout: Duration,
}

/// Why a page cannot be had.
enum LoadError {
    Source(SourceError),
    Wrong(BundleError),
}

impl Default for Pages {
    fn default() -> Self {
        Self(Mutex::new(WeightedLru::new(CAPACITY)))
    }
}

impl Pages {
    /// The leaf that covers `key`, if it and all the pages above it are in memory.
    pub(super) fn loaded_leaf(&self, bundles: u64, stream: Stream, key: &Key) -> Option<Arc<Leaf>> {
        let pages = self.0.lock();
        let mut page = None;
        for _ in 0..=MAX_MAP_HEIGHT {
            match pages.peek(&(bundles, page))?.get()?.as_ref()?.step(stream, key) {
                Step::Leaf(leaf) => return Some(leaf),
                Step::Page(below) => page = Some(below),
                Step::Nowhere => break,
            }
        }
        None
    }

    pub(super) fn slot(&self, id: PageId) -> Slot {
        let mut pages = self.0.lock();
        if let Some(slot) = pages.get(&id) {
            return Slot::Known(slot.clone());
        }
        let slot = Arc::new(PageSlot::new());
        pages.insert(id, slot.clone(), size_of::<PageSlot>() as u64);
        Slot::New(slot)
    }
}

impl PageLoad {
    pub(super) fn spawn(self, slot: Arc<PageSlot>) {
        tokio::spawn(self.run(slot).in_current_span());
    }

    async fn run(self, slot: Arc<PageSlot>) {
        let id = (self.bundles.id, self.page);
        // Another load may have failed since the job that started this one looked.
        let node = if self.bundles.map_mirror().is_some() {
            self.load_into(id, &slot).await
        } else {
            self.client.pages.0.lock().remove(&id);
            None
        };
        // Only this task sets the slot.
        let _ = slot.set(node);
    }

    async fn load_into(&self, id: PageId, slot: &Arc<PageSlot>) -> Option<Node> {
        let began = Instant::now();
        let error = match self.load().await {
            Ok(node) => {
                self.client.pages.0.lock().insert(id, slot.clone(), node.weight());
                return Some(node);
            }
            Err(error) => error,
        };
        // Any backoff begins before the slot goes, so that no job asks again in between.
        self.record(&error, began);
        // A page that is missing or wrong stays so. Anything else is asked for again later.
        if self.page.is_none() || error.is_outage() {
            self.client.pages.0.lock().remove(&id);
        }
        None
    }

    async fn load(&self) -> Result<Node, LoadError> {
        let stored = self.fetch().await.map_err(LoadError::Source)?;
        let Some(expected) = self.page else {
            let mut map = Map::parse(&stored).map_err(LoadError::Wrong)?;
            let mut tops = Vec::new();
            for stream in Stream::ALL {
                if let Some(page) = map.take(stream) {
                    tops.push((stream, self.node_of(stream, page).await));
                }
            }
            return Ok(Node::Map(tops.into()));
        };
        if Algorithm::Sha256.hash(&stored) != expected {
            return Err(LoadError::Wrong(BundleError::Damaged("it has the wrong hash")));
        }
        let page = MapPage::parse(&stored).map_err(LoadError::Wrong)?;
        Ok(self.node_of(self.stream, page).await)
    }

    async fn fetch(&self) -> Result<Bytes, SourceError> {
        let path = bundle::map_path(&self.page.unwrap_or(self.bundles.root));
        let body = self.mirror.open_whole(&path, Freshness::Any, None, self.idle_timeout).await?;
        let likely_cause = body.likely_cause();
        let stored = body.read_to_end(MAX_PAGE_LEN, self.idle_timeout, |_| ()).await?;
        self.client.stats.count_from_origin(&self.mirror, stored.len() as u64);
        match likely_cause {
            Some(cause) if !bundle::starts_as_frame(&stored) => Err(cause),
            _ => Ok(stored),
        }
    }

    fn record(&self, error: &LoadError, began: Instant) {
        let path = bundle::map_path(&self.page.unwrap_or(self.bundles.root));
        let file = self.mirror.location().join(&path);
        match error {
            LoadError::Source(cause) if error.is_outage() => {
                debug!(%file, %cause, "the map of the bundles cannot be reached");
                self.bundles.record_outage(began.elapsed());
                if cause.is_transient() {
                    self.mirror.record_failure(Some(cause), began);
                }
                return;
            }
            // Servers have many ways to say that they lack a file, a page of their own among them.
            LoadError::Source(
                cause @ (SourceError::NotFound | SourceError::Status { .. } | SourceError::WebPage),
            ) if self.page.is_none() => debug!(%file, %cause, "the tree has no map of bundles"),
            LoadError::Source(cause) => {
                self.bundles.report(format_args!("the bundle map {file} {}", describe(cause)));
            }
            LoadError::Wrong(cause) => {
                self.bundles.report(format_args!("the bundle map {file} {cause}"));
            }
        }
        if self.page.is_none() {
            self.bundles.record_no_map(self.mirror.clone());
        }
    }

    async fn node_of(&self, stream: Stream, page: MapPage) -> Node {
        let items = match page {
            MapPage::Branch(children) => return Node::Branch(children.into()),
            MapPage::Leaf(items) => items,
        };
        let places = items.iter().filter_map(|item| item.place.as_ref());
        let tags = Vec::from_iter(places.flat_map(|place| place.tags.iter().copied()));
        let are_cached = self.disk_cache.read(move |cache| cache.may_contain(&tags)).await;
        Node::Leaf(Arc::new(Leaf::new(stream, items, &are_cached.unwrap_or_default())))
    }
}

impl LoadError {
    fn is_outage(&self) -> bool {
        matches!(self, Self::Source(cause) if cause.is_transient() || matches!(cause, SourceError::Tls(_)))
    }
}

impl Node {
    /// Where a search for `key` goes from here.
    pub(super) fn step(&self, stream: Stream, key: &Key) -> Step {
        match self {
            Self::Leaf(leaf) => Step::Leaf(leaf.clone()),
            Self::Map(tops) => match tops.iter().find(|(of, _)| *of == stream) {
                Some((_, top)) => top.step(stream, key),
                None => Step::Nowhere,
            },
            Self::Branch(children) => {
                let count = children.partition_point(|child| child.first <= *key);
                children[..count].last().map_or(Step::Nowhere, |child| Step::Page(child.page))
            }
        }
    }

    /// Roughly the memory that it takes.
    fn weight(&self) -> u64 {
        let len = match self {
            Self::Map(tops) => return tops.iter().map(|(_, top)| top.weight()).sum(),
            Self::Branch(children) => {
                children.iter().map(|child| size_of::<MapChild>() + child.first.len()).sum()
            }
            Self::Leaf(leaf) => {
                let own = |item: &Item| 2 * size_of::<Item>() + item.first.len();
                let items: usize = leaf.items.iter().map(own).sum();
                let places = leaf.items.iter().filter_map(|item| item.place.as_ref());
                let tags: usize = places.map(|place| size_of_val(&place.tags[..])).sum();
                items + tags + leaf.by_tag.capacity() * size_of::<(Tag, usize)>()
            }
        };
        len as u64
    }
}

impl Leaf {
    /// `are_cached` has an answer for each tag of the items in turn, or none at all.
    fn new(stream: Stream, items: Vec<Item>, are_cached: &[bool]) -> Self {
        let mut by_tag = HashMap::new();
        let mut uses = Vec::with_capacity(items.len());
        let mut tag_count = 0;
        for (index, item) in items.iter().enumerate() {
            let Some(Place { range, tags, .. }) = &item.place else {
                uses.push(FrameUse { len: 0, is_deep: false, state: State::Needless });
                continue;
            };
            let answers = are_cached.get(tag_count..tag_count + tags.len());
            tag_count += tags.len();
            let is_cached = answers.is_some_and(|answers| !answers.contains(&false));
            let state = if is_cached { State::Needless } else { State::Untouched };
            let is_deep = stream == Stream::Files && item.first.position() >= FILE_START_LEN;
            uses.push(FrameUse { len: range.end - range.start, is_deep, state });
            if stream == Stream::Recorded {
                for tag in tags {
                    by_tag.entry(*tag).or_insert(index);
                }
            }
        }
        Self { stream, items, by_tag, uses: Mutex::new(uses) }
    }

    pub(super) fn place(&self, index: usize) -> Option<&Place> {
        self.items[index].place.as_ref()
    }

    /// The item that covers `key`.
    pub(super) fn find(&self, key: &Key) -> Option<usize> {
        self.items.partition_point(|item| item.first <= *key).checked_sub(1)
    }

    pub(super) fn find_tag(&self, tag: &Tag) -> Option<usize> {
        self.by_tag.get(tag).copied()
    }

    /// The items that cover any of these keys.
    pub(super) fn span(&self, keys: &Range<Key>) -> Range<usize> {
        self.find(&keys.start).unwrap_or(0)..self.count_before(&keys.end)
    }

    pub(super) fn count_before(&self, key: &Key) -> usize {
        self.items.partition_point(|item| item.first < *key)
    }

    /// The items around `index` whose frames lie in the same bundle.
    pub(super) fn bundle_around(&self, index: usize) -> Range<usize> {
        let bundle = self.place(index).map(|place| place.bundle);
        let is_in_other = |at: &usize| self.place(*at).is_some_and(|p| Some(p.bundle) != bundle);
        let start = (0..index).rfind(is_in_other).map_or(0, |before| before + 1);
        let end = (index..self.items.len()).find(is_in_other).unwrap_or(self.items.len());
        start..end
    }
}

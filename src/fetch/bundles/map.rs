//! The pages of maps that are in memory, and the search through them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::cache::WeightedLru;
use crate::format::bundle::{Item, Key, MAX_MAP_HEIGHT, MapChild, Place, Stream, Tag};
use crate::format::{KIB, MIB};
use crate::speculation::frames::{FrameUse, State};
use crate::verify::Digest;

/// About 30 leaves, which place 4 GiB of files.
const CAPACITY: u64 = 16 * MIB;
/// So much of a file may be guessed because its neighbours are read.
const FILE_START_LEN: u64 = 256 * KIB;

/// The id of a revision's bundles, and the hash of a page or else nothing for the map itself.
pub(super) type PageId = (u64, Option<Digest>);

/// A page from the moment that it is asked for. It is set to `None` if it cannot be had.
pub(super) type PageSlot = SetOnce<Option<Node>>;

/// The pages of all maps of a process. Those that were used longest ago give way.
pub(super) struct Pages(Mutex<WeightedLru<PageId, Arc<PageSlot>>>);

/// What [`Pages::slot`] found.
pub(super) enum Slot {
    Known(Arc<PageSlot>),
    /// The caller has to start a `PageLoad` for it.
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

    /// Gives a slot the weight of the page that it is about to hold.
    pub(super) fn keep(&self, id: PageId, slot: &Arc<PageSlot>, node: &Node) {
        self.0.lock().insert(id, slot.clone(), node.weight());
    }

    pub(super) fn remove(&self, id: &PageId) {
        self.0.lock().remove(id);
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
    pub(super) fn new(stream: Stream, items: Vec<Item>, are_cached: &[bool]) -> Self {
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

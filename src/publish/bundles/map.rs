//! Writes the map of a revision, and reads back which pages and bundles a map uses.

use std::collections::HashSet;
use std::io;

use crate::format::bundle::{self, Item, Key, MAX_PAGE_LEN, Map, MapChild, MapPage, Stream};
use crate::publish::store::Store;
use crate::publish::{PublishError, folder};
use crate::verify::{Algorithm, Digest};

/// A page ends with so many items, which is about 40 KB as it travels, and places 128 MiB of files.
const PAGE_ITEMS: usize = 2048;
/// Or with so many bytes of keys. Three such pages still fit a map.
const PAGE_KEYS_LEN: usize = 384 * 1024;
/// The recorded stream has one leaf. With more tags than this, only the mounts that use it load it.
const MAX_INLINE_TAGS: usize = 2048;

/// Arranges the items of one stream into pages.
pub(super) struct MapWriter<'a> {
    store: &'a Store,
    stream: Stream,
    items: Vec<Item>,
    keys_len: usize,
    leaves: Vec<MapChild>,
    /// Whether the keys that come now are in no bundle, as those before the first item are.
    is_in_gap: bool,
}

/// The pages and bundles of some maps.
#[derive(Default)]
pub(in crate::publish) struct Used {
    /// The maps themselves, by their roots, and their pages.
    pub(in crate::publish) pages: HashSet<Digest>,
    pub(in crate::publish) groups: HashSet<Digest>,
    pub(in crate::publish) bundles: HashSet<Digest>,
}

impl<'a> MapWriter<'a> {
    pub(super) fn new(store: &'a Store, stream: Stream) -> Self {
        Self { store, stream, items: Vec::new(), keys_len: 0, leaves: Vec::new(), is_in_gap: true }
    }

    pub(super) fn push(&mut self, item: Item) -> Result<(), PublishError> {
        let was_in_gap = std::mem::replace(&mut self.is_in_gap, item.place.is_none());
        if was_in_gap && self.is_in_gap {
            return Ok(());
        }
        if self.stream != Stream::Recorded && is_full(self.items.len(), self.keys_len) {
            self.write_leaf()?;
        }
        self.keys_len += item.first.len();
        self.items.push(item);
        Ok(())
    }

    /// Returns the top page, which is not stored by itself. `None` if there are no items.
    pub(super) fn finish(mut self) -> Result<Option<MapPage>, PublishError> {
        if self.items.is_empty() {
            return Ok(None);
        }
        let places = self.items.iter().filter_map(|item| item.place.as_ref());
        let tag_count: usize = places.map(|place| place.tags.len()).sum();
        if self.leaves.is_empty() && tag_count <= MAX_INLINE_TAGS {
            return Ok(Some(MapPage::Leaf(self.items)));
        }
        self.write_leaf()?;
        let mut level = std::mem::take(&mut self.leaves);
        loop {
            let mut pages = split(level);
            if pages.len() == 1 {
                return Ok(pages.pop());
            }
            level = pages.iter().map(|page| self.write(page)).collect::<Result<_, _>>()?;
        }
    }

    fn write_leaf(&mut self) -> Result<(), PublishError> {
        let leaf = MapPage::Leaf(std::mem::take(&mut self.items));
        self.keys_len = 0;
        self.leaves.push(self.write(&leaf)?);
        Ok(())
    }

    fn write(&self, page: &MapPage) -> Result<MapChild, PublishError> {
        let stored = page.encode();
        let digest = Algorithm::Sha256.hash(&stored);
        self.store.put_at(&bundle::map_path(&digest), &stored)?;
        Ok(MapChild { first: page.first_key().cloned().unwrap_or(Key::default()), page: digest })
    }
}

fn is_full(count: usize, keys_len: usize) -> bool {
    count >= PAGE_ITEMS || keys_len >= PAGE_KEYS_LEN
}

/// Cuts one level of children into branches.
fn split(children: Vec<MapChild>) -> Vec<MapPage> {
    let mut pages = Vec::new();
    let mut page = Vec::new();
    let mut keys_len = 0;
    for child in children {
        if is_full(page.len(), keys_len) {
            pages.push(MapPage::Branch(std::mem::take(&mut page)));
            keys_len = 0;
        }
        keys_len += child.first.len();
        page.push(child);
    }
    pages.push(MapPage::Branch(page));
    pages
}

impl Store {
    /// Replaces the map of a root. An empty one is no file at all.
    pub(super) fn put_map(&self, root: &Digest, map: &Map) -> Result<(), PublishError> {
        let path = bundle::map_path(root);
        if *map != Map::default() {
            return self.put_at(&path, &map.encode());
        }
        let remove = || -> io::Result<()> {
            let (folder, name) = self.make_parent(&path)?;
            folder::remove(&folder, name)
        };
        if self.file(&path).is_ok() {
            remove().map_err(self.write_error(path.as_path()))?;
        }
        Ok(())
    }

    /// `None` if the root has none, or it is damaged.
    pub(super) fn map(&self, root: &Digest) -> Option<Map> {
        Map::parse(&self.get(&bundle::map_path(root), MAX_PAGE_LEN)?).ok()
    }
}

impl Used {
    /// Adds what the map of `root` uses. What a damaged page hides is left out, since clients
    /// cannot find it either.
    pub(in crate::publish) fn add(&mut self, store: &Store, root: Digest) {
        let Some(mut map) = store.map(&root) else { return };
        self.pages.insert(root);
        for stream in Stream::ALL {
            if let Some(top) = map.take(stream) {
                self.add_stream(store, stream, top);
            }
        }
    }

    fn add_stream(&mut self, store: &Store, stream: Stream, top: MapPage) {
        let mut unread = Vec::new();
        self.add_page(stream, top, &mut unread);
        while let Some(digest) = unread.pop() {
            let stored = store.get(&bundle::map_path(&digest), MAX_PAGE_LEN).unwrap_or_default();
            if let Ok(page) = MapPage::parse(&stored) {
                self.add_page(stream, page, &mut unread);
            }
        }
    }

    fn add_page(&mut self, stream: Stream, page: MapPage, unread: &mut Vec<Digest>) {
        match page {
            MapPage::Branch(children) => {
                let below = children.iter().map(|child| child.page);
                unread.extend(below.filter(|page| self.pages.insert(*page)));
            }
            MapPage::Leaf(items) => {
                let names =
                    if stream == Stream::Index { &mut self.groups } else { &mut self.bundles };
                names.extend(items.iter().filter_map(|item| Some(item.place.as_ref()?.bundle)));
            }
        }
    }
}

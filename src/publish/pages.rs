//! Arranges entries and segments into the pages of an index.

use super::PublishError;
use super::store::Store;
use crate::format::index::{Child, Content, Entry, Listing, Page, Part, Parts};
use crate::format::pccrc::{Descriptor, Segment};
use crate::verify::{Algorithm, Digest};

/// Pages are about twice this size: large enough to be worth a round trip, and small beside a block.
const MIN_PAGE_LEN: usize = 16 * 1024;
/// With one more item, which is at most 33 KiB, a page still fits an object.
const MAX_PAGE_LEN: usize = 64 * 1024;
/// A descriptor up to this size stands in the listing, which saves small files a round trip.
const MAX_INLINE_LEN: usize = 1024;
/// So do this many parts, which is a file of 1 GiB.
const MAX_INLINE_PARTS: usize = 32;
/// An upper bound on an encoded pointer with its counts.
const POINTER_LEN: usize = 56;

/// Gathers items into pages whose ends depend on the items themselves. A change then leaves the
/// pages before and after it as they were, and clients keep them.
struct Pager<T> {
    items: Vec<T>,
    len: usize,
}

impl<T> Pager<T> {
    fn new() -> Self {
        Self { items: Vec::new(), len: 0 }
    }

    /// Returns the page if this item ends it. `identity` decides that, with a chance that follows `len`.
    fn push(&mut self, item: T, len: usize, identity: &Digest) -> Option<Vec<T>> {
        self.items.push(item);
        self.len += len;
        let draw = usize::from(u16::from_le_bytes(identity.prefix())) % MIN_PAGE_LEN;
        (self.len >= MAX_PAGE_LEN || (self.len >= MIN_PAGE_LEN && draw < len)).then(|| self.take())
    }

    fn take(&mut self) -> Vec<T> {
        self.len = 0;
        std::mem::take(&mut self.items)
    }

    fn split(items: Vec<T>, measure: impl Fn(&T) -> (usize, Digest)) -> Vec<Vec<T>> {
        let mut pager = Self::new();
        let mut push = |item| {
            let (len, identity) = measure(&item);
            pager.push(item, len, &identity)
        };
        let mut pages: Vec<_> = items.into_iter().filter_map(&mut push).collect();
        pages.extend(Some(pager.items).filter(|last| !last.is_empty()));
        pages
    }
}

/// Writes the listing of one directory from its entries, which come in name order.
pub(super) struct ListingWriter<'a> {
    store: &'a Store,
    pager: Pager<Entry>,
    leaves: Vec<Child>,
}

impl<'a> ListingWriter<'a> {
    pub(super) fn new(store: &'a Store) -> Self {
        Self { store, pager: Pager::new(), leaves: Vec::new() }
    }

    pub(super) fn push(&mut self, entry: Entry) -> Result<(), PublishError> {
        let (len, identity) = (entry.encoded_len(), Algorithm::Sha256.hash(entry.name.as_bytes()));
        if let Some(entries) = self.pager.push(entry, len, &identity) {
            self.leaves.extend(self.write(&Page::Leaf(entries))?);
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Listing, PublishError> {
        let mut level = std::mem::take(&mut self.leaves);
        let last = Page::Leaf(self.pager.take());
        level.extend(self.write(&last)?);
        while level.len() > 1 {
            let measure = |child: &Child| {
                (child.first.as_bytes().len() + POINTER_LEN, child.listing.page.digest())
            };
            for children in Pager::split(std::mem::take(&mut level), measure) {
                level.extend(self.write(&Page::Branch(children))?);
            }
        }
        match level.pop() {
            Some(top) => Ok(top.listing),
            None => Ok(Listing { page: self.store.put(&last.encode())?, count: 0 }),
        }
    }

    /// Writes nothing for an empty page.
    fn write(&self, page: &Page) -> Result<Option<Child>, PublishError> {
        let Some(first) = page.names().next().cloned() else { return Ok(None) };
        let listing = Listing { page: self.store.put(&page.encode())?, count: page.count() };
        Ok(Some(Child { first, listing }))
    }
}

/// Writes the descriptor of one file from its segments.
pub(super) struct ContentWriter<'a> {
    store: &'a Store,
    algorithm: Algorithm,
    pager: Pager<Segment>,
    pieces: Vec<Part>,
}

impl<'a> ContentWriter<'a> {
    pub(super) fn new(store: &'a Store, algorithm: Algorithm) -> Self {
        Self { store, algorithm, pager: Pager::new(), pieces: Vec::new() }
    }

    pub(super) fn push(&mut self, segment: Segment) -> Result<(), PublishError> {
        let (len, identity) = (segment.encoded_len(), *segment.hash_of_data());
        match self.pager.push(segment, len, &identity) {
            Some(segments) => self.write_part(&Descriptor::whole(self.algorithm, segments)),
            None => Ok(()),
        }
    }

    pub(super) fn finish(mut self) -> Result<Content, PublishError> {
        let last = Descriptor::whole(self.algorithm, self.pager.take());
        match (self.pieces.is_empty(), last.len(), last.encode()) {
            (true, 0, _) => return Ok(Content::Empty),
            (true, _, bytes) if bytes.len() <= MAX_INLINE_LEN => {
                return Ok(Content::Descriptor(bytes.into()));
            }
            (false, 0, _) => {}
            _ => self.write_part(&last)?,
        }
        let mut level = self.pieces;
        while level.len() > MAX_INLINE_PARTS {
            let write = |parts: Vec<Part>| {
                let object = self.store.put(&Parts::encode(&parts))?;
                Ok(Part {
                    object,
                    len: parts.iter().map(|part| part.len).sum(),
                    height: parts[0].height + 1,
                })
            };
            let pages = Pager::split(level, |part| (POINTER_LEN, part.object.digest()));
            level = pages.into_iter().map(write).collect::<Result<_, PublishError>>()?;
        }
        Ok(Content::Parts(Parts::new(level)?))
    }

    fn write_part(&mut self, piece: &Descriptor) -> Result<(), PublishError> {
        self.pieces.push(Part {
            object: self.store.put(&piece.encode())?,
            len: piece.len(),
            height: 0,
        });
        Ok(())
    }
}

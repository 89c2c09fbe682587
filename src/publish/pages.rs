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

    /// Returns the page if this item, of `len` encoded bytes, ends it.
    fn push(&mut self, item: T, len: usize, identity: &Digest) -> Option<Vec<T>> {
        self.items.push(item);
        self.len += len;
        if ends_page(self.len, len, identity) { Some(self.take()) } else { None }
    }

    fn take(&mut self) -> Vec<T> {
        self.len = 0;
        std::mem::take(&mut self.items)
    }

    /// Cuts `items` into pages. `measure` gives an item's encoded length and its identity.
    fn split(items: Vec<T>, measure: impl Fn(&T) -> (usize, Digest)) -> Vec<Vec<T>> {
        let mut pager = Self::new();
        let mut pages = Vec::new();
        for item in items {
            let (len, identity) = measure(&item);
            if let Some(page) = pager.push(item, len, &identity) {
                pages.push(page);
            }
        }
        if !pager.items.is_empty() {
            pages.push(pager.items);
        }
        pages
    }
}

/// Whether an item ends a page that has `page_len` bytes with it.
fn ends_page(page_len: usize, item_len: usize, identity: &Digest) -> bool {
    if page_len < MIN_PAGE_LEN {
        return false;
    }
    // Each byte has one chance in MIN_PAGE_LEN, so a page runs on for about that long again,
    // whatever the size of its items.
    let draw = usize::from(u16::from_le_bytes(identity.prefix())) % MIN_PAGE_LEN;
    draw < item_len || page_len >= MAX_PAGE_LEN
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
        let len = entry.encoded_len();
        let identity = Algorithm::Sha256.hash(entry.name.as_bytes());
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
    parts: Vec<Part>,
}

impl<'a> ContentWriter<'a> {
    pub(super) fn new(store: &'a Store, algorithm: Algorithm) -> Self {
        Self { store, algorithm, pager: Pager::new(), parts: Vec::new() }
    }

    pub(super) fn push(&mut self, segment: Segment) -> Result<(), PublishError> {
        let len = segment.encoded_len();
        let identity = *segment.hash_of_data();
        match self.pager.push(segment, len, &identity) {
            Some(segments) => self.write_part(&Descriptor::whole(self.algorithm, segments)),
            None => Ok(()),
        }
    }

    pub(super) fn finish(mut self) -> Result<Content, PublishError> {
        let last = Descriptor::whole(self.algorithm, self.pager.take());
        if self.parts.is_empty() {
            if last.len() == 0 {
                return Ok(Content::Empty);
            }
            let bytes = last.encode();
            if bytes.len() <= MAX_INLINE_LEN {
                return Ok(Content::Descriptor(bytes.into()));
            }
        }
        if last.len() > 0 {
            self.write_part(&last)?;
        }
        let mut level = std::mem::take(&mut self.parts);
        while level.len() > MAX_INLINE_PARTS {
            let pages = Pager::split(level, |part| (POINTER_LEN, part.object.digest()));
            level = pages.iter().map(|page| self.write_page(page)).collect::<Result<_, _>>()?;
        }
        Ok(Content::Parts(Parts::new(level)?))
    }

    fn write_part(&mut self, descriptor: &Descriptor) -> Result<(), PublishError> {
        let object = self.store.put(&descriptor.encode())?;
        self.parts.push(Part { object, len: descriptor.len(), height: 0 });
        Ok(())
    }

    /// Returns the part that stands for all of `parts`.
    fn write_page(&self, parts: &[Part]) -> Result<Part, PublishError> {
        Ok(Part {
            object: self.store.put(&Parts::encode(parts))?,
            len: parts.iter().map(|part| part.len).sum(),
            height: parts[0].height + 1,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_are_about_twice_the_least_size_whatever_the_size_of_their_items() {
        for item_len in [50, 1000] {
            let items = Vec::from_iter(0..4_000_000 / item_len);
            let measure = |item: &usize| (item_len, Algorithm::Sha256.hash(&item.to_le_bytes()));
            let mut pages = Pager::split(items, measure);
            pages.pop();
            let lens = Vec::from_iter(pages.iter().map(|page| page.len() * item_len));
            assert!(lens.iter().all(|len| (MIN_PAGE_LEN..MAX_PAGE_LEN + item_len).contains(len)));
            let mean = lens.iter().sum::<usize>() / lens.len();
            assert!((MIN_PAGE_LEN * 3 / 2..MIN_PAGE_LEN * 5 / 2).contains(&mean), "{mean}");
        }
    }
}

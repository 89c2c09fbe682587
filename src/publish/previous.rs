//! Reads the index objects that this run and earlier ones wrote.

use std::{io, vec};

use super::PublishError;
use super::store::Store;
use crate::format::index::{
    self, Body, Content, Entry, Listing, MAX_OBJECT_LEN, Page, Parts, RootObject,
};
use crate::format::{Name, Root, TreePath};
use crate::verify::{Algorithm, Digest};

/// An object of the index is missing, or is not what its parent says.
pub(super) struct Damaged;

/// Takes a path, its entry, and the entry that an earlier revision had there.
type Visit<'a> = dyn FnMut(&TreePath, &Entry, Option<&Entry>) -> Result<(), PublishError> + 'a;

impl Store {
    /// Visits all entries below `top`, each directory before what it holds.
    pub(super) fn for_each_entry(
        &self,
        top: Listing,
        previous: Option<Listing>,
        visit: &mut Visit,
    ) -> Result<(), PublishError> {
        self.visit_directory(&TreePath::default(), top, previous, visit)
    }

    fn visit_directory(
        &self,
        dir: &TreePath,
        listing: Listing,
        previous: Option<Listing>,
        visit: &mut Visit,
    ) -> Result<(), PublishError> {
        let mut entries = Entries::new(self, listing);
        let mut previous = previous.map(|listing| Entries::new(self, listing));
        while let Some(entry) = entries.next_in_pages(|_| true).map_err(self.damage_error())? {
            let path = dir.join(&entry.name).map_err(|_| Damaged).map_err(self.damage_error())?;
            let before = previous.as_mut().and_then(|previous| previous.advance_to(&entry.name));
            visit(&path, &entry, before.as_ref())?;
            if let Body::Directory(below) = entry.body {
                self.visit_directory(
                    &path,
                    below,
                    before.and_then(|before| before.body.listing()),
                    visit,
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn object(&self, digest: Digest) -> Result<Vec<u8>, Damaged> {
        match self.get(&index::object_path(&digest), MAX_OBJECT_LEN) {
            Some(bytes) if Algorithm::Sha256.hash(&bytes) == digest => Ok(bytes),
            _ => Err(Damaged),
        }
    }

    pub(super) fn page(&self, listing: &Listing) -> Result<Page, Damaged> {
        Page::parse(&self.object(listing.page.digest())?).map_err(|_| Damaged)
    }

    /// What the tree with this `top` listing has at `path`. Links are not followed.
    pub(super) fn find(&self, top: Listing, path: &TreePath) -> Result<Option<Body>, Damaged> {
        let mut found = Some(Body::Directory(top));
        for name in path.names() {
            let Some(Body::Directory(listing)) = found else { return Ok(None) };
            found = self.find_name(listing, &name)?;
        }
        Ok(found)
    }

    fn find_name(&self, mut listing: Listing, name: &Name) -> Result<Option<Body>, Damaged> {
        loop {
            match self.page(&listing)? {
                Page::Leaf(entries) => {
                    let entry = entries.into_iter().find(|entry| entry.name == *name);
                    return Ok(entry.map(|entry| entry.body));
                }
                Page::Branch(children) => {
                    let count = children.partition_point(|child| child.first <= *name);
                    listing = children[count.saturating_sub(1)].listing;
                }
            }
        }
    }

    /// For `map_err`: an object that this run has written or checked cannot be read back.
    pub(super) fn damage_error(&self) -> impl Fn(Damaged) -> PublishError {
        |Damaged| {
            let cause = "an object of the index was changed or removed during the run";
            PublishError::Read(self.path.clone(), io::Error::other(cause))
        }
    }

    /// `None` if it is missing or damaged, or if `root` is not that of a tree.
    pub(super) fn root_object(&self, root: Root) -> Option<RootObject> {
        let Root::Tree(digest) = root else { return None };
        RootObject::parse(&self.object(digest).ok()?).ok()
    }

    /// Checks the objects of a file's descriptor, but for those at and below one that is not `is_new`.
    pub(super) fn check_parts(
        &self,
        content: &Content,
        mut is_new: impl FnMut(Digest) -> bool,
    ) -> Result<(), Damaged> {
        let Content::Parts(top) = content else { return Ok(()) };
        let mut parts = top.as_slice().to_vec();
        while let Some(part) = parts.pop() {
            if !is_new(part.object.digest()) {
                continue;
            }
            let bytes = self.object(part.object.digest())?;
            if part.height > 0 {
                let lower = Parts::parse(&bytes).map_err(|_| Damaged)?;
                parts.extend(lower.as_slice());
            }
        }
        Ok(())
    }
}

/// Reads the entries of a listing in name order, with one page in memory at a time.
pub(super) struct Entries<'a> {
    store: &'a Store,
    /// The pages still to be read, the next one last.
    pages: Vec<Listing>,
    leaf: vec::IntoIter<Entry>,
    /// The last name of the latest leaf.
    last_name: Option<Name>,
}

impl<'a> Entries<'a> {
    pub(super) fn new(store: &'a Store, listing: Listing) -> Self {
        Self { store, pages: vec![listing], leaf: Vec::new().into_iter(), last_name: None }
    }

    /// The next entry, passing over the pages that are not `is_new`.
    pub(super) fn next_in_pages(
        &mut self,
        is_new: impl FnMut(Digest) -> bool,
    ) -> Result<Option<Entry>, Damaged> {
        self.fill(is_new)?;
        Ok(self.leaf.next())
    }

    /// Moves on to `name`, and returns what it was. After damage, nothing more is found.
    pub(super) fn advance_to(&mut self, name: &Name) -> Option<Entry> {
        loop {
            if self.fill(|_| true).is_err() {
                self.pages.clear();
            }
            if self.leaf.as_slice().first()?.name > *name {
                return None;
            }
            let entry = self.leaf.next()?;
            if entry.name == *name {
                return Some(entry);
            }
        }
    }

    /// Reads pages until there is an entry to return, or no page is left.
    fn fill(&mut self, mut is_new: impl FnMut(Digest) -> bool) -> Result<(), Damaged> {
        while self.leaf.as_slice().is_empty()
            && let Some(listing) = self.pages.pop()
        {
            if !is_new(listing.page.digest()) {
                continue;
            }
            let page = self.store.page(&listing)?;
            // These checks end a listing that repeats its pages without end.
            let first_name = page.names().next();
            if page.count() != listing.count
                || (self.last_name.is_some() && first_name <= self.last_name.as_ref())
            {
                return Err(Damaged);
            }
            match page {
                Page::Leaf(entries) => {
                    self.last_name = entries.last().map(|entry| entry.name.clone());
                    self.leaf = entries.into_iter();
                }
                Page::Branch(children) => {
                    self.pages.extend(children.iter().rev().map(|child| child.listing));
                }
            }
        }
        Ok(())
    }
}

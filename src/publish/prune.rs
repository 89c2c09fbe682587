//! Drops old revisions from an index folder.

use std::collections::HashSet;
use std::io;

use super::PublishError;
use super::bundles::Used;
use super::history::History;
use super::previous::{Damaged, Entries};
use super::scan::Area;
use super::state::StateError;
use super::store::{IndexFolder, Store};
use crate::format::Root;
use crate::format::index::{Body, Head};
use crate::verify::Digest;

/// What was removed.
#[derive(Default)]
pub(crate) struct Pruned {
    pub(crate) revisions: usize,
    pub(crate) files: u64,
    pub(crate) bytes: u64,
}

/// What the revisions to keep need. An object can be a page in one place and a part in another, so
/// each kind has its own set.
#[derive(Default)]
struct Needed {
    pages: HashSet<Digest>,
    other_objects: HashSet<Digest>,
    copies: HashSet<Digest>,
    of_maps: Used,
}

/// Keeps the newest `keep` roots whole.
pub(crate) fn prune(location: IndexFolder, keep: usize) -> Result<Pruned, PublishError> {
    let path = location.path();
    let unreadable = |error| PublishError::Read(path.to_owned(), error);
    // Opening the store would make a folder that is missing.
    path.metadata().map_err(unreadable)?;
    let head = path.join(Head::FILE_NAME);
    if head.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
        return Err(StateError::NeedsPublish(head).into());
    }
    let store = Store::open(location)?;
    let history = store.whole_history()?;
    let (dropped, kept) = history.roots.split_at(history.roots.len().saturating_sub(keep));

    let mut needed = Needed::default();
    for root in kept {
        if needed.add_revision(&store, *root).is_err() {
            let cause = "a revision to keep is damaged; publish again, and keep fewer";
            return Err(unreadable(io::Error::other(cause)));
        }
    }
    History { roots: kept.to_vec(), writer: history.writer }.save(&store)?;
    let mut pruned = Pruned { revisions: dropped.len(), ..Pruned::default() };
    for area in [Area::Objects, Area::Snapshots, Area::Maps, Area::Groups, Area::Bundles] {
        store.scan(area, |file| {
            if !needed.contains(area, &file.digest) {
                file.remove()?;
                pruned.files += 1;
                pruned.bytes += file.stat.st_size as u64;
            }
            Ok(())
        })?;
    }
    Ok(pruned)
}

impl Needed {
    fn add_revision(&mut self, store: &Store, root: Root) -> Result<(), Damaged> {
        let Root::Tree(digest) = root else { return Err(Damaged) };
        let object = store.root_object(root).ok_or(Damaged)?;
        self.other_objects.insert(digest);
        self.of_maps.add(store, digest);
        for part in object.record.iter().flatten() {
            self.other_objects.insert(part.digest());
        }
        let mut listings = vec![object.listing];
        while let Some(listing) = listings.pop() {
            let mut entries = Entries::new(store, listing);
            while let Some(entry) = entries.next_in_pages(|page| self.pages.insert(page))? {
                match entry.body {
                    Body::Directory(below) => listings.push(below),
                    Body::File { content, .. } => {
                        store.check_parts(&content, |part| self.other_objects.insert(part))?;
                        self.copies.insert(content.id());
                    }
                    Body::Link(_) => {}
                }
            }
        }
        Ok(())
    }

    fn contains(&self, area: Area, digest: &Digest) -> bool {
        match area {
            Area::Snapshots => self.copies.contains(digest),
            Area::Maps => self.of_maps.pages.contains(digest),
            Area::Groups => self.of_maps.groups.contains(digest),
            Area::Bundles => self.of_maps.bundles.contains(digest),
            _ => self.pages.contains(digest) || self.other_objects.contains(digest),
        }
    }
}

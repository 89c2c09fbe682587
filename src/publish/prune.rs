//! Drops old revisions from an index folder.

use std::collections::HashSet;
use std::io;
use std::path::Path;

use super::PublishError;
use super::store::Store;
use crate::format::Root;
use crate::format::index::{self, Body};

pub(crate) struct Pruned {
    pub(crate) revisions: usize,
    pub(crate) files: u64,
    pub(crate) bytes: u64,
}

/// Keeps the newest `keep` roots whole. `is_named` says that the user named the folder itself.
pub(crate) fn prune(folder: &Path, is_named: bool, keep: usize) -> Result<Pruned, PublishError> {
    let damaged = |what| PublishError::Read(folder.to_owned(), io::Error::other(what));
    folder
        .join(index::Head::FILE_NAME)
        .metadata()
        .map_err(|error| PublishError::Read(folder.to_owned(), error))?;
    let store = Store::open(folder, is_named)?;
    let current = store.head().ok_or_else(|| damaged("its head is damaged; publish again"))?.root;
    let mut roots = store.history();
    roots.retain(|root| *root != current);
    roots.push(current);
    let kept = roots.split_off(roots.len().saturating_sub(keep));

    // An object can be a page in one place and a part in another, so each kind has its own set.
    let [mut pages, mut others, mut contents]: [HashSet<_>; 3] = Default::default();
    let lacking = || damaged("a revision to keep is damaged; publish again, and keep fewer");
    for root in &kept {
        let (Root::Tree(digest), Some(object)) = (*root, store.root_object(*root)) else {
            return Err(lacking());
        };
        others.extend(object.record.iter().flatten().map(index::Pointer::digest).chain([digest]));
        let mut listings = vec![object.listing];
        while let Some(listing) = listings.pop() {
            for entry in
                store.entries(listing, &mut |page| pages.insert(page)).ok_or_else(lacking)?
            {
                match entry.body {
                    Body::Directory(below) => listings.push(below),
                    Body::File { content, .. }
                        if store.has_parts(&content, &mut |part| others.insert(part)) =>
                    {
                        contents.insert(content.id());
                    }
                    Body::File { .. } => return Err(lacking()),
                    Body::Link(_) => {}
                }
            }
        }
    }
    store.put_history(&kept)?;
    let objects =
        store.sweep(index::OBJECTS_FOLDER, |hash| pages.contains(hash) || others.contains(hash))?;
    let copies = store.sweep(index::CONTENT_FOLDER, |id| contents.contains(id))?;
    Ok(Pruned { revisions: roots.len(), files: objects.0 + copies.0, bytes: objects.1 + copies.1 })
}

//! Removes the bundles of files that the new revision does not use, unless a snapshot keeps them.
//!
//! Such a bundle holds a file that was closed, deleted or changed since. Without a snapshot the old
//! bytes are meant to be gone. With one, they may stay for as long as their copies are as readable.

use std::fs::File;

use super::write::read_table;
use super::{Bundler, Bundling, Used};
use crate::format::Root;
use crate::format::bundle::Map;
use crate::format::index;
use crate::publish::PublishError;
use crate::publish::history::History;
use crate::publish::scan::Area;
use crate::verify::Digest;

impl Bundler<'_> {
    /// The snapshot copies must have their final permissions, and the new map must be written.
    pub(in crate::publish) fn sweep(
        &self,
        history: &History,
        bundling: Bundling,
    ) -> Result<(), PublishError> {
        if !self.store.has_area(Area::Bundles) {
            return Ok(());
        }
        let mut of_snapshots = Used::default();
        for &root in &history.roots {
            let Root::Tree(digest) = root else { continue };
            if bundling != Bundling::On {
                self.drop_files_from_map(&digest)?;
            } else if self.store.root_object(root).is_some_and(|root| root.snapshot == Some(true)) {
                of_snapshots.add(self.store, digest);
            }
        }
        let current = &self.written.lock().names;
        self.store.scan(Area::Bundles, |bundle| {
            let may_stay = current.contains(&bundle.digest)
                || (of_snapshots.bundles.contains(&bundle.digest)
                    && bundle.open().is_ok_and(|file| self.shows_only_copies(&file) == Some(true)));
            if may_stay { Ok(()) } else { bundle.remove() }
        })?;
        self.store.remove_if_empty(Area::Bundles)
    }

    /// Keeps the clients of an older revision from looking for bundles that are gone.
    fn drop_files_from_map(&self, root: &Digest) -> Result<(), PublishError> {
        match self.store.map(root) {
            Some(map) => self.store.put_map(root, &Map { index: map.index, ..Map::default() }),
            None => Ok(()),
        }
    }

    /// Whether all who can read a bundle can read the snapshot copy of each file in it.
    fn shows_only_copies(&self, bundle: &File) -> Option<bool> {
        let access = &self.store.access;
        let readers = access.present_audience(bundle).ok()?;
        let contents = read_table(bundle)?.contents;
        for content in &contents {
            let copy = self.store.file(&index::content_path_of_id(content)).ok()?;
            if !access.present_audience(&copy).ok()?.covers(readers) {
                return Some(false);
            }
        }
        Some(!contents.is_empty())
    }
}

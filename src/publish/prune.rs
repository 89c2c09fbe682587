//! Drops old revisions from an index folder.

use std::collections::HashSet;
use std::io;
use std::path::Path;

use tracing::warn;

use super::bundles::Used;
use super::copies::CopyKey;
use super::flic::{ManifestReader, Step};
use super::history::History;
use super::previous::{Damaged, Entries};
use super::scan::Area;
use super::state::StateError;
use super::store::{IndexFolder, Store};
use super::{PublishError, folder, to_folder};
use crate::format::flic::Keyring;
use crate::format::index::{self, Body, Content, Head, Listing};
use crate::format::{Root, TreePath};
use crate::verify::{Algorithm, Digest};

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
pub(super) struct Needed {
    pages: HashSet<Digest>,
    other_objects: HashSet<Digest>,
    copies: HashSet<Digest>,
    flic_objects: HashSet<CopyKey>,
    /// Whether an encrypted manifest hides which FLIC objects lie below it.
    has_sealed_manifest: bool,
    of_maps: Used,
    /// The top directories of the revisions that are no snapshots.
    plain_tops: Vec<Listing>,
}

/// The paths outside the index that the revisions to keep are read from.
pub(super) struct PlainPaths(HashSet<PathKey>);

/// Stands for a path in a set, in less memory.
pub(super) type PathKey = [u8; 16];

pub(super) fn key_of(path: &TreePath) -> PathKey {
    Algorithm::Sha256.hash(path.as_bytes()).prefix()
}

/// Keeps the newest `keep` roots whole. `keyring` opens encrypted FLIC manifests.
pub(crate) fn prune(
    location: IndexFolder,
    keep: usize,
    keyring: Keyring,
) -> Result<Pruned, PublishError> {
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
    let flic_folder = folder::subfolder(&store.folder, index::FLIC_FOLDER.as_bytes());
    let manifests = ManifestReader::with_keyring(flic_folder.map_err(unreadable)?, keyring);
    let needed = Needed::by(kept, &store, &manifests, path)?;

    History { roots: kept.to_vec(), writer: history.writer }.save(&store)?;
    let mut pruned = Pruned { revisions: dropped.len(), ..Pruned::default() };
    for area in Area::OF_TREE {
        store.scan(area, |file| {
            if !needed.contains(area, &file.digest) {
                file.remove()?;
                pruned.files += 1;
                pruned.bytes += file.stat.st_size as u64;
            }
            Ok(())
        })?;
    }
    if let (IndexFolder::Default(_), Some(top)) = (location, path.parent()) {
        to_folder::prune_files(&store, top, &needed, &mut pruned)?;
    }
    Ok(pruned)
}

impl Needed {
    /// `place` is for messages.
    pub(super) fn by(
        roots: &[Root],
        store: &Store,
        manifests: &ManifestReader,
        place: &Path,
    ) -> Result<Self, PublishError> {
        let mut needed = Self::default();
        for root in roots {
            if needed.add_revision(store, manifests, *root).is_err() {
                let cause = "a revision to keep is damaged; publish again, and keep fewer";
                return Err(PublishError::Read(place.to_owned(), io::Error::other(cause)));
            }
        }
        if needed.has_sealed_manifest {
            warn!(
                "all FLIC objects stay, since some manifests are encrypted; if that is with an AES key, pass --keys"
            );
        }
        Ok(needed)
    }

    fn add_revision(
        &mut self,
        store: &Store,
        manifests: &ManifestReader,
        root: Root,
    ) -> Result<(), Damaged> {
        let Root::Tree(digest) = root else { return Err(Damaged) };
        let object = store.root_object(root).ok_or(Damaged)?;
        self.other_objects.insert(digest);
        self.of_maps.add(store, digest);
        for part in object.record.iter().flatten() {
            self.other_objects.insert(part.digest());
        }
        if object.snapshot != Some(true) {
            self.plain_tops.push(object.listing);
        }
        let mut listings = vec![object.listing];
        while let Some(listing) = listings.pop() {
            let mut entries = Entries::new(store, listing);
            while let Some(entry) = entries.next_in_pages(|page| self.pages.insert(page))? {
                match entry.body {
                    Body::Directory(below) => listings.push(below),
                    Body::File { content: content @ Content::Flic(..), .. } => {
                        self.add_flic_file(manifests, content.id())?;
                    }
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

    fn add_flic_file(&mut self, manifests: &ManifestReader, root: Digest) -> Result<(), Damaged> {
        let mut result = Ok(());
        manifests.visit_objects(root, |object| {
            let digest = object.digest();
            if !self.flic_objects.insert(digest.prefix()) || !object.is_manifest() {
                return Step::Skip;
            }
            self.has_sealed_manifest |= manifests.is_sealed(&digest);
            if !manifests.is_manifest(&digest) {
                result = Err(Damaged);
            }
            Step::Descend
        });
        result
    }

    pub(super) fn contains(&self, area: Area, digest: &Digest) -> bool {
        match area {
            Area::Snapshots => self.copies.contains(digest),
            Area::Flic => self.has_sealed_manifest || self.flic_objects.contains(&digest.prefix()),
            Area::Maps => self.of_maps.pages.contains(digest),
            Area::Groups => self.of_maps.groups.contains(digest),
            Area::Bundles => self.of_maps.bundles.contains(digest),
            _ => self.pages.contains(digest) || self.other_objects.contains(digest),
        }
    }

    pub(super) fn plain_paths(&self, store: &Store) -> Result<PlainPaths, PublishError> {
        let mut paths = HashSet::new();
        for top in &self.plain_tops {
            store.for_each_entry(*top, None, &mut |path, entry, _| {
                if !matches!(entry.body, Body::File { content: Content::Flic(..), .. }) {
                    paths.insert(key_of(path));
                }
                Ok(())
            })?;
        }
        Ok(PlainPaths(paths))
    }
}

impl PlainPaths {
    pub(super) fn contains(&self, path: &TreePath) -> bool {
        self.0.contains(&key_of(path))
    }
}

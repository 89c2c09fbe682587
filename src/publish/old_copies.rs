//! Limits who may read the copies that only older revisions of a tree use.
//!
//! Such a copy stays readable, since mounts of its revision still need it. But it is closed if its
//! file was closed in that revision, if the file at its path is closed now, or if no revision uses it.

use std::collections::HashSet;
use std::fs::File;
use std::io;

use parking_lot::Mutex;

use super::access::{Audience, Readers};
use super::copies::Audiences;
use super::flic::ManifestReader;
use super::previous::Entries;
use super::scan::Area;
use super::store::Store;
use super::{PublishError, folder};
use crate::format::index::{Body, Content, Entry, Listing, Timestamp};
use crate::format::{Root, TreePath};
use crate::verify::Digest;

const GROUP_READ: u16 = 0o040;
const GROUP_AND_OTHER_READ: u16 = 0o044;
const GROUP_AND_OTHER_SEARCH: u16 = 0o011;

/// What the walk found out about the files of the new revision.
#[derive(Default)]
pub(super) struct CurrentFiles {
    pub(super) audiences: Audiences,
    /// The size and time of each closed file, which it keeps when it is moved.
    pub(super) closed: Mutex<HashSet<(u64, Timestamp)>>,
}

/// The published directory, as the older revisions are compared with it.
pub(super) struct OldCopies<'a> {
    pub(super) store: &'a Store,
    pub(super) current: &'a CurrentFiles,
    pub(super) manifests: &'a ManifestReader,
    pub(super) top: &'a File,
    /// Who can pass the top directory, or `None` if it guards the index as well.
    pub(super) top_readers: Option<&'a Readers>,
}

/// A directory of an older revision.
struct OldDirectory<'a> {
    path: TreePath,
    /// What is at its path now, if that is a directory.
    on_disk: Option<&'a File>,
    /// Who can pass the directories that are on its path now.
    readers: Readers,
    /// The search bits for group and others that all directories on its path had in its revision.
    search_bits: u16,
}

/// What the walk of the older revisions has gathered.
#[derive(Default)]
struct Limits {
    audiences: Audiences,
    /// Revisions share most pages, and a page gives the same limits wherever this key is the same.
    seen_pages: HashSet<(Digest, Option<TreePath>, PathState)>,
    seen_manifests: HashSet<(Digest, Audience)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PathState {
    search_bits: u16,
    is_open: bool,
}

impl OldCopies<'_> {
    pub(super) fn limit(&self, history: &[Root]) -> Result<(), PublishError> {
        let mut limits = Limits::default();
        // What a damaged revision cannot vouch for is closed.
        for root in history.iter().filter_map(|root| self.store.root_object(*root)) {
            let top = OldDirectory {
                path: TreePath::default(),
                on_disk: Some(self.top),
                readers: self.top_readers.cloned().unwrap_or(Readers::Everyone),
                search_bits: match self.top_readers {
                    Some(_) => root.mode & GROUP_AND_OTHER_SEARCH,
                    None => GROUP_AND_OTHER_SEARCH,
                },
            };
            self.directory(&top, root.listing, &mut limits);
        }
        for area in [Area::Snapshots, Area::Flic] {
            self.store.limit_copies(area, |copy| {
                if self.current.audiences.get(&copy.digest).is_some() {
                    return None;
                }
                let limit = limits.audiences.get(&copy.digest);
                // We cannot tell whose it is, and it gives nothing away.
                if limit.is_none() && area == Area::Flic && self.manifests.is_sealed(&copy.digest) {
                    return None;
                }
                Some(limit.unwrap_or(Audience::PUBLISHER))
            })?;
        }
        Ok(())
    }

    fn directory(&self, dir: &OldDirectory, listing: Listing, limits: &mut Limits) {
        let path = if dir.on_disk.is_some() { Some(dir.path.clone()) } else { None };
        let state =
            PathState { search_bits: dir.search_bits, is_open: dir.readers == Readers::Everyone };
        let mut entries = Entries::new(self.store, listing);
        while let Ok(Some(entry)) =
            entries.next_in_pages(|page| limits.seen_pages.insert((page, path.clone(), state)))
        {
            match &entry.body {
                Body::Directory(below) => self.subdirectory(dir, &entry, *below, limits),
                Body::File { len, content } => self.file(dir, &entry, *len, content, limits),
                Body::Link(_) => {}
            }
        }
    }

    fn subdirectory(
        &self,
        parent: &OldDirectory,
        entry: &Entry,
        listing: Listing,
        limits: &mut Limits,
    ) {
        let Ok(path) = parent.path.join(&entry.name) else { return };
        let Ok(on_disk) = parent.open(entry) else { return };
        let readers = match &on_disk {
            Some(dir) => parent.readers.and(&Readers::of(dir).unwrap_or(Readers::NOBODY)),
            None => parent.readers.clone(),
        };
        let search_bits = parent.search_bits & entry.mode;
        let dir = OldDirectory { path, on_disk: on_disk.as_ref(), readers, search_bits };
        self.directory(&dir, listing, limits);
    }

    fn file(
        &self,
        dir: &OldDirectory,
        entry: &Entry,
        len: u64,
        content: &Content,
        limits: &mut Limits,
    ) {
        let id = content.id();
        if len == 0 || self.current.audiences.get(&id).is_some() {
            return;
        }
        let limit = self.file_limit(dir, entry, len).unwrap_or(Audience::PUBLISHER);
        limits.audiences.add(id.prefix(), limit);
        if let Content::Flic(..) = content {
            self.manifests.visit_objects(id, |object| {
                limits.audiences.add(object.digest().prefix(), limit);
                object.is_manifest() && limits.seen_manifests.insert((object.digest(), limit))
            });
        }
    }

    /// An index records modes, but neither groups nor ACLs. So it can vouch only for "everyone".
    fn file_limit(&self, dir: &OldDirectory, entry: &Entry, len: u64) -> io::Result<Audience> {
        let now = match dir.open(entry)? {
            Some(file) => self.store.access.audience(&file, &dir.readers)?,
            None if dir.readers == Readers::Everyone => Audience::Everyone,
            None => Audience::PUBLISHER,
        };
        let read_bits = entry.mode & (dir.search_bits << 2);
        let has_moved_and_closed = self.current.closed.lock().contains(&(len, entry.mtime));
        Ok(match now {
            Audience::Everyone if read_bits != GROUP_AND_OTHER_READ || has_moved_and_closed => {
                Audience::PUBLISHER
            }
            Audience::Only { user, .. } if read_bits & GROUP_READ == 0 => {
                Audience::Only { user, group: None }
            }
            _ => now,
        })
    }
}

impl OldDirectory<'_> {
    /// What has the entry's name now. `None` if that is nothing, or of another type.
    fn open(&self, entry: &Entry) -> io::Result<Option<File>> {
        let Some(dir) = self.on_disk else { return Ok(None) };
        let file = match folder::open_entry(dir, entry.name.as_bytes()) {
            Ok(file) => file,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error),
        };
        let metadata = file.metadata()?;
        let is_same_type = match entry.body {
            Body::Directory(_) => metadata.is_dir(),
            _ => metadata.is_file(),
        };
        Ok(if is_same_type { Some(file) } else { None })
    }
}

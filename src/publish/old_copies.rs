//! Limits who may read the copies that only older revisions of a tree use.
//!
//! Such a copy stays readable, since mounts of its revision still need it. But it is closed if its
//! path was closed in that revision or at any time since, if its file may have moved to a closed
//! place, or if no revision uses it. So the revisions are walked from the newest to the oldest.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;

use parking_lot::Mutex;
use tracing::warn;

use super::access::{Audience, Readers};
use super::copies::Audiences;
use super::flic::{ManifestReader, Step};
use super::history::{History, Writer};
use super::previous::Entries;
use super::scan::Area;
use super::store::Store;
use super::{PublishError, folder};
use crate::format::index::{Body, Content, Entry, Listing, Timestamp};
use crate::format::{Escaped, TreePath};
use crate::verify::Digest;

const GROUP_READ: u16 = 0o040;
const GROUP_AND_OTHER_READ: u16 = 0o044;
const GROUP_AND_OTHER_SEARCH: u16 = 0o011;

/// What the walk found out about the files of the new revision.
#[derive(Default)]
pub(super) struct CurrentFiles {
    pub(super) audiences: Audiences,
    pub(super) closed: Mutex<ClosedFiles>,
}

/// How a file differs from what was at its path in the last revision, from least to most.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Change {
    #[default]
    None,
    NewContent,
    NewPath,
}

/// The closed files of the new revision, as far as they show where they came from.
#[derive(Default)]
pub(super) struct ClosedFiles {
    /// By size and time, which a file keeps when it is moved.
    changes: HashMap<(u64, Timestamp), Change>,
    greatest_change: Change,
}

impl ClosedFiles {
    pub(super) fn add(&mut self, len: u64, mtime: Timestamp, change: Change) {
        let known = self.changes.entry((len, mtime)).or_default();
        *known = change.max(*known);
        self.greatest_change = change.max(self.greatest_change);
    }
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
    /// Whether its revision is the one before this run.
    is_latest: bool,
}

/// A file of an older revision, and what is at its path now.
struct OldFile<'a> {
    entry: &'a Entry,
    len: u64,
    is_gone: bool,
    /// Who can read a file at its path.
    path_audience: Audience,
    /// Who can read the files that have its content, if there are any.
    content_audience: Option<Audience>,
}

/// What the walk of the older revisions has gathered.
#[derive(Default)]
struct Limits {
    audiences: Audiences,
    /// Revisions share most pages, and a page gives the same limits wherever this key is the same.
    seen_pages: HashSet<(Digest, TreePath, PathState)>,
    seen_manifests: HashSet<(Digest, Audience)>,
    /// For each closed path, the bits for group and others that the revisions so far deny.
    denied_bits: HashMap<TreePath, u16>,
    /// How many versions of deleted files everyone may go on reading.
    open_deleted: u64,
}

impl Limits {
    /// Those of the `wanted` bits that `mode` has, and that `path` had in every newer revision.
    fn narrow(&mut self, path: &TreePath, mode: u16, wanted: u16) -> u16 {
        let denied = self.denied_bits.get(path).unwrap_or(&0) | (wanted & !mode);
        if denied != 0 {
            self.denied_bits.insert(path.clone(), denied);
        }
        wanted & !denied
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PathState {
    search_bits: u16,
    is_open: bool,
}

impl OldCopies<'_> {
    pub(super) fn limit(&self, history: &History) -> Result<(), PublishError> {
        let mut limits = Limits::default();
        // What a damaged revision cannot vouch for is closed.
        let roots = history.roots.iter().rev().filter_map(|root| self.store.root_object(*root));
        for (age, root) in roots.enumerate() {
            let path = TreePath::default();
            let search_bits = match self.top_readers {
                Some(_) => limits.narrow(&path, root.mode, GROUP_AND_OTHER_SEARCH),
                None => GROUP_AND_OTHER_SEARCH,
            };
            let top = OldDirectory {
                path,
                on_disk: Some(self.top),
                readers: self.top_readers.cloned().unwrap_or(Readers::Everyone),
                search_bits,
                is_latest: age == 0,
            };
            self.directory(&top, root.listing, &mut limits);
        }
        // A file may have moved over a closed one, and release 0.1.0 looked at neither moves nor ACLs.
        let is_in_doubt = history.writer == Writer::FirstRelease
            || self.current.closed.lock().greatest_change > Change::None;
        if is_in_doubt && limits.open_deleted > 0 {
            warn!(
                "copies of deleted files that stay readable in {}: {}; if one of those files is \
                 secret, run \"vouchfs prune --keep 1\" on that folder and publish again",
                Escaped::path(&self.store.path),
                limits.open_deleted
            );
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
        let state =
            PathState { search_bits: dir.search_bits, is_open: dir.readers == Readers::Everyone };
        let mut entries = Entries::new(self.store, listing);
        while let Ok(Some(entry)) =
            entries.next_in_pages(|page| limits.seen_pages.insert((page, dir.path.clone(), state)))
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
        let search_bits =
            parent.search_bits & limits.narrow(&path, entry.mode, GROUP_AND_OTHER_SEARCH);
        let is_latest = parent.is_latest;
        let dir = OldDirectory { path, on_disk: on_disk.as_ref(), readers, search_bits, is_latest };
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
        let Ok(path) = dir.path.join(&entry.name) else { return };
        let mode = entry.mode & (dir.search_bits << 2);
        let mut read_bits = limits.narrow(&path, mode, GROUP_AND_OTHER_READ);
        let id = content.id();
        let content_audience = self.current.audiences.get(&id);
        if len == 0 || content_audience == Some(Audience::Everyone) {
            return;
        }
        let Ok(file) = self.look_at(dir, entry, len, content_audience) else { return };
        if self.may_have_moved(dir, &file) {
            read_bits = limits.narrow(&path, 0, GROUP_AND_OTHER_READ);
        }
        if content_audience.is_some() {
            return;
        }
        // An index records modes, but neither groups nor ACLs. So it can vouch only for "everyone".
        let limit = match file.path_audience {
            Audience::Everyone if read_bits != GROUP_AND_OTHER_READ => Audience::PUBLISHER,
            Audience::Only { user, .. } if read_bits & GROUP_READ == 0 => Audience::owner(user),
            audience => audience,
        };
        if file.is_gone && limit == Audience::Everyone && limits.audiences.get(&id).is_none() {
            limits.open_deleted += 1;
        }
        limits.audiences.add(id.prefix(), limit);
        if let Content::Flic(..) = content {
            self.manifests.visit_objects(id, |object| {
                limits.audiences.add(object.digest().prefix(), limit);
                let is_new =
                    object.is_manifest() && limits.seen_manifests.insert((object.digest(), limit));
                if is_new { Step::Descend } else { Step::Skip }
            });
        }
    }

    fn look_at<'e>(
        &self,
        dir: &OldDirectory,
        entry: &'e Entry,
        len: u64,
        content_audience: Option<Audience>,
    ) -> io::Result<OldFile<'e>> {
        let on_disk = dir.open(entry)?;
        let path_audience = match &on_disk {
            Some(file) => self.store.access.audience(file, &dir.readers)?,
            None if dir.readers == Readers::Everyone => Audience::Everyone,
            None => Audience::PUBLISHER,
        };
        Ok(OldFile { entry, len, is_gone: on_disk.is_none(), path_audience, content_audience })
    }

    /// Whether a closed file of the new revision may be this one, at another path.
    fn may_have_moved(&self, dir: &OldDirectory, file: &OldFile) -> bool {
        if let Some(audience) = file.content_audience {
            return !audience.covers(file.path_audience);
        }
        if file.path_audience != Audience::Everyone {
            return false;
        }
        let closed = self.current.closed.lock();
        let look_alike = closed.changes.get(&(file.len, file.entry.mtime));
        if !file.is_gone {
            return look_alike.is_some_and(|change| *change > Change::None);
        }
        // A file that was moved and then edited has nothing left to be recognised by.
        look_alike.is_some() || (dir.is_latest && closed.greatest_change == Change::NewPath)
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

//! Walks a directory, hashes its files and writes its listings.
//!
//! Everything is opened relative to its parent and never through a link, so nothing that happens to
//! the tree meanwhile can lead the walk out of it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;

use super::access::{Audience, Readers};
use super::flic::Destination;
use super::guarded_names::GuardedNames;
use super::memo::Memo;
use super::old_copies::{Change, CurrentFiles};
use super::other_indexes::InnerIndexes;
use super::pages::{ContentWriter, ListingWriter};
use super::previous::Entries;
use super::snapshot::{Original, Snapshot};
use super::store::{FlicFolder, Store};
use super::tree::{Storage, TreeJob};
use super::{
    FlicJob, Input, PublishError, fingerprint, folder, is_same_file, segments, while_unchanged,
};
use crate::format::index::{self, Body, Content, Entry, Listing, Timestamp, Totals};
use crate::format::{Escaped, Name, TreePath};

/// How many entries of one directory are in memory, and shared among the cores, at a time.
const ENTRIES_AT_ONCE: usize = 2048;

/// What all threads of one walk share.
pub(super) struct Walk<'a> {
    pub(super) job: &'a TreeJob<'a>,
    pub(super) store: &'a Store,
    pub(super) index_folder: Metadata,
    /// Present if the files are published as FLIC objects.
    pub(super) flic_folder: Option<FlicFolder>,
    /// Whether earlier runs may have left copies, which follow their files even if this run makes none.
    pub(super) has_old_copies: bool,
    pub(super) memo: &'a Memo,
    pub(super) current: &'a CurrentFiles,
    pub(super) inner_indexes: &'a InnerIndexes,
    pub(super) guarded_names: &'a GuardedNames,
    /// Whether this run makes copies of any kind, bundles included.
    pub(super) makes_copies: bool,
}

/// A directory of the tree.
pub(super) struct Directory<'a> {
    pub(super) file: &'a File,
    pub(super) path: TreePath,
    /// Who can pass it and the directories above it.
    pub(super) readers: Readers,
}

/// A directory whose listing has been written.
pub(super) struct Summary {
    pub(super) listing: Listing,
    pub(super) totals: Totals,
    /// The latest time among the directory's own entries.
    pub(super) newest: Timestamp,
}

/// An entry of a listing, and the totals of what it holds.
struct Described {
    entry: Entry,
    holds: Totals,
}

/// A file's content, and the state of the file that it is true of.
struct Hashed {
    content: Content,
    state: Metadata,
}

impl Walk<'_> {
    /// `previous` is its listing in the last revision.
    pub(super) fn directory(
        &self,
        dir: &Directory,
        previous: Option<Listing>,
    ) -> Result<Summary, PublishError> {
        let names =
            sorted_names(dir).map_err(|error| PublishError::Read(self.on_disk(dir), error))?;
        let mut previous = previous.map(|listing| Entries::new(self.store, listing));
        let mut writer = ListingWriter::new(self.store);
        let mut totals = Totals::default();
        let mut newest = Timestamp::default();
        for names in names.chunks(ENTRIES_AT_ONCE) {
            let before: Vec<_> =
                names.iter().map(|name| previous.as_mut()?.advance_to(name)).collect();
            let described: Vec<_> = names
                .par_iter()
                .zip(before)
                .map(|(name, before)| self.entry(dir, name, before))
                .collect::<Result<_, _>>()?;
            for Described { entry, holds } in described.into_iter().flatten() {
                totals += holds;
                totals.entries += 1;
                newest = newest.max(entry.mtime);
                writer.push(entry)?;
            }
        }
        Ok(Summary { listing: writer.finish()?, totals, newest })
    }

    /// `None` for something that is left out. `before` is what had this name in the last revision.
    fn entry(
        &self,
        dir: &Directory,
        name: &Name,
        before: Option<Body>,
    ) -> Result<Option<Described>, PublishError> {
        let on_disk = self.on_disk(dir).join(name.as_os_str());
        let path =
            dir.path.join(name).map_err(|error| PublishError::Name(on_disk.clone(), error))?;
        let unreadable = |error: io::Error| PublishError::Read(on_disk.clone(), error);
        let file = folder::open_entry(dir.file, name.as_bytes()).map_err(unreadable)?;
        let mut metadata = file.metadata().map_err(unreadable)?;
        self.job.secret_files.refuse_file(&on_disk, &metadata)?;
        if is_same_file(&metadata, &self.index_folder) {
            return Ok(None);
        }

        if self.makes_copies && !metadata.is_symlink() {
            self.guarded_names.check(name, &on_disk);
        }

        let mut holds = Totals::default();
        let body = if metadata.is_dir() {
            let readers = dir.readers.and(&Readers::of(&file).map_err(unreadable)?);
            self.inner_indexes.check(&file, &on_disk);
            let previous = match before {
                Some(Body::Directory(listing)) => Some(listing),
                _ => None,
            };
            let summary = self.directory(&Directory { file: &file, path, readers }, previous)?;
            holds = summary.totals;
            Body::Directory(summary.listing)
        } else if metadata.is_symlink() {
            let target = rustix::fs::readlinkat(&file, "", Vec::new());
            Body::Link(target.map_err(|error| unreadable(error.into()))?.as_bytes().into())
        } else if metadata.is_file() {
            let input = Input { file: &file, path: &on_disk, above: &dir.readers };
            let Hashed { content, state } = self.file(&input, &path, metadata, before)?;
            metadata = state;
            holds.bytes = metadata.len();
            Body::File { len: metadata.len(), content }
        } else {
            let path = Escaped::path(&on_disk);
            tracing::warn!("{path} is a pipe, socket or device, and is left out");
            return Ok(None);
        };
        let entry = Entry {
            name: name.clone(),
            mode: index_mode(&metadata),
            mtime: mtime(&metadata),
            body,
        };
        Ok(Some(Described { entry, holds }))
    }

    /// Describes a file, and writes whatever copy of it the storage needs.
    fn file(
        &self,
        input: &Input,
        path: &TreePath,
        state: Metadata,
        before: Option<Body>,
    ) -> Result<Hashed, PublishError> {
        let previous = match before {
            Some(Body::File { content, .. }) => Some(content),
            _ => None,
        };
        if let (Storage::Flic(options), Some(folder)) = (self.job.storage, &self.flic_folder) {
            let job = FlicJob { options, on_progress: self.job.hasher.on_progress };
            return self.flic_file(&job, folder, input, path, previous.as_ref());
        }
        let hashed = match &previous {
            Some(content) if self.is_unchanged(&state, content) => {
                (self.job.hasher.on_progress)(state.len());
                self.memo.remember(&state, &content.id());
                Hashed { content: content.clone(), state }
            }
            _ => self.hash(input.file, input.path, &state)?,
        };
        if hashed.state.len() == 0 || (!self.makes_copies && !self.has_old_copies) {
            return Ok(hashed);
        }
        let audience = input.audience(&self.store.access)?;
        if self.makes_copies {
            self.store.access.report_file(input.path, audience);
        }
        let snapshot = self.snapshot();
        // Bundles look up the audiences themselves, and so need no memory for each file.
        if snapshot.is_none() && !self.has_old_copies {
            return Ok(hashed);
        }
        self.current.audiences.add(hashed.content.id().prefix(), audience);
        self.record_if_closed(&hashed, audience, previous.as_ref());
        if let Some(snapshot) = snapshot {
            snapshot.keep(&Original {
                file: input.file,
                path: input.path,
                state: &hashed.state,
                content: &hashed.content,
                audience,
            })?;
        }
        Ok(hashed)
    }

    /// Whether the file need not be read. One whose copy is in doubt is hashed again, so that a new
    /// copy cannot differ from the hashes.
    fn is_unchanged(&self, state: &Metadata, content: &Content) -> bool {
        self.memo.vouches(state, &content.id())
            && self.store.check_parts(content, |_| true).is_ok()
            && (state.len() == 0
                || self.snapshot().is_none_or(|copies| copies.is_unchanged(content)))
    }

    fn hash(&self, file: &File, path: &Path, before: &Metadata) -> Result<Hashed, PublishError> {
        let hasher = &self.job.hasher;
        let is_settled = Memo::settle(before);
        let (content, state) = while_unchanged(file, path, |len| {
            let mut writer = ContentWriter::new(self.store, hasher.secret.algorithm());
            segments::cut(hasher, file, path, len, &mut |segment| writer.push(segment))?;
            writer.finish()
        })?;
        if is_settled && fingerprint(&state) == fingerprint(before) {
            self.memo.remember(&state, &content.id());
        }
        Ok(Hashed { content, state })
    }

    fn flic_file(
        &self,
        job: &FlicJob,
        folder: &FlicFolder,
        input: &Input,
        path: &TreePath,
        previous: Option<&Content>,
    ) -> Result<Hashed, PublishError> {
        let mut name = job.options.name.clone();
        for segment in path.components() {
            name = name.child(segment);
        }
        let destination =
            Destination { folder, access: &self.store.access, audiences: &self.current.audiences };
        let written = job.write(&destination, input, &name, None)?;
        if written.state.len() == 0 {
            return Ok(Hashed { content: Content::Empty, state: written.state });
        }
        let content = Content::Flic(written.root.prefix(), name);
        let hashed = Hashed { content, state: written.state };
        self.record_if_closed(&hashed, written.audience, previous);
        self.store.access.report_file(input.path, written.audience);
        Ok(hashed)
    }

    fn record_if_closed(&self, file: &Hashed, audience: Audience, previous: Option<&Content>) {
        if audience == Audience::Everyone {
            return;
        }
        let change = match previous {
            None => Change::NewPath,
            Some(content) if content.id() == file.content.id() => Change::None,
            Some(_) => Change::NewContent,
        };
        self.current.closed.lock().add(file.state.len(), mtime(&file.state), change);
    }

    fn snapshot(&self) -> Option<Snapshot<'_>> {
        match self.job.storage {
            Storage::Snapshot => Some(Snapshot { store: self.store, memo: self.memo }),
            _ => None,
        }
    }

    fn on_disk(&self, dir: &Directory) -> PathBuf {
        self.job.dir.join(dir.path.as_path())
    }
}

fn sorted_names(dir: &Directory) -> io::Result<Vec<Name>> {
    let mut names: Vec<_> = folder::names(dir.file)?.collect::<io::Result<_>>()?;
    if dir.path.is_top() {
        names.retain(|name| name.as_bytes() != index::FOLDER.as_bytes());
    }
    names.sort_unstable();
    Ok(names)
}

/// The bits of a file's mode that an index records.
pub(super) fn index_mode(metadata: &Metadata) -> u16 {
    metadata.mode() as u16 & index::MODE_MASK
}

fn mtime(metadata: &Metadata) -> Timestamp {
    Timestamp { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 }
}

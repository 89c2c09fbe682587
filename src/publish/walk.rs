//! Walks a directory, hashes its files and writes its listings.
//!
//! Everything is opened relative to its parent and never through a link, so nothing that happens to
//! the tree meanwhile can lead the walk out of it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use rustix::fs::FileType;

use super::access::{Audience, Readers};
use super::exclude::Excludes;
use super::flic::{Destination, ManifestReader, Step, Written};
use super::guarded_names::GuardedNames;
use super::memo::Memo;
use super::old_copies::{Change, CurrentFiles};
use super::other_indexes::InnerIndexes;
use super::pages::{ContentWriter, ListingWriter};
use super::previous::Entries;
use super::snapshot::{Original, Snapshot};
use super::store::{FlicFolder, Store};
use super::tree::{Storage, Target, TreeJob};
use super::{
    FlicJob, Input, PublishError, fingerprint, folder, is_same_file, segments, while_unchanged,
};
use crate::format::icn::IcnName;
use crate::format::index::{self, Body, Content, Entry, Listing, Timestamp, Totals};
use crate::format::{Escaped, Name, TreePath};
use crate::verify::{Algorithm, Digest};

/// How many entries of one directory are in memory, and shared among the cores, at a time.
const ENTRIES_AT_ONCE: usize = 2048;
pub(super) const GIT_FOLDER: &[u8] = b".git";

/// What all threads of one walk share.
pub(super) struct Walk<'a> {
    pub(super) job: &'a TreeJob<'a>,
    pub(super) store: &'a Store,
    pub(super) index_folder: Metadata,
    pub(super) target: Target<'a>,
    pub(super) excludes: &'a Excludes,
    pub(super) manifests: &'a ManifestReader,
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

/// Writes a directory's listing, and adds up its [`Summary`].
pub(super) struct SummaryWriter<'a> {
    listing: ListingWriter<'a>,
    totals: Totals,
    newest: Timestamp,
}

impl<'a> SummaryWriter<'a> {
    pub(super) fn new(store: &'a Store) -> Self {
        let listing = ListingWriter::new(store);
        Self { listing, totals: Totals::default(), newest: Timestamp::default() }
    }

    /// `holds` is the totals of what the entry holds.
    pub(super) fn push(&mut self, entry: Entry, holds: Totals) -> Result<(), PublishError> {
        self.totals += holds;
        self.totals.entries += 1;
        self.newest = self.newest.max(entry.mtime);
        self.listing.push(entry)
    }

    pub(super) fn finish(self) -> Result<Summary, PublishError> {
        Ok(Summary { listing: self.listing.finish()?, totals: self.totals, newest: self.newest })
    }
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
        let mut writer = SummaryWriter::new(self.store);
        for names in names.chunks(ENTRIES_AT_ONCE) {
            let before: Vec<_> =
                names.iter().map(|name| previous.as_mut()?.advance_to(name)).collect();
            let described: Vec<_> = names
                .par_iter()
                .zip(before)
                .map(|(name, before)| self.entry(dir, name, before))
                .collect::<Result<_, _>>()?;
            for Described { entry, holds } in described.into_iter().flatten() {
                writer.push(entry, holds)?;
            }
        }
        writer.finish()
    }

    /// `None` for something that is left out. `before` is what had this name in the last revision.
    fn entry(
        &self,
        dir: &Directory,
        name: &Name,
        before: Option<Entry>,
    ) -> Result<Option<Described>, PublishError> {
        let on_disk = self.on_disk(dir).join(name.as_os_str());
        let path =
            dir.path.join(name).map_err(|error| PublishError::Name(on_disk.clone(), error))?;
        let unreadable = |error: io::Error| PublishError::Read(on_disk.clone(), error);
        if self.is_excluded(dir, name, &path).map_err(unreadable)? {
            return Ok(None);
        }
        let file = folder::open_entry(dir.file, name.as_bytes()).map_err(unreadable)?;
        let mut metadata = file.metadata().map_err(unreadable)?;
        self.job.secret_files.refuse_file(&on_disk, &metadata)?;
        if self.is_own_output(&metadata) {
            return Ok(None);
        }
        if name.as_bytes() == GIT_FOLDER && metadata.is_dir() {
            warn_of_git(&on_disk);
        }

        if self.makes_copies && !metadata.is_symlink() {
            self.guarded_names.check(name, &on_disk);
        }

        let mut holds = Totals::default();
        let body = if metadata.is_dir() {
            let readers = dir.readers.and(&Readers::of(&file).map_err(unreadable)?);
            self.inner_indexes.check(&file, &on_disk);
            let previous = before.as_ref().and_then(|before| before.body.listing());
            let summary = self.directory(&Directory { file: &file, path, readers }, previous)?;
            holds = summary.totals;
            Body::Directory(summary.listing)
        } else if metadata.is_symlink() {
            let target = rustix::fs::readlinkat(&file, "", Vec::new());
            Body::Link(target.map_err(|error| unreadable(error.into()))?.as_bytes().into())
        } else if metadata.is_file() {
            let input = Input { file: &file, path: &on_disk, above: &dir.readers };
            if let Target::Bucket(Some(private)) = self.target {
                private.check(&file, &on_disk, &dir.readers).map_err(unreadable)?;
            }
            let previous = before.as_ref().map(|before| &before.body);
            let Hashed { content, state } = self.file(&input, &path, metadata, previous)?;
            metadata = state;
            holds.bytes = metadata.len();
            Body::File { len: metadata.len(), content }
        } else {
            let path = Escaped::path(&on_disk);
            tracing::warn!("{path} is a pipe, socket or device, and is left out");
            return Ok(None);
        };
        let mode = index_mode(&metadata);
        let entry = match before {
            // A fresh checkout has new times, which must change neither the index nor inodes.
            Some(before)
                if !self.target.is_in_place() && before.mode == mode && before.body == body =>
            {
                before
            }
            _ => Entry { name: name.clone(), mode, mtime: mtime(&metadata), body },
        };
        Ok(Some(Described { entry, holds }))
    }

    /// What is left out need not be readable.
    fn is_excluded(&self, dir: &Directory, name: &Name, path: &TreePath) -> io::Result<bool> {
        if self.excludes.patterns.is_empty() {
            return Ok(false);
        }
        let kind = FileType::from_raw_mode(folder::stat(dir.file, name.as_bytes())?.st_mode);
        Ok(self.excludes.has(path, kind.is_dir()))
    }

    fn is_own_output(&self, entry: &Metadata) -> bool {
        is_same_file(entry, &self.index_folder)
            || matches!(self.target, Target::Folder(to) if is_same_file(entry, &to.metadata))
    }

    /// Describes a file, and writes whatever copy of it the storage needs.
    fn file(
        &self,
        input: &Input,
        path: &TreePath,
        state: Metadata,
        before: Option<&Body>,
    ) -> Result<Hashed, PublishError> {
        let previous = match before {
            Some(Body::File { content, .. }) => Some(content),
            _ => None,
        };
        if let (Storage::Flic(options), Some(folder)) = (self.job.storage, &self.flic_folder) {
            let job = FlicJob { options, on_progress: self.job.hasher.on_progress };
            return self.flic_file(&job, folder, input, path, state, previous);
        }
        let hashed = match previous {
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
        self.record_if_closed(&hashed, audience, previous);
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
        state: Metadata,
        previous: Option<&Content>,
    ) -> Result<Hashed, PublishError> {
        let mut name = job.options.name.clone();
        for segment in path.components() {
            name = name.child(segment);
        }
        let written = match self.unchanged_flic_file(job, input, &name, &state, previous)? {
            Some(written) => written,
            None => self.write_flic_file(job, folder, input, &name, &state)?,
        };
        if written.state.len() == 0 {
            return Ok(Hashed { content: Content::Empty, state: written.state });
        }
        let content = Content::Flic(written.root.prefix(), name);
        let hashed = Hashed { content, state: written.state };
        self.record_if_closed(&hashed, written.audience, previous);
        self.store.access.report_file(input.path, written.audience);
        Ok(hashed)
    }

    /// The objects of the last revision, if neither they, the file nor the options have changed.
    fn unchanged_flic_file(
        &self,
        job: &FlicJob,
        input: &Input,
        name: &IcnName,
        state: &Metadata,
        previous: Option<&Content>,
    ) -> Result<Option<Written>, PublishError> {
        let root = match previous {
            Some(content @ Content::Flic(_, known)) if known == name => content.id(),
            _ => return Ok(None),
        };
        let Some(id) = self.flic_id(job, root).filter(|id| self.memo.vouches(state, id)) else {
            return Ok(None);
        };
        self.memo.remember(state, &id);
        (job.on_progress)(state.len());
        let audience = input.audience(&self.store.access)?;
        self.manifests.visit_objects(root, |object| {
            self.current.audiences.add(object.digest().prefix(), audience);
            if object.is_manifest() { Step::Descend } else { Step::Skip }
        });
        Ok(Some(Written { root, state: state.clone(), audience }))
    }

    fn write_flic_file(
        &self,
        job: &FlicJob,
        folder: &FlicFolder,
        input: &Input,
        name: &IcnName,
        before: &Metadata,
    ) -> Result<Written, PublishError> {
        let is_settled = Memo::settle(before);
        let destination =
            Destination { folder, access: &self.store.access, audiences: &self.current.audiences };
        let written = job.write(&destination, input, name, None)?;
        if is_settled
            && fingerprint(&written.state) == fingerprint(before)
            && let Some(id) = self.flic_id(job, written.root)
        {
            self.memo.remember(&written.state, &id);
        }
        Ok(written)
    }

    /// What the memo has for a FLIC file in place of its content id.
    fn flic_id(&self, job: &FlicJob, root: Digest) -> Option<Digest> {
        let stamps = [job.options.stamp(), self.manifests.stamp(root)?];
        Some(Algorithm::Sha256.hash(&stamps.map(|stamp| stamp.prefix::<32>()).concat()))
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
            // A bucket's copies are sent straight from the files.
            _ if matches!(self.target, Target::Bucket(_)) => None,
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

pub(super) fn warn_of_git(path: &Path) {
    tracing::warn!(
        "{} is published too, with the whole history of its repository; to leave it out, pass --exclude .git",
        Escaped::path(path)
    );
}

/// The bits of a file's mode that an index records.
pub(super) fn index_mode(metadata: &Metadata) -> u16 {
    metadata.mode() as u16 & index::MODE_MASK
}

pub(super) fn mtime(metadata: &Metadata) -> Timestamp {
    Timestamp { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 }
}

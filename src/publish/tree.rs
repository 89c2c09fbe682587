//! Walks a directory and writes its index.
//!
//! Everything is opened relative to its parent and never through a link, so nothing that happens to
//! the tree meanwhile can lead the walk out of it.

use std::collections::HashSet;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rayon::prelude::*;
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};

use super::pages::{ContentWriter, ListingWriter};
use super::previous::Memo;
use super::store::{ObjectFolder, Store};
use super::{
    FlicJob, FlicOptions, Hasher, PublishError, fingerprint, is_same_file, segments,
    while_unchanged,
};
use crate::format::index::{
    self, Body, Content, Entry, Head, Listing, Revision, RootObject, Timestamp, Totals,
};
use crate::format::{Escaped, Name, Root, TreePath};
use crate::verify::keys::SigningKey;

/// How many entries of one directory are in memory, and shared among the cores, at a time.
const ENTRIES_AT_ONCE: usize = 2048;
/// The walk recurses, and a thread that waits takes on other directories on top of its own.
const STACK_LEN: usize = 64 << 20;

pub(crate) struct TreeJob<'a> {
    pub(crate) dir: &'a Path,
    pub(crate) index_folder: &'a Path,
    pub(crate) hasher: Hasher<'a>,
    /// If given, files are published as FLIC objects and not by their segments.
    pub(crate) flic: Option<&'a FlicOptions>,
    /// The files of secret keys, which must not turn up in the tree under any name.
    pub(crate) secret_files: &'a [Metadata],
    pub(crate) signing: Option<Signing>,
    pub(crate) is_snapshot: bool,
    /// The record of a workload, or nothing.
    pub(crate) record: &'a [u8],
}

/// What is `None` follows from the head before.
pub(crate) struct Signing {
    pub(crate) keys: Vec<SigningKey>,
    pub(crate) tree: Option<String>,
    pub(crate) revision: Option<u64>,
    pub(crate) lifetime: Option<Duration>,
}

impl TreeJob<'_> {
    pub(crate) fn run(&self) -> Result<(Head, Totals), PublishError> {
        let unreadable = |error| PublishError::Read(self.dir.to_owned(), error);
        let top = File::open(self.dir).map_err(unreadable)?;
        let metadata = top.metadata().map_err(unreadable)?;
        let store =
            Store::open(self.index_folder, *self.index_folder != self.dir.join(index::FOLDER))?;
        let objects = self.flic.map(|_| store.objects(Some(index::FLIC_FOLDER))).transpose()?;
        let last = store.head();
        let revision = self.next_revision(last.as_ref().and_then(|head| head.signed.as_ref()))?;
        let previous = last.and_then(|head| store.root_object(head.root)).map(|root| root.listing);
        let memo = Memo::load(&store, self.hasher.secret);
        let walk =
            Walk { job: self, index_folder: store.metadata()?, store: &store, objects, memo };
        if is_same_file(&walk.index_folder, &metadata) {
            let cause = io::Error::other("the index needs a folder of its own");
            return Err(PublishError::Write(self.index_folder.to_owned(), cause));
        }
        let pool = rayon::ThreadPoolBuilder::new().stack_size(STACK_LEN).build();
        let pool = pool.map_err(|error| unreadable(io::Error::other(error)))?;
        let Summary { listing, totals, newest } =
            pool.install(|| walk.directory(&top, &TreePath::default(), previous))?;

        // Adding the index changes the top directory's own time, so that cannot go into the root.
        let mut object = RootObject::new(mode(&metadata), newest, listing, totals);
        let record = self.record.chunks(index::MAX_OBJECT_LEN as usize).map(|part| store.put(part));
        object.record =
            Some(record.collect::<Result<Vec<_>, _>>()?).filter(|parts| !parts.is_empty());
        object.snapshot = self.is_snapshot.then_some(true);
        let root = Root::Tree(store.put(&object.encode())?.digest());
        walk.memo.save(&store)?;
        let mut history = store.history();
        history.retain(|known| *known != root);
        store.put_history(&[history, vec![root]].concat())?;
        let head = match self.signing.as_ref().zip(revision) {
            Some((Signing { keys, lifetime, .. }, revision)) => {
                let time = index::unix_now();
                let expires = lifetime
                    .map(|lifetime| time.saturating_add(lifetime.as_secs_f64().ceil() as u64));
                Head::sign(root, Revision { time, expires, ..revision }, keys)?
            }
            None => Head::unsigned(root),
        };
        store.commit(&head).map(|()| (head, totals))
    }

    /// The name and number to sign, which are settled before any file is hashed.
    fn next_revision(&self, last: Option<&Revision>) -> Result<Option<Revision>, PublishError> {
        let Some(signing) = &self.signing else {
            return last
                .map_or(Ok(None), |_| Err(PublishError::WasSigned(self.index_folder.to_owned())));
        };
        let before = last.map_or(0, |last| last.revision);
        let revision = signing.revision.unwrap_or(before + 1);
        if revision <= before {
            return Err(PublishError::Revision(before));
        }
        let own_name = || {
            index::check_tree_name(&self.dir.canonicalize().ok()?.file_name()?.to_string_lossy())
                .ok()
        };
        let tree = signing.tree.clone().or(last.map(|last| last.tree.clone())).or_else(own_name);
        Ok(Some(Revision {
            tree: tree.unwrap_or("tree".into()),
            revision,
            time: 0,
            expires: None,
            signatures: Vec::new(),
        }))
    }
}

/// A quick look at the files that publishing would hash, with their sizes. It passes over errors.
pub(crate) fn files_under(dir: &Path) -> impl Iterator<Item = (PathBuf, u64)> {
    let mut open = Vec::from_iter(fs::read_dir(dir));
    std::iter::from_fn(move || {
        loop {
            let Some(Ok(entry)) = open.last_mut()?.next() else {
                open.pop();
                continue;
            };
            match entry.metadata() {
                Ok(found) if found.is_file() => return Some((entry.path(), found.len())),
                Ok(found) if found.is_dir() && entry.file_name() != index::FOLDER => {
                    open.extend(fs::read_dir(entry.path()));
                }
                _ => {}
            }
        }
    })
}

struct Walk<'a> {
    job: &'a TreeJob<'a>,
    store: &'a Store,
    index_folder: Metadata,
    objects: Option<ObjectFolder>,
    memo: Memo,
}

struct Summary {
    listing: Listing,
    totals: Totals,
    /// The latest time among the directory's own entries.
    newest: Timestamp,
}

impl Walk<'_> {
    fn directory(
        &self,
        dir: &File,
        path: &TreePath,
        previous: Option<Listing>,
    ) -> Result<Summary, PublishError> {
        let mut seen = HashSet::new();
        let previous = previous
            .and_then(|listing| self.store.entries(listing, &mut |page| seen.insert(page)))
            .unwrap_or_default();
        let before = |name: &Name| {
            previous
                .binary_search_by(|entry| entry.name.cmp(name))
                .ok()
                .map(|place| &previous[place].body)
        };
        let mut names =
            names_in(dir).map_err(|error| PublishError::Read(self.on_disk(path), error))?;
        names.retain(|name| !path.is_top() || name.as_bytes() != index::FOLDER.as_bytes());
        names.sort_unstable();

        let mut writer = ListingWriter::new(self.store);
        let (mut totals, mut newest) = (Totals::default(), Timestamp::default());
        for names in names.chunks(ENTRIES_AT_ONCE) {
            let entries = names.par_iter().map(|name| self.entry(dir, path, name, before(name)));
            for (entry, within) in entries.collect::<Result<Vec<_>, _>>()?.into_iter().flatten() {
                totals += within;
                totals.entries += 1;
                newest = newest.max(entry.mtime);
                writer.push(entry)?;
            }
        }
        Ok(Summary { listing: writer.finish()?, totals, newest })
    }

    /// Returns the entry and what it holds, or `None` for something that is left out.
    fn entry(
        &self,
        dir: &File,
        parent: &TreePath,
        name: &Name,
        before: Option<&Body>,
    ) -> Result<Option<(Entry, Totals)>, PublishError> {
        let on_disk = self.on_disk(parent).join(name.as_os_str());
        let path = parent.join(name).map_err(|error| PublishError::Name(on_disk.clone(), error))?;
        let unreadable = |error: io::Error| PublishError::Read(on_disk.clone(), error);
        let stat = rustix::fs::statat(dir, name.as_os_str(), AtFlags::SYMLINK_NOFOLLOW);
        // Merely opening a device or a pipe can have effects, so the type is looked at first.
        let flags = match FileType::from_raw_mode(stat.map_err(|e| unreadable(e.into()))?.st_mode) {
            FileType::RegularFile | FileType::Directory => OFlags::RDONLY | OFlags::NONBLOCK,
            _ => OFlags::PATH,
        };
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = rustix::fs::openat(dir, name.as_os_str(), flags, Mode::empty());
        let file = File::from(file.map_err(|error| unreadable(error.into()))?);
        let mut metadata = file.metadata().map_err(unreadable)?;

        let (body, within) =
            if self.job.secret_files.iter().any(|secret| is_same_file(&metadata, secret)) {
                return Err(PublishError::SecretInside(on_disk));
            } else if is_same_file(&metadata, &self.index_folder) {
                return Ok(None);
            } else if metadata.is_dir() {
                let previous =
                    if let Some(Body::Directory(listing)) = before { Some(*listing) } else { None };
                let summary = self.directory(&file, &path, previous)?;
                (Body::Directory(summary.listing), summary.totals)
            } else if metadata.is_symlink() {
                let target = rustix::fs::readlinkat(&file, "", Vec::new())
                    .map_err(|e| unreadable(e.into()))?;
                (Body::Link(target.as_bytes().into()), Totals::default())
            } else if metadata.is_file() {
                let content;
                (content, metadata) = self.file(&file, metadata, &path, &on_disk, before)?;
                (
                    Body::File { len: metadata.len(), content },
                    Totals { entries: 0, bytes: metadata.len() },
                )
            } else {
                tracing::warn!(
                    "{} is a pipe, socket or device, and is left out",
                    Escaped::path(&on_disk)
                );
                return Ok(None);
            };
        let mtime = Timestamp { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 };
        Ok(Some((Entry { name: name.clone(), mode: mode(&metadata), mtime, body }, within)))
    }

    /// Hashes a file unless it is as it was, and has a snapshot keep it.
    fn file(
        &self,
        file: &File,
        state: Metadata,
        path: &TreePath,
        on_disk: &Path,
        before: Option<&Body>,
    ) -> Result<(Content, Metadata), PublishError> {
        let (content, state) = match before {
            _ if self.job.flic.is_some() => return self.content(file, path, on_disk),
            Some(Body::File { content, .. })
                if self.memo.vouches(&state, content)
                    && self.store.has_parts(content, &mut |_| true) =>
            {
                (self.job.hasher.on_progress)(state.len());
                self.memo.note(&state, content);
                (content.clone(), state)
            }
            _ => {
                let is_settled = Memo::settle(&state);
                let (content, after) = self.content(file, path, on_disk)?;
                if is_settled && fingerprint(&after) == fingerprint(&state) {
                    self.memo.note(&after, &content);
                }
                (content, after)
            }
        };
        let place = Some(&content)
            .filter(|_| self.job.is_snapshot && state.len() > 0)
            .map(index::content_path);
        // A copy is no more open than the file, or than a directory on the way to it.
        let mode = || {
            let above = on_disk.ancestors().skip(1).take(path.components().count() - 1);
            let passable =
                above.fold(0o111, |all, dir| all & dir.metadata().map_or(0, |dir| dir.mode()));
            0o600 | (state.mode() & (passable << 2))
        };
        let is_kept = |place: &TreePath| {
            let kept = self.store.file(place).and_then(|copy| copy.metadata());
            kept.is_ok_and(|copy| {
                copy.len() == state.len() && (copy.mode() & 0o004 != 0 || mode() & 0o004 == 0)
            })
        };
        if let Some(place) = place.filter(|place| !is_kept(place)) {
            self.store.put_with(&place, mode(), |copy| {
                // Looking for holes has moved the position.
                io::Seek::rewind(&mut &*file)?;
                io::copy(&mut file.take(state.len()), copy)?;
                let is_same = fingerprint(&file.metadata()?) == fingerprint(&state);
                if is_same {
                    Ok(())
                } else {
                    Err(io::Error::other(PublishError::Changed(on_disk.to_owned())))
                }
            })?;
        }
        Ok((content, state))
    }

    fn content(
        &self,
        file: &File,
        path: &TreePath,
        on_disk: &Path,
    ) -> Result<(Content, Metadata), PublishError> {
        let hasher = &self.job.hasher;
        if let Some((options, folder)) = self.job.flic.zip(self.objects.as_ref()) {
            let name =
                path.components().fold(options.name.clone(), |name, segment| name.child(segment));
            let (root, metadata) = FlicJob { options, on_progress: hasher.on_progress }
                .write(folder, file, on_disk, &name, None)?;
            return Ok((
                if metadata.len() == 0 {
                    Content::Empty
                } else {
                    Content::Flic(root.prefix(), name)
                },
                metadata,
            ));
        }
        while_unchanged(file, on_disk, |len| {
            let mut writer = ContentWriter::new(self.store, hasher.secret.algorithm());
            segments::cut(hasher, file, on_disk, len, &mut |segment| writer.push(segment))?;
            writer.finish()
        })
    }

    fn on_disk(&self, path: &TreePath) -> PathBuf {
        self.job.dir.join(path.as_path())
    }
}

pub(super) fn names_in(dir: &File) -> io::Result<Vec<Name>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(dir)? {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => names.push(Name::new(name).map_err(io::Error::other)?),
        }
    }
    Ok(names)
}

fn mode(metadata: &Metadata) -> u16 {
    metadata.mode() as u16 & index::MODE_MASK
}

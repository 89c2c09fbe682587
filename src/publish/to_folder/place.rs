//! Puts the files, links and directories of a new revision into the destination, each in one step.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{AtFlags, FileType};

use super::Destination;
use crate::format::index::{self, Body, Content, Entry, Listing};
use crate::format::state::{Stamp, Written};
use crate::format::{Escaped, MIB, TreePath};
use crate::publish::access::{Audience, Readers};
use crate::publish::blocks::CheckedFile;
use crate::publish::memo::Memo;
use crate::publish::replace::{Staged, is_staged_name, staged_name};
use crate::publish::store::Store;
use crate::publish::strangers::Strangers;
use crate::publish::tree::{Source, Step, TreeJob};
use crate::publish::tree_files::{OpenFile, TreeFiles};
use crate::publish::walk::mtime;
use crate::publish::{PublishError, folder};

const COPY_LEN: usize = MIB as usize;
const PERMISSIONS: u32 = 0o777;
const OWNER_EXECUTE: u32 = 0o100;
const OTHER_READ: u32 = 0o004;

/// The copying of one revision.
pub(in crate::publish) struct Placer<'a> {
    pub(in crate::publish) job: &'a TreeJob<'a>,
    pub(in crate::publish) source: &'a Source,
    /// Who can pass the published directory.
    pub(in crate::publish) source_readers: &'a Readers,
    pub(in crate::publish) destination: &'a Destination<'a>,
    pub(in crate::publish) store: &'a Store,
    pub(in crate::publish) memo: &'a Memo,
}

impl Placer<'_> {
    /// Nothing is replaced unless all can be.
    pub(in crate::publish) fn run(&self, top: Listing) -> Result<(), PublishError> {
        let mut files =
            TreeFiles::new(&self.source.folder, self.source_readers, &self.store.access);
        self.remove_leftovers(&TreePath::default())?;
        let mut due = Vec::new();
        let mut due_len = 0;
        let is_first = self.store.sound_head()?.is_none();
        let mut strangers = Strangers::default();
        self.store.for_each_entry(top, None, &mut |path, entry, _| {
            if is_first && matches!(entry.body, Body::Directory(_)) {
                self.refuse_inner_tree(path)?;
            }
            if !self.is_in_place(&mut files, path, entry)? {
                if is_first && has_path(&self.destination.folder, path) {
                    strangers.add(path);
                }
                due.push(Written { path: path.clone(), stamp: stamp_of(entry) });
                due_len += if let Body::File { len, .. } = entry.body { len } else { 0 };
            }
            Ok(())
        })?;
        strangers.report();
        if due.is_empty() {
            return Ok(());
        }
        self.store.add_to_journal(&due)?;
        (self.job.on_step)(Step::Sending(due_len));
        let mut due = due.iter().peekable();
        self.store.for_each_entry(top, None, &mut |path, entry, _| match due
            .next_if(|next| next.path == *path)
        {
            Some(_) => self.place(&mut files, path, entry),
            None => Ok(()),
        })
    }

    /// Fails if this directory is a tree that was published by itself.
    fn refuse_inner_tree(&self, dir: &TreePath) -> Result<(), PublishError> {
        let Ok(index) = dir.join_path(&TreePath::fixed(index::FOLDER)) else { return Ok(()) };
        if has_path(&self.destination.folder, &index) && !has_path(&self.source.folder, &index) {
            let place = self.destination.path.join(dir.as_path());
            return Err(PublishError::InnerTree(Escaped::path(&place).to_string()));
        }
        Ok(())
    }

    /// Fails if only deleting something could make room for the entry.
    fn is_in_place(
        &self,
        files: &mut TreeFiles,
        path: &TreePath,
        entry: &Entry,
    ) -> Result<bool, PublishError> {
        let present = folder::open_path(&self.destination.folder, path);
        let Some(present) = present.map_err(self.write_error(path))? else { return Ok(false) };
        let state = present.metadata().map_err(self.write_error(path))?;
        let is_directory = matches!(entry.body, Body::Directory(_));
        if !state.is_symlink() && state.is_dir() != is_directory {
            let cause = "it is a directory in one revision and not in the other; remove it";
            return Err(self.write_error(path)(io::Error::other(cause)));
        }
        match &entry.body {
            Body::Directory(_) if state.is_dir() => self.remove_leftovers(path).map(|()| true),
            Body::Link(target) if state.is_symlink() => {
                let found = rustix::fs::readlinkat(&present, "", Vec::new());
                Ok(found.is_ok_and(|found| found.as_bytes() == &target[..]))
            }
            Body::File { len, content } if state.is_file() && state.len() == *len => {
                let audience = self.open_source(files, path)?.audience;
                let is_sound = mtime(&state).seconds == entry.mtime.seconds
                    && (self.memo.vouches(&state, &content.id())
                        || self.has_bytes(&present, content))
                    && self.fit_readers(&present, &state, entry, audience);
                if is_sound {
                    self.remember(&present, path, content)?;
                }
                Ok(is_sound)
            }
            _ => Ok(false),
        }
    }

    fn has_bytes(&self, copy: &File, content: &Content) -> bool {
        let read_all = || -> Result<(), PublishError> {
            let mut checked = CheckedFile::new(self.store, copy, self.destination.path, content)?;
            while !checked.read(COPY_LEN)?.is_empty() {}
            Ok(())
        };
        read_all().is_ok()
    }

    /// False if the copy has to be made anew for its readers.
    fn fit_readers(
        &self,
        copy: &File,
        state: &Metadata,
        entry: &Entry,
        audience: Audience,
    ) -> bool {
        if audience != Audience::Everyone {
            return self.store.access.grant(copy, audience).is_ok();
        }
        (state.mode() ^ u32::from(entry.mode)) & (OWNER_EXECUTE | OTHER_READ) == 0
    }

    fn place(
        &self,
        files: &mut TreeFiles,
        path: &TreePath,
        entry: &Entry,
    ) -> Result<(), PublishError> {
        let unwritable = self.write_error(path);
        let parent =
            folder::open_path(&self.destination.folder, &path.parent().unwrap_or_default());
        let parent = parent.and_then(|parent| Ok(parent.ok_or(io::ErrorKind::NotFound)?));
        let parent = parent.map_err(&unwritable)?;
        match &entry.body {
            Body::Directory(_) => place_directory(&parent, entry).map_err(unwritable),
            Body::Link(target) => place_link(&parent, entry, target).map_err(unwritable),
            Body::File { content, .. } => {
                self.place_file(&self.open_source(files, path)?, &parent, path, entry, content)
            }
        }
    }

    fn place_file(
        &self,
        source: &OpenFile,
        parent: &File,
        path: &TreePath,
        entry: &Entry,
        content: &Content,
    ) -> Result<(), PublishError> {
        let unwritable = self.write_error(path);
        let access = &self.store.access;
        let on_disk = self.job.dir.join(path.as_path());
        access.report_file(&on_disk, source.audience);
        let mode = match access.creation_mode(source.audience) {
            None => return Ok(()),
            Some(_) if source.audience == Audience::Everyone => u32::from(entry.mode) & PERMISSIONS,
            Some(private) => private,
        };
        let mut copy = Staged::create(parent, mode).map_err(&unwritable)?;
        let mut checked = CheckedFile::new(self.store, &source.file, &on_disk, content)?;
        loop {
            let bytes = checked.read(COPY_LEN)?;
            if bytes.is_empty() {
                break;
            }
            copy.file.write_all(&bytes).map_err(&unwritable)?;
            (self.job.hasher.on_progress)(bytes.len() as u64);
        }
        access.grant(&copy.file, source.audience).map_err(&unwritable)?;
        rustix::fs::futimens(&copy.file, &entry.mtime.to_file_times())
            .map_err(|error| unwritable(error.into()))?;
        copy.rename(entry.name.as_bytes()).map_err(&unwritable)?;
        self.remember(&copy.file, path, content)
    }

    fn remember(
        &self,
        copy: &File,
        path: &TreePath,
        content: &Content,
    ) -> Result<(), PublishError> {
        self.memo.remember(&copy.metadata().map_err(self.write_error(path))?, &content.id());
        Ok(())
    }

    /// Removes the temporary files that a killed run left in a directory.
    fn remove_leftovers(&self, path: &TreePath) -> Result<(), PublishError> {
        let remove = || -> io::Result<()> {
            let Some(dir) = folder::open_path(&self.destination.folder, path)? else {
                return Ok(());
            };
            for name in folder::names(&dir)? {
                let name = name?;
                if is_staged_name(name.as_bytes()) {
                    folder::remove(&dir, name.as_bytes())?;
                }
            }
            Ok(())
        };
        remove().map_err(self.write_error(path))
    }

    fn open_source(
        &self,
        files: &mut TreeFiles,
        path: &TreePath,
    ) -> Result<OpenFile, PublishError> {
        files
            .open(path)
            .map_err(|error| PublishError::Read(self.job.dir.join(path.as_path()), error))
    }

    fn write_error(&self, path: &TreePath) -> impl Fn(io::Error) -> PublishError {
        move |error| PublishError::Write(self.destination.path.join(path.as_path()), error)
    }
}

fn has_path(top: &File, path: &TreePath) -> bool {
    matches!(folder::open_path(top, path), Ok(Some(_)))
}

fn stamp_of(entry: &Entry) -> Option<Stamp> {
    match &entry.body {
        Body::File { len, .. } => Some(Stamp { len: *len, mtime: entry.mtime }),
        Body::Link(target) => Some(Stamp { len: target.len() as u64, mtime: entry.mtime }),
        Body::Directory(_) => None,
    }
}

fn place_directory(parent: &File, entry: &Entry) -> io::Result<()> {
    let name = entry.name.as_bytes();
    let is_link = |stat: rustix::fs::Stat| FileType::from_raw_mode(stat.st_mode).is_symlink();
    if folder::stat(parent, name).is_ok_and(is_link) {
        folder::remove(parent, name)?;
    }
    folder::make_subfolder(parent, name).map(drop)
}

fn place_link(parent: &File, entry: &Entry, target: &[u8]) -> io::Result<()> {
    let staged = staged_name();
    rustix::fs::symlinkat(target, parent, &staged)?;
    rustix::fs::utimensat(
        parent,
        &staged,
        &entry.mtime.to_file_times(),
        AtFlags::SYMLINK_NOFOLLOW,
    )?;
    Ok(rustix::fs::renameat(parent, &staged, parent, entry.name.as_bytes())?)
}

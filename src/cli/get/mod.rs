//! `vouchfs get`
//!
//! One thread walks the tree and makes the directories. Workers copy each file to a temporary name
//! (`file`, `partial`). One more thread syncs the verified files and renames them (`commit`).

mod commit;
mod descriptors;
mod destination;
mod file;
mod partial;

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use indicatif::ProgressBar;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tracing::debug_span;

use super::process::Runtime;
use super::source::SourceArgs;
use super::subdir::SubdirArgs;
use super::{Failure, output};
use crate::content::{ContentError, Directory, Entry, Node, Scout};
use crate::fetch::{BulkWindow, Fetcher};
use crate::format::index::Totals;
use crate::format::{Name, TreePath};
use crate::request_log::logged;
use commit::Disks;
use descriptors::Concurrency;
use destination::Folder;
use file::{Copied, Leaf};
use partial::Partial;

const ENTRIES_AT_ONCE: usize = 256;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,

    #[command(flatten)]
    subdir: SubdirArgs,

    /// The file or directory to write; what is already there and right is kept
    dest: Option<PathBuf>,
}

pub(super) fn run(mut args: Args) -> Result<(), Failure> {
    let dest = args.source.take_target(args.dest, "DEST")?;
    let runtime = Runtime::start()?;
    let session = runtime.block_on(args.source.open())?;
    let opened = &session.opened;
    if opened.is_live() {
        return Err(Failure::usage(
            "a live stream has no whole to copy; follow it with \"vouchfs cat\"",
        ));
    }
    let subdir = args.subdir.path();
    let entry = if subdir.is_top() {
        opened.entry.clone()
    } else {
        runtime.block_on(opened.directory_at(&subdir))?
    };
    let copier = Copier {
        runtime: &runtime,
        fetcher: session.fetcher(),
        window: BulkWindow::new(session.fetcher().clone()),
        // Only the whole tree states its size.
        bar: if subdir.is_top() {
            output::progress_bar("Copying", || opened.totals.bytes)
        } else {
            output::counter("Copying")
        },
        disks: Disks::default(),
        failures: Mutex::default(),
    };
    let result = match &entry.node {
        Node::Directory(top) => copier.copy_tree(&entry, top, opened.totals, &dest),
        _ => copier.copy_single(&entry, &dest),
    };
    runtime.block_on(session.finish_with(result))
}

/// Why a file was not copied: because of its source, or for a reason on this machine.
enum CopyError {
    Content(ContentError),
    /// It cannot get its name in DEST, which says nothing about other files.
    Blocked(Failure),
    Other(Failure),
}

impl From<ContentError> for CopyError {
    fn from(error: ContentError) -> Self {
        Self::Content(error)
    }
}

impl From<Failure> for CopyError {
    fn from(failure: Failure) -> Self {
        Self::Other(failure)
    }
}

impl From<CopyError> for Failure {
    fn from(error: CopyError) -> Self {
        match error {
            CopyError::Content(error) => error.into(),
            CopyError::Blocked(failure) | CopyError::Other(failure) => failure,
        }
    }
}

/// What has gone wrong so far in the copy of a tree.
#[derive(Default)]
struct Failures {
    /// What ended the copy early.
    fatal: Option<Failure>,
    skipped_files: u64,
    has_failed_verification: bool,
}

/// What the threads of one copy share.
struct Copier<'a> {
    runtime: &'a Handle,
    fetcher: &'a Arc<Fetcher>,
    window: BulkWindow,
    bar: ProgressBar,
    disks: Disks,
    failures: Mutex<Failures>,
}

/// A directory that is being listed.
struct Level {
    source: Arc<dyn Directory>,
    path: TreePath,
    folder: Arc<Folder>,
    /// Where the next page starts.
    position: u64,
    page: std::vec::IntoIter<Entry>,
}

impl Level {
    fn new(source: Arc<dyn Directory>, path: TreePath, folder: Arc<Folder>) -> Self {
        Self { source, path, folder, position: 0, page: Default::default() }
    }
}

impl Copier<'_> {
    fn copy_single(&self, entry: &Entry, dest: &Path) -> Result<(), Failure> {
        let is_folder = dest.is_dir() || dest.as_os_str().as_encoded_bytes().ends_with(b"/");
        let path = if is_folder { dest.join(entry.name.as_os_str()) } else { dest.to_owned() };
        let name = Name::new(path.file_name().unwrap_or_default().as_encoded_bytes());
        let name = name.map_err(Failure::at("write", dest))?;
        let folder = Arc::new(Folder::top(path.parent().unwrap_or(dest), None)?);
        self.disks.add(&folder)?;
        let leaf = Leaf {
            entry: Entry { name, mode: destination::default_mode(), ..entry.clone() },
            path: entry.name.clone().into(),
            source: None,
            folder: folder.clone(),
        };
        let named = match self.copy_leaf(&leaf)? {
            Copied::Verified(partial) => {
                self.disks.commit(std::slice::from_ref(&partial))?;
                Some(partial.rename()?)
            }
            Copied::Kept(file) => Some(file),
            Copied::Linked | Copied::Abandoned => None,
        };
        // The folders above a new one may be new too.
        if folder.is_new {
            return self.disks.sync();
        }
        if let Some(file) = named {
            file.sync()?;
        }
        folder.dir.sync_all().map_err(Failure::at("write to", &folder.path))
    }

    fn copy_tree(
        &self,
        entry: &Entry,
        top: &Arc<dyn Directory>,
        declared: Totals,
        dest: &Path,
    ) -> Result<(), Failure> {
        let folder = Arc::new(Folder::top(dest, Some(entry))?);
        self.disks.add(&folder)?;
        let Concurrency { workers, batch_len } = Concurrency::of_process();
        let (leaf_sender, leaves) = mpsc::sync_channel(workers);
        let leaves = &Mutex::new(leaves);
        // Each thread ends when those that send to it have.
        std::thread::scope(|scope| {
            let (verified_sender, verified) = mpsc::sync_channel(batch_len);
            scope.spawn(move || self.commit_batches(&verified, batch_len));
            for _ in 0..workers {
                let verified_sender = verified_sender.clone();
                scope.spawn(move || self.copy_leaves(leaves, &verified_sender));
            }
            let top = Level::new(top.clone(), TreePath::default(), folder.clone());
            if let Err(failure) = self.walk(top, entry, declared, leaf_sender) {
                self.record(failure.into());
            }
        });

        let failures = std::mem::take(&mut *self.failures.lock());
        if let Some(failure) = failures.fatal {
            return Err(failure);
        }
        if failures.skipped_files == 0 {
            folder.stamp_if_new(entry)?;
            return self.disks.sync();
        }
        self.disks.sync()?;
        Err(Failure::verification_if(
            failures.has_failed_verification,
            format_args!("the copy is complete except for {} of its files", failures.skipped_files),
        ))
    }

    /// Makes the directories and hands on the rest. It stops at what the root declared, since an
    /// index that repeats its listings could otherwise fill any disk.
    fn walk(
        &self,
        top: Level,
        entry: &Entry,
        declared: Totals,
        leaves: SyncSender<Leaf>,
    ) -> Result<(), Failure> {
        let scout = self.runtime.block_on(async { Scout::start(entry) });
        let mut levels = vec![top];
        let mut seen = Totals::default();
        while !self.has_failed()
            && let Some(level) = levels.last_mut()
        {
            let Some(entry) = self.next_entry(level)? else {
                levels.pop();
                continue;
            };
            scout.on_entry(&entry);
            let bytes = if let Node::File(file) = &entry.node { file.len() } else { 0 };
            seen += Totals { entries: 1, bytes };
            if seen.entries > declared.entries || seen.bytes > declared.bytes {
                return Err(Failure::new(
                    "the index is inconsistent: it holds more than its root declares",
                ));
            }
            let path = level.path.join(&entry.name).unwrap_or_default();
            if let Some(source) = entry.directory() {
                let folder = level.folder.subfolder(&entry)?;
                self.disks.add(&folder)?;
                levels.push(Level::new(source, path, Arc::new(folder)));
            } else {
                let source = Some(level.source.clone());
                let leaf = Leaf { entry, path, source, folder: level.folder.clone() };
                leaves.send(leaf).expect("the receiver outlives the walk");
            }
        }
        Ok(())
    }

    fn next_entry(&self, level: &mut Level) -> Result<Option<Entry>, ContentError> {
        if level.page.len() == 0 {
            let span = debug_span!("list", path = %level.path, from = level.position);
            let list = pin!(level.source.list(level.position, ENTRIES_AT_ONCE));
            let entries = self.runtime.block_on(logged(&span, list))?;
            level.position += entries.len() as u64;
            level.page = entries.into_iter();
        }
        Ok(level.page.next())
    }

    /// After a fatal failure it still empties the channel, so that the walk is not left waiting.
    fn copy_leaves(&self, leaves: &Mutex<Receiver<Leaf>>, verified: &SyncSender<Partial>) {
        loop {
            let Ok(leaf) = leaves.lock().recv() else { return };
            if self.has_failed() {
                continue;
            }
            match self.copy_leaf(&leaf) {
                Ok(Copied::Verified(partial)) => {
                    verified.send(partial).expect("the receiver outlives the workers");
                }
                Ok(Copied::Kept(_) | Copied::Linked | Copied::Abandoned) => {}
                Err(error) => self.record(error),
            }
        }
    }

    /// What is verified gets its name, also after a failure elsewhere.
    fn commit_batches(&self, verified: &Receiver<Partial>, batch_len: usize) {
        while let Some(batch) = commit::next_batch(verified, batch_len) {
            if let Err(failure) = self.disks.commit(&batch) {
                self.record(failure.into());
                continue;
            }
            for partial in batch {
                if let Err(failure) = partial.rename() {
                    self.record(CopyError::Blocked(failure));
                }
            }
        }
    }

    /// One bad file does not keep the others from being copied.
    fn record(&self, error: CopyError) {
        let mut failures = self.failures.lock();
        match error {
            CopyError::Content(error) if !error.is_outage() => {
                output::note(format_args!("vouchfs: {error}"));
                failures.skipped_files += 1;
                failures.has_failed_verification |= error.is_verification_failure();
            }
            CopyError::Blocked(failure) => {
                failure.report();
                failures.skipped_files += 1;
            }
            error if failures.fatal.is_none() => failures.fatal = Some(error.into()),
            _ => {}
        }
    }

    fn has_failed(&self) -> bool {
        self.failures.lock().fatal.is_some()
    }
}

//! `vouchfs get`

mod destination;

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use indicatif::ProgressBar;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::process::Runtime;
use super::source::SourceArgs;
use super::{Failure, output};
use crate::content::{ContentError, Directory, Entry, Layout, Node, Opened, Reader, WholeCheck};
use crate::fetch::Fetcher;
use crate::format::index::Totals;
use crate::format::{MIB, Name};
use destination::Folder;

/// Small files cost a round trip each, so many are copied at a time.
const WORKERS: usize = 16;
const READ_LEN: u64 = MIB;
const ENTRIES_AT_ONCE: usize = 256;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,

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
    let copy = Copy {
        runtime: &runtime,
        fetcher: session.fetcher(),
        bar: output::progress_bar("Copying", || opened.totals.bytes),
        outcome: Mutex::default(),
    };
    let result = match &opened.entry.node {
        Node::Directory(top) => copy.tree(opened, top, &dest),
        _ => copy.single(&opened.entry, &dest),
    };
    runtime.block_on(session.finish_with(result))
}

enum CopyError {
    Content(ContentError),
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
            CopyError::Other(failure) => failure,
        }
    }
}

#[derive(Default)]
struct Outcome {
    /// What ended the copy early.
    fatal: Option<Failure>,
    skipped_files: u64,
    has_failed_verification: bool,
}

struct Copy<'a> {
    runtime: &'a Handle,
    fetcher: &'a Arc<Fetcher>,
    bar: ProgressBar,
    outcome: Mutex<Outcome>,
}

/// A directory that is being listed.
struct Level {
    source: Arc<dyn Directory>,
    folder: Arc<Folder>,
    position: u64,
    waiting: std::vec::IntoIter<Entry>,
}

impl Copy<'_> {
    fn single(&self, entry: &Entry, dest: &Path) -> Result<(), Failure> {
        let is_folder = dest.is_dir() || dest.as_os_str().as_encoded_bytes().ends_with(b"/");
        let path = if is_folder { dest.join(entry.name.as_os_str()) } else { dest.to_owned() };
        let name = Name::new(path.file_name().unwrap_or_default().as_encoded_bytes());
        let name = name.map_err(Failure::at("write", dest))?;
        let folder = Folder::top(path.parent().unwrap_or(dest), None)?;
        Ok(self
            .leaf(&folder, &Entry { name, mode: destination::default_mode(), ..entry.clone() })?)
    }

    fn tree(&self, opened: &Opened, top: &Arc<dyn Directory>, dest: &Path) -> Result<(), Failure> {
        let folder = Arc::new(Folder::top(dest, Some(&opened.entry))?);
        let (sender, receiver) = mpsc::sync_channel::<(Arc<Folder>, Entry)>(WORKERS);
        let receiver = Mutex::new(receiver);
        let next = || receiver.lock().recv().ok();
        std::thread::scope(|scope| {
            for _ in 0..WORKERS {
                scope.spawn(|| {
                    for (folder, entry) in std::iter::from_fn(next).filter(|_| !self.is_over()) {
                        self.note(self.leaf(&folder, &entry));
                    }
                });
            }
            let level = Level {
                source: top.clone(),
                folder: folder.clone(),
                position: 0,
                waiting: Default::default(),
            };
            // The workers outlive the sender.
            let walked = self.walk(level, opened.totals, move |leaf| drop(sender.send(leaf)));
            self.note(walked.map_err(CopyError::Other));
        });

        match std::mem::take(&mut *self.outcome.lock()) {
            Outcome { fatal: Some(failure), .. } => Err(failure),
            Outcome { skipped_files: 0, .. } => folder.stamp_if_new(&opened.entry),
            Outcome { skipped_files, has_failed_verification, .. } => {
                Err(Failure::verification_if(
                    has_failed_verification,
                    format_args!("the copy is complete except for {skipped_files} of its files"),
                ))
            }
        }
    }

    /// Makes the directories and hands on the rest. It stops at what the root declared, since an
    /// index that repeats its listings could otherwise fill any disk.
    fn walk(
        &self,
        top: Level,
        declared: Totals,
        hand_on: impl Fn((Arc<Folder>, Entry)),
    ) -> Result<(), Failure> {
        let (mut levels, mut seen) = (vec![top], Totals::default());
        while let Some(level) = levels.last_mut().filter(|_| !self.is_over()) {
            if level.waiting.len() == 0 {
                let entries =
                    self.runtime.block_on(level.source.list(level.position, ENTRIES_AT_ONCE))?;
                level.position += entries.len() as u64;
                level.waiting = entries.into_iter();
            }
            let Some(entry) = level.waiting.next() else {
                levels.pop();
                continue;
            };
            let bytes = if let Node::File(file) = &entry.node { file.len() } else { 0 };
            seen += Totals { entries: 1, bytes };
            if seen.entries > declared.entries || seen.bytes > declared.bytes {
                return Err(Failure::new(
                    "the index is inconsistent: it holds more than its root declares",
                ));
            }
            match &entry.node {
                Node::Directory(source) => {
                    let folder = Arc::new(level.folder.subfolder(&entry)?);
                    levels.push(Level {
                        source: source.clone(),
                        folder,
                        position: 0,
                        waiting: Default::default(),
                    });
                }
                _ => hand_on((level.folder.clone(), entry)),
            }
        }
        Ok(())
    }

    fn leaf(&self, folder: &Folder, entry: &Entry) -> Result<(), CopyError> {
        match &entry.node {
            Node::File(layout) => self.file(folder, entry, layout),
            Node::Link(target) => Ok(folder.link(entry, target)?),
            Node::Directory(_) => Ok(()),
        }
    }

    /// A file gets its name only when all of it is verified.
    fn file(
        &self,
        folder: &Folder,
        entry: &Entry,
        layout: &Arc<dyn Layout>,
    ) -> Result<(), CopyError> {
        let reader = Reader::new(layout.clone(), self.fetcher.clone());
        let mut whole = self.runtime.block_on(reader.whole_check())?;
        if let Some(present) = folder.finished(entry)?
            && self.right_prefix(&reader, &present, &mut whole)? == reader.len()
        {
            whole.finish(&entry.name)?;
            self.bar.inc(reader.len());
            return Ok(present.keep(entry)?);
        }
        let (partial, mut whole) =
            (folder.partial(entry)?, self.runtime.block_on(reader.whole_check())?);
        let mut offset = self.right_prefix(&reader, &partial, &mut whole)?;
        partial.truncate(offset)?;
        self.bar.inc(offset);
        while offset < reader.len() {
            if self.is_over() {
                return Ok(());
            }
            for piece in self.runtime.block_on(reader.read(offset, READ_LEN))? {
                whole.update(&piece);
                partial.write(offset, &piece)?;
                offset += piece.len() as u64;
                self.bar.inc(piece.len() as u64);
            }
        }
        whole.finish(&entry.name)?;
        Ok(folder.complete(partial, entry)?)
    }

    /// What is on disk is not trusted either, so it is checked like any other source.
    fn right_prefix(
        &self,
        reader: &Reader,
        local: &destination::LocalFile,
        whole: &mut WholeCheck,
    ) -> Result<u64, CopyError> {
        let mut offset = 0;
        loop {
            let bytes = local.read(offset, READ_LEN.min(reader.len() - offset))?;
            match self.runtime.block_on(reader.matching_prefix(offset, bytes.clone()))? {
                0 => return Ok(offset),
                len => {
                    whole.update(&bytes[..len as usize]);
                    offset += len;
                }
            }
        }
    }

    /// One bad file does not keep the others from being copied.
    fn note(&self, result: Result<(), CopyError>) {
        let mut outcome = self.outcome.lock();
        match result {
            Ok(()) => {}
            Err(CopyError::Content(error)) if !error.is_outage() => {
                output::note(format_args!("vouchfs: {error}"));
                outcome.skipped_files += 1;
                outcome.has_failed_verification |= error.is_verification_failure();
            }
            Err(error) => drop(outcome.fatal.get_or_insert(error.into())),
        }
    }

    fn is_over(&self) -> bool {
        self.outcome.lock().fatal.is_some()
    }
}

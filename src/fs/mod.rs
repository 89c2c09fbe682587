//! Gives a tree inodes and POSIX meaning. `docs/reference/semantics.md` says what programs see.

mod connection;
mod device;
mod error;
mod fuse;
mod inodes;
mod kernel;
mod ledger;
pub(crate) mod mounts;
mod retries;
mod update;

use std::io;
use std::num::NonZeroUsize;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use tracing::{Span, debug_span, field};

use crate::content::{
    self, AccessRecorder, ContentError, Entry, Node, Opened, Reader, TreePrefetcher,
};
use crate::fetch::Fetcher;
use crate::format::index::Totals;
use crate::format::{Name, NameError, TreePath};
use crate::request_log::logged;
use crate::speculation::tree::{FileRead, LEVELS, Place};
pub(crate) use connection::{Access, Attachment, Connection, MountOptions};
pub(crate) use device::{Device, Offer};
use error::FsError;
use inodes::{Attributes, Caching, Forgotten, Inodes};
pub(crate) use kernel::Kernel;
use ledger::Dir;
pub(crate) use ledger::{Ledger, LedgerMemory, Reopen};
use retries::{Retries, Subject};

/// The kernel never tells us of an open or a close, so the files read last keep their readahead.
const RECENT_FILES: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

/// A mounted tree: answers the kernel's requests by inode number, in terms that know nothing of FUSE.
pub(crate) struct Filesystem {
    inodes: Mutex<Inodes>,
    files: Mutex<LruCache<u64, Arc<OpenFile>>>,
    fetcher: Arc<Fetcher>,
    totals: Mutex<Totals>,
    recorder: Arc<AccessRecorder>,
    tree_prefetcher: Option<Arc<TreePrefetcher>>,
    retries: Retries,
    failed_requests: AtomicU64,
}

/// The state of a file between reads.
struct OpenFile {
    path: TreePath,
    reader: Arc<Reader>,
}

/// The answer to a lookup.
struct LookedUp {
    /// `None` only if the verified listing lacks the name.
    found: Option<Attributes>,
    caching: Caching,
}

/// Entries of one directory, from some position on.
struct Listed {
    dir: Arc<Dir>,
    first: u64,
    entries: Vec<Entry>,
}

impl Filesystem {
    /// If `ledger` shows a revision, `shown` is that one, and the kernel's inodes keep their meaning.
    /// `top` is the directory of it that the mountpoint shows.
    pub(crate) fn new(
        shown: &Opened,
        top: &Entry,
        ledger: Ledger,
        reopen: &Reopen,
        fetcher: Arc<Fetcher>,
        recorder: Arc<AccessRecorder>,
        tree_prefetcher: Option<Arc<TreePrefetcher>>,
    ) -> io::Result<Arc<Self>> {
        let restored = ledger.restore(&shown.describe(), top, reopen)?;
        let filesystem = Arc::new(Self {
            inodes: Mutex::new(Inodes::new(restored, top)),
            files: Mutex::new(LruCache::new(RECENT_FILES)),
            fetcher,
            totals: shown.totals.into(),
            recorder,
            tree_prefetcher,
            retries: Retries::default(),
            failed_requests: AtomicU64::new(0),
        });
        // Dropping it would empty the ledger, which the next process may need.
        std::mem::forget(filesystem.clone());
        Ok(filesystem)
    }

    /// How many requests were answered with EIO.
    pub(crate) fn failed_requests(&self) -> u64 {
        self.failed_requests.load(Ordering::Relaxed)
    }

    /// Counts a reference of the kernel's to what it finds.
    async fn lookup(
        &self,
        parent: u64,
        name: Result<Name, NameError>,
    ) -> Result<LookedUp, FsError> {
        let name = name.map_err(|_| FsError::NameTooLong)?;
        loop {
            let dir = self.inodes.lock().directory(parent)?;
            self.recorder.on_directory(&dir.path);
            self.report_lookup(&dir);
            let span = debug_span!("lookup", path = %dir.path.join(&name).unwrap_or_default());
            let finding = pin!(async { Ok(logged(&span, pin!(dir.content.find(&name))).await?) });
            let found = self.bounded(Subject::Name(parent, &name), finding).await?;
            let mut inodes = self.inodes.lock();
            // If the revision has changed meanwhile, the name is looked up again.
            if inodes.is_current(&dir) {
                let found = found.map(|(position, entry)| inodes.remember(&dir, position, &entry));
                return Ok(LookedUp { found, caching: inodes.caching(&dir) });
            }
        }
    }

    /// How much of a file can be read without the network. `None` for anything but a file.
    async fn local_bytes(&self, ino: u64) -> Result<Option<u64>, FsError> {
        if self.inodes.lock().directory(ino).is_ok() {
            return Ok(None);
        }
        Ok(content::local_bytes(&self.fetcher, &self.entry(ino).await?).await?)
    }

    /// A directory answers from memory, so `stat` of the mountpoint never waits for the network.
    async fn attributes(&self, ino: u64) -> Result<Attributes, FsError> {
        let dir = self.inodes.lock().directory(ino);
        match dir {
            Ok(dir) => Ok(dir.attributes),
            Err(_) => Ok(Attributes::of(ino, &self.entry(ino).await?)),
        }
    }

    async fn link_target(&self, ino: u64) -> Result<Arc<[u8]>, FsError> {
        match self.bounded(Subject::Whole(ino), pin!(self.entry(ino))).await?.node {
            Node::Link(target) => Ok(target),
            _ => Err(FsError::WrongKind),
        }
    }

    /// A listing that has begun names the `generation` of the directory that it goes on with.
    async fn list(
        &self,
        ino: u64,
        generation: Option<u32>,
        first: u64,
        most: usize,
    ) -> Result<Listed, FsError> {
        let dir = match generation {
            Some(generation) => self.inodes.lock().listed(ino, generation)?,
            None => self.inodes.lock().directory(ino)?,
        };
        self.recorder.on_directory(&dir.path);
        if generation.is_none()
            && let Some(tree_prefetcher) = &self.tree_prefetcher
        {
            tree_prefetcher.on_list(&dir.place());
        }
        let span = debug_span!("list", path = %dir.path, from = first);
        let entries = {
            let listing = async { Ok(logged(&span, pin!(dir.content.list(first, most))).await?) };
            self.bounded(Subject::Whole(ino), pin!(listing)).await?
        };
        Ok(Listed { dir, first, entries })
    }

    /// Answers in full or fails, since the kernel takes a short answer for the end of the file.
    async fn read(&self, ino: u64, offset: u64, len: u64) -> Result<Vec<Bytes>, FsError> {
        // The path is known only once the file's entry is at hand, which may take a fetch.
        let span = debug_span!("read", path = field::Empty, offset, len);
        let reading = pin!(self.read_in_span(&span, ino, offset, len));
        logged(&span, pin!(self.bounded(Subject::Bytes(ino, offset..offset + len), reading))).await
    }

    /// Gives a retry of the kernel's only a short time.
    async fn bounded<T>(
        &self,
        subject: Subject<'_>,
        request: Pin<&mut impl Future<Output = Result<T, FsError>>>,
    ) -> Result<T, FsError> {
        self.retries.bound(subject, self.fetcher.timeout(), request).await
    }

    async fn read_in_span(
        &self,
        span: &Span,
        ino: u64,
        offset: u64,
        len: u64,
    ) -> Result<Vec<Bytes>, FsError> {
        let file = self.file(ino, offset).await?;
        span.record("path", field::display(&file.path));
        let foresight = self.recorder.on_read(&file.path, offset..offset + len);
        match file.reader.read_with(foresight, offset, len).await {
            Err(error) if error.is_gone() && self.is_of_old_revision(ino) => {
                Err(ContentError::Overwritten(file.path.clone()).into())
            }
            result => Ok(result?),
        }
    }

    fn is_of_old_revision(&self, ino: u64) -> bool {
        let inodes = self.inodes.lock();
        inodes.locate(ino).is_ok_and(|(dir, _)| !inodes.is_current(&dir))
    }

    fn forget(&self, ino: u64, references: u64) {
        if self.inodes.lock().forget(ino, references) == Forgotten::Inode {
            self.files.lock().pop(&ino);
        }
    }

    /// `offset` is that of the read that it is needed for.
    async fn file(&self, ino: u64, offset: u64) -> Result<Arc<OpenFile>, FsError> {
        if let Some(file) = self.files.lock().get(&ino) {
            return Ok(file.clone());
        }
        let entry = self.entry(ino).await?;
        let Node::File(content) = &entry.node else { return Err(FsError::WrongKind) };
        let (dir, position) = self.inodes.lock().locate(ino)?;
        let reader = Reader::new(content.clone(), self.fetcher.clone());
        let path = dir.path.join(&entry.name).unwrap_or_default();
        if let Some(tree_prefetcher) = &self.tree_prefetcher {
            let is_foreseen = self.recorder.foresees(&path);
            let read =
                FileRead { name: &entry.name, position, len: entry.len(), offset, is_foreseen };
            tree_prefetcher.on_read(&self.places_from(dir), &read);
        }
        let open = || Arc::new(OpenFile { path, reader });
        Ok(self.files.lock().get_or_insert(ino, open).clone())
    }

    /// Only the first lookup in a directory says anything about a program.
    fn report_lookup(&self, dir: &Arc<Dir>) {
        if let Some(tree_prefetcher) = &self.tree_prefetcher
            && !dir.is_looked_into.swap(true, Ordering::Relaxed)
            && !self.recorder.foresees(&dir.path)
        {
            tree_prefetcher.on_lookup(&self.places_from(dir.clone()));
        }
    }

    /// A directory and the next few above it.
    fn places_from(&self, dir: Arc<Dir>) -> Vec<Place<Node>> {
        let inodes = self.inodes.lock();
        let parent = |dir: &Arc<Dir>| {
            if dir.path.is_top() { None } else { inodes.directory(dir.parent).ok() }
        };
        std::iter::successors(Some(dir), parent).take(LEVELS).map(|dir| dir.place()).collect()
    }

    async fn entry(&self, ino: u64) -> Result<Entry, FsError> {
        let (dir, position) = self.inodes.lock().locate(ino)?;
        let span = debug_span!("list", path = %dir.path, entry = position);
        let mut entries = logged(&span, pin!(dir.content.list(position, 1))).await?;
        entries.pop().ok_or(FsError::Stale)
    }

    /// The one place where a failure becomes an error number, is counted and is logged.
    fn errno(&self, error: &FsError) -> i32 {
        if let FsError::Content(cause) = error {
            self.failed_requests.fetch_add(1, Ordering::Relaxed);
            tracing::error!("{cause}");
        }
        error.errno()
    }
}

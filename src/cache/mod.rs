//! The block store on disk, which is only ever a hint. `docs/internals/client-storage.md` describes its files.
//!
//! Blocks are appended to packs and found through a hash table. Neither is trusted: a block counts
//! only if it matches its hash when read, so any damage is just a miss.

mod check;
mod compact;
mod eviction;
mod folder;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod handles;
mod hosted;
mod lock;
mod memory;
mod metadata;
mod pack;
mod pin_release;
mod pin_sets;
mod pin_stores;
mod pins;
mod quota;
mod read;
mod roots;
mod scan;
mod table;
#[cfg(test)]
mod tests;
mod upkeep;
mod write;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::format::Escaped;
pub(crate) use check::Findings;
use folder::Folder;
pub(crate) use folder::create_private_dir;
use handles::{Access, Handles};
pub(crate) use hosted::{HostedStores, Offers};
pub(crate) use memory::WeightedLru;
pub(crate) use metadata::MetadataKey;
use pack::PackWriter;
pub(crate) use pin_sets::PinSet;
pub(crate) use pins::{BlockNames, Pins, Reservation, pinned_cost};
pub(crate) use quota::MIN_QUOTA;
use quota::{DEFAULT_QUOTA, Quota};
pub(crate) use roots::{LegacyHeads, RememberedRoots, RootsError};

/// A cache that is in use closes the files that other processes have removed within this time.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// One process's view of a cache folder, or of a pin store inside one.
///
/// The constructors, [`Self::dir`] and [`Self::quota`] never touch the disk, which may hang. Every
/// other method may block on it.
pub(crate) struct Cache {
    dir: PathBuf,
    folder: Folder,
    handles: Mutex<Option<Arc<Handles>>>,
    writer: Mutex<Option<PackWriter>>,
    pins: Mutex<pin_stores::PinStores>,
    swept: Mutex<Instant>,
}

impl Cache {
    /// A cache that makes `size` its folder's quota as soon as it stores something. 0 turns it off.
    pub(crate) fn open(dir: &Path, size: u64) -> Self {
        Self::new(dir, Quota::firm(size))
    }

    /// The cache of a command that may yet fail, or store nothing.
    ///
    /// It follows the folder's quota until [`Self::confirm_size`], or until the command has shown that
    /// it needs its `size`. Without a size it always follows the folder's.
    pub(crate) fn for_command(dir: &Path, size: Option<u64>) -> Self {
        match size {
            Some(size) => Self::new(dir, Quota::tentative(size)),
            None => Self::new(dir, Quota::of_folder(DEFAULT_QUOTA)),
        }
    }

    /// A pin store, whose room is accounted for by the cache that it lies in.
    pub(crate) fn unevicting(dir: &Path) -> Self {
        Self::new(dir, Quota::unlimited())
    }

    fn new(dir: &Path, quota: Quota) -> Self {
        Self {
            dir: dir.to_owned(),
            folder: Folder::new(dir, quota),
            handles: Mutex::default(),
            writer: Mutex::default(),
            pins: Mutex::default(),
            swept: Mutex::new(Instant::now()),
        }
    }

    pub(crate) fn exists(&self) -> bool {
        self.folder.exists()
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// The quota as last seen, which [`Self::used`] brings up to date. It is 0 if the cache is off.
    pub(crate) fn quota(&self) -> u64 {
        self.folder.quota.expected()
    }

    /// The disk space in use, by all processes together.
    pub(crate) fn used(&self) -> u64 {
        self.sweep_if_due();
        let used = self.folder.used();
        self.folder.refresh_quota(used);
        used
    }

    /// The open table and packs, for writing. The folder and the table are made if need be.
    fn table(&self) -> io::Result<Arc<Handles>> {
        if self.quota() == 0 {
            return Err(io::ErrorKind::Unsupported.into());
        }
        if let Some(handles) = self.current_handles()
            && handles.access == Access::Write
        {
            return Ok(handles);
        }
        self.folder.prepare()?;
        self.open_handles(Access::Write)
    }

    /// The open table and packs, if there is a table. Nothing on the disk is made or changed.
    fn existing_table(&self) -> Option<Arc<Handles>> {
        if self.quota() == 0 {
            return None;
        }
        if let Some(handles) = self.current_handles() {
            return Some(handles);
        }
        self.folder.check_owner().ok()?;
        self.open_handles(Access::Read).ok()
    }

    /// `None` too if the table was deleted or replaced, or its folder renamed.
    fn current_handles(&self) -> Option<Arc<Handles>> {
        let handles = self.handles.lock().clone()?;
        if handles.table.is_current() {
            return Some(handles);
        }
        self.handles.lock().take_if(|known| Arc::ptr_eq(known, &handles));
        None
    }

    fn open_handles(&self, access: handles::Access) -> io::Result<Arc<Handles>> {
        let handles = Arc::new(Handles::open(&self.folder, access)?);
        self.folder.forget_packs();
        self.folder.refresh_quota(0);
        *self.handles.lock() = Some(handles.clone());
        Ok(handles)
    }

    /// Closes the files that have been removed, in the pin stores too, unless that was just done.
    fn sweep_if_due(&self) {
        let mut swept = self.swept.lock();
        if swept.elapsed() < SWEEP_INTERVAL {
            return;
        }
        *swept = Instant::now();
        drop(swept);
        self.close_removed_files();
        for store in self.pin_stores() {
            store.close_removed_files();
        }
    }

    fn close_removed_files(&self) {
        if let Some(handles) = self.current_handles() {
            handles.close_removed_packs();
        }
        // A writer that is at work checks its pack itself.
        if let Some(mut writer) = self.writer.try_lock()
            && writer.as_ref().is_some_and(|pack| !pack.is_intact())
        {
            *writer = None;
        }
    }
}

impl std::fmt::Display for Cache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the cache in {}", Escaped::path(&self.dir))
    }
}

//! Pins: for each source, a store of its own that never evicts, paid for out of the cache's quota.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Duration;

use super::folder::{self, CLAIM_FILE};
use super::{Cache, file_name_for};
use crate::format::{KIB, MIB, TreePath};

/// Each path ends with a NUL, and their CRC-32 follows.
const PATHS_FILE: &str = "paths";
const MAX_PATHS_LEN: u64 = 16 * MIB;
/// How long another mount of the source may take over its pins before we give up.
const LOCK_WAIT: Duration = Duration::from_secs(60);
/// A record's header and its share of the table, and a store's own files.
const RECORD_OVERHEAD: u64 = 160;
const STORE_OVERHEAD: u64 = 64 * KIB;

/// The pins of one source, locked against other processes. Every method may block.
pub(crate) struct Pins {
    pub(crate) store: Cache,
    lock: File,
}

/// The quota that a block of `len` bytes takes when pinned.
pub(crate) fn pinned_cost(len: u64) -> u64 {
    len + len / 128 + RECORD_OVERHEAD
}

/// `None` if the list is damaged.
pub(super) fn paths_in(dir: &Path) -> Option<Vec<TreePath>> {
    let stored = match folder::read_start(&dir.join(PATHS_FILE), MAX_PATHS_LEN) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Some(Vec::new()),
        stored => stored.ok()?,
    };
    let (list, checksum) = stored.split_last_chunk()?;
    let paths =
        list.strip_suffix(&[0]).filter(|_| crc32fast::hash(list).to_le_bytes() == *checksum)?;
    paths.split(|byte| *byte == 0).map(|path| TreePath::parse(path).ok()).collect()
}

impl Cache {
    pub(crate) fn pinned_paths(&self, address: &[u8]) -> Vec<TreePath> {
        paths_in(&self.folder.pin_folder(&file_name_for(address))).unwrap_or_default()
    }

    /// Also true for what a killed process left of a first pin.
    pub(crate) fn has_pins(&self, address: &[u8]) -> bool {
        self.quota() > 0 && self.folder.pin_folder(&file_name_for(address)).exists()
    }

    /// Waits for any other process that is changing the same pins.
    pub(crate) fn pins(&self, address: &[u8]) -> io::Result<Pins> {
        self.table()?;
        let dir = self.folder.pin_folder(&file_name_for(address));
        fs::create_dir_all(&dir)?;
        let (lock, store) = (folder::lock(&dir, LOCK_WAIT)?, Self::unevicting(&dir));
        store.reconcile()?;
        self.relist_pin_stores();
        Ok(Pins { store, lock })
    }

    /// The bytes of the quota that other sources' pins leave, less what the rest of the cache needs.
    pub(crate) fn room_for(&self, pins: &Pins) -> u64 {
        let others = self.folder.claimed().saturating_sub(folder::claim_in(&pins.store.dir));
        self.folder.pin_limit().saturating_sub(others + STORE_OVERHEAD)
    }

    /// Evicts until the pins can grow by `more`, and keeps that room for them. False if it cannot be had.
    pub(crate) fn reserve(&self, pins: &Pins, more: u64) -> io::Result<bool> {
        let (mut locked, len) = (self.folder.lock()?, pins.store.used() + more);
        if more > 0 && len > self.room_for(pins) {
            return Ok(false);
        }
        let (len, before) = (len + STORE_OVERHEAD, folder::claim_in(&pins.store.dir));
        if len > before {
            locked.make_room(len - before)?;
        }
        fs::write(pins.store.dir.join(CLAIM_FILE), len.to_string()).map(|()| true)
    }
}

impl Pins {
    /// `None` if the list is damaged.
    pub(crate) fn paths(&self) -> Option<Vec<TreePath>> {
        paths_in(&self.store.dir)
    }

    /// With no paths, the store goes too.
    pub(crate) fn set_paths(&self, paths: &[TreePath]) -> io::Result<()> {
        let dir = &self.store.dir;
        if paths.is_empty() {
            self.store.clear()?;
            return fs::remove_dir_all(dir);
        }
        self.store.writer.lock().take();
        rustix::fs::syncfs(&self.lock)?;
        let stored = paths
            .iter()
            .flat_map(|path| [path.as_path().as_os_str().as_encoded_bytes(), &[0]].concat());
        let mut stored = Vec::from_iter(stored);
        stored.extend(crc32fast::hash(&stored).to_le_bytes());
        if stored.len() as u64 > MAX_PATHS_LEN {
            return Err(io::Error::other("the pinned paths exceed the limit of 16 MiB"));
        }
        let staged = tempfile::NamedTempFile::new_in(dir)?;
        fs::write(&staged, stored)?;
        staged.as_file().sync_all()?;
        Ok(staged.persist(dir.join(PATHS_FILE)).map(drop)?)
    }
}

//! The pins of one source: its paths, the revision that they are whole in, and a store that never
//! evicts, paid for out of the cache's quota.
//!
//! Blocks reach the disk before the list or revision that needs them, and are dropped only after it
//! has been replaced. So a kill at any moment leaves the pinned revision whole.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::Cache;
use super::folder::{self, CLAIM_FILE, FileId};
use super::roots::replace_durably;
use crate::format::state::{self, PinnedRevision};
use crate::format::{KIB, MIB, TreePath};
use crate::verify::Digest;

/// Each path ends with a NUL, and their CRC-32 follows.
const PATHS_FILE: &str = "paths";
const REVISION_FILE: &str = "revision";
const MAX_PATHS_LEN: u64 = 16 * MIB;
/// A record's header and its share of the table.
const RECORD_OVERHEAD: u64 = 160;
/// A store's own files.
const STORE_OVERHEAD: u64 = 64 * KIB;

/// Names of blocks, by the first bytes of their hashes.
pub(crate) type BlockNames = HashSet<[u8; 16]>;

/// The pins of one source, locked against other processes. Every method may block.
pub(crate) struct Pins {
    pub(crate) store: Cache,
    _lock: File,
}

/// Whether the room that was asked for could be had.
#[derive(PartialEq)]
pub(crate) enum Reservation {
    Made,
    NoRoom,
}

/// The quota that a block of `len` bytes takes when pinned. The filesystem's maps take under 1/128.
pub(crate) fn pinned_cost(len: u64) -> u64 {
    len + len / 128 + RECORD_OVERHEAD
}

impl Cache {
    pub(crate) fn pinned_paths(&self, key: &str) -> Vec<TreePath> {
        paths_in(&self.folder.pin_folder(key)).unwrap_or_default()
    }

    /// Also true for what a killed process left of a first pin.
    pub(crate) fn has_pins(&self, key: &str) -> bool {
        self.quota() > 0 && self.folder.pin_folder(key).exists()
    }

    /// Whether the pins with this key hold a block.
    pub(crate) fn is_pinned(&self, key: &str, digest: Digest) -> bool {
        Self::unevicting(&self.folder.pin_folder(key)).contains(&[digest]) == [true]
    }

    /// The pinned revision of each source whose key starts with `prefix`, with that key.
    pub(crate) fn pinned_revisions(&self, prefix: &str) -> Vec<(String, PinnedRevision)> {
        let mut revisions = Vec::new();
        for key in self.pin_keys().into_iter().filter(|key| key.starts_with(prefix)) {
            let dir = self.folder.pin_folder(&key);
            // A first pin that was killed has a revision and no list.
            if dir.join(PATHS_FILE).exists()
                && let Some(revision) = revision_in(&dir)
            {
                revisions.push((key, revision));
            }
        }
        revisions
    }

    /// The names of the folders of pins, sorted.
    pub(super) fn pin_keys(&self) -> Vec<String> {
        let name_of = |dir: std::path::PathBuf| Some(dir.file_name()?.to_str()?.to_owned());
        let mut keys: Vec<String> = self.folder.pin_folders().filter_map(name_of).collect();
        keys.sort();
        keys
    }

    /// Opens the pins of a source to change them. It fails with `WouldBlock` while another process does.
    pub(crate) fn try_open_pins(&self, key: &str) -> io::Result<Pins> {
        self.table()?;
        let pins = self.lock_pins(key, Duration::ZERO)?;
        pins.store.reconcile()?;
        self.take_in_merged_stores(key, &pins)?;
        self.relist_pin_stores();
        Ok(pins)
    }

    /// Makes the folder if need be.
    pub(super) fn lock_pins(&self, key: &str, wait: Duration) -> io::Result<Pins> {
        let dir = self.folder.pin_folder(key);
        folder::create_private_dir(&dir)?;
        let before = FileId::of(&dir.metadata()?);
        let lock = folder::lock(&dir, wait)?;
        // The process that held the lock may have removed or renamed the folder.
        if before.len_at(&dir).is_none() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(Pins { store: Self::unevicting(&dir), _lock: lock })
    }

    /// The bytes of the quota that other sources' pins leave, less what the rest of the cache needs.
    pub(crate) fn room_for(&self, pins: &Pins) -> u64 {
        let others = self.folder.claimed().saturating_sub(folder::claim_in(&pins.store.dir));
        self.folder.pin_limit().saturating_sub(others + STORE_OVERHEAD)
    }

    /// Evicts until the pins can grow by `more`, and keeps that room for them.
    pub(crate) fn reserve(&self, pins: &Pins, more: u64) -> io::Result<Reservation> {
        let mut locked = self.folder.lock()?;
        let len = pins.store.used() + more;
        if len > self.room_for(pins) {
            return Ok(Reservation::NoRoom);
        }
        let claim = len + STORE_OVERHEAD;
        locked.make_room(claim.saturating_sub(folder::claim_in(&pins.store.dir)))?;
        pins.set_claim(claim)?;
        Ok(Reservation::Made)
    }

    /// Returns once the disk has answered a question and taken a change, which no cache of the
    /// kernel's can do for it.
    pub(crate) fn touch_disk(&self) {
        // An error is an answer too.
        let _ = rustix::fs::statvfs(self.dir());
        let _ = File::open(self.folder.path()).and_then(|dir| dir.set_modified(SystemTime::now()));
    }
}

impl Pins {
    /// `None` if the list is damaged.
    pub(crate) fn paths(&self) -> Option<Vec<TreePath>> {
        paths_in(&self.store.dir)
    }

    /// `None` if it is not known, as for pins that an earlier release made with `--root`.
    pub(crate) fn revision(&self) -> Option<PinnedRevision> {
        revision_in(&self.store.dir)
    }

    /// Makes `revision` the pinned one. The store has all that the listed paths need in it.
    pub(crate) fn set_revision(&self, revision: &PinnedRevision) -> io::Result<()> {
        replace_durably(&self.store.dir.join(REVISION_FILE), &revision.encode())
    }

    /// `paths` is not empty, and the store has all that they need.
    pub(crate) fn set_paths(&self, paths: &[TreePath]) -> io::Result<()> {
        let mut stored = Vec::new();
        for path in paths {
            stored.extend(path.as_path().as_os_str().as_encoded_bytes());
            stored.push(0);
        }
        stored.extend(crc32fast::hash(&stored).to_le_bytes());
        if stored.len() as u64 > MAX_PATHS_LEN {
            return Err(io::Error::other("the pinned paths exceed the limit of 16 MiB"));
        }
        replace_durably(&self.store.dir.join(PATHS_FILE), &stored)
    }

    /// Returns once all that was stored is on disk, with the folders that lead to it.
    pub(crate) fn sync(&self) -> io::Result<()> {
        *self.store.writer.lock() = None;
        let store_path = self.store.folder.path();
        for entry in fs::read_dir(store_path)? {
            folder::private_file().open(entry?.path())?.sync_data()?;
        }
        // The store, this source's folder, the folder of all pins, and the cache's.
        for dir in store_path.ancestors().take(4) {
            File::open(dir)?.sync_all()?;
        }
        Ok(())
    }

    /// Gives back the room that was reserved and not used.
    pub(crate) fn end_reservation(&self) -> io::Result<()> {
        *self.store.writer.lock() = None;
        self.set_claim(0)
    }

    /// A store always counts with at least its size, so 0 claims just that.
    fn set_claim(&self, len: u64) -> io::Result<()> {
        fs::write(self.store.dir.join(CLAIM_FILE), len.to_string())
    }

    /// Removes the list, after which the blocks are leftovers.
    pub(super) fn remove_paths(&self) -> io::Result<()> {
        match fs::remove_file(self.store.dir.join(PATHS_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }
}

/// `None` if the list is damaged.
pub(super) fn paths_in(dir: &Path) -> Option<Vec<TreePath>> {
    let stored = match folder::read_start(&dir.join(PATHS_FILE), MAX_PATHS_LEN) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Some(Vec::new()),
        stored => stored.ok()?,
    };
    let (list, checksum) = stored.split_last_chunk()?;
    if crc32fast::hash(list).to_le_bytes() != *checksum {
        return None;
    }
    parse_paths(list)
}

/// Each path ends with a zero byte.
pub(super) fn parse_paths(list: &[u8]) -> Option<Vec<TreePath>> {
    let paths = list.strip_suffix(&[0])?.split(|byte| *byte == 0);
    paths.map(|path| TreePath::parse(path).ok()).collect()
}

pub(super) fn revision_in(dir: &Path) -> Option<PinnedRevision> {
    let stored = folder::read_start(&dir.join(REVISION_FILE), state::MAX_LEN).ok()?;
    PinnedRevision::parse(&stored).ok()
}

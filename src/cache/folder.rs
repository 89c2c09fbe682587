//! The cache's folder: its layout, its lock, and the quota that all processes share.
//!
//! The files themselves are the account of what is used, so no crash can leave the account wrong.

use std::collections::{HashMap, HashSet};
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::pack::{PackId, PackWriter};
use crate::format::{KIB, MIB};

/// The format version. A release with another format uses another folder.
const VERSION_FOLDER: &str = "v1";
const TABLE_FILE: &str = "table";
const PINS_FOLDER: &str = "pins";
/// In a pin's folder: the bytes of the quota that it may take, in decimal.
pub(super) const CLAIM_FILE: &str = "claim";
/// A quota that is never reached. Packs then have the second size.
const UNLIMITED: (u64, u64) = (1 << 62, 16 * MIB);
const PACK_SUFFIX: &str = ".pack";
/// Tells backup programs to skip the folder (<https://bford.info/cachedir/>).
const TAG_FILE: (&str, &str) = ("CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
/// Eviction frees one pack at a time, so this many make it smooth and keep the listing short.
const PACKS_PER_QUOTA: u64 = 64;
const DISK_BLOCK: u64 = 4 * KIB;
/// Covers the folders, the tag file and their growth.
const FOLDER_ALLOWANCE: u64 = 32 * KIB;
/// A write to the cache is never worth a longer wait.
pub(super) const LOCK_WAIT: Duration = Duration::from_secs(2);

pub(super) struct Folder {
    path: PathBuf,
    quota: u64,
    /// Packs known to exist. Others may have been made since.
    known: Mutex<HashSet<PackId>>,
}

/// The right to add and remove packs.
pub(super) struct Locked<'a> {
    folder: &'a Folder,
    /// Least recently used first.
    packs: Vec<Pack>,
    /// What other files take beyond their allowance.
    strays: u64,
    _lock: File,
}

struct Pack {
    id: PackId,
    len: u64,
    cost: u64,
}

/// Opens for reading, never through a link, and creates for the owner alone.
pub(super) fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.read(true).mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

/// The part of the quota that a pin's folder has taken. What its file says may be damaged.
pub(super) fn claim_in(pin: &Path) -> u64 {
    let stated = read_start(&pin.join(CLAIM_FILE), 32)
        .ok()
        .and_then(|text| str::from_utf8(&text).ok()?.parse().ok());
    let files =
        fs::read_dir(pin).into_iter().flatten().flatten().filter_map(|entry| entry.metadata().ok());
    let used = Folder::unevicting(pin).used() + files.map(|file| file.blocks() * 512).sum::<u64>();
    stated.filter(|len| *len < 1 << 56).unwrap_or(0).max(used)
}

pub(super) fn read_start(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    private_file().open(path)?.take(most).read_to_end(&mut bytes).map(|_| bytes)
}

/// Locks a file or folder. The holder of its lock may be stopped, so the wait has a limit.
pub(super) fn lock(path: &Path, wait: Duration) -> io::Result<File> {
    let (lock, start) = (File::open(path)?, Instant::now());
    while !try_lock(&lock)? {
        if start.elapsed() > wait {
            return Err(io::Error::other("another process holds its lock"));
        }
        std::thread::sleep(Duration::from_millis(1).max(start.elapsed() / 16));
    }
    Ok(lock)
}

impl Folder {
    pub(super) fn unevicting(dir: &Path) -> Self {
        Self::new(dir, UNLIMITED.0)
    }

    pub(super) fn exists(&self) -> bool {
        self.path.is_dir()
    }

    pub(super) fn pin_folder(&self, name: &str) -> PathBuf {
        self.path.join(PINS_FOLDER).join(name)
    }

    pub(super) fn pin_folders(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(self.path.join(PINS_FOLDER))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path())
    }

    /// The part of the quota that pins have taken.
    pub(super) fn claimed(&self) -> u64 {
        self.pin_folders().map(|pin| claim_in(&pin)).sum()
    }

    /// Pins leave room for the table and a pack that is being written.
    pub(super) fn pin_limit(&self) -> u64 {
        let table = fs::metadata(self.table_path()).map_or(0, |table| cost(&table));
        self.quota.saturating_sub(reserved(self.pack_capacity()) + table + 2 * FOLDER_ALLOWANCE)
    }

    fn pack_capacity(&self) -> u64 {
        match self.quota == UNLIMITED.0 {
            true => UNLIMITED.1,
            false => (self.quota / PACKS_PER_QUOTA).clamp(256 * KIB, 1024 * MIB),
        }
    }

    pub(super) fn new(dir: &Path, quota: u64) -> Self {
        Self { path: dir.join(VERSION_FOLDER), quota, known: Mutex::default() }
    }

    pub(super) fn quota(&self) -> u64 {
        self.quota
    }

    pub(super) fn table_path(&self) -> PathBuf {
        self.path.join(TABLE_FILE)
    }

    /// Enough slots for a cache full of 512-byte records.
    pub(super) fn table_limit(&self) -> u64 {
        self.quota / 8
    }

    pub(super) fn pack_path(&self, id: PackId) -> PathBuf {
        self.path.join(format!("{:08x}{PACK_SUFFIX}", id.0))
    }

    /// Creates the folder if need be, and makes sure that nobody else can read it.
    pub(super) fn prepare(&self) -> io::Result<()> {
        let private = || Permissions::from_mode(0o700);
        let is_mine = |found: &Metadata| found.uid() == rustix::process::geteuid().as_raw();
        // A folder that the user made for us is closed too; one that holds other things is not.
        if let Some(dir) = self.path.parent()
            && fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_none())
            && fs::metadata(dir).is_ok_and(|dir| is_mine(&dir) && dir.mode() & 0o1000 == 0)
        {
            fs::set_permissions(dir, private())?;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        let metadata = fs::symlink_metadata(&self.path)?;
        if !metadata.is_dir() || !is_mine(&metadata) {
            return Err(io::Error::other("it belongs to another user"));
        }
        if metadata.mode() & 0o077 != 0 {
            fs::set_permissions(&self.path, private())?;
        }
        if let Ok(mut tag) =
            private_file().write(true).create_new(true).open(self.path.join(TAG_FILE.0))
        {
            // The cache works without its tag.
            let _ = io::Write::write_all(&mut tag, TAG_FILE.1.as_bytes());
        }
        Ok(())
    }

    pub(super) fn used(&self) -> u64 {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let own = entries.filter_map(|entry| entry.metadata().ok()).map(|file| file.blocks() * 512);
        own.chain(self.pin_folders().map(|pin| Self::unevicting(&pin).used())).sum()
    }

    pub(super) fn has_pack(&self, id: PackId) -> bool {
        let mut known = self.known.lock();
        known.contains(&id) || (self.pack_path(id).exists() && known.insert(id))
    }

    pub(super) fn lock(&self) -> io::Result<Locked<'_>> {
        let (lock, mut packs, mut strays) = (lock(&self.path, LOCK_WAIT)?, Vec::new(), 0);
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let name = entry.file_name();
            let number = name.to_str().and_then(|name| name.strip_suffix(PACK_SUFFIX));
            if let Some(id) = number.and_then(|hex| u32::from_str_radix(hex, 16).ok()).map(PackId) {
                let file = self.trimmed(id, entry.metadata()?);
                packs.push((file.modified()?, Pack { id, len: file.len(), cost: cost(&file) }));
            } else if name != TABLE_FILE {
                strays += (entry.metadata()?.blocks() * 512).saturating_sub(DISK_BLOCK);
            }
        }
        packs.sort_by_key(|(used, pack)| (*used, pack.id));
        let packs: Vec<_> = packs.into_iter().map(|(_, pack)| pack).collect();
        *self.known.lock() = packs.iter().map(|pack| pack.id).collect();
        Ok(Locked { folder: self, packs, strays, _lock: lock })
    }

    /// Gives back the room that a killed writer had reserved.
    fn trimmed(&self, id: PackId, metadata: Metadata) -> Metadata {
        let trim = || {
            let file = self.claim(id)?;
            let end = rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(0)).ok()?;
            if end < metadata.len() {
                file.set_len(end).ok()?;
            }
            file.metadata().ok()
        };
        let is_sparse = metadata.blocks() * 512 < metadata.len();
        is_sparse.then(trim).flatten().unwrap_or(metadata)
    }

    /// Opens and locks a pack, unless a process is writing to it.
    pub(super) fn claim(&self, id: PackId) -> Option<File> {
        let file = private_file().write(true).open(self.pack_path(id)).ok()?;
        try_lock(&file).ok()?.then_some(file)
    }
}

impl Locked<'_> {
    /// Opens a pack with room for at least `len` more bytes, evicting others as needed.
    pub(super) fn open_writer(&mut self, len: u64) -> io::Result<PackWriter> {
        let folder = self.folder;
        let capacity = folder.pack_capacity().max(len);
        // Short commands continue the last pack, so that they do not leave a file each.
        let roomy = |pack: &&Pack| pack.len + len.max(capacity / 2) <= capacity;
        let mut recent_first = self.packs.iter().rev().filter(roomy);
        if let Some((pack, file)) = recent_first.find_map(|p| Some((p, folder.claim(p.id)?))) {
            let (id, more) = (pack.id, reserved(capacity).saturating_sub(pack.cost));
            self.make_room(more)?;
            return PackWriter::new(id, file, capacity);
        }
        let last = self.packs.iter().map(|pack| pack.id.0).max().unwrap_or(0);
        let id = PackId(last.checked_add(1).unwrap_or_else(|| fastrand::u32(1..)));
        self.make_room(reserved(capacity))?;
        let file = private_file().write(true).create_new(true).open(folder.pack_path(id))?;
        file.try_lock()?;
        PackWriter::new(id, file, capacity)
    }

    /// Evicts the least recently used packs until `len` more bytes fit the quota.
    pub(super) fn make_room(&mut self, len: u64) -> io::Result<()> {
        let folder = self.folder;
        let others = [folder.table_path(), folder.path.clone()].map(fs::metadata);
        let fixed = FOLDER_ALLOWANCE
            + self.strays
            + folder.claimed()
            + others.iter().flatten().map(cost).sum::<u64>();
        let mut needed = len + fixed + self.packs.iter().map(|pack| pack.cost).sum::<u64>();
        // Nothing goes unless enough can, since packs that others are writing cannot be evicted.
        let mut victims = Vec::new();
        for pack in &self.packs {
            if needed > folder.quota && folder.claim(pack.id).is_some() {
                needed -= pack.cost;
                victims.push(pack.id);
            }
        }
        if needed > folder.quota {
            return Err(io::Error::other(
                "its quota is too small for its pins and all the mounts that share it",
            ));
        }
        victims.into_iter().try_for_each(|id| self.remove(id, folder.claim(id)))
    }

    /// Truncating `file` frees the disk even while other processes have the pack open.
    pub(super) fn remove(&mut self, id: PackId, file: Option<File>) -> io::Result<()> {
        file.map_or(Ok(()), |pack| pack.set_len(0))?;
        fs::remove_file(self.folder.pack_path(id))?;
        self.folder.known.lock().remove(&id);
        self.packs.retain(|pack| pack.id != id);
        Ok(())
    }

    pub(super) fn lens(&self) -> HashMap<PackId, u64> {
        self.packs.iter().map(|pack| (pack.id, pack.len)).collect()
    }

    pub(super) fn ids(&self) -> Vec<PackId> {
        self.packs.iter().map(|pack| pack.id).collect()
    }
}

fn try_lock(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// The disk space that a file of `len` bytes can come to take, the filesystem's own maps included.
fn reserved(len: u64) -> u64 {
    (len + len / 256).next_multiple_of(DISK_BLOCK) + DISK_BLOCK
}

fn cost(file: &Metadata) -> u64 {
    reserved(file.len()).max(file.blocks() * 512)
}

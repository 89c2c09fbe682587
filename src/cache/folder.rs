//! The layout of a cache's folder, and the account of the disk space that it takes.
//!
//! The files themselves are the account, so no crash can leave it wrong.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::eviction::Locked;
pub(super) use super::lock::{LOCK_WAIT, lock};
use super::lock::{lock_on_every_host, lock_on_this_host};
use super::pack::{self, PackId};
use super::quota::{DEFAULT_QUOTA, Quota};
use crate::format::{Escaped, KIB, MIB};

/// The format version. A release with another format uses another folder.
const VERSION_FOLDER: &str = "v1";
const TABLE_FILE: &str = "table";
const QUOTA_FILE: &str = "quota";
/// The highest pack id that was ever used, in eight hexadecimal digits.
const COUNTER_FILE: &str = "counter";
const PINS_FOLDER: &str = "pins";
/// In a pin's folder: the bytes of the quota that it may take, in decimal.
pub(super) const CLAIM_FILE: &str = "claim";
/// A larger claim is damage.
const MAX_CLAIM: u64 = 1 << 56;
/// Tells backup programs to skip the folder (<https://bford.info/cachedir/>).
const TAG_FILE: &str = "CACHEDIR.TAG";
const TAG_TEXT: &str = "Signature: 8a477f597d28d172789f06886806bc55\n";
/// Eviction frees one pack at a time, so this many make it smooth and keep the listing short.
const PACKS_PER_QUOTA: u64 = 64;
const MIN_PACK_CAPACITY: u64 = 256 * KIB;
const MAX_PACK_CAPACITY: u64 = 1024 * MIB;
const PIN_PACK_CAPACITY: u64 = 16 * MIB;
const DISK_BLOCK: u64 = 4 * KIB;
/// Covers the folders, the small files and their growth.
const FOLDER_ALLOWANCE: u64 = 32 * KIB;
const STICKY_BIT: u32 = 0o1000;

/// The folder of one store: a cache, or the pins of one source.
pub(super) struct Folder {
    path: PathBuf,
    pub(super) quota: Quota,
    /// Packs known to exist. Others may have been made since.
    known: Mutex<HashSet<PackId>>,
}

/// What a folder held at one moment.
pub(super) struct Listing {
    /// Least recently used first.
    pub(super) packs: Vec<ListedPack>,
    /// What other files take beyond their allowance.
    strays: u64,
}

#[derive(Clone, Copy)]
pub(super) struct ListedPack {
    pub(super) id: PackId,
    pub(super) len: u64,
    /// Its share of the quota.
    pub(super) cost: u64,
    pub(super) last_used: SystemTime,
}

/// Tells a file from another that later has its name, for as long as it is open.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    pub(super) fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }

    /// The length of the file, if `path` still leads to it.
    pub(super) fn len_at(self, path: &Path) -> Option<u64> {
        let found = fs::symlink_metadata(path).ok()?;
        (Self::of(&found) == self).then_some(found.len())
    }
}

/// Opens for reading, never through a link, and creates for the owner alone.
pub(super) fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.read(true).mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

/// Makes a folder and its parents for the owner alone, unless it exists.
///
/// `mkdir` locks the parent even then. On a disk that hangs, other processes would wait for that
/// lock where no signal reaches them.
pub(crate) fn create_private_dir(dir: &Path) -> io::Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

/// Reads up to `most` bytes.
pub(super) fn read_start(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    private_file().open(path)?.take(most).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The part of the quota that a pin's folder has taken. What its file says may be damaged.
pub(super) fn claim_in(pin: &Path) -> u64 {
    let used = Folder::new(pin, Quota::unlimited()).used() + space_of_entries(pin);
    match stated_claim(pin) {
        // Room is reserved only under the folder's lock. Without that, its process was killed.
        Some(claim) if claim > used && lock(pin, Duration::ZERO).is_err() => claim,
        _ => used,
    }
}

fn stated_claim(pin: &Path) -> Option<u64> {
    let stored = read_start(&pin.join(CLAIM_FILE), 32).ok()?;
    let claim = str::from_utf8(&stored).ok()?.parse().ok()?;
    (claim < MAX_CLAIM).then_some(claim)
}

impl Folder {
    pub(super) fn new(dir: &Path, quota: Quota) -> Self {
        Self { path: dir.join(VERSION_FOLDER), quota, known: Mutex::default() }
    }

    /// The cache that this pin store lies in.
    pub(super) fn enclosing_cache(&self) -> Option<Self> {
        let pins = self.path.parent()?.parent()?;
        let cache = Self::new(pins.parent()?.parent()?, Quota::of_folder(DEFAULT_QUOTA));
        (cache.pins_path() == pins).then_some(cache)
    }

    pub(super) fn exists(&self) -> bool {
        self.path.is_dir()
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn table_path(&self) -> PathBuf {
        self.path.join(TABLE_FILE)
    }

    pub(super) fn pack_path(&self, id: PackId) -> PathBuf {
        id.path_in(&self.path)
    }

    pub(super) fn pins_path(&self) -> PathBuf {
        self.path.join(PINS_FOLDER)
    }

    pub(super) fn pin_folder(&self, name: &str) -> PathBuf {
        self.pins_path().join(name)
    }

    pub(super) fn pin_folders(&self) -> impl Iterator<Item = PathBuf> {
        entries(&self.pins_path()).map(|entry| entry.path())
    }

    /// Creates the folder if need be, and makes sure that nobody else can read it.
    pub(super) fn prepare(&self) -> io::Result<()> {
        let private = Permissions::from_mode(0o700);
        if let Some(dir) = self.path.parent()
            && was_made_for_us(dir)
        {
            fs::set_permissions(dir, private.clone())?;
        }
        create_private_dir(&self.path)?;
        if self.check_owner()?.mode() & 0o077 != 0 {
            fs::set_permissions(&self.path, private)?;
        }
        let tag = private_file().write(true).create_new(true).open(self.path.join(TAG_FILE));
        if let Ok(mut tag) = tag {
            // The cache works without its tag.
            let _ = tag.write_all(TAG_TEXT.as_bytes());
        }
        Ok(())
    }

    pub(super) fn check_owner(&self) -> io::Result<Metadata> {
        let metadata = fs::symlink_metadata(&self.path)?;
        if !metadata.is_dir() || !is_mine(&metadata) {
            return Err(io::Error::other("it belongs to another user"));
        }
        Ok(metadata)
    }

    /// The disk space that the files take now, pins included.
    pub(super) fn used(&self) -> u64 {
        let pins = self.pin_folders().map(|pin| space_of_entries(&pin.join(VERSION_FOLDER)));
        space_of_entries(&self.path) + pins.sum::<u64>()
    }

    /// The part of the quota that pins have taken.
    pub(super) fn claimed(&self) -> u64 {
        self.pin_folders().map(|pin| claim_in(&pin)).sum()
    }

    /// The most that pins may claim. They leave room for the table and one pack.
    pub(super) fn pin_limit(&self) -> u64 {
        self.refresh_quota(self.used());
        let rest = cost_of_len(self.pack_capacity()) + cost_at(&self.table_path());
        self.quota.limit().saturating_sub(rest + 2 * FOLDER_ALLOWANCE)
    }

    /// The part of the quota that eviction cannot free.
    pub(super) fn fixed_cost(&self, listing: &Listing) -> u64 {
        let own = cost_at(&self.path) + cost_at(&self.table_path());
        FOLDER_ALLOWANCE + own + listing.strays + self.claimed()
    }

    pub(super) fn pack_capacity(&self) -> u64 {
        if self.quota.is_unlimited() {
            return PIN_PACK_CAPACITY;
        }
        // A pack must suit the quota both before and after a tentative size takes effect.
        let quota = self.quota.limit().min(self.quota.expected());
        (quota / PACKS_PER_QUOTA).clamp(MIN_PACK_CAPACITY, MAX_PACK_CAPACITY)
    }

    /// Enough slots for a cache full of 512-byte records.
    pub(super) fn table_limit(&self) -> u64 {
        self.quota.limit() / 8
    }

    /// `used` is the disk space that the folder is known to take.
    pub(super) fn refresh_quota(&self, used: u64) {
        self.quota.refresh(&self.path.join(QUOTA_FILE), used);
    }

    /// Also writes a quota that has changed. The folder is locked.
    pub(super) fn settle_quota(&self, used: u64) {
        // Eviction must go on, since a full disk may be the cause.
        if let Err(error) = self.quota.settle(&self.path.join(QUOTA_FILE), used) {
            tracing::warn!("cannot store the quota in {}: {error}", Escaped::path(&self.path));
        }
    }

    /// Takes the right to add and remove packs, and to change the quota.
    pub(super) fn lock(&self) -> io::Result<Locked<'_>> {
        let on_this_host = lock_on_this_host(&self.path, LOCK_WAIT)?;
        let on_every_host = lock_on_every_host(&self.path, LOCK_WAIT)?;
        self.settle_quota(0);
        Ok(Locked::new(self, self.list()?, [on_every_host, on_this_host]))
    }

    pub(super) fn list(&self) -> io::Result<Listing> {
        let mut listing = Listing { packs: Vec::new(), strays: 0 };
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let metadata = match entry.metadata() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                metadata => metadata?,
            };
            let name = entry.file_name();
            if let Some(id) = PackId::from_file_name(&name) {
                listing.packs.push(ListedPack {
                    id,
                    len: metadata.len(),
                    cost: self.pack_cost(id, &metadata),
                    last_used: metadata.modified()?,
                });
            } else if name != TABLE_FILE {
                listing.strays += space_of(&metadata).saturating_sub(DISK_BLOCK);
            }
        }
        listing.packs.sort_by_key(|pack| (pack.last_used, pack.id));
        *self.known.lock() = listing.packs.iter().map(|pack| pack.id).collect();
        Ok(listing)
    }

    /// A hole counts only while a writer holds the pack, since no writer continues a pack with a hole.
    ///
    /// So what a killed writer had reserved is free again, and the pack need not be cut for that.
    fn pack_cost(&self, id: PackId, metadata: &Metadata) -> u64 {
        let mut len = metadata.len();
        if space_of(metadata) < len
            && !self.quota.is_unlimited()
            && let Some(file) = self.claim(id)
        {
            len = pack::first_hole(&file).unwrap_or(len);
        }
        cost_of_len(len).max(space_of(metadata))
    }

    pub(super) fn has_pack(&self, id: PackId) -> bool {
        let mut known = self.known.lock();
        if !known.contains(&id) && self.pack_path(id).exists() {
            known.insert(id);
        }
        known.contains(&id)
    }

    pub(super) fn forget_pack(&self, id: PackId) {
        self.known.lock().remove(&id);
    }

    pub(super) fn forget_packs(&self) {
        self.known.lock().clear();
    }

    /// Opens and locks a pack, unless a process is writing to it.
    pub(super) fn claim(&self, id: PackId) -> Option<File> {
        let file = private_file().write(true).open(self.pack_path(id)).ok()?;
        file.try_lock().ok()?;
        Some(file)
    }

    /// Gives out an id that no pack has had, so that no old slot leads into it. The folder is locked.
    pub(super) fn next_pack_id(&self, listing: &Listing) -> io::Result<PackId> {
        let counter = private_file().write(true).create(true).open(self.path.join(COUNTER_FILE))?;
        let listed = listing.packs.iter().map(|pack| pack.id.0).max();
        let last = listed.max(read_counter(&counter)).unwrap_or(0);
        let next = last.checked_add(1).unwrap_or_else(|| fastrand::u32(1..));
        counter.write_all_at(format!("{next:08x}").as_bytes(), 0)?;
        Ok(PackId(next))
    }
}

fn read_counter(counter: &File) -> Option<u32> {
    let mut digits = [0; 8];
    counter.read_exact_at(&mut digits, 0).ok()?;
    u32::from_str_radix(str::from_utf8(&digits).ok()?, 16).ok()
}

/// An empty folder of the user's own is closed to others too. One that holds other things is not.
fn was_made_for_us(dir: &Path) -> bool {
    let is_empty = fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_none());
    is_empty && fs::metadata(dir).is_ok_and(|dir| is_mine(&dir) && dir.mode() & STICKY_BIT == 0)
}

fn is_mine(metadata: &Metadata) -> bool {
    metadata.uid() == rustix::process::geteuid().as_raw()
}

/// The entries of a folder, as far as it can be read.
fn entries(dir: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten()
}

fn space_of_entries(dir: &Path) -> u64 {
    entries(dir).filter_map(|entry| entry.metadata().ok()).map(|file| space_of(&file)).sum()
}

fn space_of(metadata: &Metadata) -> u64 {
    metadata.blocks() * 512
}

/// The disk space that a file of `len` bytes can come to take.
///
/// The filesystem's maps of its blocks take one block, and less than 1/256 of a large file.
pub(super) fn cost_of_len(len: u64) -> u64 {
    (len + len / 256).next_multiple_of(DISK_BLOCK) + DISK_BLOCK
}

fn cost_at(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |file| cost_of_len(file.len()).max(space_of(&file)))
}

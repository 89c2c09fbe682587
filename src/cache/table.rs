//! The hash table on disk that says where a record probably is.
//!
//! The file is a series of levels, each four times the size of the one before. A key has one bucket
//! in each level. Processes read and write single slots without a lock: a lost race, a torn write or
//! a scrambled file gives a wrong hint, which the record's header and hash catch. A slot that points
//! into an evicted pack is free, so eviction never touches the table.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::folder::{self, FileId};
use super::pack::{PackId, Slot};
use crate::verify::Digest;

const CELL_LEN: usize = 16;
const CELLS_PER_BUCKET: usize = 64;
const BUCKET_LEN: usize = CELLS_PER_BUCKET * CELL_LEN;
const FIRST_LEVEL_BUCKETS: u64 = 16;
const GROWTH: u64 = 4;
/// Room for 22 billion slots.
const MAX_LEVELS: u32 = 13;

/// The first bytes of a record's name, from which its key follows.
pub(super) type NamePrefix = [u8; 12];

/// The part of a record's name that the table uses. Several names can have one key.
#[derive(Clone, Copy)]
pub(super) struct Key {
    /// Chooses the buckets.
    spread: u64,
    /// Tells keys within a bucket apart.
    tag: u32,
}

impl Key {
    pub(super) fn of(name: &Digest) -> Self {
        Self::of_prefix(name.prefix())
    }

    pub(super) fn of_prefix(prefix: NamePrefix) -> Self {
        let [spread @ .., a, b, c, d] = prefix;
        Self { spread: u64::from_le_bytes(spread), tag: u32::from_le_bytes([a, b, c, d]) }
    }

    pub(super) fn has_tag_of(self, name: &Digest) -> bool {
        self.tag == Self::of(name).tag
    }
}

/// The outcome of [`Table::insert`].
pub(super) enum Insertion {
    Done,
    /// Every bucket of the key is full. Another level would take the file from `len` to `next_len`.
    Full {
        len: u64,
        next_len: u64,
    },
}

/// A slot with its offset in the file and the tag of its key.
struct Cell {
    offset: u64,
    tag: u32,
    slot: Slot,
}

/// An open table.
pub(super) struct Table {
    path: PathBuf,
    file: File,
    file_id: FileId,
}

impl Table {
    /// Opens a table, and makes an empty one if there is none.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        Self::open_with(path, folder::private_file().write(true).create(true))
    }

    pub(super) fn open_existing(path: &Path) -> io::Result<Self> {
        Self::open_with(path, folder::private_file().write(true))
    }

    /// Opens for reading alone where the disk is read-only.
    fn open_with(path: &Path, for_writing: &OpenOptions) -> io::Result<Self> {
        let file = match for_writing.open(path) {
            Ok(file) => file,
            Err(error) => folder::private_file().open(path).map_err(|_| error)?,
        };
        Ok(Self { path: path.to_owned(), file_id: FileId::of(&file.metadata()?), file })
    }

    /// Whether its path still leads to this file.
    pub(super) fn is_current(&self) -> bool {
        self.file_id.len_at(&self.path).is_some()
    }

    /// The slots that have the key's tag.
    pub(super) fn find(&self, key: Key) -> impl Iterator<Item = Slot> {
        self.cells(key).filter(move |cell| cell.holds(key)).map(|cell| cell.slot)
    }

    /// Replaces the key's slot, or takes the first free one.
    ///
    /// `is_of_other_name` is asked about a slot with the key's tag, and keeps it from being replaced.
    pub(super) fn insert(
        &self,
        key: Key,
        slot: Slot,
        is_live: impl Fn(PackId) -> bool,
        is_of_other_name: impl Fn(Slot) -> bool,
    ) -> io::Result<Insertion> {
        let mut target = None;
        let mut cells_seen = 0;
        // Neighbours often point into one pack, which is then asked about once.
        let mut last_live = None;
        for cell in self.cells(key) {
            if cell.holds(key) && !is_of_other_name(cell.slot) {
                target = Some(cell.offset);
                break;
            }
            cells_seen += 1;
            if target.is_some() || last_live == Some(cell.slot.pack) {
                continue;
            }
            if cell.slot != Slot::NONE && is_live(cell.slot.pack) {
                last_live = Some(cell.slot.pack);
            } else {
                target = Some(cell.offset);
            }
        }

        let levels = (cells_seen / CELLS_PER_BUCKET) as u32;
        match target {
            Some(offset) => self.write(offset, key.tag, slot)?,
            None if levels == MAX_LEVELS => self.replace_oldest(key, slot)?,
            None => {
                let len = level_start(levels);
                return Ok(Insertion::Full { len, next_len: level_start(levels + 1) });
            }
        }
        Ok(Insertion::Done)
    }

    /// For a table that may not grow: the record in the oldest pack is forgotten.
    pub(super) fn replace_oldest(&self, key: Key, slot: Slot) -> io::Result<()> {
        match self.cells(key).min_by_key(|cell| (cell.slot.pack, cell.slot.offset)) {
            Some(oldest) => self.write(oldest.offset, key.tag, slot),
            None => Ok(()),
        }
    }

    pub(super) fn remove(&self, key: Key, slot: Slot) {
        if let Some(cell) = self.cells(key).find(|cell| cell.holds(key) && cell.slot == slot) {
            // On a read-only disk the wrong hint stays, and is caught again next time.
            let _ = self.write(cell.offset, 0, Slot::NONE);
        }
    }

    /// Frees every slot that `keeps` refuses.
    pub(super) fn retain(&self, mut keeps: impl FnMut(Slot) -> bool) -> io::Result<()> {
        // Every level is a multiple of the first.
        let mut chunk = vec![0; level_start(1) as usize];
        let mut offset = 0;
        while self.file.read_exact_at(&mut chunk, offset).is_ok() {
            for bytes in chunk.chunks(CELL_LEN) {
                let cell = Cell::parse(offset, bytes);
                if cell.slot != Slot::NONE && !keeps(cell.slot) {
                    self.write(offset, 0, Slot::NONE)?;
                }
                offset += CELL_LEN as u64;
            }
        }
        Ok(())
    }

    /// The caller holds the folder's lock, so no other process changes the length meanwhile.
    pub(super) fn grow(&self, len: u64) -> io::Result<()> {
        if self.file.metadata()?.len() < len {
            self.file.set_len(len)?;
        }
        Ok(())
    }

    /// Drops the levels that a lowered quota has no room for. The caller holds the folder's lock.
    pub(super) fn shrink(&self, limit: u64) -> io::Result<()> {
        let fitting = (0..=MAX_LEVELS).map(level_start).take_while(|len| *len <= limit);
        let len = fitting.last().unwrap_or(0);
        if self.file.metadata()?.len() > len {
            self.file.set_len(len)?;
        }
        Ok(())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// The cells of the key's buckets, read one level at a time.
    fn cells(&self, key: Key) -> impl Iterator<Item = Cell> {
        (0..MAX_LEVELS).map_while(move |level| self.bucket(key, level)).flatten()
    }

    /// `None` if the file does not have this level.
    fn bucket(&self, key: Key, level: u32) -> Option<impl Iterator<Item = Cell> + use<>> {
        let buckets = FIRST_LEVEL_BUCKETS * GROWTH.pow(level);
        let start = level_start(level) + key.spread % buckets * BUCKET_LEN as u64;
        let mut bytes = [0; BUCKET_LEN];
        self.file.read_exact_at(&mut bytes, start).ok()?;
        let cell_at = move |at: usize| Cell::parse(start + at as u64, &bytes[at..at + CELL_LEN]);
        Some((0..BUCKET_LEN).step_by(CELL_LEN).map(cell_at))
    }

    fn write(&self, offset: u64, tag: u32, slot: Slot) -> io::Result<()> {
        let words = [tag, slot.pack.0, slot.offset, slot.len].map(u32::to_le_bytes);
        self.file.write_all_at(words.as_flattened(), offset)
    }
}

impl Cell {
    fn parse(offset: u64, bytes: &[u8]) -> Self {
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        let slot = Slot { pack: PackId(word(1)), offset: word(2), len: word(3) };
        Self { offset, tag: word(0), slot }
    }

    fn holds(&self, key: Key) -> bool {
        self.tag == key.tag && self.slot != Slot::NONE
    }
}

/// Where a level begins: the sum of the geometric series of the levels before it.
fn level_start(level: u32) -> u64 {
    FIRST_LEVEL_BUCKETS * BUCKET_LEN as u64 * (GROWTH.pow(level) - 1) / (GROWTH - 1)
}

//! The hash table on disk that says where a record probably is.
//!
//! The file is a series of levels, each four times the size of the one before. A key has one bucket
//! in each level. Processes read and write single slots without a lock: a lost race, a torn write or
//! a scrambled file gives a wrong hint, which rehashing catches. A slot that points into an evicted
//! pack is free, so eviction never touches the table.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use super::folder;
use super::pack::{PackId, Slot};
use crate::verify::Digest;

const SLOT_LEN: usize = 16;
const BUCKET_LEN: usize = 64 * SLOT_LEN;
const FIRST_LEVEL_BUCKETS: u64 = 16;
const GROWTH: u64 = 4;
/// Room for 22 billion slots.
const MAX_LEVELS: u32 = 13;

#[derive(Clone, Copy)]
pub(super) struct Key {
    /// Chooses the buckets.
    spread: u64,
    /// Tells keys within a bucket apart.
    tag: u32,
}

impl Key {
    pub(super) fn of(digest: &Digest) -> Self {
        let [spread @ .., a, b, c, d] = digest.prefix::<12>();
        Self { spread: u64::from_le_bytes(spread), tag: u32::from_le_bytes([a, b, c, d]) }
    }
}

pub(super) enum Insertion {
    Done,
    /// Every bucket of the key is full. Another level would take the file from `len` to `next_len`.
    Full {
        len: u64,
        next_len: u64,
    },
}

/// A slot with its place in the file and the tag of its key.
struct Cell {
    offset: u64,
    tag: u32,
    slot: Slot,
}

pub(super) struct Table(File);

impl Table {
    /// Opens for reading alone where the disk is read-only.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let writable = folder::private_file().write(true).create(true).open(path);
        writable.or_else(|error| folder::private_file().open(path).map_err(|_| error)).map(Self)
    }

    pub(super) fn is_deleted(&self) -> bool {
        !self.0.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
    }

    pub(super) fn find(&self, key: Key) -> Option<Slot> {
        self.cells(key).find(|cell| cell.holds(key)).map(|cell| cell.slot)
    }

    /// Replaces the key's slot, or takes the first free one.
    pub(super) fn insert(
        &self,
        key: Key,
        slot: Slot,
        is_live: impl Fn(PackId) -> bool,
    ) -> io::Result<Insertion> {
        let (mut free, mut seen, mut last_live) = (None, 0, None);
        for cell in self.cells(key) {
            if cell.holds(key) {
                free = Some(cell.offset);
                break;
            }
            seen += 1;
            if free.is_some() || last_live == Some(cell.slot.pack) {
                continue;
            }
            if cell.slot != Slot::NONE && is_live(cell.slot.pack) {
                last_live = Some(cell.slot.pack);
            } else {
                free = Some(cell.offset);
            }
        }
        let levels = (seen * SLOT_LEN / BUCKET_LEN) as u32;
        match free {
            Some(offset) => self.write(offset, key.tag, slot).map(|()| Insertion::Done),
            None if levels == MAX_LEVELS => {
                self.replace_oldest(key, slot).map(|()| Insertion::Done)
            }
            None => {
                Ok(Insertion::Full { len: level_start(levels), next_len: level_start(levels + 1) })
            }
        }
    }

    /// For a table that may not grow: the record in the oldest pack is forgotten.
    pub(super) fn replace_oldest(&self, key: Key, slot: Slot) -> io::Result<()> {
        let oldest = self.cells(key).min_by_key(|cell| (cell.slot.pack, cell.slot.offset));
        oldest.map_or(Ok(()), |cell| self.write(cell.offset, key.tag, slot))
    }

    pub(super) fn remove(&self, key: Key, slot: Slot) {
        if let Some(cell) = self.cells(key).find(|cell| cell.holds(key) && cell.slot == slot) {
            // On a read-only disk the wrong hint stays, and is caught again next time.
            let _ = self.write(cell.offset, 0, Slot::NONE);
        }
    }

    /// Frees every slot that `keeps` refuses.
    pub(super) fn retain(&self, mut keeps: impl FnMut(Slot) -> bool) -> io::Result<()> {
        let mut bytes = vec![0; level_start(1) as usize];
        for start in (0..).step_by(bytes.len()) {
            if self.0.read_exact_at(&mut bytes, start).is_err() {
                break;
            }
            let cells = (start..)
                .step_by(SLOT_LEN)
                .zip(bytes.chunks(SLOT_LEN))
                .map(|(at, bytes)| Cell::parse(at, bytes));
            for cell in cells.filter(|cell| cell.slot != Slot::NONE && !keeps(cell.slot)) {
                self.write(cell.offset, 0, Slot::NONE)?;
            }
        }
        Ok(())
    }

    /// The caller holds the folder's lock, so no other process changes the length meanwhile.
    pub(super) fn grow(&self, len: u64) -> io::Result<()> {
        if self.0.metadata()?.len() < len { self.0.set_len(len) } else { Ok(()) }
    }

    /// Drops the levels that a lowered quota has no room for. The caller holds the folder's lock.
    pub(super) fn shrink(&self, limit: u64) -> io::Result<()> {
        let len =
            (0..=MAX_LEVELS).map(level_start).take_while(|len| *len <= limit).last().unwrap_or(0);
        if self.0.metadata()?.len() > len { self.0.set_len(len) } else { Ok(()) }
    }

    /// The slots of the key's buckets, read one level at a time.
    fn cells(&self, key: Key) -> impl Iterator<Item = Cell> {
        let bucket = move |level| {
            let buckets = FIRST_LEVEL_BUCKETS * GROWTH.pow(level);
            let start = level_start(level) + key.spread % buckets * BUCKET_LEN as u64;
            let mut bytes = [0; BUCKET_LEN];
            self.0.read_exact_at(&mut bytes, start).ok()?;
            let cell = move |at: usize| Cell::parse(start + at as u64, &bytes[at..at + SLOT_LEN]);
            Some((0..BUCKET_LEN).step_by(SLOT_LEN).map(cell))
        };
        (0..MAX_LEVELS).map_while(bucket).flatten()
    }

    fn write(&self, offset: u64, tag: u32, slot: Slot) -> io::Result<()> {
        let words = [tag, slot.pack.0, slot.offset, slot.len].map(u32::to_le_bytes);
        self.0.write_all_at(words.as_flattened(), offset)
    }
}

impl Cell {
    fn parse(offset: u64, bytes: &[u8]) -> Self {
        let word = |i: usize| u32::from_le_bytes(bytes.as_chunks().0[i]);
        let slot = Slot { pack: PackId(word(1)), offset: word(2), len: word(3) };
        Self { offset, tag: word(0), slot }
    }

    fn holds(&self, key: Key) -> bool {
        self.tag == key.tag && self.slot != Slot::NONE
    }
}

fn level_start(level: u32) -> u64 {
    FIRST_LEVEL_BUCKETS * BUCKET_LEN as u64 * (GROWTH.pow(level) - 1) / (GROWTH - 1)
}

//! The open files of one store, and finding a record in them by its name.
//!
//! A slot of the table and an open pack can both be out of date: other processes evict packs, move
//! pinned records, and remove stores and make them again. So a slot counts only if the header that it
//! leads to has the wanted name, and an open pack that disagrees is opened again before it is believed.

use std::io;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::folder::Folder;
use super::pack::{Header, PackId, PackReader, Slot};
use super::table::{Key, NamePrefix, Table};
use crate::verify::Digest;

const OPEN_PACKS: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// How many slots are tried for one name. It takes a second if the record has just been moved, or if
/// another name has the same tag.
const MAX_SLOTS_TRIED: usize = 8;

/// What a store was opened for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    /// Nothing is created.
    Read,
    Write,
}

/// A store's table, and the packs that were read through it.
pub(super) struct Handles {
    pub(super) table: Table,
    pub(super) access: Access,
    folder: PathBuf,
    readers: Mutex<LruCache<PackId, Arc<PackReader>>>,
    /// How often this process has begun to write to another pack.
    packs_started: AtomicU64,
}

impl Handles {
    pub(super) fn open(folder: &Folder, access: Access) -> io::Result<Self> {
        let table = match access {
            Access::Read => Table::open_existing(&folder.table_path())?,
            Access::Write => Table::open(&folder.table_path())?,
        };
        Ok(Self {
            table,
            access,
            folder: folder.path().to_owned(),
            readers: Mutex::new(LruCache::sparse(OPEN_PACKS)),
            packs_started: AtomicU64::new(0),
        })
    }

    pub(super) fn count_started_pack(&self) {
        self.packs_started.fetch_add(1, Relaxed);
    }

    /// Reads the record of this name, without hashing it, and marks its pack as used.
    pub(super) fn read(&self, name: &Digest, max_len: u64) -> Option<(Slot, Bytes)> {
        self.try_slots(name, |slot| {
            if u64::from(slot.len) > max_len {
                return None;
            }
            let read_from = |pack: Arc<PackReader>| {
                // This comes first, so that an eviction that is under way spares the pack.
                pack.touch(self.packs_started.load(Relaxed));
                let (header, bytes) = pack.record(slot)?;
                header.has_name(name).then_some((slot, bytes))
            };
            let open = self.readers.lock().get(&slot.pack).cloned();
            open.and_then(read_from).or_else(|| read_from(self.reopen(slot.pack)?))
        })
    }

    /// Marks the pack of a record that has just been located as used.
    pub(super) fn touch(&self, slot: Slot) {
        let open = self.readers.lock().get(&slot.pack).cloned();
        if let Some(pack) = open {
            pack.touch(self.packs_started.load(Relaxed));
        }
    }

    /// Where the record of this name lies in full, going by its header.
    pub(super) fn locate(&self, name: &Digest) -> Option<Slot> {
        self.try_slots(name, |slot| self.header_at(slot)?.has_name(name).then_some(slot))
    }

    /// Where the table has a record whose name starts so, in a pack that is still there.
    pub(super) fn locate_prefix(&self, prefix: NamePrefix) -> Option<Slot> {
        let mut slots = self.table.find(Key::of_prefix(prefix)).take(MAX_SLOTS_TRIED);
        slots.find(|slot| self.pack_holding(*slot).is_some())
    }

    /// Whether the table has this slot under this name.
    pub(super) fn has_slot(&self, name: &Digest, slot: Slot) -> bool {
        self.table.find(Key::of(name)).any(|found| found == slot)
    }

    /// The header of the record at `slot`, if the pack is there and has all of it.
    pub(super) fn header_at(&self, slot: Slot) -> Option<Header> {
        self.pack_holding(slot)?.header(slot)
    }

    /// Reads the record at `slot`, and says whether it matches its name.
    pub(super) fn is_sound(&self, slot: Slot) -> bool {
        let Some(pack) = self.pack_holding(slot) else { return false };
        // The header comes first, since a damaged slot can have any length.
        pack.header(slot).is_some()
            && pack.record(slot).is_some_and(|(header, bytes)| header.with_bytes(&bytes).is_sound())
    }

    pub(super) fn close_removed_packs(&self) {
        let open = Vec::from_iter(self.readers.lock().iter().map(|(id, pack)| (*id, pack.clone())));
        for (id, pack) in open {
            if pack.current_len().is_none() {
                self.readers.lock().pop(&id);
            }
        }
    }

    /// Gives `attempt` each slot that may be the name's. The table is read afresh after a failure.
    fn try_slots<T>(&self, name: &Digest, attempt: impl Fn(Slot) -> Option<T>) -> Option<T> {
        let mut tried = Vec::new();
        while tried.len() < MAX_SLOTS_TRIED {
            let slot = self.table.find(Key::of(name)).find(|slot| !tried.contains(slot))?;
            if let Some(found) = attempt(slot) {
                return Some(found);
            }
            tried.push(slot);
        }
        None
    }

    /// The pack that has the slot's id now, if it is long enough.
    fn pack_holding(&self, slot: Slot) -> Option<Arc<PackReader>> {
        let is_long_enough = |pack: &Arc<PackReader>| pack.current_len() >= Some(slot.end());
        let open = self.readers.lock().get(&slot.pack).cloned();
        open.filter(is_long_enough).or_else(|| self.reopen(slot.pack).filter(is_long_enough))
    }

    fn reopen(&self, id: PackId) -> Option<Arc<PackReader>> {
        self.readers.lock().pop(&id);
        let pack = Arc::new(PackReader::open(id.path_in(&self.folder)).ok()?);
        self.readers.lock().put(id, pack.clone());
        Some(pack)
    }
}

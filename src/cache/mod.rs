//! The block store on disk, which is only ever a hint. `docs/cache.md` describes its files.
//!
//! Blocks are appended to packs and found through a hash table. Neither is synced or trusted: a
//! block counts only if it matches its hash when read, so any damage is just a miss.

mod folder;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod memory;
mod note;
mod pack;
mod pin_stores;
mod pins;
mod roots;
mod scan;
mod table;
#[cfg(test)]
mod tests;
mod upkeep;

use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::format::{Escaped, MIB};
use crate::verify::{self, Digest, Verified};
use folder::Folder;
pub(crate) use memory::WeightedLru;
pub(crate) use note::NoteKey;
use pack::{PackId, PackReader, PackWriter, Record, Slot};
pub(crate) use pins::{Pins, pinned_cost};
pub(crate) use roots::{RememberedRoots, file_name_for};
use table::{Insertion, Key, Table};

/// The smallest quota other than 0, which turns the cache off.
pub(crate) const MIN_QUOTA: u64 = MIB;
const OPEN_PACKS: NonZeroUsize = NonZeroUsize::new(128).unwrap();

/// Every method may block on the disk.
pub(crate) struct Cache {
    dir: PathBuf,
    folder: Folder,
    table: Mutex<Option<Arc<Table>>>,
    readers: Mutex<LruCache<PackId, Arc<PackReader>>>,
    writer: Mutex<Option<PackWriter>>,
    pins: Mutex<pin_stores::PinStores>,
}

impl Cache {
    /// A cache that cannot be opened is reported, and then holds nothing until it can.
    pub(crate) fn open(dir: &Path, quota: u64) -> Self {
        let cache = Self::in_folder(Folder::new(dir, quota), dir.to_owned());
        if quota > 0 {
            cache.report(cache.table().and_then(|table| cache.lock_trimmed(&table)?.make_room(0)));
        }
        cache
    }

    /// For pins, and for one who does not know the quota.
    pub(crate) fn unevicting(dir: &Path) -> Self {
        Self::in_folder(Folder::unevicting(dir), dir.to_owned())
    }

    fn in_folder(folder: Folder, dir: PathBuf) -> Self {
        let (table, writer, pins) = Default::default();
        Self { dir, folder, table, readers: Mutex::new(LruCache::new(OPEN_PACKS)), writer, pins }
    }

    pub(crate) fn exists(&self) -> bool {
        self.folder.exists()
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(crate) fn quota(&self) -> u64 {
        self.folder.quota()
    }

    /// The disk space in use, by all processes together.
    pub(crate) fn used(&self) -> u64 {
        self.folder.used()
    }

    /// Reads and rehashes blocks, each given with the most bytes that it can have.
    pub(crate) fn load(&self, wanted: &[(Digest, u64)]) -> Vec<Option<Verified>> {
        self.ask_all(wanted, Self::load_own, Option::is_some)
    }

    /// Whether each block is probably there. Nothing is read or hashed.
    pub(crate) fn contains(&self, digests: &[Digest]) -> Vec<bool> {
        self.ask_all(digests, Self::contains_own, |is_there| *is_there)
    }

    /// Asks each store of pins for what the stores before it lacked.
    fn ask_all<Q: Copy, A>(
        &self,
        questions: &[Q],
        ask: fn(&Self, &[Q]) -> Vec<A>,
        is_found: fn(&A) -> bool,
    ) -> Vec<A> {
        let mut answers = ask(self, questions);
        if self.quota() > 0 && !answers.iter().all(is_found) {
            // Asking a store that has been removed would make its folder again.
            for store in self.pin_stores().iter().filter(|store| store.exists()) {
                let open =
                    answers.iter_mut().zip(questions).filter(|(answer, _)| !is_found(answer));
                let (places, questions): (Vec<_>, Vec<Q>) = open.unzip();
                places
                    .into_iter()
                    .zip(ask(store, &questions))
                    .for_each(|(place, answer)| *place = answer);
            }
        }
        answers
    }

    fn load_own(&self, wanted: &[(Digest, u64)]) -> Vec<Option<Verified>> {
        let mut results = vec![None; wanted.len()];
        let Ok(table) = self.table() else { return results };
        let mut found = Vec::new();
        let mut candidates = Vec::new();
        for (place, (digest, max_len)) in wanted.iter().enumerate() {
            if let Some((slot, bytes)) = self.read(&table, Key::of(digest), *max_len) {
                found.push((place, slot));
                candidates.push((*digest, bytes));
            }
        }
        for ((place, slot), block) in found.into_iter().zip(verify::check_batch(candidates)) {
            if block.is_none() {
                tracing::warn!("{self}: a damaged block is dropped and will be fetched again");
                self.forget(&table, Key::of(&wanted[place].0), slot);
            }
            results[place] = block;
        }
        results
    }

    /// Keeps blocks if it can. A failure is logged and costs nothing else.
    pub(crate) fn store(&self, blocks: &[Verified]) {
        self.write(&blocks.iter().map(Record::block).collect::<Vec<_>>());
    }

    pub(crate) fn try_store(&self, blocks: &[Verified]) -> io::Result<()> {
        self.append(&blocks.iter().map(Record::block).collect::<Vec<_>>())
    }

    fn contains_own(&self, digests: &[Digest]) -> Vec<bool> {
        let table = self.table().ok();
        let mut last_pack = None;
        let mut contains = |digest| {
            let slot = table.as_ref()?.find(Key::of(digest))?;
            let known = last_pack.filter(|(pack, _)| *pack == slot.pack);
            let len = || self.folder.pack_path(slot.pack).metadata().map_or(0, |pack| pack.len());
            let (_, len) = *last_pack.insert(known.unwrap_or_else(|| (slot.pack, len())));
            Some(slot.end() <= len)
        };
        digests.iter().map(|digest| contains(digest) == Some(true)).collect()
    }

    fn write(&self, records: &[Record]) {
        if self.quota() > 0 && !records.is_empty() {
            self.report(self.append(records));
        }
    }

    fn read(&self, table: &Table, key: Key, max_len: u64) -> Option<(Slot, Bytes)> {
        let slot = table.find(key).filter(|slot| u64::from(slot.len) <= max_len)?;
        let bytes = self.reader(slot.pack).and_then(|pack| pack.read(slot).ok());
        if bytes.is_none() {
            self.forget(table, key, slot);
        }
        Some((slot, bytes?))
    }

    fn forget(&self, table: &Table, key: Key, slot: Slot) {
        self.readers.lock().pop(&slot.pack);
        table.remove(key, slot);
    }

    fn reader(&self, id: PackId) -> Option<Arc<PackReader>> {
        let open = || PackReader::open(&self.folder.pack_path(id)).map(Arc::new);
        self.readers.lock().try_get_or_insert(id, open).ok().cloned()
    }

    /// The table, opened again if someone deleted it.
    fn table(&self) -> io::Result<Arc<Table>> {
        if self.quota() == 0 {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let mut current = self.table.lock();
        if let Some(table) = current.as_ref().filter(|table| !table.is_deleted()) {
            return Ok(table.clone());
        }
        self.folder.prepare()?;
        self.readers.lock().clear();
        Ok(current.insert(Arc::new(Table::open(&self.folder.table_path())?)).clone())
    }

    fn append(&self, mut records: &[Record]) -> io::Result<()> {
        let table = self.table()?;
        let mut writer = self.writer.lock();
        while let Some(first) = records.first() {
            if first.stored_len() > self.quota() / 2 {
                records = &records[1..];
                continue;
            }
            // The pack is taken out, so that a failed write closes it.
            let mut pack = match writer.take().filter(|pack| pack.takes(first)) {
                Some(pack) => pack,
                None => self.lock_trimmed(&table)?.open_writer(first.stored_len())?,
            };
            let slots = pack.append(records)?;
            let (written, rest) = records.split_at(slots.len());
            for (record, slot) in written.iter().zip(slots) {
                self.enter(&table, record.key(), slot)?;
            }
            *writer = Some(pack);
            records = rest;
        }
        Ok(())
    }

    /// A lowered quota, or damage, can leave the table too large.
    fn lock_trimmed(&self, table: &Table) -> io::Result<folder::Locked<'_>> {
        let locked = self.folder.lock()?;
        table.shrink(self.folder.table_limit()).map(|()| locked)
    }

    fn enter(&self, table: &Table, key: Key, slot: Slot) -> io::Result<()> {
        let is_live = |pack| self.folder.has_pack(pack);
        loop {
            let Insertion::Full { len, next_len } = table.insert(key, slot, is_live)? else {
                return Ok(());
            };
            if next_len > self.folder.table_limit() {
                return table.replace_oldest(key, slot);
            }
            let mut locked = self.folder.lock()?;
            locked.make_room(next_len - len)?;
            table.grow(next_len)?;
        }
    }

    fn report(&self, result: io::Result<()>) {
        if let Err(error) = result {
            tracing::warn!("{self} cannot be written: {error}; reads go on without it");
        }
    }
}

impl std::fmt::Display for Cache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the cache in {}", Escaped::path(&self.dir))
    }
}

//! Appends records to a cache, taking room from its quota as they need it.

use std::fs::File;
use std::io;
use std::time::Duration;

use indicatif::BinaryBytes;

use super::eviction::{Locked, Placement};
use super::handles::Handles;
use super::pack::{PackWriter, Record, Slot};
use super::table::{Insertion, Key};
use super::{Cache, folder, lock};
use crate::verify::{Digest, Verified};

/// Time for another process to read through the largest table of a pin store.
const TABLE_LOCK_WAIT: Duration = Duration::from_secs(60);

impl Cache {
    /// Keeps blocks if it can. A failure is logged and costs nothing else.
    pub(crate) fn store(&self, blocks: &[Verified]) {
        self.write(&Vec::from_iter(blocks.iter().map(Record::block)));
    }

    pub(crate) fn try_store(&self, blocks: &[Verified]) -> io::Result<()> {
        let records = Vec::from_iter(blocks.iter().map(Record::block));
        self.append(&records, Placement::AnyPack)?;
        Ok(())
    }

    /// Makes the command's explicit size, if it has one, the folder's quota, and evicts down to it.
    pub(crate) fn confirm_size(&self) {
        self.folder.quota.confirm();
        self.report(self.apply_firm_size());
    }

    pub(crate) fn has_stored(&self) -> bool {
        self.folder.quota.stored() > 0
    }

    fn apply_firm_size(&self) -> io::Result<()> {
        if !self.folder.quota.is_firm() {
            return Ok(());
        }
        let handles = self.table()?;
        self.lock_folder(&handles)?.trim()?;
        handles.close_removed_packs();
        let pinned = self.folder.claimed();
        if pinned > self.quota() {
            tracing::warn!(
                "{self} has {} of pins and a quota of {}; the pins stay, and nothing else is cached until you unpin some or raise --cache-size",
                BinaryBytes(pinned),
                BinaryBytes(self.quota()),
            );
        }
        Ok(())
    }

    pub(super) fn write(&self, records: &[Record]) {
        if self.quota() > 0 && !records.is_empty() {
            self.report(self.append(records, Placement::AnyPack));
        }
    }

    /// Stores records, and returns the slots of those that were not too large for the quota.
    pub(super) fn append(
        &self,
        mut records: &[Record],
        placement: Placement,
    ) -> io::Result<Vec<Slot>> {
        let handles = self.table()?;
        let mut writer = self.writer.lock();
        self.folder.quota.count_stored(records.iter().map(Record::stored_len).sum());
        self.apply_firm_size()?;
        let mut all_slots = Vec::new();
        while let Some(first) = records.first() {
            if first.stored_len() > self.quota() / 2 {
                records = &records[1..];
                continue;
            }
            // The pack is taken out, so that a failed write closes it.
            let open =
                writer.take().filter(|pack| pack.has_capacity_for(first) && pack.is_intact());
            let mut pack = match open {
                Some(pack) if self.has_room_in(&pack, records) => pack,
                open => self.take_room(&handles, open, records, placement)?,
            };
            let slots = pack.append(records)?;
            let (written, rest) = records.split_at(slots.len());
            let _lock = self.lock_table()?;
            for (record, slot) in written.iter().zip(&slots) {
                self.enter(&handles, &record.name, *slot)?;
            }
            // What was written to a pack while it was being evicted takes room until it is closed.
            *writer = Some(pack).filter(PackWriter::is_intact);
            all_slots.extend(slots);
            records = rest;
        }
        Ok(all_slots)
    }

    fn has_room_in(&self, pack: &PackWriter, records: &[Record]) -> bool {
        self.folder.quota.is_unlimited() || len_after(pack, records) <= pack.reserved()
    }

    /// Reserves room for the first of `records` and those that fit with it, in `open` or another pack.
    fn take_room(
        &self,
        handles: &Handles,
        open: Option<PackWriter>,
        records: &[Record],
        placement: Placement,
    ) -> io::Result<PackWriter> {
        let mut locked = self.lock_folder(handles)?;
        // The pack may have been evicted, or the quota lowered, before we had the lock.
        let open =
            open.filter(|pack| pack.is_intact() && pack.capacity() <= self.folder.pack_capacity());
        let mut pack = match open {
            Some(pack) => pack,
            None => {
                handles.count_started_pack();
                locked.open_writer(records[0].stored_len(), placement)?
            }
        };
        if !self.folder.quota.is_unlimited() {
            let ahead = reservation_ahead(self.folder.quota.stored(), pack.capacity());
            let len = (len_after(&pack, records) + ahead).min(pack.capacity());
            locked.extend(&mut pack, len)?;
            drop(locked);
            handles.close_removed_packs();
        }
        Ok(pack)
    }

    /// Locks the folder. A lowered quota, or damage, can have left the table too large.
    fn lock_folder(&self, handles: &Handles) -> io::Result<Locked<'_>> {
        let locked = self.folder.lock()?;
        handles.table.shrink(self.folder.table_limit())?;
        Ok(locked)
    }

    /// Keeps other writers from the table of a pin store. Elsewhere a lost slot is only a miss.
    pub(super) fn lock_table(&self) -> io::Result<Option<File>> {
        if !self.folder.quota.is_unlimited() {
            return Ok(None);
        }
        let table = folder::private_file().write(true).open(self.folder.table_path())?;
        lock::acquire(table, TABLE_LOCK_WAIT).map(Some)
    }

    /// Makes `slot` the place of the record of this name. The caller has [`Self::lock_table`].
    pub(super) fn enter(&self, handles: &Handles, name: &Digest, slot: Slot) -> io::Result<()> {
        let key = Key::of(name);
        let is_live = |pack| self.folder.has_pack(pack);
        let is_of_other_name = |slot| {
            let header = handles.header_at(slot);
            header.is_some_and(|header| !header.has_name(name) && key.has_tag_of(&header.name))
        };
        loop {
            let insertion = handles.table.insert(key, slot, is_live, is_of_other_name)?;
            let Insertion::Full { len, next_len } = insertion else { return Ok(()) };
            if next_len > self.folder.table_limit() {
                return handles.table.replace_oldest(key, slot);
            }
            let mut locked = self.folder.lock()?;
            locked.make_room(next_len - len)?;
            handles.table.grow(next_len)?;
        }
    }

    fn report<T>(&self, result: io::Result<T>) {
        if let Err(error) = result {
            tracing::warn!("{self} cannot be written: {error}; reads go on without it");
        }
    }
}

/// The length of a pack after it has taken as many of `records` as fit.
fn len_after(pack: &PackWriter, records: &[Record]) -> u64 {
    pack.slots_for(records).last().map_or(0, |slot| slot.end())
}

/// The room to reserve beyond what is needed now, for a process that has `stored` bytes so far.
fn reservation_ahead(stored: u64, pack_capacity: u64) -> u64 {
    // Doubling keeps the locks few, and a process that stores little reserves little. With the cap,
    // 64 busy mounts hold at most an eighth of the quota in vain.
    stored.min(pack_capacity / 8)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::MIB;

    #[test]
    fn a_reservation_grows_with_what_was_stored_up_to_an_eighth_of_a_pack() {
        assert_eq!(reservation_ahead(140, 160 * MIB), 140);
        assert_eq!(reservation_ahead(3 * MIB, 160 * MIB), 3 * MIB);
        assert_eq!(reservation_ahead(900 * MIB, 160 * MIB), 20 * MIB);
    }
}

//! Gives back the room of the records that a pin store no longer needs.
//!
//! No record is ever overwritten. Those that stay are copied to a new pack in small batches, from the
//! end of the old one. The old pack is cut after each batch, once the copies and their slots are on
//! disk. So a kill at any moment loses nothing, and the spare room is that of one batch.

use std::fs::File;
use std::io;

use super::Cache;
use super::eviction::{Placement, Reason};
use super::folder::{Folder, cost_of_len};
use super::handles::Handles;
use super::pack::{PackId, PackReader, Slot};
use super::scan::Scan;
use crate::format::MIB;
use crate::verify::Digest;

/// A batch is held in memory, and written under the lock of the whole cache.
const MAX_BATCH_LEN: u64 = 4 * MIB;

/// Whether `part` is at least 7/8 of `whole`. Less waste than that is not worth moving records for.
pub(super) fn is_mostly(part: u64, whole: u64) -> bool {
    part >= whole - whole / 8
}

impl Cache {
    /// Drops repeats, and the records that `is_wanted` refuses by the first bytes of their hash, from
    /// each pack where they are over an eighth.
    ///
    /// It takes the lock of the enclosing cache, which the caller must not hold.
    pub(crate) fn thin_out(&self, is_wanted: &dyn Fn([u8; 16]) -> bool) -> io::Result<()> {
        *self.writer.lock() = None;
        let handles = self.table()?;
        let stays =
            |name: &Digest, slot| is_wanted(name.prefix()) && !is_repeat(&handles, name, slot);
        for pack in self.folder.list()?.packs {
            let Some(claim) = self.folder.claim(pack.id) else { continue };
            let scan = Scan::open(&self.folder.pack_path(pack.id), pack.id)?;
            let len = scan.pack_len();
            if !is_mostly(scan.wanted_len(&stays)?, len) {
                self.compact(&handles, pack.id, &claim, &stays)?;
            }
        }
        *self.writer.lock() = None;
        handles.close_removed_packs();
        Ok(())
    }

    fn compact(
        &self,
        handles: &Handles,
        pack: PackId,
        claim: &File,
        stays: &dyn Fn(&Digest, Slot) -> bool,
    ) -> io::Result<()> {
        let mut scan = Scan::open(&self.folder.pack_path(pack), pack)?;
        // The records before the first gap stay where they are.
        let mut unmoved_end = 0;
        let mut to_move = Vec::new();
        while let Some((slot, record)) = scan.next()? {
            if !stays(&record.name, slot) {
                continue;
            }
            if slot.start() == unmoved_end {
                unmoved_end = slot.end();
            } else {
                to_move.push(slot);
            }
        }

        let cache = self.folder.enclosing_cache();
        let batch_len = batch_len(cache.as_ref());
        while let Some(last) = to_move.last() {
            claim.set_len(last.end())?;
            let batch = take_last(&mut to_move, batch_len);
            self.copy(handles, pack, &batch, cache.as_ref())?;
        }
        self.cut_pack(pack, claim, unmoved_end)
    }

    /// Stores records of `pack` again, and returns when the copies and their slots are on disk.
    fn copy(
        &self,
        handles: &Handles,
        pack: PackId,
        batch: &[Slot],
        cache: Option<&Folder>,
    ) -> io::Result<()> {
        let reader = PackReader::open(self.folder.pack_path(pack))?;
        let read: Option<Vec<_>> = batch.iter().map(|slot| reader.record(*slot)).collect();
        let read = read.ok_or_else(|| io::Error::other("a pack of pins cannot be read"))?;
        let records = Vec::from_iter(read.iter().map(|(header, bytes)| header.with_bytes(bytes)));

        // The room is borrowed from the unpinned packs. If there is none to borrow, the cache is above
        // its quota, and going on is what brings it back.
        let mut locked = cache.and_then(|cache| cache.lock().ok());
        if let Some(locked) = &mut locked {
            let _ = locked.make_room(cost_of_len(batch.iter().map(|slot| slot.stored_len()).sum()));
        }
        let mut copies = self.append(&records, Placement::NewPack)?;
        drop(locked);

        copies.dedup_by_key(|slot| slot.pack);
        for slot in copies {
            File::open(self.folder.pack_path(slot.pack))?.sync_data()?;
        }
        File::open(self.folder.path())?.sync_all()?;
        handles.table.sync()
    }

    /// Cuts a claimed pack after the record that ends at `len`, and removes it if nothing is left.
    pub(super) fn cut_pack(&self, pack: PackId, claim: &File, len: u64) -> io::Result<()> {
        // This also spares an empty pack, whose maker may hold the folder's lock and wait for the claim.
        if len >= claim.metadata()?.len() {
            return Ok(());
        }
        if len == 0 {
            return self.folder.lock()?.remove(pack, Reason::Empty);
        }
        claim.set_len(len)
    }
}

/// Whether the table leads to another record of this name.
fn is_repeat(handles: &Handles, name: &Digest, slot: Slot) -> bool {
    !handles.has_slot(name, slot) && handles.locate(name).is_some()
}

/// Pins always leave their cache the room of one of its packs.
fn batch_len(cache: Option<&Folder>) -> u64 {
    let Some(cache) = cache else { return MAX_BATCH_LEN };
    cache.refresh_quota(0);
    cache.pack_capacity().min(MAX_BATCH_LEN)
}

/// Takes slots of up to `max_len` bytes off the end, and at least one.
fn take_last(slots: &mut Vec<Slot>, max_len: u64) -> Vec<Slot> {
    let mut start = slots.len();
    let mut len = 0;
    for slot in slots.iter().rev() {
        len += slot.stored_len();
        if len > max_len && start < slots.len() {
            break;
        }
        start -= 1;
    }
    slots.split_off(start)
}

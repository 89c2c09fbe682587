//! Checks a store against its packs, and mends it, while others use it.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use serde::Serialize;

use super::Cache;
use super::compact::is_mostly;
use super::handles::Handles;
use super::pack::{PackId, Slot};
use super::scan::Scan;
use crate::verify::Digest;

/// What a check found. The field names are part of the JSON output.
#[derive(Default, Serialize)]
pub(crate) struct Findings {
    pub(crate) records: u64,
    pub(crate) bytes: u64,
    /// Stretches of a pack that held no sound record.
    pub(crate) damaged: u64,
    /// Sound records that the table had lost.
    pub(crate) recovered: u64,
}

/// The check of one store.
struct Check<'a> {
    store: &'a Cache,
    handles: &'a Handles,
    findings: &'a mut Findings,
    on_progress: &'a dyn Fn(u64),
    /// The offsets of the sound records of each pack that was scanned, in order.
    sound: HashMap<PackId, Vec<u32>>,
}

impl Cache {
    /// Rehashes every record, pinned ones too, and mends the packs and tables.
    pub(crate) fn check(&self, on_progress: &dyn Fn(u64)) -> io::Result<Findings> {
        let mut findings = Findings::default();
        for store in self.pin_stores() {
            if store.exists() {
                store.check_own(&mut findings, on_progress)?;
            }
        }
        self.check_own(&mut findings, on_progress)?;
        Ok(findings)
    }

    fn check_own(&self, findings: &mut Findings, on_progress: &dyn Fn(u64)) -> io::Result<()> {
        let handles = self.table()?;
        let mut check =
            Check { store: self, handles: &handles, findings, on_progress, sound: HashMap::new() };
        let mut packs = Vec::from_iter(self.folder.list()?.packs.iter().map(|pack| pack.id));
        // Of two metadata records with one name, the newer is likely in the newer pack.
        packs.sort_unstable();
        for pack in packs.into_iter().rev() {
            check.check_pack(pack)?;
        }
        check.free_bad_slots()?;
        // No eviction will ever give back the room of a pin store's damaged records.
        if self.folder.quota.is_unlimited() {
            self.thin_out(&|_| true)?;
        }
        Ok(())
    }

    /// Makes the table agree with packs that were cut or deleted, and restores a table that was lost.
    ///
    /// A store that is in order costs one listing and one pass over its table.
    pub(super) fn reconcile(&self) -> io::Result<()> {
        let handles = self.table()?;
        let lock = self.lock_table()?;
        let packs = self.folder.list()?.packs;
        let lens: HashMap<_, _> = packs.iter().map(|pack| (pack.id, pack.len)).collect();
        let mut listed = 0;
        handles.table.retain(|slot| {
            // A slot into a pack that is gone is free as it is.
            let Some(len) = lens.get(&slot.pack) else { return true };
            if slot.end() > *len {
                return false;
            }
            listed += slot.stored_len();
            true
        })?;
        drop(lock);
        if !is_mostly(listed, lens.values().sum()) {
            self.check_own(&mut Findings::default(), &|_| ())?;
        }
        Ok(())
    }
}

impl Check<'_> {
    fn check_pack(&mut self, pack: PackId) -> io::Result<()> {
        let folder = &self.store.folder;
        let claim = folder.claim(pack);
        // It may have been evicted meanwhile.
        let Ok(mut scan) = Scan::open(&folder.pack_path(pack), pack) else { return Ok(()) };
        let written_len = scan.written_len();
        // Whoever holds a pack of pins may be moving its records, and keeps their slots itself.
        let may_recover = claim.is_some() || !folder.quota.is_unlimited();
        let mut offsets = Vec::new();
        let mut sound_end = 0;
        while let Some((slot, record)) = scan.next()? {
            offsets.push(slot.offset);
            sound_end = slot.end();
            self.findings.records += 1;
            self.findings.bytes += u64::from(slot.len);
            (self.on_progress)(slot.len.into());
            if may_recover && !self.is_in_table(&record.name, slot) {
                let _lock = self.store.lock_table()?;
                self.store.enter(self.handles, &record.name, slot)?;
                self.findings.recovered += 1;
            }
        }
        self.sound.insert(pack, offsets);

        let Some(claim) = claim else {
            // A record that is being written is not damaged.
            let finished = scan.damaged.iter().filter(|stretch| stretch.end < written_len);
            self.findings.damaged += finished.count() as u64;
            return Ok(());
        };
        self.findings.damaged += scan.damaged.len() as u64;
        for stretch in scan.damaged.iter().filter(|stretch| stretch.end < sound_end) {
            fill_with_zeros(&claim, stretch)?;
        }
        self.store.cut_pack(pack, &claim, sound_end)
    }

    /// Whether the table leads to this record, or to a sound one of the same name.
    fn is_in_table(&self, name: &Digest, slot: Slot) -> bool {
        self.handles.has_slot(name, slot)
            || self.handles.locate(name).is_some_and(|other| self.handles.is_sound(other))
    }

    /// Frees the slots of damaged records, which have no names to find them by.
    fn free_bad_slots(&self) -> io::Result<()> {
        let _lock = self.store.lock_table()?;
        self.handles.table.retain(|slot| {
            let Some(offsets) = self.sound.get(&slot.pack) else { return true };
            // A writer may have added the record after the scan.
            offsets.binary_search(&slot.offset).is_ok() || self.handles.is_sound(slot)
        })
    }
}

/// Turns a stretch into padding, which moves no record.
fn fill_with_zeros(mut pack: &File, stretch: &Range<u64>) -> io::Result<()> {
    pack.seek(SeekFrom::Start(stretch.start))?;
    io::copy(&mut io::repeat(0).take(stretch.end - stretch.start), &mut pack)?;
    Ok(())
}

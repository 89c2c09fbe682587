//! Looks after a cache while others use it: counts, checks, thins out and clears.

use std::fs::File;
use std::io;

use serde::Serialize;

use super::pack::{PackId, Record, Slot};
use super::scan::Scan;
use super::table::Table;
use super::{Cache, pins};
use crate::format::TreePath;

/// The field names are part of the JSON output.
#[derive(Default, Serialize)]
pub(crate) struct Findings {
    pub(crate) records: u64,
    pub(crate) bytes: u64,
    /// Stretches of a pack that held no sound record.
    pub(crate) damaged: u64,
    /// Sound records that the table had lost.
    pub(crate) recovered: u64,
}

impl Cache {
    /// Each source's pinned paths, and the disk space that they take.
    pub(crate) fn all_pins(&self) -> Vec<(Vec<TreePath>, u64)> {
        let stores = self.pin_stores().into_iter().filter(|store| store.exists());
        stores.map(|store| (pins::paths_in(&store.dir), store.used())).collect()
    }

    /// Rehashes every record, pinned ones too, and mends the packs and tables.
    pub(crate) fn check(&self, on_progress: &dyn Fn(u64)) -> io::Result<Findings> {
        let mut findings = Findings::default();
        for store in self.pin_stores().iter().map(|store| &**store).chain([self]) {
            let table = store.table()?;
            let packs = store.folder.lock()?.ids();
            for pack in packs {
                store.check_pack(&table, pack, &mut findings, on_progress)?;
            }
        }
        Ok(findings)
    }

    fn check_pack(
        &self,
        table: &Table,
        pack: PackId,
        findings: &mut Findings,
        on_progress: &dyn Fn(u64),
    ) -> io::Result<()> {
        // It may have been evicted meanwhile.
        let Ok(mut scan) = Scan::open(&self.folder.pack_path(pack), pack) else { return Ok(()) };
        while let Some((slot, record)) = scan.next()? {
            findings.records += 1;
            findings.bytes += u64::from(slot.len);
            on_progress(slot.len.into());
            let is_found = |known: Slot| {
                known == slot || (known.len == slot.len && self.folder.has_pack(known.pack))
            };
            if !table.find(record.key()).is_some_and(is_found) {
                findings.recovered += 1;
                self.enter(table, record.key(), slot)?;
            }
        }
        findings.damaged += scan.damaged.len() as u64;
        scan.damaged.iter().flatten().for_each(|(key, slot)| table.remove(*key, *slot));
        match self.folder.claim(pack).filter(|_| !scan.damaged.is_empty()) {
            Some(claim) => self.rewrite(pack, claim, &|_| true),
            None => Ok(()),
        }
    }

    /// Drops the records that `is_wanted` refuses by the first bytes of their hash, from each pack
    /// where they are over an eighth.
    pub(crate) fn thin_out(&self, is_wanted: &dyn Fn([u8; 16]) -> bool) -> io::Result<()> {
        self.writer.lock().take();
        self.table()?;
        let packs = self.folder.lock()?.ids();
        for pack in packs {
            let (all, wanted) = Scan::open(&self.folder.pack_path(pack), pack)?.weigh(is_wanted)?;
            if let Some(claim) = self.folder.claim(pack).filter(|_| wanted < all - all / 8) {
                self.rewrite(pack, claim, &|record| is_wanted(record.name.prefix()))?;
            }
        }
        Ok(())
    }

    /// Moves the sound and wanted records to another pack, and removes this one.
    fn rewrite(
        &self,
        pack: PackId,
        claim: File,
        is_wanted: &dyn Fn(&Record) -> bool,
    ) -> io::Result<()> {
        let mut scan = Scan::open(&self.folder.pack_path(pack), pack)?;
        while let Some((slot, record)) = scan.next()? {
            // A later pack may get this one's number, and a slot that was left would then look right.
            match is_wanted(&record) {
                true => self.append(&[record])?,
                false => self.table()?.remove(record.key(), slot),
            }
        }
        self.folder.lock()?.remove(pack, Some(claim))
    }

    /// Removes all packs. A process that is writing to one goes on with a new one.
    pub(crate) fn clear(&self) -> io::Result<()> {
        self.writer.lock().take();
        let table = self.table()?;
        let mut locked = self.folder.lock()?;
        for pack in locked.ids() {
            let file = super::folder::private_file().write(true).open(self.folder.pack_path(pack));
            locked.remove(pack, file.ok())?;
        }
        table.shrink(0)
    }

    pub(crate) fn clear_pins(&self) -> io::Result<()> {
        self.pin_stores()
            .iter()
            .try_for_each(|store| store.clear().and_then(|()| std::fs::remove_dir_all(&store.dir)))
    }
}

//! Looks after a cache while others use it: counts, checks, thins out and clears.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::Serialize;

use super::pack::{HEADER_LEN, PackId, Slot};
use super::scan::Scan;
use super::table::{Key, Table};
use super::{Cache, pins};
use crate::format::TreePath;
use crate::verify::Digest;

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
        stores.map(|store| (pins::paths_in(&store.dir).unwrap_or_default(), store.used())).collect()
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
        let mut sound = HashSet::new();
        while let Some((slot, record)) = scan.next()? {
            sound.insert(slot.offset);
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
        findings.damaged += scan.damaged;
        if scan.damaged == 0 {
            return Ok(());
        }
        // A writer may have added more since.
        table.retain(|slot| {
            slot.pack != pack || slot.end() > scan.end || sound.contains(&slot.offset)
        })?;
        self.folder.claim(pack).map_or(Ok(()), |claim| self.compact(pack, claim, &|_, _| true))
    }

    /// Makes the table agree with packs that were cut or deleted, and restores a table that was lost.
    pub(super) fn reconcile(&self) -> io::Result<()> {
        let (table, lens) = (self.table()?, self.folder.lock()?.lens());
        let mut listed = 0;
        table.retain(|slot| {
            let is_there = lens.get(&slot.pack).is_some_and(|len| slot.end() <= *len);
            listed += u64::from(is_there) * (u64::from(slot.len) + HEADER_LEN as u64);
            is_there
        })?;
        match is_mostly(listed, lens.values().sum()) {
            true => Ok(()),
            false => self.check(&|_| ()).map(drop),
        }
    }

    /// Drops repeats, and the records that `is_wanted` refuses by the first bytes of their hash, from
    /// each pack where they are over an eighth.
    pub(crate) fn thin_out(&self, is_wanted: &dyn Fn([u8; 16]) -> bool) -> io::Result<()> {
        self.writer.lock().take();
        let (table, packs) = (self.table()?, self.folder.lock()?.ids());
        let stays = |name: &Digest, slot| {
            is_wanted(name.prefix()) && table.find(Key::of(name)) == Some(slot)
        };
        for pack in packs {
            let (all, wanted) = Scan::open(&self.folder.pack_path(pack), pack)?.weigh(&stays)?;
            if let Some(claim) = self.folder.claim(pack).filter(|_| !is_mostly(wanted, all)) {
                self.compact(pack, claim, &stays)?;
            }
        }
        Ok(())
    }

    /// Moves the sound records that stay to the front of their pack, which takes no further room.
    fn compact(
        &self,
        pack: PackId,
        claim: File,
        stays: &dyn Fn(&Digest, Slot) -> bool,
    ) -> io::Result<()> {
        let (table, mut scan) = (self.table()?, Scan::open(&self.folder.pack_path(pack), pack)?);
        let (mut end, mut kept) = (0, HashSet::new());
        while let Some((slot, record)) = scan.next()? {
            if stays(&record.name, slot) {
                let moved = Slot { offset: (end + HEADER_LEN as u64) as u32, ..slot };
                if moved != slot {
                    claim.write_all_at(&[&record.header(), record.bytes].concat(), end)?;
                    self.enter(&table, record.key(), moved)?;
                }
                kept.insert(moved.offset);
                end = moved.end();
            } else {
                table.remove(record.key(), slot);
            }
        }
        // Damaged records have no names to find their slots by.
        if scan.damaged > 0 {
            table.retain(|slot| slot.pack != pack || kept.contains(&slot.offset))?;
        }
        if end > 0 { claim.set_len(end) } else { self.folder.lock()?.remove(pack, Some(claim)) }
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

fn is_mostly(part: u64, whole: u64) -> bool {
    part >= whole - whole / 8
}

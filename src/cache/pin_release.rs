//! Moves blocks between a pin store and the rest of the cache, so that each is stored once and
//! none is lost merely because it is no longer pinned.

use std::cell::RefCell;
use std::path::Path;
use std::{fs, io};

use super::Cache;
use super::compact::is_mostly;
use super::eviction::Placement;
use super::pack::{PackId, Slot};
use super::pins::{BlockNames, Pins};
use super::scan::Scan;
use crate::verify::Digest;

impl Cache {
    /// Makes the pinned blocks that are not `needed` ordinary ones, which eviction may remove.
    pub(crate) fn release_pinned(&self, pins: &Pins, needed: &BlockNames) -> io::Result<()> {
        pins.end_reservation()?;
        let is_needed = |name: &Digest, _| needed.contains(&name.prefix());
        for pack in pins.store.folder.list()?.packs {
            let path = pins.store.folder.pack_path(pack.id);
            let needed_len = Scan::open(&path, pack.id)?.wanted_len(&is_needed)?;
            // The cache is only a hint, so the blocks go whether or not it can take them.
            if needed_len == 0 {
                let _ = self.take_pack(&path);
            } else if !is_mostly(needed_len, pack.len) {
                let _ = self.copy_records(&path, &|name| !needed.contains(&name.prefix()));
            }
        }
        pins.store.thin_out(&|name| needed.contains(&name))
    }

    /// Removes the pins of a source, and keeps their blocks as ordinary ones.
    pub(crate) fn remove_pins(&self, pins: &Pins) -> io::Result<()> {
        pins.remove_paths()?;
        self.release_pinned(pins, &BlockNames::new())?;
        pins.store.remove_store()?;
        self.relist_pin_stores();
        Ok(())
    }

    /// Drops the ordinary copies of blocks that are now pinned. `copied_len` is how many bytes of
    /// them there are thought to be.
    pub(crate) fn drop_copies(&self, pinned: &BlockNames, copied_len: u64) -> io::Result<()> {
        // Looking costs a pass over the whole cache, and so few bytes cannot make a pack worth rewriting.
        if copied_len < self.folder.pack_capacity().min(self.used()) / 8 {
            return Ok(());
        }
        self.thin_out(&|name| !pinned.contains(&name))
    }

    /// Removes a pin store with its folder.
    pub(super) fn remove_store(&self) -> io::Result<()> {
        self.clear()?;
        fs::remove_dir_all(&self.dir)
    }

    /// Stores the sound records of a pack that `is_wanted` accepts.
    pub(super) fn copy_records(
        &self,
        pack: &Path,
        is_wanted: &dyn Fn(&Digest) -> bool,
    ) -> io::Result<()> {
        let mut scan = Scan::open(pack, PackId(0))?;
        while let Some((_, record)) = scan.next()? {
            if is_wanted(&record.name) {
                self.append(&[record], Placement::AnyPack)?;
            }
        }
        Ok(())
    }

    /// Renames a whole pack into this store, which takes no room and copies nothing.
    fn take_pack(&self, pack: &Path) -> io::Result<()> {
        let handles = self.table()?;
        let locked = self.folder.lock()?;
        let id = self.folder.next_pack_id(&self.folder.list()?)?;
        let path = self.folder.pack_path(id);
        fs::rename(pack, &path)?;
        drop(locked);
        for (name, slot) in headers(&path, id)? {
            self.enter(&handles, &name, slot)?;
        }
        Ok(())
    }
}

/// The name and slot of each record of a pack, without reading the records themselves.
fn headers(path: &Path, id: PackId) -> io::Result<Vec<(Digest, Slot)>> {
    let headers = RefCell::new(Vec::new());
    Scan::open(path, id)?.wanted_len(&|name, slot| {
        headers.borrow_mut().push((*name, slot));
        true
    })?;
    Ok(headers.into_inner())
}

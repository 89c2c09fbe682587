//! Lists a cache's pins, and clears it, while others use it.

use std::{fs, io};

use super::{Cache, pins};
use crate::format::TreePath;

impl Cache {
    /// Each source's pinned paths, and the disk space that they take.
    pub(crate) fn all_pins(&self) -> Vec<(Vec<TreePath>, u64)> {
        let stores = self.pin_stores().into_iter().filter(|store| store.exists());
        stores.map(|store| (pins::paths_in(&store.dir).unwrap_or_default(), store.used())).collect()
    }

    /// Removes all packs. A process that is writing to one goes on with a new one.
    pub(crate) fn clear(&self) -> io::Result<()> {
        *self.writer.lock() = None;
        let handles = self.table()?;
        let mut locked = self.folder.lock()?;
        locked.remove_all()?;
        handles.table.shrink(0)?;
        // NFS cannot remove a folder while one of its files is open.
        *self.handles.lock() = None;
        Ok(())
    }

    pub(crate) fn clear_pins(&self) -> io::Result<()> {
        for store in self.pin_stores() {
            store.clear()?;
            fs::remove_dir_all(&store.dir)?;
        }
        Ok(())
    }
}

//! Clears a cache while others use it.

use std::io;

use super::Cache;

impl Cache {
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
            store.remove_store()?;
        }
        Ok(())
    }
}

//! Puts verified files on disk, many at a time, before they get their names.
//!
//! Each sync waits for the disk, so one `syncfs` for a batch is far quicker than an `fsync` for each
//! small file. A last sync puts the names themselves on disk.

use std::collections::{HashMap, hash_map};
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::destination::Folder;
use super::partial::Partial;
use crate::cli::Failure;

/// How long a verified file waits for others to join its batch.
const BATCH_WAIT: Duration = Duration::from_secs(1);
/// Up to so many files are synced one by one, as `syncfs` also waits for what other programs wrote.
const FEW_FILES: usize = 4;
/// `FUSE_SUPER_MAGIC` of statfs(2).
const FUSE: rustix::fs::FsWord = 0x6573_5546;

/// The filesystems that a copy writes to, by device. There are several if some are mounted in DEST.
#[derive(Default)]
pub(super) struct Disks(Mutex<HashMap<u64, Arc<Disk>>>);

struct Disk {
    /// Opened before anything is written, since `syncfs` reports the errors from then on.
    dir: File,
    path: PathBuf,
    /// FUSE passes on `fsync`, but not `syncfs`.
    has_syncfs: bool,
}

/// Waits for the next batch. `None` once all senders are gone.
pub(super) fn next_batch(verified: &Receiver<Partial>, most: usize) -> Option<Vec<Partial>> {
    let mut batch = vec![verified.recv().ok()?];
    let deadline = Instant::now() + BATCH_WAIT;
    while batch.len() < most
        && let Ok(next) = verified.recv_timeout(deadline.saturating_duration_since(Instant::now()))
    {
        batch.push(next);
    }
    Some(batch)
}

impl Disks {
    /// To be called before anything is written to `folder`.
    pub(super) fn add(&self, folder: &Folder) -> Result<(), Failure> {
        if let hash_map::Entry::Vacant(vacant) = self.0.lock().entry(folder.device) {
            let disk = Disk::of(folder).map_err(Failure::at("use", &folder.path))?;
            vacant.insert(Arc::new(disk));
        }
        Ok(())
    }

    /// Puts the files' bytes on disk, after which they may be renamed.
    pub(super) fn commit(&self, batch: &[Partial]) -> Result<(), Failure> {
        if let Err(failure) = self.sync_files(batch) {
            // The kernel keeps showing bytes that it failed to write, and would not try again.
            for partial in batch {
                let _ = partial.local.set_len(0);
            }
            return Err(failure);
        }
        Ok(())
    }

    /// Puts everything on disk: names, modes and times, and files that an earlier run left unsynced.
    pub(super) fn sync(&self) -> Result<(), Failure> {
        for disk in self.all() {
            rustix::fs::syncfs(&disk.dir).map_err(Failure::at("write to", &disk.path))?;
        }
        Ok(())
    }

    fn sync_files(&self, batch: &[Partial]) -> Result<(), Failure> {
        if batch.len() > FEW_FILES && self.all().iter().all(|disk| disk.has_syncfs) {
            return self.sync();
        }
        for partial in batch {
            partial.local.sync()?;
        }
        Ok(())
    }

    fn all(&self) -> Vec<Arc<Disk>> {
        self.0.lock().values().cloned().collect()
    }
}

impl Disk {
    fn of(folder: &Folder) -> io::Result<Self> {
        let has_syncfs = rustix::fs::fstatfs(&folder.dir)?.f_type != FUSE;
        Ok(Self { dir: folder.dir.try_clone()?, path: folder.path.clone(), has_syncfs })
    }
}

//! A locked file beside a mount's socket, which shows that it has a supervisor.
//!
//! Between two workers the socket is gone, and a question to the filesystem would wait for the next.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::control;
use crate::fs::mounts::Mount;

/// The supervisor's lock. Its workers drop their copies.
pub(super) struct Presence {
    file: File,
    path: PathBuf,
}

impl Presence {
    pub(super) fn show(mount: &Mount) -> io::Result<Self> {
        let path = control::own_folder(mount)?.join(name_for(mount));
        // The mount that had this device number before may still be ending.
        let _ = fs::remove_file(&path);
        let file = File::create_new(&path)?;
        file.lock()?;
        Ok(Self { file, path })
    }

    pub(super) fn end(self) {
        if let (Ok(own), Ok(named)) = (self.file.metadata(), self.path.metadata())
            && own.ino() == named.ino()
        {
            let _ = fs::remove_file(&self.path);
        }
    }
}

pub(super) fn is_supervised(mount: &Mount) -> bool {
    let mut files =
        control::private_folders(mount).flat_map(|dir| File::open(dir.join(name_for(mount))));
    files.any(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

fn name_for(mount: &Mount) -> String {
    format!("{}.lock", mount.device)
}

//! Locks between processes, which may be on several hosts if the folder is on NFS.
//!
//! NFS passes `flock` on a file to the server, but `flock` on a folder never leaves the host.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::folder::private_file;

/// A write to the cache is never worth a longer wait.
pub(super) const LOCK_WAIT: Duration = Duration::from_secs(2);
/// The empty file whose lock stands for that of its folder on every host.
const LOCK_FILE: &str = "lock";

/// Locks a folder until the result is closed.
pub(super) fn lock(dir: &Path, wait: Duration) -> io::Result<File> {
    if rustix::fs::statfs(dir)?.f_type == rustix::fs::NFS_SUPER_MAGIC {
        lock_on_every_host(dir, wait)
    } else {
        lock_on_this_host(dir, wait)
    }
}

/// This is the only lock of a folder that release 0.1.0 takes.
pub(super) fn lock_on_this_host(dir: &Path, wait: Duration) -> io::Result<File> {
    acquire(File::open(dir)?, wait)
}

pub(super) fn lock_on_every_host(dir: &Path, wait: Duration) -> io::Result<File> {
    acquire(private_file().write(true).create(true).open(dir.join(LOCK_FILE))?, wait)
}

/// Locks an open file. The holder of its lock may be stopped, so the wait has a limit.
pub(super) fn acquire(file: File, wait: Duration) -> io::Result<File> {
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if start.elapsed() > wait => {
                return Err(io::Error::new(
                    io::ErrorKind::WouldBlock,
                    "another process holds its lock",
                ));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(poll_interval(start.elapsed())),
            Err(TryLockError::Error(error)) => return Err(error),
        }
    }
}

/// Polling adds at most 1/16 to a long wait.
fn poll_interval(waited: Duration) -> Duration {
    (waited / 16).max(Duration::from_millis(1))
}

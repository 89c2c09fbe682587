//! Keeps a disk that hangs, such as an NFS home whose server is gone, from holding up a command.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use super::Failure;
use crate::blocking::{self, HANG_LIMIT, Hung};

/// The wait for each further step of a start, once one has hung. The steps mostly use one disk, so
/// the whole limit would be paid many times. A disk that works answers well within this.
const SHORT_WAIT: Duration = Duration::from_millis(250);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

static HAS_HUNG: AtomicBool = AtomicBool::new(false);

/// Runs a step that a command can start without, and gives it up if its disk hangs.
///
/// The process may fork afterwards, provided that `work` takes no lock but the allocator's: the
/// thread has either ended, or it never will, since ending takes locks of the standard library's.
pub(super) fn try_at_start<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Hung> {
    // Without room in the channel, sending succeeds only if the result is taken.
    let (sender, receiver) = mpsc::sync_channel(0);
    let thread = std::thread::spawn(move || {
        if sender.send(work()).is_err() {
            loop {
                std::thread::park();
            }
        }
    });
    let result = wait_at_start(&receiver)?;
    // It has sent its result, so it cannot have panicked.
    let _ = thread.join();
    Ok(result)
}

/// Waits for the result of such a step, which another thread is taking.
pub(super) fn wait_at_start<T>(result: &mpsc::Receiver<T>) -> Result<T, Hung> {
    let wait = if HAS_HUNG.load(Relaxed) { SHORT_WAIT } else { HANG_LIMIT };
    result.recv_timeout(wait).map_err(|_| {
        HAS_HUNG.store(true, Relaxed);
        Hung
    })
}

/// From now on, ends the process with an error as soon as the disk of `dir` hangs.
///
/// This is for a command that can do nothing without that folder, and may be killed at any moment.
pub(super) fn exit_if_hung(verb: &'static str, dir: &Path) {
    let dir = dir.to_owned();
    std::thread::spawn(move || {
        loop {
            if let Err(hung) = probe(&dir) {
                Failure::at(verb, &dir)(hung).exit();
            }
            std::thread::sleep(PROBE_INTERVAL);
        }
    });
}

/// Asks the filesystem that holds `dir`, or would hold it. The kernel caches no answer to `statfs`.
pub(super) fn probe(dir: &Path) -> Result<(), Hung> {
    let dir = dir.to_owned();
    blocking::unless_hung(move || {
        for ancestor in dir.ancestors() {
            if rustix::fs::statfs(ancestor).is_ok() {
                break;
            }
        }
    })
}

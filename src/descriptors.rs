//! Lists and closes file descriptors that no Rust value owns.
#![allow(unsafe_code)]

use std::os::fd::{FromRawFd, OwnedFd, RawFd};

/// All that the calling thread has open.
pub(crate) fn all() -> Vec<RawFd> {
    let entries = std::fs::read_dir("/proc/thread-self/fd").into_iter().flatten().flatten();
    let mut numbers =
        Vec::from_iter(entries.filter_map(|one| one.file_name().to_str()?.parse().ok()));
    // One of them was the listing's own.
    // SAFETY: this only reads flags, and fails for a number that is not open.
    numbers.retain(|number| unsafe { libc::fcntl(*number, libc::F_GETFD) } != -1);
    numbers
}

/// Those that the process was started with, beyond the three standard ones.
///
/// This is called once, before the process keeps any of its own.
pub(crate) fn inherited() -> Vec<OwnedFd> {
    let numbers = all().into_iter().filter(|number| *number > libc::STDERR_FILENO);
    // SAFETY: each is open, and nothing else owns it.
    numbers.map(|number| unsafe { OwnedFd::from_raw_fd(number) }).collect()
}

/// Gives the calling thread a table of its own, which has only `kept`. False if that is forbidden.
///
/// # Safety
///
/// From then on the thread may use no other descriptor of the process, not even by waking a task.
pub(crate) unsafe fn keep_only(kept: RawFd) -> bool {
    // SAFETY: the caller has promised that.
    if unsafe { libc::unshare(libc::CLONE_FILES) } != 0 {
        return false;
    }
    for number in all().into_iter().filter(|number| *number != kept) {
        // SAFETY: this closes the thread's own copy.
        unsafe { libc::close(number) };
    }
    true
}

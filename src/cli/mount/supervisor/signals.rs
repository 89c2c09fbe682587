//! Takes the signals that end a mount as events, in a process that has one thread and no runtime.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::signal::{SigHandler, SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::cli::process;

/// While this lives, those signals wait to be taken.
pub(super) struct Signals {
    set: SigSet,
    queue: SignalFd,
}

impl Signals {
    pub(super) fn hold() -> io::Result<Self> {
        // If this were inherited as ignored, no child could be waited for.
        // SAFETY: no handler is set.
        unsafe { nix::sys::signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        let numbers = process::terminating_signals().into_iter();
        let set = SigSet::from_iter(numbers.flat_map(Signal::try_from));
        set.thread_block()?;
        Ok(Self {
            set,
            queue: SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?,
        })
    }

    pub(super) fn take(&self) -> Option<Signal> {
        Signal::try_from(self.queue.read_signal().ok()??.ssi_signo as i32).ok()
    }

    pub(super) fn is_terminating(&self, signal: Signal) -> bool {
        self.set.contains(signal)
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}

impl Drop for Signals {
    fn drop(&mut self) {
        let _ = self.set.thread_unblock();
    }
}

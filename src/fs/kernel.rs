//! Makes the kernel forget names and listings.
//!
//! Such a call may wait, unkillably, for a request that we have yet to answer. If the process is killed
//! then, the calling thread stays until the next process answers. So that thread has no share in the
//! descriptors of its process, whose ports and locks the next one needs.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::mpsc;

use fuser::{INodeNo, Notifier};
use tokio::task::spawn_blocking;

use super::device;
use crate::descriptors;
use crate::format::Name;

/// The way to that thread.
#[derive(Clone)]
pub(crate) struct Kernel(mpsc::Sender<(Stale, mpsc::Sender<()>)>);

/// What the kernel has to forget.
#[derive(Default)]
pub(super) struct Stale {
    /// Each with the inode of its directory.
    pub(super) names: Vec<(u64, Name)>,
    /// Whether an old listing could not be read, so that any name may be stale.
    pub(super) has_unknown_names: bool,
    pub(super) listings: Vec<u64>,
}

impl Kernel {
    /// `notifier` writes to `device`.
    pub(super) fn start(notifier: Notifier, device: BorrowedFd<'_>) -> io::Result<Self> {
        let (sender, calls) = mpsc::channel::<(Stale, mpsc::Sender<()>)>();
        let number = device.as_raw_fd();
        let (report, started) = mpsc::channel();
        std::thread::Builder::new().spawn(move || {
            // SAFETY: this thread uses only channels and `notifier`, which keeps that number open.
            let (is_apart, device) =
                unsafe { (descriptors::keep_only(number), BorrowedFd::borrow_raw(number)) };
            // Nor does it keep open the file that has the unanswered requests.
            if is_apart && let Ok(own) = device::reopen(device) {
                let _ = device::replace(device, own.as_fd());
            }
            let _ = report.send(());
            for (stale, done) in calls {
                stale.forget(&notifier);
                let _ = done.send(());
            }
        })?;
        started.recv().map_err(io::Error::other)?;
        Ok(Self(sender))
    }

    pub(super) async fn forget(&self, stale: Stale) {
        let (done, has_forgotten) = mpsc::channel();
        // These fail only if the process is ending.
        let _ = self.0.send((stale, done));
        let _ = spawn_blocking(move || has_forgotten.recv()).await;
    }
}

impl Stale {
    /// The calls fail only where there is nothing to forget.
    fn forget(&self, notifier: &Notifier) {
        for (dir, name) in &self.names {
            let _ = notifier.inval_entry(INodeNo(*dir), name.as_os_str());
        }
        if self.has_unknown_names {
            // Linux before 6.16 cannot do this.
            let _ = notifier.inc_epoch();
        }
        for dir in &self.listings {
            // Only this call waits for a listing that is on its way, which the kernel would else keep.
            let _ = notifier.inval_entry(INodeNo(*dir), OsStr::new("\n"));
            let _ = notifier.inval_inode(INodeNo(*dir), 0, 0);
        }
    }
}

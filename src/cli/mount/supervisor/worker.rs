//! What the process that serves a mount has from its supervisor, and tells it.

use std::os::fd::OwnedFd;
use std::time::Instant;

use super::link::{Handover, Link, Report};
use super::sweeper::Sweeper;
use crate::cli::{Failure, daemon, files};
use crate::fs::mounts::Mount;
use crate::fs::{Attachment, Device, LedgerMemory};

/// The worker's side.
pub(in crate::cli::mount) struct Worker {
    pub(in crate::cli::mount) ledger: LedgerMemory,
    /// When the first worker was started.
    pub(in crate::cli::mount) since: Instant,
    /// `None` for the first worker.
    pub(in crate::cli::mount) restart: Option<Restart>,
    pub(super) link: Link,
    /// What a first worker lets go of, if it moves to the background.
    pub(super) inherited: Vec<OwnedFd>,
    pub(super) is_background: bool,
    pub(super) _sweeper: Option<Sweeper>,
}

/// What a later worker finds.
pub(in crate::cli::mount) struct Restart {
    /// How many workers there were before this one.
    pub(in crate::cli::mount) count: u64,
    /// How the last one ended, as in "was ended by SIGKILL".
    pub(in crate::cli::mount) cause: String,
    pub(in crate::cli::mount) mount: Option<Mount>,
}

/// A new worker, and its way to the kernel.
pub(in crate::cli::mount) struct Start {
    pub(in crate::cli::mount) worker: Worker,
    pub(in crate::cli::mount) attachment: Attachment,
}

impl Worker {
    /// It answers the kernel now. The first one's command returns after this.
    pub(in crate::cli::mount) fn report_ready(
        &mut self,
        device: &Device,
        mount: Option<&Mount>,
    ) -> Result<(), Failure> {
        abort_on_fatal_panic();
        if self.restart.is_some() {
            // Without a supervisor, the mount goes on all the same.
            let _ = self.link.send(&Report::TakenOver);
            return Ok(());
        }
        if self.is_background {
            daemon::leave_session()?;
            self.inherited.clear();
        }
        let handover =
            Handover { mount: mount.map(|mount| mount.device.clone()), files: files::kept() };
        let shared = device.share().map_err(super::failed)?;
        self.link.send(&Report::Mounted(shared, handover)).map_err(super::failed)
    }

    pub(in crate::cli::mount) fn report_ending(&self) {
        let _ = self.link.send(&Report::Ending);
    }
}

/// A task that panics fails one request. The main thread, or one that reads requests, would end the mount.
fn abort_on_fatal_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if std::thread::current()
            .name()
            .is_some_and(|name| name == "main" || name.starts_with("fuser"))
        {
            crate::cli::logging::flush();
            std::process::abort();
        }
    }));
}

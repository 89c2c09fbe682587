//! What a mount does besides answering the kernel. `updates`, `requests` and `report` have its tasks.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::prefetch::Records;
use super::source_check::SourceCheck;
use super::updates::Refreshes;
use crate::cli::logging::Log;
use crate::cli::source::Session;
use crate::content::{Opened, Pinner};
use crate::format::{NameError, TreePath};
use crate::fs::{Filesystem, Kernel};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(30);

/// A mount that answers.
pub(super) struct Running {
    pub(super) mountpoint: PathBuf,
    /// The directory of the tree that the mountpoint shows. Pins and records have paths from the tree's top.
    pub(super) subdir: TreePath,
    pub(super) session: Session,
    /// The revision that programs see.
    pub(super) shown: Mutex<Opened>,
    pub(super) filesystem: Arc<Filesystem>,
    pub(super) kernel: Kernel,
    pub(super) records: Arc<Records>,
    pub(super) pinner: Arc<Pinner>,
    /// Held while the pins or the revision change, so that each sees the other whole.
    pub(super) change_lock: tokio::sync::Mutex<()>,
    pub(super) troubles: Mutex<Troubles>,
    pub(super) refreshes: Refreshes,
    pub(super) source_check: SourceCheck,
    pub(super) log: Log,
    pub(super) since: Instant,
    /// How many processes have served it before this one.
    pub(super) restarts: u64,
}

/// What keeps a mount unhealthy for as long as it lasts, however long ago it was logged.
#[derive(Default)]
pub(super) struct Troubles {
    /// Why the last look for a new revision failed.
    pub(super) update: Option<String>,
    /// Why the pins are not whole in the revision that is shown.
    pub(super) pins: Option<String>,
}

impl Running {
    pub(super) fn shown(&self) -> Opened {
        self.shown.lock().clone()
    }

    /// `path` is within the mount.
    pub(super) fn in_tree(&self, path: &[u8]) -> Result<TreePath, NameError> {
        self.subdir.join_path(&TreePath::parse(path)?)
    }

    /// It never returns.
    pub(super) async fn upkeep(&self) {
        loop {
            sleep(UPKEEP_INTERVAL).await;
            self.session.opener.renew_index(&self.shown()).await;
            self.records.save().await;
        }
    }
}

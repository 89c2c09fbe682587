//! What a mount does besides answering the kernel: follows revisions, keeps pins, and reports.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::prefetch::Records;
use crate::cli::control::{Caller, Progress, Request};
use crate::cli::logging::Log;
use crate::cli::source::Session;
use crate::cli::status::{CacheUse, FileUse, Signed, Status};
use crate::content::{self, Opened, PinChange, PinError, Pinner};
use crate::format::{Escaped, TreePath};
use crate::fs::mounts::Mount;
use crate::fs::{Filesystem, Kernel};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(30);
/// How long `status` waits for a disk or an index.
const STATUS_WAIT: Duration = Duration::from_secs(1);
/// A mount counts as unhealthy for this long after a warning or an error.
const TROUBLE_LASTS: Duration = Duration::from_secs(300);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Running {
    pub(super) mount: Mount,
    pub(super) session: Session,
    /// The revision that is shown.
    pub(super) current: Mutex<Opened>,
    pub(super) filesystem: Arc<Filesystem>,
    pub(super) kernel: Kernel,
    pub(super) records: Arc<Records>,
    pub(super) pinner: Arc<Pinner>,
    /// Held while the pins or the revision change, so that each sees the other whole.
    pub(super) turn: tokio::sync::Mutex<()>,
    pub(super) log: Log,
    pub(super) since: Instant,
}

impl Running {
    pub(super) async fn upkeep(&self) {
        loop {
            sleep(UPKEEP_INTERVAL).await;
            self.session.opener.renew_index().await;
            self.records.save().await;
        }
    }

    /// Completes the pins, and then looks for a new revision every `interval`. It never returns.
    pub(super) async fn follow(&self, interval: Duration) {
        let mut are_pins_whole = false;
        loop {
            if !are_pins_whole {
                let outcome = self.change_pins(PinChange::Renew, &|_, _| true).await;
                are_pins_whole = outcome
                    .inspect_err(|error| tracing::warn!("the pins are incomplete: {error}"))
                    .is_ok();
            }
            sleep(interval).await;
            match self.update().await {
                Ok(has_switched) => are_pins_whole &= !has_switched,
                Err(error) => tracing::warn!("no update: {error}"),
            }
        }
    }

    async fn change_pins(
        &self,
        change: PinChange,
        on_progress: &(dyn Fn(u64, u64) -> bool + Sync),
    ) -> Result<(), PinError> {
        let _turn = self.turn.lock().await;
        let current = self.current.lock().clone();
        self.pinner.apply((&current.top_directory(), current.totals), change, on_progress).await?;
        self.session.opener.note_pinned(&self.session.spec, &current);
        Ok(())
    }

    async fn update(&self) -> Result<bool, Box<dyn std::error::Error>> {
        let Some(head) = self.current.lock().head.clone() else { return Ok(false) };
        let (Session { opener, spec, .. }, _turn) = (&self.session, self.turn.lock().await);
        let Some(next) = opener.next_revision(spec, &head).await? else {
            self.current.lock().trust = content::Trust::Signed;
            return Ok(false);
        };
        // Losing the network now must leave the pins of the old revision whole, and it mounted.
        match self.pinner.apply((&next.entry, next.totals), PinChange::Prepare, &|_, _| true).await
        {
            Err(PinError::Content(error)) if error.is_outage() => return Err(error.into()),
            _ => self.filesystem.switch(&next.entry, next.totals, &self.kernel).await?,
        }
        opener.accept(spec, &next);
        opener.note_pinned(spec, &next);
        let revision = next
            .head
            .as_ref()
            .and_then(|head| head.signed.as_ref())
            .map_or(0, |signed| signed.revision);
        *self.current.lock() = next;
        tracing::info!("updated to revision {revision}");
        Ok(true)
    }

    pub(super) async fn answer(&self, request: Request, mut caller: Caller) {
        let path = |bytes: Vec<u8>| TreePath::parse(&bytes).ok();
        let change = match request {
            Request::Status(within) => {
                return drop(caller.send(&self.status(path(within)).await).await);
            }
            Request::Pin(within) => path(within).map(PinChange::Add),
            Request::Unpin(within) => path(within).map(PinChange::Remove),
        };
        let (Some(change), progress) = (change, Mutex::new((0, 0))) else { return };
        let (is_over, has_hung_up) = (AtomicBool::new(false), AtomicBool::new(false));
        let on_progress = |done, total| {
            *progress.lock() = (done, total);
            !has_hung_up.load(Relaxed)
        };
        let work = self.change_pins(change, &on_progress).inspect(|_| is_over.store(true, Relaxed));
        // A caller that hangs up ends the work.
        let report = async {
            let now = || {
                let (done, total) = *progress.lock();
                Progress::Working { done, total }
            };
            while !is_over.load(Relaxed) && !has_hung_up.load(Relaxed) {
                has_hung_up.store(caller.send(&now()).await.is_err(), Relaxed);
                sleep(PROGRESS_INTERVAL).await;
            }
        };
        let last = tokio::join!(work, report).0.err().map_or(Progress::Done, |error| {
            let is_verification =
                matches!(&error, PinError::Content(error) if error.is_verification_failure());
            Progress::Failed { message: error.to_string(), is_verification }
        });
        drop(caller.send(&last).await);
    }

    pub(super) async fn status(&self, within: Option<TreePath>) -> Status {
        let (opened, fetcher) = (self.current.lock().clone(), self.session.fetcher());
        let pinner = self.pinner.clone();
        let on_disk = fetcher.in_turn(move |fetcher| (fetcher.cache().used(), pinner.paths()));
        let (used_bytes, pins) = timeout(STATUS_WAIT, on_disk).await.ok().flatten().unzip();
        let pins = pins.unwrap_or_default();
        let file = async {
            let path = within.filter(|path| !path.is_top())?;
            let entry = opened.top_directory().resolve(&path).await.ok()?;
            let local_bytes = content::local_bytes(fetcher, &entry).await.ok()??;
            let pinned = pins.iter().any(|pin| path.is_within(pin));
            Some(FileUse { path: path.to_string(), size: entry.len(), local_bytes, pinned })
        };
        let signed = opened.head.as_ref().and_then(|head| head.signed.as_ref());
        let (traffic, recent) = (fetcher.snapshot(), self.log.problems());
        let trouble = match recent.last().filter(|last| last.age() < TROUBLE_LASTS) {
            Some(last) => Some(last.message.clone()),
            None if signed.is_some_and(|signed| signed.has_expired()) => {
                Some("the revision has expired".into())
            }
            None if used_bytes.is_none() => Some("the cache's disk does not answer".into()),
            None => None,
        };
        Status {
            healthy: trouble.is_none(),
            trouble,
            saved_bytes: traffic.bytes.peers + traffic.bytes.cache,
            mountpoint: Escaped::path(&self.mount.path).to_string(),
            source: self.session.spec.location.to_string(),
            root: opened.root.to_string(),
            trust: opened.trust,
            signed: signed.map(Signed::of),
            pid: std::process::id(),
            uptime_seconds: self.since.elapsed().as_secs(),
            listen: fetcher.peers().server(),
            file: timeout(STATUS_WAIT, file).await.ok().flatten(),
            traffic,
            failed_requests: self.filesystem.failed_requests(),
            cache: CacheUse {
                dir: Escaped::path(fetcher.cache().dir()).to_string(),
                used_bytes,
                quota_bytes: fetcher.cache().quota(),
            },
            pins: pins.iter().map(ToString::to_string).collect(),
            log: self.log.place.clone(),
            recent_errors: recent,
        }
    }
}

//! Answers what `vouchfs status`, `prefetch`, `pin`, `unpin`, `refresh` and `unmount` ask of a mount.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::running::Running;
use crate::cli::control::{Caller, PinAction, Progress, Request};
use crate::content::{PinError, PinProgress, Prefetch, PrefetchProgress};
use crate::format::TreePath;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Keeps the caller from giving up before `work` has its answer.
async fn answer_in_time(work: impl Future<Output = Progress>, caller: &mut Caller) {
    let mut work = std::pin::pin!(work);
    while caller.send(&Progress::Working { done: 0, total: 0 }).await.is_ok() {
        if let Ok(last) = timeout(PROGRESS_INTERVAL, &mut work).await {
            let _ = caller.send(&last).await;
            return;
        }
    }
}

impl Running {
    pub(super) async fn answer(&self, request: Request, mut caller: Caller) {
        let (action, paths) = match request {
            Request::Status(within) => {
                let status = self.status(self.in_tree(&within).ok()).await;
                // A caller that has gone needs no answer.
                let _ = caller.send(&status).await;
                return;
            }
            Request::Prefetch { count } => {
                if let Some(last) = self.prefetch(count, &mut caller).await {
                    let _ = caller.send(&last).await;
                }
                return;
            }
            Request::Refresh => return answer_in_time(self.refresh(), &mut caller).await,
            Request::SaveRecords => {
                self.records.save().await;
                let _ = caller.send(&Progress::Done).await;
                return;
            }
            Request::Pin(path) => (PinAction::Pin, vec![path]),
            Request::Unpin(path) => (PinAction::Unpin, vec![path]),
            Request::Several(action, paths) => (action, paths),
        };
        let paths: Result<Vec<_>, _> = paths.iter().map(|path| self.in_tree(path)).collect();
        let Ok(paths) = paths else { return };
        let last = match self.change_pins(action, &paths, &mut caller).await {
            Ok(()) => Progress::Done,
            Err(error) => Progress::failed(&error, error.is_verification_failure()),
        };
        let _ = caller.send(&last).await;
    }

    /// Reports progress meanwhile, and returns the last answer. A caller that hangs up ends the work.
    async fn prefetch(&self, count: usize, caller: &mut Caller) -> Option<Progress> {
        let mut paths = Vec::new();
        for path in caller.paths(count).await? {
            match self.in_tree(&path) {
                Ok(path) => paths.push(path),
                Err(error) => return Some(Progress::failed(error, false)),
            }
        }
        let shown = self.shown();
        let prefetch = Prefetch::new(self.session.fetcher(), &shown);
        let report = async {
            loop {
                let PrefetchProgress { done, total } = prefetch.progress();
                if caller.send(&Progress::Working { done, total }).await.is_err() {
                    return;
                }
                sleep(PROGRESS_INTERVAL).await;
            }
        };
        let result = tokio::select! {
            result = prefetch.run(paths) => result,
            () = report => return None,
        };
        let Err(error) = result else { return Some(Progress::Done) };
        Some(Progress::failed(&error, error.is_verification_failure()))
    }

    /// Reports progress meanwhile. A caller that hangs up interrupts the work, which then tidies up.
    async fn change_pins(
        &self,
        action: PinAction,
        paths: &[TreePath],
        caller: &mut Caller,
    ) -> Result<(), PinError> {
        let progress = Mutex::new(PinProgress::default());
        let has_hung_up = AtomicBool::new(false);
        let on_progress = |latest| {
            *progress.lock() = latest;
            if has_hung_up.load(Relaxed) { Err(PinError::Interrupted) } else { Ok(()) }
        };
        let work = async {
            let _change = self.change_lock.lock().await;
            match action {
                PinAction::Pin => self.pinner.pin(&self.shown(), paths, &on_progress).await,
                PinAction::Unpin => self.pinner.unpin(&self.shown(), paths).await,
            }
        };
        let mut work = std::pin::pin!(work);
        loop {
            let PinProgress { fetched_len: done, total_len: total } = *progress.lock();
            if caller.send(&Progress::Working { done, total }).await.is_err() {
                has_hung_up.store(true, Relaxed);
                return work.await;
            }
            tokio::select! {
                result = &mut work => return result,
                () = sleep(PROGRESS_INTERVAL) => {}
            }
        }
    }
}

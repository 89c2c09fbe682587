//! Moves a mount, and its pins, from one revision to the next.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::running::Running;
use crate::cli::control::Progress;
use crate::cli::source::Session;
use crate::content::{ContentError, ListUpdate, OpenError, Opened, PinError, Pinner, Trust};
use crate::format::index::Head;

/// How long the start of a mount waits for the pinned part of a new revision.
const START_WAIT: Duration = Duration::from_secs(10);
const SWITCH_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum UpdateError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error("the pinned part of the new revision cannot be fetched: {0}")]
    Pins(PinError),
    #[error(transparent)]
    Switch(#[from] ContentError),
}

/// The commands that wait for the next look for a new revision.
#[derive(Default)]
pub(super) struct Refreshes {
    waiting: Mutex<Vec<oneshot::Sender<Progress>>>,
    is_wanted: Notify,
}

/// Whether the pins have to be looked at.
#[derive(Clone, Copy, PartialEq)]
enum PinState {
    Whole,
    Unchecked,
}

impl UpdateError {
    fn is_verification_failure(&self) -> bool {
        match self {
            Self::Open(error) => error.is_verification_failure(),
            Self::Pins(error) => error.is_verification_failure(),
            Self::Switch(error) => error.is_verification_failure(),
        }
    }
}

/// Moves the pins to `session.opened`, the newest revision. If its pinned part cannot be had in time,
/// this returns the pinned revision, to start with in its place.
pub(super) async fn stand_in(session: &Session, pinner: &Pinner) -> Option<Opened> {
    let Session { opener, spec, opened: newest, .. } = session;
    let head = newest.head.as_ref()?;
    if !opener.has_pins_elsewhere(spec, head).await {
        return None;
    }
    let wait = START_WAIT.min(session.fetcher().timeout());
    let reason = match timeout(wait, pinner.advance(newest)).await {
        Ok(Err(error)) if error.is_of_revision() => UpdateError::Pins(error).to_string(),
        Ok(_) => return None,
        Err(_) => "the pinned part of the new revision is not here yet".to_owned(),
    };
    let pinned = opener.pinned_revision(spec, head).await?;
    warn!("{reason}; using the pinned revision");
    Some(pinned)
}

impl Running {
    /// Completes the pins, and looks for a new revision every `interval`. It never returns.
    pub(super) async fn follow(&self, interval: Duration) {
        self.finish_switch().await;
        let first = self.shown();
        self.session.opener.record_mounted(&self.session.spec, &first).await;
        // A mount that started with a stand-in does not wait to try for the newest again. Nor does
        // one that has restarted, which may do so more often than it would look.
        let may_be_behind = first.has_stand_in() || self.restarts > 0;
        let mut pause = if may_be_behind { Duration::ZERO } else { interval };
        drop(first);
        let mut pins = PinState::Unchecked;
        loop {
            if pins == PinState::Unchecked {
                pins = self.renew_pins().await;
            }
            let _ = timeout(pause, self.refreshes.is_wanted.notified()).await;
            pause = interval;

            let before = self.shown();
            if !before.has_revisions() {
                continue;
            }
            let waiting = std::mem::take(&mut *self.refreshes.waiting.lock());
            let result = match &before.head {
                Some(head) => self.update(head).await,
                None => self.update_list(&before).await,
            };
            let trouble = result.as_ref().err().map(|error| format!("no update: {error}"));
            if let Some(trouble) = &trouble {
                warn!("{trouble}");
            }
            self.troubles.lock().update = trouble;
            if !self.shown.lock().has_same_heads(&before) {
                pins = PinState::Unchecked;
            }
            for command in waiting {
                let _ = command.send(match &result {
                    Ok(()) => Progress::Done,
                    Err(error) => Progress::failed(error, error.is_verification_failure()),
                });
            }
        }
    }

    /// Has [`Self::follow`] look for a new revision now, and returns how that has ended.
    pub(super) async fn refresh(&self) -> Progress {
        if !self.shown.lock().has_revisions() {
            return Progress::failed(
                "only a tree that is mounted with --trust has revisions",
                false,
            );
        }
        let (command, outcome) = oneshot::channel();
        self.refreshes.waiting.lock().push(command);
        self.refreshes.is_wanted.notify_one();
        outcome.await.unwrap_or_else(|_| Progress::failed("the mount is ending", false))
    }

    /// Finishes a switch that the last process died in.
    async fn finish_switch(&self) {
        while self.filesystem.is_switch_unfinished() {
            if let Err(error) = self.show(&self.shown()).await {
                warn!("cannot finish the update: {error}");
                sleep(SWITCH_PAUSE).await;
            }
        }
    }

    async fn renew_pins(&self) -> PinState {
        let _change = self.change_lock.lock().await;
        let Err(error) = self.pinner.renew(&self.shown()).await else {
            self.troubles.lock().pins = None;
            return PinState::Whole;
        };
        let trouble = format!("the pins are incomplete: {error}");
        warn!("{trouble}");
        self.troubles.lock().pins = Some(trouble);
        PinState::Unchecked
    }

    async fn update(&self, shown: &Head) -> Result<(), UpdateError> {
        let result = self.update_to_newest(shown).await;
        if result.is_err() {
            self.catch_up_with_pins(shown).await;
        }
        result
    }

    async fn update_to_newest(&self, shown: &Head) -> Result<(), UpdateError> {
        let Session { opener, spec, .. } = &self.session;
        let Some(next) = opener.next_revision(spec, shown).await? else {
            self.shown.lock().trust = Trust::Signed;
            return Ok(());
        };
        self.move_to(next).await
    }

    async fn update_list(&self, shown: &Opened) -> Result<(), UpdateError> {
        let ListUpdate { next, failure } = self.session.opener.next_of_list(shown).await;
        if let Some(next) = next {
            self.pinner.on_newer_roots();
            self.move_to(next).await?;
        }
        failure.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Moves the pins, and then the mount.
    async fn move_to(&self, next: Opened) -> Result<(), UpdateError> {
        next.directory_at(&self.subdir).await?;
        let _change = self.change_lock.lock().await;
        match self.pinner.advance(&next).await {
            Ok(()) => {}
            Err(error) if error.is_of_revision() => return Err(UpdateError::Pins(error)),
            // The pinned revision stays for use offline, and renewing the pins reports this.
            Err(error) => debug!(%error, "switching without the pins"),
        }
        Ok(self.switch_to(next).await?)
    }

    /// Another mount may have moved the pins on, and released what they needed in `shown`.
    async fn catch_up_with_pins(&self, shown: &Head) {
        let Session { opener, spec, .. } = &self.session;
        let Some(pinned) = opener.pinned_revision(spec, shown).await else { return };
        if pinned.head.as_ref().and_then(Head::revision) <= shown.revision() {
            return;
        }
        let _change = self.change_lock.lock().await;
        if let Err(error) = self.switch_to(pinned).await {
            debug!(%error, "cannot switch to the pinned revision");
        }
    }

    async fn show(&self, revision: &Opened) -> Result<(), ContentError> {
        let top = revision.directory_at(&self.subdir).await?;
        self.filesystem.switch(revision, &top, &self.kernel).await
    }

    /// The caller holds `change_lock`.
    async fn switch_to(&self, next: Opened) -> Result<(), ContentError> {
        let from = self.shown.lock().head.as_ref().and_then(Head::revision);
        let to = next.head.as_ref().and_then(Head::revision);
        debug!(from, to, "switching the revision");
        self.show(&next).await?;
        let before = std::mem::replace(&mut *self.shown.lock(), next.clone());
        for (old, new) in before.bundles().into_iter().zip(next.bundles()) {
            if !Arc::ptr_eq(old, new) {
                self.session.fetcher().supersede_bundles(old, new);
            }
        }
        match to {
            Some(revision) => info!("updated to revision {revision}"),
            None => info!("updated the signed entries of the list"),
        }
        self.session.opener.record_mounted(&self.session.spec, &next).await;
        Ok(())
    }
}

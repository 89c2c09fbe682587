//! Keeps the pinned paths of a source whole in one revision, the pinned revision.
//!
//! Every change has the same three steps: add blocks to the store, replace the list or the revision,
//! and only then release the blocks that are no longer needed. A mount that shows an earlier revision
//! than the pinned one changes the pins in the pinned one.

mod change;
mod error;
mod needs;
mod pieces;
mod store;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use super::warm::PARALLEL_FILES;
use super::{Opened, Opener, SourceSpec, Trust};
use crate::blocking::{BlockingPool, HANG_LIMIT, Hung};
use crate::format::TreePath;
use crate::format::state::PinnedRevision;
use change::Change;
pub(crate) use error::PinError;
use store::Disk;
pub(crate) use store::{OnProgress, PinProgress};

/// One for the work, one to see whether its disk answers, and as many again for when both hang.
const THREADS: usize = 4;

/// The pins of one mount's source. The caller makes one change at a time.
pub(crate) struct Pinner {
    opener: Arc<Opener>,
    spec: SourceSpec,
    key: String,
    /// When this mount got its root, in milliseconds since 1970.
    opened_at: AtomicU64,
    pool: BlockingPool,
    /// The pinned revision, as this mount last found all its paths whole.
    checked: Mutex<Option<PinnedRevision>>,
}

impl Pinner {
    /// `first` is the revision that the mount starts with.
    pub(crate) fn new(opener: Arc<Opener>, spec: SourceSpec, first: &Opened) -> Self {
        // A root that is only remembered must not replace one that came from the source.
        let opened_at = if first.trust == Trust::Remembered { 0 } else { unix_millis() };
        Self {
            key: first.source_key(&spec.id()),
            opener,
            spec,
            opened_at: opened_at.into(),
            pool: BlockingPool::new(THREADS),
            checked: Mutex::default(),
        }
    }

    /// For a list whose entries have moved on, and so is later than all that was opened before.
    pub(crate) fn on_newer_roots(&self) {
        if self.opened_at.load(Relaxed) > 0 {
            self.opened_at.store(unix_millis(), Relaxed);
        }
    }

    /// This blocks.
    pub(crate) fn paths(&self) -> Vec<TreePath> {
        self.opener.fetcher().cache().pinned_paths(&self.key)
    }

    /// Whether there are pins, and they are of other roots than `shown` has. This blocks.
    pub(crate) fn is_pinned_elsewhere(&self, shown: &Opened) -> bool {
        let own = self.describe(shown);
        let pinned = self.opener.fetcher().cache().pinned_revisions(&self.key);
        pinned.iter().any(|(key, pinned)| *key == self.key && !pinned.has_same_roots(&own))
    }

    /// Pins all of `new`, or none of them.
    pub(crate) async fn pin(
        &self,
        shown: &Opened,
        new: &[TreePath],
        on_progress: OnProgress<'_>,
    ) -> Result<(), PinError> {
        if self.opener.fetcher().cache().quota() == 0 {
            return Err(PinError::NoCache);
        }
        let top = shown.top_directory();
        let lookups = Vec::from_iter(new.iter().map(|path| top.resolve(path)));
        let mut results = stream::iter(lookups).buffered(PARALLEL_FILES);
        while let Some(result) = results.next().await {
            result?;
        }
        let mut change = Change::begin(self, self.waiting_disk()).await?;
        let result = change.add(shown, new, on_progress).await;
        if result.is_err() {
            // What the failed pin fetched stays as ordinary cache. The first error says most.
            let _ = change.release_unneeded(shown).await;
        }
        change.end(result).await
    }

    /// Unpins each of `gone` and all pins below it, or nothing if one of them has none.
    pub(crate) async fn unpin(&self, shown: &Opened, gone: &[TreePath]) -> Result<(), PinError> {
        let Some(mut change) = self.begin_if_pinned(self.waiting_disk()).await? else {
            return gone.first().map_or(Ok(()), |path| Err(PinError::NotPinned(path.clone())));
        };
        let result = change.remove(shown, gone).await;
        change.end(result).await
    }

    /// Makes `next` the pinned revision once it is whole, unless a later one is pinned. What the
    /// revision before it needs stays until [`Self::renew`], since the mount still shows that.
    pub(crate) async fn advance(&self, next: &Opened) -> Result<(), PinError> {
        let Some(mut change) = self.begin_if_pinned(self.background_disk()).await? else {
            return Ok(());
        };
        let result = change.advance(next).await;
        change.end(result).await
    }

    /// As [`Self::advance`], which also fetches what was lost. It then releases what is not needed.
    pub(crate) async fn renew(&self, shown: &Opened) -> Result<(), PinError> {
        let Some(mut change) = self.begin_if_pinned(self.background_disk()).await? else {
            return Ok(());
        };
        let result = change.renew(shown).await;
        change.end(result).await
    }

    /// For a user who waits, and would not have a busy disk fail the command.
    fn waiting_disk(&self) -> Disk<'_> {
        let hang_limit = self.opener.fetcher().timeout().max(HANG_LIMIT);
        Disk { hang_limit, ..self.background_disk() }
    }

    /// For work that an update waits for, and that is tried again later.
    fn background_disk(&self) -> Disk<'_> {
        Disk { fetcher: self.opener.fetcher(), pool: &self.pool, hang_limit: HANG_LIMIT }
    }

    async fn begin_if_pinned<'a>(&'a self, disk: Disk<'a>) -> Result<Option<Change<'a>>, PinError> {
        // Changes do not overlap, so whatever is still running was given up on.
        if self.pool.is_hung() && disk.hang_limit == HANG_LIMIT {
            return Err(PinError::Disk(Hung.into()));
        }
        let key = self.key.clone();
        if !disk.run(move |cache| Ok(cache.has_pins(&key))).await? {
            return Ok(None);
        }
        Ok(Some(Change::begin(self, disk).await?))
    }

    /// Whether the next mount gets to these roots without a network, even if they have no seal.
    fn can_reopen(&self, revision: &PinnedRevision) -> bool {
        let is_at_hand = self.spec.root.is_some() || self.spec.location.as_local().is_some();
        is_at_hand && revision.entries.values().all(|head| head.signed.is_some())
    }

    /// What is stored about a revision when it becomes the pinned one.
    fn describe(&self, opened: &Opened) -> PinnedRevision {
        let mut revision = PinnedRevision {
            source: self.spec.location.to_string(),
            head: opened.head_or_root(),
            entries: opened.entry_heads(),
            opened_at: if opened.head.is_some() { 0 } else { self.opened_at.load(Relaxed) },
            seal: None,
        };
        if let Some(secret) = self.opener.sealing_key()
            && opened.may_be_remembered(&self.spec.location)
        {
            revision.seal(&self.key, secret);
        }
        revision
    }
}

fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_millis() as u64
}

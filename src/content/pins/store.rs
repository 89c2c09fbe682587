//! A source's pin store, locked for one change. Its disk may hang, and is then given up on.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tracing::Instrument;

use super::PinError;
use super::needs::{Batch, NeededBlock, Needs};
use crate::blocking::{BlockingPool, HANG_LIMIT, Hung};
use crate::cache::{BlockNames, Cache, Pins, Reservation, pinned_cost};
use crate::content::{ContentError, Opened};
use crate::fetch::{FetchError, Fetcher};
use crate::format::TreePath;
use crate::verify::{Digest, Verified};

/// How long another mount of the source may take over its pins before we give up.
const LOCK_WAIT: Duration = Duration::from_secs(60);
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A packet has a header and perhaps a name besides its part of the file.
const PACKET_OVERHEAD: u64 = 512;

/// How far a change has come.
#[derive(Clone, Copy, Default)]
pub(crate) struct PinProgress {
    pub(crate) fetched_len: u64,
    /// 0 while it is being counted.
    pub(crate) total_len: u64,
}

/// Is told of progress, and fails with [`PinError::Interrupted`] to stop the change.
pub(crate) type OnProgress<'a> = &'a (dyn Fn(PinProgress) -> Result<(), PinError> + Sync);

/// The cache's disk, as the work on pins uses it.
///
/// Syncing or compacting may rightly take minutes, so slow work alone does not count as a hang.
#[derive(Clone, Copy)]
pub(super) struct Disk<'a> {
    pub(super) fetcher: &'a Arc<Fetcher>,
    pub(super) pool: &'a BlockingPool,
    /// How long the disk may take over a trivial request, beside slow work.
    pub(super) hang_limit: Duration,
}

/// The locked pins, with the disk that their work runs on.
pub(super) struct PinStore<'a> {
    disk: Disk<'a>,
    pins: Arc<Pins>,
}

/// What some paths of a revision need.
#[derive(Default)]
pub(super) struct Survey {
    pub(super) needed: BlockNames,
    /// The bytes of files that the store lacks.
    pub(super) missing_len: u64,
    /// The quota that all it lacks will take.
    pub(super) missing_cost: u64,
}

/// A batch whose missing blocks are on their way.
struct Fetching {
    digests: HashSet<Digest>,
    blocks: JoinHandle<Result<Vec<Verified>, FetchError>>,
    objects: Vec<Verified>,
    /// The bytes of files in those blocks, and how many of them come from the cache.
    len: u64,
    cached_len: u64,
}

impl<'a> Disk<'a> {
    pub(super) async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Cache) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let fetcher = self.fetcher.clone();
        tokio::select! {
            result = self.pool.run(move || work(fetcher.cache())) => result.ok_or(Hung)?,
            () = self.hangs() => Err(Hung.into()),
        }
    }

    /// Ends once the disk has left a trivial request unanswered.
    async fn hangs(self) {
        loop {
            sleep(HANG_LIMIT / 2).await;
            let fetcher = self.fetcher.clone();
            let touch = self.pool.run(move || fetcher.cache().touch_disk());
            if timeout(self.hang_limit, touch).await.is_err() {
                return;
            }
        }
    }

    /// Waits for any other process that is changing the same pins.
    pub(super) async fn lock(self, key: &str) -> io::Result<PinStore<'a>> {
        let deadline = Instant::now() + LOCK_WAIT;
        loop {
            let key = key.to_owned();
            match self.run(move |cache| cache.try_open_pins(&key)).await {
                Ok(pins) => return Ok(PinStore { disk: self, pins: Arc::new(pins) }),
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                Err(error) if Instant::now() > deadline => return Err(error),
                Err(_) => sleep(LOCK_POLL_INTERVAL).await,
            }
        }
    }
}

impl PinStore<'_> {
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Cache, &Pins) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let pins = self.pins.clone();
        self.disk.run(move |cache| work(cache, &pins)).await
    }

    /// Counts what the store lacks. It stops as soon as that is more than the quota could ever hold.
    pub(super) async fn survey(
        &self,
        revision: &Opened,
        paths: &[TreePath],
        on_progress: OnProgress<'_>,
    ) -> Result<Survey, PinError> {
        let room = self.room().await?;
        let mut survey = Survey::default();
        let mut needs = Needs::new(revision, paths);
        while let Some(mut batch) = needs.next().await? {
            on_progress(PinProgress::default())?;
            batch.blocks.retain(|needed| survey.needed.insert(needed.block.digest.prefix()));
            batch.objects.retain(|object| survey.needed.insert(object.digest().prefix()));
            for NeededBlock { block, len } in self.missing(batch.blocks, block_digest).await? {
                survey.missing_len += len;
                survey.missing_cost +=
                    pinned_cost(block.exact_len().unwrap_or(len + PACKET_OVERHEAD));
            }
            for object in self.missing(batch.objects, object_digest).await? {
                survey.missing_cost += pinned_cost(object.len() as u64);
            }
            if let Some(run) = batch.pieces {
                run.survey(self, &mut survey).await?;
            }
            if survey.missing_cost > room {
                return Err(PinError::Quota(room));
            }
        }
        Ok(survey)
    }

    /// Evicts ordinary blocks until what the store lacks has room.
    pub(super) async fn reserve(&self, survey: &Survey) -> Result<(), PinError> {
        let cost = survey.missing_cost;
        if cost == 0 {
            return Ok(());
        }
        match self.run(move |cache, pins| cache.reserve(pins, cost)).await? {
            Reservation::Made => Ok(()),
            Reservation::NoRoom => Err(PinError::Quota(self.room().await?)),
        }
    }

    /// Fetches and stores what the survey found missing. Returns how many bytes of it were cached.
    pub(super) async fn fill(
        &self,
        revision: &Opened,
        paths: &[TreePath],
        survey: &Survey,
        on_progress: OnProgress<'_>,
    ) -> Result<u64, PinError> {
        if survey.missing_cost == 0 {
            return Ok(0);
        }
        let mut progress = PinProgress { fetched_len: 0, total_len: survey.missing_len };
        let mut cached_len = 0;
        let mut needs = Needs::new(revision, paths);
        // The next batch is asked for before this one is waited for, so that the link stays busy.
        let mut current: Option<Fetching> = None;
        loop {
            on_progress(progress)?;
            let next = match needs.next_within(self.disk.fetcher.bulk_window() / 2).await? {
                Some(Batch { pieces: Some(run), .. }) => {
                    // Pieces always pass through the ordinary cache.
                    let len = run.fill(self).await?;
                    progress.fetched_len += len;
                    cached_len += len;
                    continue;
                }
                Some(batch) => Some(self.start_fetching(batch, current.as_ref()).await?),
                None => None,
            };
            if let Some(fetching) = std::mem::replace(&mut current, next) {
                progress.fetched_len += fetching.len;
                cached_len += fetching.cached_len;
                self.store(fetching).await?;
            }
            if current.is_none() {
                return Ok(cached_len);
            }
        }
    }

    /// Leaves out what the store has, and what it is about to get from the batch `before`.
    async fn start_fetching(
        &self,
        mut batch: Batch,
        before: Option<&Fetching>,
    ) -> io::Result<Fetching> {
        let fetcher = self.disk.fetcher.clone();
        let mut digests = HashSet::new();
        batch.blocks.retain(|needed| {
            let digest = needed.block.digest;
            !before.is_some_and(|before| before.digests.contains(&digest)) && digests.insert(digest)
        });
        let missing = self.missing(batch.blocks, block_digest).await?;
        let is_cached = fetcher.has(missing.iter().map(block_digest).collect()).await;
        let len = missing.iter().map(|needed| needed.len).sum();
        let cached = missing.iter().zip(is_cached).filter(|(_, is_cached)| *is_cached);
        let cached_len = cached.map(|(needed, _)| needed.len).sum();
        let blocks = Vec::from_iter(missing.into_iter().map(|needed| needed.block));
        let get = async move { fetcher.get_uncached(&blocks).await };
        let blocks = tokio::spawn(get.in_current_span());
        Ok(Fetching { digests, blocks, objects: batch.objects, len, cached_len })
    }

    async fn store(&self, fetching: Fetching) -> Result<(), PinError> {
        let found = fetching.blocks.await.map_err(|_| PinError::Interrupted)?;
        let mut found = found.map_err(ContentError::from)?;
        found.extend(self.missing(fetching.objects, object_digest).await?);
        Ok(self.run(move |_, pins| pins.store.try_store(&found)).await?)
    }

    async fn room(&self) -> io::Result<u64> {
        self.run(|cache, pins| Ok(cache.room_for(pins))).await
    }

    /// The items that the store lacks.
    pub(super) async fn missing<T>(
        &self,
        items: Vec<T>,
        digest: fn(&T) -> Digest,
    ) -> io::Result<Vec<T>> {
        let digests: Vec<Digest> = items.iter().map(digest).collect();
        let is_stored = self.run(move |_, pins| Ok(pins.store.contains(&digests))).await?;
        let mut missing = Vec::new();
        for (item, is_stored) in items.into_iter().zip(is_stored) {
            if !is_stored {
                missing.push(item);
            }
        }
        Ok(missing)
    }
}

fn block_digest(needed: &NeededBlock) -> Digest {
    needed.block.digest
}

fn object_digest(object: &Verified) -> Digest {
    *object.digest()
}

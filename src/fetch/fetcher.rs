//! The front of `fetch`: gives readers their blocks, and the other folders what they need of the parts.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use super::block::{Block, Run, SegmentBlock};
use super::budget::Budget;
use super::bundles::{BundleClient, Bundles, Guessing};
use super::context::{JobContext, JobOptions};
use super::crowd::{Crowd, Joining};
use super::error::FetchError;
use super::job::{Job, Network};
use super::origins::Origins;
use super::peers::Peers;
use super::progress::Progress;
use super::purpose;
use super::retry::Persistence;
use super::stats::{Snapshot, Stats};
use super::store::{Caching, IndexedSegment, OwnFetches, PendingOffer, Store, Ticket};
use crate::cache::{Cache, MetadataKey};
use crate::format::pccrc::Segment;
use crate::speculation::Purpose;
use crate::verify::{Digest, SegmentId, Verified};
use crate::wire::BlockSet;

/// A job reports its own timeout, with the cause. A reader gives it this long to do so.
const GRACE: Duration = Duration::from_millis(500);

/// Gets verified blocks from wherever they are. A process has one.
pub(crate) struct Fetcher {
    pub(super) store: Arc<Store>,
    pub(super) network: Arc<Network>,
    crowd: OnceLock<Arc<Crowd>>,
    stats: Arc<Stats>,
    /// How long a read may go without progress.
    timeout: Duration,
    /// See [`Self::with_objects`].
    lent: Mutex<HashMap<Digest, Verified>>,
}

/// A reader's tickets, one for each block, and the ids of the jobs that were started for it.
struct Requested {
    tickets: std::vec::IntoIter<Ticket>,
    own_jobs: Vec<u64>,
}

/// Reading blocks.
impl Fetcher {
    pub(crate) fn new(cache: Cache, timeout: Duration, memory_limit: Option<u64>) -> Arc<Self> {
        let budget = Budget::within(memory_limit);
        let stats = Arc::new(Stats::default());
        let server = Arc::new(OnceLock::new());
        let store = Store::new(cache, budget.unread_capacity(), stats.clone(), server.clone());
        let peers = Arc::new(Peers::new(server));
        let bundles = BundleClient::new(budget.unread_capacity(), &store, stats.clone());
        let origins = Origins::new(stats.clone(), bundles);
        let network = Arc::new(Network { budget, peers, origins });
        Arc::new(Self {
            store,
            network,
            crowd: OnceLock::new(),
            stats,
            timeout,
            lent: Mutex::default(),
        })
    }

    /// Returns the blocks in their order, or the first failure.
    pub(crate) async fn get(
        &self,
        blocks: &[Block],
        persistence: Persistence,
    ) -> Result<Vec<Verified>, FetchError> {
        self.get_with(blocks, JobOptions { persistence, ..Self::options_for(purpose::current()) })
            .await
    }

    /// Like [`Self::get`] until the deadline, but writes no block to the cache. Pins have their own store.
    pub(crate) async fn get_uncached(&self, blocks: &[Block]) -> Result<Vec<Verified>, FetchError> {
        let options = JobOptions { caching: Caching::Skip, ..Self::options_for(Purpose::Demand) };
        self.get_with(blocks, options).await
    }

    pub(crate) async fn get_one(
        &self,
        block: Block,
        persistence: Persistence,
    ) -> Result<Verified, FetchError> {
        if let Some(object) = self.lent.lock().get(&block.digest) {
            return Ok(object.clone());
        }
        Ok(self.get(&[block], persistence).await?.swap_remove(0))
    }

    /// While `work` runs, [`Self::get_one`] has these without asking anyone.
    pub(crate) async fn with_objects<T>(
        &self,
        objects: &[Verified],
        work: impl Future<Output = T>,
    ) -> T {
        self.lent.lock().extend(objects.iter().map(|object| (*object.digest(), object.clone())));
        let result = work.await;
        for object in objects {
            self.lent.lock().remove(object.digest());
        }
        result
    }

    async fn get_with(
        &self,
        blocks: &[Block],
        options: JobOptions,
    ) -> Result<Vec<Verified>, FetchError> {
        let mut last_progress = Instant::now();
        let mut found = Vec::with_capacity(blocks.len());
        let mut requested = self.request(blocks, last_progress, options);
        let mut last_joined = None;
        let mut may_start_over = true;
        while let Some(ticket) = requested.tickets.next() {
            let rest = &blocks[found.len()..];
            let joined = requested.joined_job(&ticket);
            if joined.is_some() && joined != last_joined {
                debug!(block = %rest[0], job = joined, "joining a fetch in flight");
                last_joined = joined;
            }
            match self.wait(ticket, &rest[0], last_progress).await {
                Ok(block) => {
                    if options.purpose == Purpose::Demand {
                        self.store.on_use(&block, || rest[0].in_segment(Some(&block)));
                    }
                    found.push(block);
                    last_progress = Instant::now();
                }
                Err(error) => {
                    let has_time = last_progress.elapsed() < self.timeout;
                    if joined.is_none() || !may_start_over || !has_time {
                        return Err(error);
                    }
                    // That job began earlier, and perhaps for another file with an equal block.
                    debug!(%error, "the joined fetch failed; starting another");
                    may_start_over = false;
                    requested = self.request(rest, last_progress, options);
                }
            }
        }
        Ok(found)
    }

    /// Says that the decoded form of an object is used, which takes no fetch.
    pub(crate) fn on_use_of_object(&self, object: &Verified) {
        if purpose::current() == Purpose::Demand {
            let entry = || SegmentBlock::for_object(*object.digest(), object.len() as u64);
            self.store.on_use(object, entry);
        }
    }

    pub(super) fn options_for(purpose: Purpose) -> JobOptions {
        JobOptions { persistence: Persistence::UntilDeadline, caching: Caching::Write, purpose }
    }

    /// Starts a job for each run of blocks that are neither in memory nor in flight.
    fn request(&self, blocks: &[Block], since: Instant, options: JobOptions) -> Requested {
        let mut jobs = Vec::new();
        let mut memory = self.store.memory.lock();
        for run in memory.absent_runs(blocks) {
            let job = self.new_job(run, since, options);
            memory.start(&job.run, &job.context.progress);
            jobs.push(job);
        }
        let tickets = Vec::from_iter(
            blocks.iter().map(|block| memory.ticket(&block.digest, options.purpose)),
        );
        drop(memory);

        let own_jobs = jobs.iter().map(|job| job.context.progress.id()).collect();
        for job in jobs {
            job.spawn(None);
        }
        Requested { tickets: tickets.into_iter(), own_jobs }
    }

    pub(super) fn new_job(&self, run: Run, since: Instant, options: JobOptions) -> Job {
        let crowd = self.crowd().cloned();
        let is_in_crowd = crowd.as_ref().is_some_and(|crowd| !crowd.is_alone());
        let progress = Arc::new(Progress::new(since, self.timeout).in_crowd(is_in_crowd));
        let context = JobContext {
            store: self.store.clone(),
            crowd,
            progress,
            options,
            credit_held: 0.into(),
            pace: None,
        };
        Job { context, network: self.network.clone(), run }
    }

    /// Waits for a block until neither the reader nor the job has made progress for a whole timeout.
    async fn wait(
        &self,
        ticket: Ticket,
        block: &Block,
        last_progress: Instant,
    ) -> Result<Verified, FetchError> {
        let (mut result, job) = match ticket {
            Ticket::Ready(block) => return Ok(block),
            Ticket::InFlight { result, job } => (result, job),
            Ticket::Absent => return Err(FetchError::cancelled(block)),
        };
        loop {
            let deadline = (last_progress + self.timeout).max(job.deadline()) + GRACE;
            if deadline <= Instant::now() {
                return Err(FetchError::timed_out(block, self.timeout));
            }
            if let Ok(received) = timeout_at(deadline, &mut result).await {
                return received.unwrap_or_else(|_| Err(FetchError::cancelled(block)));
            }
        }
    }

    /// Starts fetching blocks that are about to be asked for one by one.
    pub(crate) fn start(&self, blocks: &[Block]) {
        self.request(blocks, Instant::now(), Self::options_for(purpose::current()));
    }

    /// Says that a reader has passed this block, so that others are more worth their memory.
    pub(crate) fn release(&self, digest: &Digest) {
        self.store.memory.lock().demote(digest);
    }
}

impl Requested {
    /// The id of the job that brings a block, if that was started for someone else.
    fn joined_job(&self, ticket: &Ticket) -> Option<u64> {
        match ticket {
            Ticket::InFlight { job, .. } if !self.own_jobs.contains(&job.id()) => Some(job.id()),
            _ => None,
        }
    }
}

/// Settings and counters.
impl Fetcher {
    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(crate) fn set_guessing(&self, guessing: Guessing) {
        self.network.origins.bundles.set_guessing(guessing);
    }

    /// Says that a mount has switched from one revision to another.
    pub(crate) fn supersede_bundles(&self, old: &Bundles, new: &Arc<Bundles>) {
        self.network.origins.bundles.supersede(old, new);
    }

    pub(crate) fn stats(&self) -> &Stats {
        &self.stats
    }

    pub(crate) fn peers(&self) -> &Peers {
        &self.network.peers
    }

    /// Makes this process a member of a crowd. Call it once, when it serves peers on `port`.
    pub(crate) async fn join_crowd(&self, port: u16, is_limited: bool) -> Arc<Crowd> {
        let is_warm = self.store.disk_cache.read(|cache| cache.used() > 0).await;
        let joining = Joining {
            node: self.peers().node(),
            port,
            is_warm: is_warm.unwrap_or_default(),
            is_limited,
            timeout: self.timeout,
            hint_capacity: self.network.budget.unread_capacity() / 2,
        };
        let book = self.network.peers.clone();
        let join = || Crowd::join(joining, book, self.store.clone(), self.stats.clone());
        self.crowd.get_or_init(join).clone()
    }

    pub(crate) fn crowd(&self) -> Option<&Arc<Crowd>> {
        self.crowd.get()
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        let records = self.peers().records();
        let guessed = self.store.policy.lock().account.counts();
        self.stats.snapshot(records.current, &records.departed, guessed)
    }
}

/// The disk cache.
impl Fetcher {
    pub(crate) fn cache(&self) -> &Cache {
        &self.store.disk_cache.cache
    }

    /// Runs `work` on one of the threads that may block on the cache, for as long as the disk takes.
    pub(crate) async fn run_on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        let fetcher = self.clone();
        self.store.disk_cache.disk.run(move || work(&fetcher)).await
    }

    /// Makes sure that the cache has these objects, which arrived outside a job or long ago.
    pub(crate) async fn keep(&self, objects: Vec<Verified>) {
        self.store.insert_objects(objects).await;
    }

    /// Whether each block is in the cache, or about to be.
    pub(crate) async fn has(&self, digests: Vec<Digest>) -> Vec<bool> {
        self.store.disk_cache.contains(digests).await
    }

    /// Has the cache keep as just used those of the blocks that this host has. Returns the others.
    pub(crate) async fn renew(&self, blocks: Vec<Block>) -> Vec<Block> {
        self.store.renew(blocks).await
    }

    /// Waits for what has been read to reach the cache.
    pub(crate) async fn flush(&self) {
        self.store.disk_cache.flush().await;
    }

    /// Reads a metadata record.
    pub(crate) async fn metadata(&self, key: MetadataKey, max_len: u64) -> Option<Bytes> {
        self.store.disk_cache.read(move |cache| cache.metadata(&key, max_len)).await?
    }

    /// Queues a metadata record for writing.
    pub(crate) fn put_metadata(&self, key: MetadataKey, value: Vec<u8>) {
        self.store.disk_cache.put_record(key, value);
    }
}

/// Serving peers. These methods may block on the disk, unless they are `async`.
impl Fetcher {
    pub(crate) fn segment(&self, id: &SegmentId) -> Option<Arc<IndexedSegment>> {
        self.store.segment(id)
    }

    /// Which blocks of a segment this host has.
    pub(crate) fn held(&self, segment: &IndexedSegment) -> BlockSet {
        self.store.held(segment)
    }

    /// Blocks from memory or the cache, and never from the network.
    pub(crate) fn load_held(&self, wanted: &[(&IndexedSegment, u32)]) -> Vec<Option<Verified>> {
        self.store.load_held(wanted)
    }

    /// Keeps blocks that a hosted cache has pulled and verified, each given with its index.
    pub(crate) fn keep_pulled(&self, segment: &Arc<Segment>, blocks: Vec<(u32, Verified)>) {
        self.store.write_segment_blocks(segment, blocks);
    }

    /// Waits until `deadline` for those of the blocks that we are fetching ourselves.
    pub(crate) async fn await_own(
        &self,
        blocks: &[(SegmentId, u32)],
        deadline: Instant,
    ) -> OwnFetches {
        self.store.await_claimed(blocks, deadline).await
    }

    /// From now on, remembers what to offer to a hosted cache.
    pub(crate) fn collect_offers(&self) {
        self.store.segments.collect_offers();
    }

    pub(crate) fn take_offers(&self) -> Vec<PendingOffer> {
        self.store.segments.take_offers()
    }
}

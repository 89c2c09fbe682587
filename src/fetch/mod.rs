//! Gets verified blocks from memory, the cache, peers or an origin, with one flight per block.

mod answer;
mod attempt;
mod block;
mod budget;
mod disk;
mod error;
mod flights;
mod job;
mod origins;
mod peers;
mod readahead;
mod shelf;
mod stats;
pub(crate) mod swarm;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use crate::blocking::BlockingPool;
use crate::cache::Cache;
use crate::verify::{Digest, Verified};
pub(crate) use block::{Block, Mirrors, Place, RemoteFile};
use budget::Budget;
pub(crate) use error::{Cause, FetchError};
use flights::{Flights, Progress, Ticket};
pub(crate) use job::Persistence;
use job::{Caching, Job};
pub(crate) use peers::{FOLLOWER_WAIT, Peers};
pub(crate) use readahead::Readahead;
pub(crate) use shelf::News;
use shelf::Shelf;
pub(crate) use stats::{Snapshot, Stats};

/// A job reports its own timeout, with the cause. A reader gives it this long to do so.
const GRACE: Duration = Duration::from_millis(500);

pub(crate) struct Fetcher {
    cache: Cache,
    flights: Mutex<Flights>,
    budget: Budget,
    stats: Stats,
    peers: Peers,
    shelf: Shelf,
    writer: writer::Writer,
    disk: BlockingPool,
    /// When any job last got a block from an origin.
    arrivals: Arc<Progress>,
    /// How long a read may go without progress.
    timeout: Duration,
}

impl Fetcher {
    pub(crate) fn new(cache: Cache, timeout: Duration, memory_limit: Option<u64>) -> Arc<Self> {
        let budget = Budget::within(memory_limit);
        let flights = Mutex::new(Flights::new(budget.ready_capacity()));
        let disk = BlockingPool::new(disk::THREADS);
        let ((stats, peers, shelf, writer), arrivals) =
            (Default::default(), Progress::since(Instant::now()));
        Arc::new(Self {
            cache,
            flights,
            budget,
            stats,
            peers,
            shelf,
            writer,
            disk,
            arrivals,
            timeout,
        })
    }

    pub(crate) fn cache(&self) -> &Cache {
        &self.cache
    }

    pub(crate) fn stats(&self) -> &Stats {
        &self.stats
    }

    pub(crate) fn peers(&self) -> &Peers {
        &self.peers
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        let (peers, departed) = self.peers.records();
        self.stats.snapshot(peers, &departed)
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Returns the blocks in their order, or the first failure.
    pub(crate) async fn get(
        self: &Arc<Self>,
        blocks: &[Block],
        persistence: Persistence,
    ) -> Result<Vec<Verified>, FetchError> {
        self.get_with(blocks, persistence, Caching::Write).await
    }

    /// Like [`Self::get`] until the deadline, but writes no block to the cache. Pins have their own store.
    #[expect(dead_code)]
    pub(crate) async fn get_uncached(
        self: &Arc<Self>,
        blocks: &[Block],
    ) -> Result<Vec<Verified>, FetchError> {
        self.get_with(blocks, Persistence::UntilDeadline, Caching::Skip).await
    }

    async fn get_with(
        self: &Arc<Self>,
        blocks: &[Block],
        persistence: Persistence,
        caching: Caching,
    ) -> Result<Vec<Verified>, FetchError> {
        let mut since = Instant::now();
        let mut found = Vec::with_capacity(blocks.len());
        let mut tickets = self.request(blocks, since, persistence, caching).into_iter();
        let mut may_retry = true;
        while let Some(ticket) = tickets.next() {
            let rest = &blocks[found.len()..];
            let is_joined = ticket.is_joined();
            match self.wait(ticket, &rest[0], since).await {
                Ok(block) => {
                    found.push(block);
                    since = Instant::now();
                }
                // That flight began earlier, and perhaps for another file with an equal block.
                Err(_) if is_joined && may_retry && since.elapsed() < self.timeout => {
                    may_retry = false;
                    tickets = self.request(rest, since, persistence, caching).into_iter();
                }
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }

    pub(crate) async fn get_one(
        self: &Arc<Self>,
        block: Block,
        persistence: Persistence,
    ) -> Result<Verified, FetchError> {
        Ok(self.get(&[block], persistence).await?.swap_remove(0))
    }

    /// Starts fetching blocks that are about to be asked for one by one.
    pub(crate) fn start(self: &Arc<Self>, blocks: &[Block]) {
        self.request(blocks, Instant::now(), Persistence::UntilDeadline, Caching::Write);
    }

    /// Starts fetching blocks that will be wanted soon. False if memory allowed only some, or none.
    pub(crate) fn prefetch(self: &Arc<Self>, blocks: &[Block]) -> bool {
        let mut flights = self.flights.lock();
        let runs = flights.unknown_runs(blocks);
        let needed = runs.len();
        let start = |run: block::Run| {
            let grant = self.budget.try_ahead(run.len())?;
            let progress = flights.take_off(&run, Instant::now());
            Some((
                Job::new(self.clone(), run, progress, Persistence::UntilDeadline, Caching::Write),
                grant,
            ))
        };
        let jobs: Vec<_> = runs.into_iter().map_while(start).collect();
        drop(flights);
        let is_complete = jobs.len() == needed;
        jobs.into_iter().for_each(|(job, grant)| job.spawn(Some(grant)));
        is_complete
    }

    /// Says that a reader has passed this block, so that others are more worth their memory.
    pub(crate) fn release(&self, digest: &Digest) {
        self.flights.lock().release(digest);
    }

    /// How far one of the readers that are streaming now may read ahead.
    pub(crate) fn window_for(&self, reader: u64) -> u64 {
        let (window, room) = self.budget.window_for(reader, Instant::now());
        self.flights.lock().set_room(room);
        window
    }

    /// A block that is in memory, without counting that as a use.
    fn peek(&self, digest: &Digest) -> Option<Verified> {
        let ready = self.flights.lock().peek(digest);
        ready.or_else(|| self.writer.unwritten(digest))
    }

    fn deliver(&self, blocks: &[Verified]) {
        let mut flights = self.flights.lock();
        blocks.iter().for_each(|block| flights.land(block));
    }

    fn request(
        self: &Arc<Self>,
        blocks: &[Block],
        since: Instant,
        persistence: Persistence,
        caching: Caching,
    ) -> Vec<Ticket> {
        let mut flights = self.flights.lock();
        let runs = flights.unknown_runs(blocks);
        let own: Vec<_> = runs.iter().map(|run| flights.take_off(run, since)).collect();
        let tickets = blocks.iter().map(|block| flights.ticket(&block.digest, &own)).collect();
        drop(flights);
        for (run, progress) in runs.into_iter().zip(own) {
            Job::new(self.clone(), run, progress, persistence, caching).spawn(None);
        }
        tickets
    }

    async fn wait(
        &self,
        ticket: Ticket,
        block: &Block,
        since: Instant,
    ) -> Result<Verified, FetchError> {
        let (mut outcome, progress) = match ticket {
            Ticket::Ready(block) => return Ok(block),
            Ticket::Pending { outcome, progress, .. } => (outcome, progress),
        };
        loop {
            let deadline = since.max(progress.last()) + self.timeout + GRACE;
            if deadline <= Instant::now() {
                return Err(FetchError::overdue(block, self.timeout));
            }
            if let Ok(outcome) = timeout_at(deadline, &mut outcome).await {
                return outcome.unwrap_or_else(|_| Err(FetchError::abandoned(block)));
            }
        }
    }
}

//! What `content` needs of the [`Fetcher`] to fetch ahead: the policy's limits, and ways to start.

use std::ops::Range;
use std::sync::Arc;

use tokio::time::{Instant, timeout};
use tracing::debug;

use super::block::{Block, RemoteFile};
use super::budget::{Reservation, STREAM_EXPIRY, window_limit};
use super::fetcher::Fetcher;
use super::pace::ReaderPlace;
use super::store::Store;
use crate::format::MIB;
use crate::source::EarlyRequest;
use crate::speculation::{Limits, MemoryShare, Purpose};

/// What a record or a command may have on its way from peers.
const BULK_WINDOW_WITH_PEERS: u64 = 8 * MIB;
/// A cache with less room than this counts as full.
const USEFUL_ROOM: u64 = 4 * MIB;

/// What became of a request to read ahead.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ReadingAhead {
    Started,
    /// Not all blocks have been started. The next of them need so much memory.
    NeedsMemory(u64),
}

/// A request for blocks whose hashes are not known yet. It is waste if no job has taken it by the drop.
pub(crate) struct EarlyBlocks {
    request: EarlyRequest,
    len: u64,
    store: Arc<Store>,
}

impl Fetcher {
    /// Starts fetching blocks that a stream will want soon. `reserved` is for the first of them.
    pub(crate) fn prefetch(
        &self,
        blocks: &[Block],
        reader: &ReaderPlace,
        mut reserved: Option<Reservation>,
    ) -> ReadingAhead {
        let mut outcome = ReadingAhead::Started;
        let mut jobs = Vec::new();
        let pace = reader.pace(self.network.budget.max_lead());
        let mut memory = self.store.memory.lock();
        for run in memory.absent_runs(blocks) {
            let held_len = self.network.most_held_by(&run);
            let reserve = || self.network.budget.try_reserve_readahead(held_len);
            let Some(reservation) = reserved.take().or_else(reserve) else {
                outcome = ReadingAhead::NeedsMemory(held_len);
                break;
            };
            let mut job = self.new_job(run, Instant::now(), Self::options_for(Purpose::Guess));
            job.context.pace = Some(pace.clone());
            memory.start(&job.run, &job.context.progress);
            jobs.push((job, reservation));
        }
        drop(memory);

        for (job, reservation) in jobs {
            debug!(run = %job.run, job = job.context.progress.id(), "reading ahead");
            job.spawn(Some(reservation));
        }
        outcome
    }

    /// Waits in line with other readahead, for as long as its reader can be taken to be there.
    pub(crate) async fn reserve_for_prefetch(&self, len: u64) -> Option<Reservation> {
        let waited = timeout(STREAM_EXPIRY, self.network.budget.reserve_readahead(len)).await;
        let reservation = waited.ok().flatten();
        if reservation.is_none() {
            debug!(len, "readahead is postponed for lack of memory");
        }
        reservation
    }

    /// Whether a miss in this file goes straight to its plain copy at an origin.
    pub(crate) fn goes_to_plain_file(&self, file: &RemoteFile) -> bool {
        self.network.goes_to_plain_file(file)
    }

    /// Asks the origin for a range of whole blocks, for the job that will follow.
    pub(crate) fn request_early(
        &self,
        file: &RemoteFile,
        range: Range<u64>,
    ) -> Option<EarlyBlocks> {
        let len = range.end - range.start;
        let origin = super::retry::in_order_of_asking(&file.mirrors).into_iter().next()?;
        let account = &mut self.store.policy.lock().account;
        if account.credit() < len {
            return None;
        }
        let request = origin.request_early(&file.path, range)?;
        account.on_request(len);
        Some(EarlyBlocks { request, len, store: self.store.clone() })
    }

    /// Whether a block would come with those before it, so that it need not be fetched ahead.
    pub(crate) fn comes_with_neighbours(&self, block: &Block) -> bool {
        self.network.origins.bundles.comes_with_neighbours(block)
    }

    pub(crate) fn limits(&self) -> Limits {
        let cache_room = self.store.disk_cache.room_for(USEFUL_ROOM);
        self.store.policy.lock().limits(cache_room)
    }

    /// How far one of the readers that are streaming now may read ahead.
    pub(crate) fn window_for(&self, reader: u64) -> u64 {
        let share = self.memory_share(reader);
        // The link to the origin says nothing about the way from peers.
        let window =
            if self.peers().is_unused() { self.window_within(share) } else { share.window };
        window.min(window_limit(self.cache().quota()))
    }

    /// Like [`Self::window_for`], for a stream that comes from a swarm.
    pub(crate) fn swarm_window_for(&self, reader: u64) -> u64 {
        self.memory_share(reader).window.min(window_limit(self.cache().quota()))
    }

    /// How many bytes a record or a command may have on their way.
    pub(crate) fn bulk_window(&self) -> u64 {
        let of_link = self.store.policy.lock().bulk_window();
        if self.peers().is_unused() { of_link } else { of_link.max(BULK_WINDOW_WITH_PEERS) }
    }

    fn window_within(&self, share: MemoryShare) -> u64 {
        let cache_room = self.store.disk_cache.room_for(USEFUL_ROOM);
        self.store.policy.lock().window(share, cache_room)
    }

    fn memory_share(&self, reader: u64) -> MemoryShare {
        let share = self.network.budget.share_for(reader, Instant::now());
        self.store.memory.lock().set_capacity(share.unread_capacity);
        MemoryShare { window: share.window, streams: share.streams }
    }
}

impl Drop for EarlyBlocks {
    fn drop(&mut self) {
        let unused_len = self.request.end();
        let account = &mut self.store.policy.lock().account;
        account.on_settled(self.len);
        account.on_waste(unused_len);
    }
}

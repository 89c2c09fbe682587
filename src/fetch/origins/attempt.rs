//! One attempt at one origin: receives neighbouring blocks, and verifies them while more arrive.

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::{Instant, timeout_at};

use crate::fetch::block::{BATCH_BLOCKS, BATCH_LEN, Block, BlockKind};
use crate::fetch::context::{Candidate, JobContext, Verdict};
use crate::fetch::error::Cause;
use crate::fetch::pace::Pace;
use crate::fetch::range::{Meter, MinProgress, RangeReader};
use crate::fetch::retry::Failure;
use crate::fetch::stats::Stats;
use crate::fetch::store::Offering;
use crate::source::{Freshness, Origin, SourceError};

/// A block that has arrived waits this long for others to be hashed with.
const LINGER: Duration = Duration::from_millis(2);
/// What an attempt at a range holds at most. The rest waits in its socket.
pub(in crate::fetch) const MAX_HELD_LEN: u64 = BATCH_LEN;
/// Packets are a little smaller than blocks, and one for each lane makes a full batch too.
const FULL_BATCH_LEN: u64 = BATCH_LEN / 8 * 7;

/// One request for a range or an object, or one for each of many packets.
pub(super) struct Attempt<'a> {
    pub(super) job: &'a JobContext,
    pub(super) origin: &'a Origin,
    pub(super) stats: &'a Stats,
    /// Set to the present whenever a block verifies.
    pub(super) last_arrival: &'a Mutex<Instant>,
    pub(super) blocks: &'a [&'a Block],
    pub(super) freshness: Freshness,
    pub(super) idle_timeout: Duration,
}

/// How an attempt ended.
pub(super) struct Outcome {
    /// One for each block.
    pub(super) results: Vec<Result<(), Failure>>,
    /// Whether bytes came for every block, right or wrong.
    pub(super) is_complete: bool,
}

/// The unverified bytes of the block at `index` in the attempt.
struct Arrival {
    index: usize,
    bytes: Bytes,
}

/// What went wrong while receiving.
struct Faults {
    /// For each block, what kept it from arriving.
    errors: Vec<Option<SourceError>>,
    /// What to report in place of wrong bytes, such as that the response looked like a login page.
    likely_cause: Option<SourceError>,
}

/// Passes blocks on to be verified, and collects the errors of the others.
struct Inbox<'a> {
    arrivals: UnboundedSender<Arrival>,
    /// A permit for each further block that may wait to be verified.
    room: &'a Semaphore,
    faults: Faults,
}

impl Inbox<'_> {
    /// Leaves further bytes in the socket while a whole batch is unverified.
    async fn wait_for_room(&self) {
        if let Ok(permit) = self.room.acquire().await {
            permit.forget();
        }
    }

    fn put(&mut self, index: usize, result: Result<Bytes, SourceError>) {
        match result {
            Ok(bytes) => {
                // The receiver lives until the inbox is dropped.
                let _ = self.arrivals.send(Arrival { index, bytes });
            }
            Err(error) => self.faults.errors[index] = Some(error),
        }
    }
}

impl Attempt<'_> {
    pub(super) async fn run(&self) -> Outcome {
        let (sender, receiver) = mpsc::unbounded_channel();
        let room = Semaphore::new(self.blocks_within(MAX_HELD_LEN).next_multiple_of(BATCH_BLOCKS));
        let (faults, verdicts) =
            tokio::join!(self.receive(sender, &room), self.verify(receiver, &room));
        self.count_faults(&faults, &verdicts);
        if self.blocks[0].exact_len().is_some() && verdicts.contains(&Some(Verdict::Verified)) {
            self.origin.keep_freshness(&self.blocks[0].file.path, self.freshness);
        }

        let is_complete = faults.errors.iter().all(Option::is_none);
        let mut results = Vec::with_capacity(verdicts.len());
        for (verdict, error) in verdicts.into_iter().zip(faults.errors) {
            results.push(result_of(verdict, error, faults.likely_cause.as_ref()));
        }
        Outcome { results, is_complete }
    }

    /// How many blocks of the average length have `len` bytes.
    fn blocks_within(&self, len: u64) -> usize {
        let total: u64 = self.blocks.iter().map(|block| block.max_len()).sum();
        (len * self.blocks.len() as u64).div_ceil(total.max(1)) as usize
    }

    async fn receive(&self, arrivals: UnboundedSender<Arrival>, room: &Semaphore) -> Faults {
        let faults = Faults { errors: vec![None; self.blocks.len()], likely_cause: None };
        let mut inbox = Inbox { arrivals, room, faults };
        match self.blocks[0].kind {
            BlockKind::InSegment { .. } => self.receive_range(&mut inbox).await,
            BlockKind::Packet(_) => self.receive_packets(&mut inbox).await,
            BlockKind::Whole { max_len } => {
                let result = self.receive_object(max_len, &mut inbox.faults).await;
                inbox.put(0, result);
            }
        }
        inbox.faults
    }

    async fn receive_range(&self, inbox: &mut Inbox<'_>) {
        let file = &self.blocks[0].file;
        let range = self.blocks[0].range().start..self.blocks[self.blocks.len() - 1].range().end;
        // Where there is a mirror to turn to, a trickle counts as silence.
        let min_progress =
            if file.mirrors.len() == 1 { MinProgress::Bytes(1) } else { MinProgress::WholePart };
        let transfer = self.origin.transfer(&file.path, range, self.freshness).of_len(file.len());
        let mut pace = self.job.pace.clone();
        let mut reader = RangeReader {
            transfer: if file.is_served_by_name() { transfer.of_named_file() } else { transfer },
            stats: self.stats,
            idle_timeout: self.idle_timeout,
            min_progress,
            job: Some(&self.job.progress),
            meter: Some(Meter::start(&self.job.store.policy)),
        };
        for index in 0..self.blocks.len() {
            let result = reader.read(self.blocks[index].max_len() as usize).await;
            if inbox.faults.likely_cause.is_none() {
                inbox.faults.likely_cause = reader.transfer.likely_cause();
            }
            if let Err(error) = result {
                inbox.faults.errors[index..].fill(Some(error));
                return;
            }
            inbox.put(index, result);
            inbox.wait_for_room().await;
            if let Some(next) = self.blocks.get(index + 1) {
                self.keep_pace(&mut pace, next).await;
            }
        }
        reader.finish().await;
    }

    /// Waits for the reader to come near a block. If it does not, the rest comes without a pace.
    async fn keep_pace(&self, pace: &mut Option<Pace>, block: &Block) {
        let Some(own) = pace else { return };
        let began = Instant::now();
        let is_wanted = || self.job.store.memory.lock().is_wanted(&block.digest);
        if !own.wait_for(block.range().start, is_wanted).await {
            *pace = None;
        }
        self.job.progress.postpone(began.elapsed());
    }

    async fn receive_object(
        &self,
        max_len: u64,
        faults: &mut Faults,
    ) -> Result<Bytes, SourceError> {
        let path = &self.blocks[0].file.path;
        let idle_timeout = self.idle_timeout_within_deadline();
        let progress = &self.job.progress;
        let postpone = |waited| progress.postpone(waited);
        let body = self.origin.open_in_turn(path, self.freshness, idle_timeout, postpone).await?;
        faults.likely_cause = body.likely_cause();
        let on_received = |len| {
            self.stats.mark_from_origin();
            progress.reach(len);
        };
        let bytes = body.read_to_end(max_len, idle_timeout, on_received).await?;
        self.stats.count_from_origin(self.origin, bytes.len() as u64);
        Ok(bytes)
    }

    async fn receive_packets(&self, inbox: &mut Inbox<'_>) {
        let mut routes = Vec::with_capacity(self.blocks.len());
        for block in self.blocks {
            if let BlockKind::Packet(route) = &block.kind {
                routes.push((block.digest, route.clone()));
            }
        }
        let idle_timeout = self.idle_timeout_within_deadline();
        let mut meter = Meter::start(&self.job.store.policy);
        let mut responses = self.origin.packets(routes, self.freshness, idle_timeout);
        let mut is_answered = vec![false; self.blocks.len()];
        let mut has_delivered = false;
        let progress = &self.job.progress;
        // Packets queue for their turn, so the idle timeout alone would not bound the wait.
        while let Ok(Some((index, result))) =
            timeout_at(progress.deadline(), responses.next()).await
        {
            is_answered[index] = true;
            if let Ok(bytes) = &result {
                self.stats.count_from_origin(self.origin, bytes.len() as u64);
                meter.count(bytes.len() as u64);
                has_delivered = true;
            }
            let is_silent = !has_delivered && matches!(result, Err(SourceError::Stalled(_)));
            inbox.put(index, result);
            // A silent origin must not keep the next mirror waiting.
            if is_silent {
                break;
            }
        }
        let stalled = SourceError::stalled(progress.last().elapsed());
        for (index, is_answered) in is_answered.into_iter().enumerate() {
            if !is_answered {
                inbox.put(index, Err(stalled.clone()));
            }
        }
    }

    fn idle_timeout_within_deadline(&self) -> Duration {
        self.idle_timeout.min(self.job.progress.deadline() - Instant::now())
    }

    /// Returns a verdict for each block that arrived.
    async fn verify(
        &self,
        mut arrivals: UnboundedReceiver<Arrival>,
        room: &Semaphore,
    ) -> Vec<Option<Verdict>> {
        let mut verdicts = vec![None; self.blocks.len()];
        while let Some(batch) = next_batch(&mut arrivals).await {
            let mut indexes = Vec::with_capacity(batch.len());
            let mut candidates = Vec::with_capacity(batch.len());
            for Arrival { index, bytes } in batch {
                indexes.push(index);
                candidates.push(Candidate::new(self.blocks[index], bytes));
            }
            let of_batch = self.job.accept(candidates, Offering::Offer).await;
            room.add_permits(indexes.len());
            if of_batch.contains(&Verdict::Verified) {
                *self.last_arrival.lock() = Instant::now();
            }
            for (index, verdict) in indexes.into_iter().zip(of_batch) {
                verdicts[index] = Some(verdict);
            }
        }
        verdicts
    }

    fn count_faults(&self, faults: &Faults, verdicts: &[Option<Verdict>]) {
        let rejected = verdicts.iter().filter(|verdict| **verdict == Some(Verdict::BadHash));
        let first_error = faults.errors.iter().flatten().next();
        let has_failed = first_error.is_some_and(|error| !matches!(error, SourceError::NotFound));
        self.stats.update_origin(self.origin, |record| {
            record.rejected_blocks += rejected.count() as u64;
            record.errors += u64::from(has_failed);
        });
    }
}

/// Waits for a block, and then briefly for enough others to fill the hashing lanes.
async fn next_batch(arrivals: &mut UnboundedReceiver<Arrival>) -> Option<Vec<Arrival>> {
    let first = arrivals.recv().await?;
    let deadline = Instant::now() + LINGER;
    let mut len = first.bytes.len() as u64;
    let mut batch = vec![first];
    while len < FULL_BATCH_LEN || !batch.len().is_multiple_of(BATCH_BLOCKS) {
        let Ok(Some(next)) = timeout_at(deadline, arrivals.recv()).await else { break };
        len += next.bytes.len() as u64;
        batch.push(next);
    }
    Some(batch)
}

fn result_of(
    verdict: Option<Verdict>,
    error: Option<SourceError>,
    likely_cause: Option<&SourceError>,
) -> Result<(), Failure> {
    let cause = match (verdict, error) {
        (Some(Verdict::Verified), _) => return Ok(()),
        (Some(Verdict::BadHash), _) => Cause::Mismatch,
        (None, Some(error)) => error.into(),
        (None, None) => {
            SourceError::Protocol("was not heard out, since the program is ending").into()
        }
    };
    match likely_cause {
        Some(likely_cause) if cause.is_wrong_content() => Err(Failure::new(likely_cause.clone())),
        _ => Err(Failure::new(cause)),
    }
}

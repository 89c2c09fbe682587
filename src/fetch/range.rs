//! Reads a range from an origin in parts of known length, and notices when the origin stalls.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::fetch::progress::Progress;
use crate::fetch::stats::Stats;
use crate::source::{Received, SourceError, Transfer};
use crate::speculation::Policy;

/// How much has to arrive within the idle timeout.
#[derive(Clone, Copy)]
pub(super) enum MinProgress {
    Bytes(usize),
    /// All that one `read` asks for.
    WholePart,
}

/// A transfer with its time limits. It counts the bytes that the origin sends.
pub(super) struct RangeReader<'a> {
    pub(super) transfer: Transfer<'a>,
    pub(super) stats: &'a Stats,
    pub(super) idle_timeout: Duration,
    pub(super) min_progress: MinProgress,
    /// The job whose deadline also ends a read, if any.
    pub(super) job: Option<&'a Progress>,
    pub(super) meter: Option<Meter<'a>>,
}

/// Tells the policy's link of one response, for as long as that lasts.
pub(super) struct Meter<'a> {
    policy: &'a Mutex<Policy>,
    asked_at: Instant,
    /// The link's total at that time.
    total_before: u64,
    is_receiving: bool,
}

impl<'a> Meter<'a> {
    pub(super) fn start(policy: &'a Mutex<Policy>) -> Self {
        let total_before = policy.lock().link.total();
        Self { policy, asked_at: Instant::now(), total_before, is_receiving: false }
    }

    /// Returns the bytes of all responses so far.
    pub(super) fn count(&mut self, len: u64) -> u64 {
        let link = &mut self.policy.lock().link;
        let now = Instant::now();
        if std::mem::replace(&mut self.is_receiving, true) {
            link.on_received(len, now);
        } else {
            link.on_response_start(len, now - self.asked_at, now);
        }
        link.total()
    }
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        if self.is_receiving {
            let link = &mut self.policy.lock().link;
            link.on_response_end(Instant::now());
            link.on_throughput(link.total() - self.total_before, self.asked_at.elapsed());
        }
    }
}

impl RangeReader<'_> {
    /// Returns the next `len` bytes of the range, unverified.
    pub(super) async fn read(&mut self, len: usize) -> Result<Bytes, SourceError> {
        let step = match self.min_progress {
            MinProgress::Bytes(step) => step,
            MinProgress::WholePart => usize::MAX,
        };
        let mut bytes = Vec::with_capacity(len);
        let mut kept_len = 0;
        let mut idle_since = Instant::now();
        while bytes.len() < len {
            let steps_before = bytes.len() / step;
            match self.next(len - bytes.len(), &mut idle_since).await? {
                Received::Bytes(chunk) => {
                    self.on_received(chunk.len() as u64);
                    bytes.extend_from_slice(&chunk);
                }
                Received::Kept(chunk) => {
                    kept_len += chunk.len();
                    bytes.extend_from_slice(&chunk);
                }
                Received::Skipped(range) => {
                    self.stats.count_from_origin(self.transfer.origin(), range.end - range.start);
                    if let Some(job) = self.job {
                        job.reach(range.end);
                    }
                    idle_since = Instant::now();
                }
            }
            if bytes.len() / step > steps_before {
                idle_since = Instant::now();
            }
        }
        self.stats.count_from_origin(self.transfer.origin(), (len - kept_len) as u64);
        Ok(bytes.into())
    }

    fn on_received(&mut self, len: u64) {
        self.stats.mark_from_origin();
        let link_total = match &mut self.meter {
            Some(meter) if self.transfer.shows_link() => meter.count(len),
            _ => 0,
        };
        if let Some(job) = self.job {
            job.reach_within_block(self.transfer.position(), link_total);
        }
    }

    /// Leaves the connection ready for the next transfer.
    pub(super) async fn finish(self) {
        drop(self.meter);
        self.transfer.finish().await;
    }

    async fn next(
        &mut self,
        most: usize,
        idle_since: &mut Instant,
    ) -> Result<Received, SourceError> {
        let deadline = |excused| {
            *idle_since += excused;
            let own = *idle_since + self.idle_timeout;
            let Some(job) = self.job else { return own };
            job.postpone(excused);
            own.min(job.deadline())
        };
        let turn = self.transfer.turn();
        let Some(received) = turn.within(self.transfer.next(most), deadline).await else {
            let waited = self.job.map_or(self.idle_timeout, |job| job.last().elapsed());
            return Err(SourceError::stalled(waited));
        };
        match received {
            Err(SourceError::TooShort) => {
                Err(self.transfer.likely_cause().unwrap_or(SourceError::TooShort))
            }
            other => other,
        }
    }
}

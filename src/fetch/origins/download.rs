//! Joins a job's attempts to the retry driver, and measures the traffic from all origins.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::attempt::Attempt;
use crate::fetch::block::{Block, RemoteFile};
use crate::fetch::bundles::{BundleClient, BundleFetch, Gate, MapWait, Outcome};
use crate::fetch::context::JobContext;
use crate::fetch::retry::{self, Download, Failure, Pending, Round};
use crate::fetch::stats::Stats;
use crate::format::KIB;
use crate::source::{Freshness, Origin};

/// The weight of the latest request in the average rate.
const RATE_SMOOTHING: f64 = 0.25;
/// Up to so many bytes come sooner from the plain file than by way of a page of the map.
const SMALL_READ_LEN: u64 = 256 * KIB;

/// The way to the origins, shared by all jobs.
pub(in crate::fetch) struct Origins {
    pub(in crate::fetch) bundles: Arc<BundleClient>,
    stats: Arc<Stats>,
    last_arrival: Mutex<Instant>,
    rate: Mutex<Option<f64>>,
}

impl Origins {
    pub(in crate::fetch) fn new(stats: Arc<Stats>, bundles: Arc<BundleClient>) -> Self {
        Self { bundles, stats, last_arrival: Mutex::new(Instant::now()), rate: Mutex::default() }
    }

    /// Asks the bundles, and then each mirror once, for blocks of one file. Returns those that are
    /// still pending.
    pub(in crate::fetch) async fn fetch(
        &self,
        job: &JobContext,
        mut pending: Vec<Pending<Block>>,
        round: Round,
    ) -> Vec<Pending<Block>> {
        let len: u64 = pending.iter().map(|one| one.item.max_len()).sum();
        let map_wait = if len <= SMALL_READ_LEN { MapWait::Skip } else { MapWait::Wait };
        let file = pending.first().map(|first| first.item.file.clone());
        let Some(turn) = file.as_ref().and_then(|file| self.bundle_turn(job, file, round)) else {
            return self.ask_mirrors(job, pending, round).await;
        };
        let turn = BundleFetch { map_wait, ..turn };
        let outcome = self.ask_bundles(&turn, &mut pending).await;
        pending = self.ask_mirrors(job, pending, round).await;
        // What a read gets must not depend on whether it came before the map.
        if outcome.has_skipped_map && !pending.is_empty() {
            self.ask_bundles(&BundleFetch { map_wait: MapWait::Wait, ..turn }, &mut pending).await;
        }
        pending
    }

    /// Asks only the bundles. No wanted frame leaves the origin before it has passed `gate`.
    pub(in crate::fetch) async fn fetch_frames(
        &self,
        job: &JobContext,
        pending: &mut Vec<Pending<Block>>,
        round: Round,
        gate: Arc<Gate>,
    ) {
        let file = pending.first().map(|first| first.item.file.clone());
        if let Some(turn) = file.as_ref().and_then(|file| self.bundle_turn(job, file, round)) {
            self.ask_bundles(&BundleFetch { gate: Some(gate), ..turn }, pending).await;
        }
    }

    /// Starts to load the map for a block that came another way, so that its neighbours are found.
    pub(in crate::fetch) fn start_map(&self, job: &JobContext, block: &Block, round: Round) {
        if let Some(turn) = self.bundle_turn(job, &block.file, round) {
            turn.start_map(block);
        }
    }

    /// `None` for a file that can be in no bundle.
    fn bundle_turn<'a>(
        &'a self,
        job: &'a JobContext,
        file: &'a RemoteFile,
        round: Round,
    ) -> Option<BundleFetch<'a>> {
        let bundled = file.bundles()?;
        let (bundles, revision) = self.bundles.bundles_for(&bundled.bundles);
        Some(BundleFetch {
            client: &self.bundles,
            job,
            bundles,
            placement: &bundled.placement,
            revision,
            idle_timeout: round.idle_timeout,
            map_wait: MapWait::Wait,
            gate: None,
        })
    }

    /// Takes what bundles deliver out of `pending`.
    async fn ask_bundles(
        &self,
        turn: &BundleFetch<'_>,
        pending: &mut Vec<Pending<Block>>,
    ) -> Outcome {
        let outcome = turn.run(&Vec::from_iter(pending.iter().map(|one| &one.item))).await;
        if outcome.delivered.contains(&true) {
            *self.last_arrival.lock() = Instant::now();
        }
        let mut delivered = outcome.delivered.iter();
        pending.retain(|_| delivered.next() == Some(&false));
        outcome
    }

    async fn ask_mirrors(
        &self,
        job: &JobContext,
        pending: Vec<Pending<Block>>,
        round: Round,
    ) -> Vec<Pending<Block>> {
        let Some(first) = pending.first() else { return pending };
        let file = first.item.file.clone();
        let mirrors = Vec::from_iter(file.mirrors.iter().map(Arc::as_ref));
        let download = BlockDownload { origins: self, job, mirrors: &mirrors };
        retry::ask_mirrors(&download, &mirrors, pending, round).await
    }

    /// When any job last got a block from an origin.
    pub(in crate::fetch) fn last_arrival(&self) -> Instant {
        *self.last_arrival.lock()
    }

    /// The bytes a second that one request has lately brought.
    pub(in crate::fetch) fn rate(&self) -> Option<f64> {
        *self.rate.lock()
    }

    fn record_rate(&self, len: u64, took: Duration) {
        let sample = len as f64 / took.max(Duration::from_micros(1)).as_secs_f64();
        let mut rate = self.rate.lock();
        let before = rate.unwrap_or(sample);
        *rate = Some(before + RATE_SMOOTHING * (sample - before));
    }
}

/// How one job asks its file's mirrors.
struct BlockDownload<'a> {
    origins: &'a Origins,
    job: &'a JobContext,
    mirrors: &'a [&'a Origin],
}

impl Download<Block> for BlockDownload<'_> {
    async fn attempt(
        &self,
        mirror: usize,
        blocks: &[&Block],
        freshness: Freshness,
        idle_timeout: Duration,
    ) -> Vec<Result<(), Failure>> {
        let began = Instant::now();
        let attempt = Attempt {
            job: self.job,
            origin: self.mirrors[mirror],
            stats: &self.origins.stats,
            last_arrival: &self.origins.last_arrival,
            blocks,
            freshness,
            idle_timeout,
        };
        let outcome = attempt.run().await;
        // A single block measures the round trip rather than the rate.
        if outcome.is_complete && blocks.len() > 1 {
            let len = blocks.iter().map(|block| block.max_len()).sum();
            self.origins.record_rate(len, began.elapsed());
        }
        outcome.results
    }

    fn is_out_of_time(&self) -> bool {
        Instant::now() >= self.job.progress.deadline()
    }
}

//! One round of asking each origin for the blocks that a job still lacks.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, future, stream};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::job::{BATCH_LEN, Job};
use super::{Block, Cause, FetchError, Place};
use crate::source::{Freshness, Origin, Received, SourceError};

/// A block that has arrived waits this long for others to be hashed with.
const LINGER: Duration = Duration::from_millis(2);
/// A mirror that is silent for this long is passed over. The wait doubles with each round.
const MIRROR_PATIENCE: Duration = Duration::from_secs(3);
/// Gaps between cached blocks are asked for this many at a time.
const PARALLEL_GAPS: usize = 4;

/// A block, with what each of its mirrors last said about it.
pub(super) struct Wanted {
    pub(super) block: Block,
    answers: Vec<Answer>,
}

#[derive(Clone, Default)]
struct Answer {
    cause: Option<Cause>,
    /// Whether asking this mirror again is pointless.
    is_final: bool,
}

impl Answer {
    /// Wrong bytes may be a proxy's old copy, so they are asked for once more, past any cache.
    fn freshness(&self) -> Freshness {
        match &self.cause {
            Some(cause) if cause.is_wrong_content() => Freshness::Revalidated,
            _ => Freshness::Any,
        }
    }
}

impl Wanted {
    pub(super) fn new(block: Block) -> Self {
        Self { answers: vec![Answer::default(); block.file.mirrors.len()], block }
    }

    fn note(&mut self, mirror: usize, cause: Cause) {
        let is_local = self.block.file.mirrors[mirror].location().as_local().is_some();
        let answer = &mut self.answers[mirror];
        answer.is_final = match cause.is_wrong_content() {
            true => is_local || answer.freshness() == Freshness::Revalidated,
            false => !cause.is_transient(),
        };
        answer.cause = Some(cause);
    }

    pub(super) fn met_outage(&self) -> bool {
        self.answers.iter().filter_map(|answer| answer.cause.as_ref()).any(Cause::is_transient)
    }

    /// True once every mirror has refused for good or has been down for a whole `timeout`.
    pub(super) fn is_hopeless(&self, timeout: Duration) -> bool {
        let is_down = |origin: &Origin| origin.health().outage(Instant::now()) >= timeout;
        let mut mirrors = self.answers.iter().zip(self.block.file.mirrors.iter());
        mirrors.all(|(answer, origin)| answer.is_final || is_down(origin))
    }

    pub(super) fn error(&self) -> FetchError {
        let mirrors = self.block.file.mirrors.iter().zip(&self.answers);
        let attempt = |(origin, answer): (&Arc<Origin>, &Answer)| {
            Some((origin.location().to_string(), answer.cause.clone()?))
        };
        FetchError::new(&self.block, mirrors.filter_map(attempt).collect())
    }

    /// A read that another mirror saved leaves no error, so the bad copy is reported here.
    fn report_bad_copies(&self) {
        for (origin, answer) in self.block.file.mirrors.iter().zip(&self.answers) {
            if let Some(Cause::Mismatch) = answer.cause {
                let (block, origin) = (&self.block, origin.location());
                tracing::warn!("{block} from {origin} has the wrong hash; a good copy was found");
            }
        }
    }
}

/// Returns what is still wanted, in the order of the file. All the blocks are of one file.
pub(super) async fn round(job: &Job, mut wanted: Vec<Wanted>, setbacks: u32) -> Vec<Wanted> {
    let Some(mirrors) = wanted.first().map(|one| one.block.file.mirrors.clone()) else {
        return wanted;
    };
    let mut order: Vec<usize> = (0..mirrors.len()).collect();
    order.sort_by_cached_key(|&mirror| mirrors[mirror].health().is_suspect(Instant::now()));
    // Even a lone origin gets a second connection before the deadline, as the first may be dead.
    let patience = match (job.fetcher.timeout / 3, mirrors.len() as u32) {
        (third, 1) => third,
        (third, count) => third.min(job.fetcher.timeout / (count + 1)).min(MIRROR_PATIENCE),
    };
    let patience = patience.saturating_mul(1 << setbacks.min(16));

    for mirror in order {
        let attempt = Attempt { job, origin: &mirrors[mirror], mirror, patience };
        let mut runs: Vec<Vec<Wanted>> = Vec::new();
        for one in wanted.extract_if(.., |one| !one.answers[mirror].is_final) {
            match runs.last_mut().filter(|run| run[run.len() - 1].block.adjoins(&one.block)) {
                Some(run) => run.push(one),
                None => runs.push(vec![one]),
            }
        }
        let attempts = stream::iter(runs).map(|run| attempt.fetch(run));
        wanted.extend(attempts.buffer_unordered(PARALLEL_GAPS).concat().await);
        wanted.sort_by_key(|one| one.block.range().start);
    }
    wanted
}

/// Requests to one origin.
struct Attempt<'a> {
    job: &'a Job,
    origin: &'a Origin,
    mirror: usize,
    patience: Duration,
}

impl Attempt<'_> {
    /// Fetches neighbouring blocks with one request, and returns those that it did not get.
    async fn fetch(&self, run: Vec<Wanted>) -> Vec<Wanted> {
        let (sender, receiver) = mpsc::unbounded_channel();
        let (received, verdicts) =
            future::join(self.receive(&run, sender), self.verify(&run, receiver)).await;

        let mut verdicts = verdicts.into_iter();
        let mut left = Vec::new();
        for mut one in run {
            match (verdicts.next(), &received) {
                (Some(true), _) => {
                    one.report_bad_copies();
                    continue;
                }
                (Some(false), _) => one.note(self.mirror, Cause::Mismatch),
                (None, Err(error)) => one.note(self.mirror, error.clone().into()),
                // The runtime is shutting down.
                (None, Ok(())) => one.answers[self.mirror].is_final = true,
            }
            left.push(one);
        }
        left
    }

    async fn receive(
        &self,
        run: &[Wanted],
        arrived: mpsc::UnboundedSender<Bytes>,
    ) -> Result<(), SourceError> {
        if let Some(refusal) = self.origin.health().standing_refusal(Instant::now()) {
            return Err(refusal);
        }
        let (first, freshness) = (&run[0].block, run[0].answers[self.mirror].freshness());
        let result = match first.place {
            Place::InSegment { .. } => self.receive_range(run, freshness, &arrived).await,
            Place::Whole { max_len } => {
                let patience = self.patience.min(self.job.deadline() - Instant::now());
                let mark = || self.job.progress.mark();
                let download =
                    self.origin.download(&first.file.path, max_len, freshness, patience, mark);
                download.await.map(|download| {
                    self.count(download.bytes.len());
                    // The receiver outlives this function.
                    let _ = arrived.send(download.bytes);
                })
            }
        };
        self.origin.record(result.as_ref().copied());
        if result.as_ref().is_err_and(|error| !matches!(error, SourceError::NotFound)) {
            self.job.fetcher.stats.update_origin(self.origin, |record| record.errors += 1);
        }
        result
    }

    async fn receive_range(
        &self,
        run: &[Wanted],
        freshness: Freshness,
        arrived: &mpsc::UnboundedSender<Bytes>,
    ) -> Result<(), SourceError> {
        let (first, last) = (&run[0].block, &run[run.len() - 1].block);
        let range = first.range().start..last.range().end;
        let mut transfer = self.origin.transfer(&first.file.path, range, freshness).await;
        // Where there is a mirror to turn to, a trickle counts as silence.
        let is_alone = first.file.mirrors.len() == 1;
        let mut skipped = 0;
        for one in run {
            let len = one.block.max_len() as usize;
            let mut bytes = Vec::with_capacity(len);
            let mut heard = Instant::now();
            while bytes.len() < len {
                let deadline = self.job.deadline().min(heard + self.patience);
                let Ok(received) = timeout_at(deadline, transfer.next(len - bytes.len())).await
                else {
                    return Err(SourceError::stalled(self.job.progress.last().elapsed()));
                };
                match received? {
                    Received::Bytes(chunk) => bytes.extend_from_slice(&chunk),
                    Received::Skipped(more) => skipped += more,
                }
                if skipped >= len {
                    self.count(std::mem::take(&mut skipped));
                    self.job.progress.mark();
                    heard = Instant::now();
                } else if is_alone {
                    heard = Instant::now();
                }
            }
            self.count(len);
            let _ = arrived.send(bytes.into());
        }
        transfer.finish().await;
        Ok(())
    }

    /// Checks blocks in batches while more arrive, and says for each whether it matched.
    async fn verify(
        &self,
        run: &[Wanted],
        mut arrived: mpsc::UnboundedReceiver<Bytes>,
    ) -> Vec<bool> {
        let mut verdicts = Vec::with_capacity(run.len());
        while let Some(first) = arrived.recv().await {
            let mut len = first.len() as u64;
            let mut batch = vec![first];
            let deadline = Instant::now() + LINGER;
            while (len < BATCH_LEN || batch.len() % 16 != 0)
                && let Ok(Some(next)) = timeout_at(deadline, arrived.recv()).await
            {
                len += next.len() as u64;
                batch.push(next);
            }
            let digests = run[verdicts.len()..].iter().map(|one| one.block.digest);
            let matched = self.job.accept(digests.zip(batch).collect()).await;
            if matched.is_empty() {
                break;
            }
            let rejected = matched.iter().filter(|&&ok| !ok).count();
            if rejected < matched.len() {
                self.job.progress.mark();
            }
            if rejected > 0 {
                let stats = &self.job.fetcher.stats;
                stats
                    .update_origin(self.origin, |record| record.rejected_blocks += rejected as u64);
            }
            verdicts.extend(matched);
        }
        verdicts
    }

    fn count(&self, len: usize) {
        self.job.fetcher.stats.count_from_origin(self.origin, len as u64);
    }
}

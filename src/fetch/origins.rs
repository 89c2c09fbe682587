//! One round of asking each origin for the blocks that a job still lacks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::attempt::Attempt;
use super::job::Job;
use super::{Block, Cause, FetchError};
use crate::source::{Freshness, Origin};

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
        mirrors
            .all(|(answer, origin)| answer.is_final || (answer.cause.is_some() && is_down(origin)))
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
        let mut runs: Vec<Vec<Wanted>> = Vec::new();
        for one in wanted.extract_if(.., |one| !one.answers[mirror].is_final) {
            match runs.last_mut().filter(|run| run[run.len() - 1].block.adjoins(&one.block)) {
                Some(run) => run.push(one),
                None => runs.push(vec![one]),
            }
        }
        let attempts = stream::iter(runs).map(|run| fetch(job, run, mirror, patience));
        wanted.extend(attempts.buffer_unordered(PARALLEL_GAPS).concat().await);
        wanted.sort_by_key(|one| one.block.range().start);
    }
    wanted
}

/// Asks one mirror for neighbouring blocks, and returns those that it did not give.
async fn fetch(job: &Job, run: Vec<Wanted>, mirror: usize, patience: Duration) -> Vec<Wanted> {
    let (origin, freshness) =
        (&run[0].block.file.mirrors[mirror], run[0].answers[mirror].freshness());
    let blocks: Vec<_> = run.iter().map(|one| &one.block).collect();
    let outcomes = Attempt { job, origin, blocks: &blocks, freshness, patience }.run().await;
    let still_wanted = |(mut one, outcome): (Wanted, Result<(), Cause>)| {
        let Err(cause) = outcome else {
            one.report_bad_copies();
            return None;
        };
        one.note(mirror, cause);
        Some(one)
    };
    run.into_iter().zip(outcomes).filter_map(still_wanted).collect()
}

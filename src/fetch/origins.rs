//! One round of asking each origin for the blocks that a job still lacks.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::answer::{self, Answer};
use super::attempt::Attempt;
use super::job::Job;
use super::{Block, Cause, FetchError};
use crate::source::{Freshness, Origin};

/// Gaps between cached blocks are asked for this many at a time.
const PARALLEL_GAPS: usize = 4;

/// A block, with what each of its mirrors last said about it.
pub(super) struct Wanted {
    pub(super) block: Block,
    answers: Vec<Answer>,
}

impl Wanted {
    pub(super) fn new(block: Block) -> Self {
        Self { answers: vec![Answer::default(); block.file.mirrors.len()], block }
    }

    /// Until when all the mirrors that may yet have it have asked to be left alone.
    pub(super) fn next_turn(&self) -> Option<Instant> {
        answer::next_turn(
            self.answers.iter().zip(self.block.file.mirrors.iter().map(|origin| &**origin)),
        )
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

    pub(super) fn error(&self, timeout: Duration) -> FetchError {
        let mirrors = self.block.file.mirrors.iter().zip(&self.answers);
        let attempt = |(origin, answer): (&Arc<Origin>, &Answer)| {
            Some((origin.location().to_string(), answer.cause.clone()?))
        };
        let attempts = Vec::from_iter(mirrors.filter_map(attempt));
        match attempts.is_empty() && !self.answers.is_empty() {
            true => FetchError::overdue(&self.block, timeout),
            false => FetchError::new(&self.block, attempts),
        }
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
    let patience = answer::patience(job.fetcher.timeout, mirrors.len(), setbacks);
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
    let origin = run[0].block.file.mirrors[mirror].clone();
    let freshness =
        run.iter().map(|one| one.answers[mirror].freshness()).max().unwrap_or(Freshness::Any);
    let blocks: Vec<_> = run.iter().map(|one| &one.block).collect();
    let outcomes =
        Attempt { job, origin: &origin, blocks: &blocks, freshness, patience }.run().await;
    let still_wanted = |(mut one, outcome): (Wanted, Result<(), Cause>)| {
        let Err(cause) = outcome else {
            one.report_bad_copies();
            return None;
        };
        one.answers[mirror].note(&origin, cause);
        Some(one)
    };
    run.into_iter().zip(outcomes).filter_map(still_wanted).collect()
}

//! The loop over rounds, and the loop over mirrors within a round. Both do as the policy says.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};
use tracing::debug;

use super::bad_copies::BadCopies;
use super::history::History;
use super::policy::{self, Fallback, RetryPolicy, Round, RoundEnd, Step};
use crate::fetch::error::{Cause, SourceFailure};
use crate::fetch::progress::Progress;
use crate::source::{Freshness, Health, Origin, SourceError};

/// The gaps between what has already come are asked for this many at a time.
const PARALLEL_GAPS: usize = 4;

/// What is fetched and retried as a unit: a block, a piece of a swarm, or a request while opening.
pub(in crate::fetch) trait Item: fmt::Display + Send + Sync {
    /// Its offset in the file, or any number that sorts the same way.
    fn position(&self) -> u64;

    /// Whether one request can bring this and then `next`.
    fn is_followed_by(&self, next: &Self) -> bool;
}

/// An item that has not come yet.
pub(in crate::fetch) struct Pending<T> {
    pub(in crate::fetch) item: T,
    pub(in crate::fetch) history: History,
}

impl<T> Pending<T> {
    /// `freshness` is that of the first request to each mirror.
    pub(in crate::fetch) fn new(item: T, mirror_count: usize, freshness: Freshness) -> Self {
        Self { item, history: History::new(mirror_count, freshness) }
    }
}

/// What a fetch does in each round, and between rounds.
pub(in crate::fetch) trait Rounds<T: Item>: Send {
    /// Asks each source once. Returns what is still pending.
    fn ask(
        &mut self,
        pending: Vec<Pending<T>>,
        round: Round,
    ) -> impl Future<Output = Vec<Pending<T>>> + Send;

    /// Takes an item that will not be asked for again.
    fn give_up(&mut self, lost: Pending<T>);

    fn fallback(&self) -> Fallback {
        Fallback::None
    }

    /// Keeps the mirrors from being asked before `time`.
    fn pause_until(&mut self, time: Instant) -> impl Future<Output = ()> + Send {
        sleep_until(time)
    }
}

/// How a fetch asks one of its mirrors.
pub(in crate::fetch) trait Download<T: Item>: Sync {
    /// Asks for neighbouring items, and delivers those that verify. Returns a result for each.
    fn attempt(
        &self,
        mirror: usize,
        items: &[&T],
        freshness: Freshness,
        idle_timeout: Duration,
    ) -> impl Future<Output = Vec<Result<(), Failure>>> + Send;

    /// Whether it is too late to ask another mirror.
    fn is_out_of_time(&self) -> bool {
        false
    }
}

/// Why a mirror did not deliver an item.
#[derive(Clone)]
pub(in crate::fetch) struct Failure {
    pub(in crate::fetch) cause: Cause,
    /// The address at fault, if it is not the mirror's own, as with a hash tree beside the file.
    pub(in crate::fetch) address: Option<String>,
}

impl Failure {
    pub(in crate::fetch) fn new(cause: impl Into<Cause>) -> Self {
        Self { cause: cause.into(), address: None }
    }
}

/// Runs rounds until each item has come or has been given up.
pub(in crate::fetch) async fn run_rounds<T: Item, R: Rounds<T>>(
    rounds: &mut R,
    mut policy: RetryPolicy,
    mirrors: &[&Origin],
    progress: &Progress,
    mut pending: Vec<Pending<T>>,
) {
    while !pending.is_empty() {
        let progress_before = progress.last();
        pending = rounds.ask(pending, policy.next_round(mirrors.len())).await;
        if pending.is_empty() {
            return;
        }

        let now = Instant::now();
        let decision = policy.after_round(&RoundEnd {
            now,
            deadline: progress.deadline(),
            made_progress: progress.last() > progress_before,
            health: &health_of(mirrors),
            histories: &Vec::from_iter(pending.iter().map(|one| &one.history)),
            fallback: rounds.fallback(),
            jitter: fastrand::f32(),
        });
        let pause = decision.resume_at - now;
        for (one, step) in std::mem::take(&mut pending).into_iter().zip(decision.steps) {
            match step {
                Step::Retry => pending.push(one),
                Step::GiveUp(reason) => {
                    debug!(item = %one.item, ?reason, cause = last_answers(&one), "giving up");
                    rounds.give_up(one);
                }
            }
        }
        if let Some(first) = pending.first() {
            debug!(
                item = %first.item,
                count = pending.len(),
                ?pause,
                reason = ?decision.pause,
                cause = last_answers(first),
                "retrying"
            );
            rounds.pause_until(decision.resume_at).await;
        }
    }
}

/// Asks each mirror in turn for what the others have not delivered. Returns what is still pending,
/// in the order of the file.
pub(in crate::fetch) async fn ask_mirrors<T: Item, D: Download<T>>(
    download: &D,
    mirrors: &[&Origin],
    mut pending: Vec<Pending<T>>,
    round: Round,
) -> Vec<Pending<T>> {
    let order = policy::mirror_order(&health_of(mirrors), Instant::now());
    for (rank, mirror) in order.into_iter().enumerate() {
        let runs = take_runs(&mut pending, mirror);
        if runs.is_empty() {
            continue;
        }
        let origin = mirrors[mirror];
        if rank > 0 {
            debug!(mirror = %origin.location(), "changing to the next mirror");
        } else if mirror > 0 {
            debug!(mirror = %origin.location(), "starting here, as earlier mirrors are demoted");
        }
        let mut attempts = Vec::new();
        for run in runs {
            attempts.push(ask_mirror(download, mirror, origin, run, round));
        }
        pending.extend(stream::iter(attempts).buffer_unordered(PARALLEL_GAPS).concat().await);
        pending.sort_by_key(|one| one.item.position());
    }
    pending
}

/// Takes out the items that `mirror` may have, in runs of neighbours.
fn take_runs<T: Item>(pending: &mut Vec<Pending<T>>, mirror: usize) -> Vec<Vec<Pending<T>>> {
    let mut runs: Vec<Vec<Pending<T>>> = Vec::new();
    for one in pending.extract_if(.., |one| !one.history.mirrors()[mirror].is_exhausted) {
        match runs.last_mut() {
            Some(run) if run[run.len() - 1].item.is_followed_by(&one.item) => run.push(one),
            _ => runs.push(vec![one]),
        }
    }
    runs
}

/// Makes one attempt at one mirror, and returns the items that it did not deliver.
async fn ask_mirror<T: Item, D: Download<T>>(
    download: &D,
    mirror: usize,
    origin: &Origin,
    run: Vec<Pending<T>>,
    round: Round,
) -> Vec<Pending<T>> {
    let results = if download.is_out_of_time() {
        // Other mirrors have used up the time, so the health of this one stays as it is.
        let error = SourceError::Unreachable("no time was left to ask it".into());
        vec![Err(Failure::new(error)); run.len()]
    } else {
        let began = Instant::now();
        let freshness = strictest_freshness(&run, mirror);
        let items = Vec::from_iter(run.iter().map(|one| &one.item));
        let results = download.attempt(mirror, &items, freshness, round.idle_timeout).await;
        log_attempt(origin, &items, &results, began.elapsed());
        update_health(origin, &results, began);
        results
    };

    let mut undelivered = Vec::new();
    let mut bad_copies = BadCopies::default();
    for (mut one, result) in run.into_iter().zip(results) {
        match result {
            Ok(()) => bad_copies.add(&one.item, &one.history),
            Err(Failure { cause, address }) => {
                let source = address.unwrap_or_else(|| origin.location().to_string());
                one.history.record(mirror, origin.location(), SourceFailure { source, cause });
                undelivered.push(one);
            }
        }
    }
    bad_copies.warn(origin.location());
    undelivered
}

fn strictest_freshness<T>(run: &[Pending<T>], mirror: usize) -> Freshness {
    let needed = run.iter().map(|one| one.history.mirrors()[mirror].freshness);
    needed.max().unwrap_or(Freshness::Any)
}

/// A mirror is demoted by an attempt that brought nothing right. One bad block among good ones is
/// no reason to send all other reads elsewhere.
fn update_health(origin: &Origin, results: &[Result<(), Failure>], began: Instant) {
    if results.iter().any(Result::is_ok) {
        origin.record_success();
        return;
    }
    let mut failures = results.iter().filter_map(|result| result.as_ref().err());
    origin.record_failure(failures.find_map(|failure| failure.cause.transient_error()), began);
}

fn log_attempt<T: Item>(
    origin: &Origin,
    items: &[&T],
    results: &[Result<(), Failure>],
    took: Duration,
) {
    let origin = origin.location();
    let count = items.len();
    for (item, result) in items.iter().zip(results) {
        if let Err(Failure { cause, .. }) = result {
            let failed = results.iter().filter(|result| result.is_err()).count();
            debug!(%origin, %item, failed, count, ?took, cause = of_attempt(cause), "origin failed");
            return;
        }
    }
    debug!(%origin, item = %items[0], count, ?took, "origin delivered");
}

/// A cause as it holds for one attempt. The time in a stall is that of the whole fetch.
fn of_attempt(cause: &Cause) -> String {
    match cause {
        Cause::Source(SourceError::Stalled(_)) => "sent too little".to_owned(),
        other => other.to_string(),
    }
}

pub(in crate::fetch) fn in_order_of_asking(mirrors: &[Arc<Origin>]) -> Vec<Arc<Origin>> {
    let health = Vec::from_iter(mirrors.iter().map(|origin| origin.health()));
    let order = policy::mirror_order(&health, Instant::now());
    order.into_iter().map(|mirror| mirrors[mirror].clone()).collect()
}

fn health_of(mirrors: &[&Origin]) -> Vec<Health> {
    mirrors.iter().map(|origin| origin.health()).collect()
}

/// What each mirror said last, for the log.
fn last_answers<T>(pending: &Pending<T>) -> String {
    let describe = |failure: &SourceFailure| format!("{} {}", failure.source, failure.cause);
    Vec::from_iter(pending.history.failures().map(describe)).join("; ")
}

//! Retries a single request for something that has no hash yet, such as a head.

use std::fmt;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::driver::{Download, Failure, Item, Pending, Rounds, ask_mirrors, run_rounds};
use super::policy::{RetryPolicy, Round};
use crate::fetch::progress::Progress;
use crate::source::{Freshness, Origin, SourceError};

/// Repeats `send` after a fault that may pass, for a user who is waiting. It is given the idle timeout.
pub(crate) fn retry_request<'a, T, F, S>(
    origin: &'a Origin,
    timeout: Duration,
    send: S,
) -> BoxFuture<'a, Result<T, SourceError>>
where
    S: Fn(Duration) -> F + Send + Sync + 'a,
    F: Future<Output = Result<T, SourceError>> + Send,
    T: Send + 'a,
{
    Box::pin(async move {
        let last_result = Mutex::new(Err(SourceError::stalled(timeout)));
        let mut request = Request { origin, send, last_result };
        let policy = RetryPolicy::for_opening(timeout);
        let progress = Progress::new(Instant::now(), timeout);
        // `send` chooses its own headers, so asking again cannot change a refusal.
        let pending = vec![Pending::new(Opening, 1, Freshness::Unseen)];
        run_rounds(&mut request, policy, &[origin], &progress, pending).await;
        request.last_result.into_inner()
    })
}

/// The only item of such a request.
struct Opening;

impl fmt::Display for Opening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the source")
    }
}

impl Item for Opening {
    fn position(&self) -> u64 {
        0
    }

    fn is_followed_by(&self, _: &Self) -> bool {
        false
    }
}

/// A request as the retry driver sees it, with its latest answer.
struct Request<'a, S, T> {
    origin: &'a Origin,
    send: S,
    last_result: Mutex<Result<T, SourceError>>,
}

impl<T, F, S> Rounds<Opening> for Request<'_, S, T>
where
    S: Fn(Duration) -> F + Send + Sync,
    F: Future<Output = Result<T, SourceError>> + Send,
    T: Send,
{
    async fn ask(&mut self, pending: Vec<Pending<Opening>>, round: Round) -> Vec<Pending<Opening>> {
        ask_mirrors(&*self, &[self.origin], pending, round).await
    }

    /// `last_result` already has the error.
    fn give_up(&mut self, _: Pending<Opening>) {}
}

impl<T, F, S> Download<Opening> for Request<'_, S, T>
where
    S: Fn(Duration) -> F + Send + Sync,
    F: Future<Output = Result<T, SourceError>> + Send,
    T: Send,
{
    async fn attempt(
        &self,
        _: usize,
        _: &[&Opening],
        _: Freshness,
        idle_timeout: Duration,
    ) -> Vec<Result<(), Failure>> {
        let result = (self.send)(idle_timeout).await;
        let outcome = match &result {
            Ok(_) => Ok(()),
            Err(error) => Err(Failure::new(error.clone())),
        };
        *self.last_result.lock() = result;
        vec![outcome]
    }
}

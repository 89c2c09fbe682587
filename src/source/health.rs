//! What recent requests say about an origin, which decides when and in what order it is asked.

use std::time::Duration;

use tokio::time::Instant;

use super::SourceError;

/// How long a failed origin is asked last, before it gets its own place back.
const PENALTY: Duration = Duration::from_secs(10);
/// A `Retry-After` beyond this would keep a mount dead long after the origin is back.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Default)]
pub(crate) struct Health {
    last_failure: Option<Instant>,
    last_stall: Option<Instant>,
    /// The start of the current outage.
    down_since: Option<Instant>,
    not_before: Option<(Instant, reqwest::StatusCode)>,
}

impl Health {
    pub(super) fn succeeded(&mut self) {
        (self.last_failure, self.down_since) = (None, None);
    }

    /// `error` is `None` for bytes with the wrong hash. `began` is when the request was sent.
    pub(super) fn failed(&mut self, error: Option<&SourceError>, began: Instant, now: Instant) {
        let continues = self.down_since.filter(|_| self.is_suspect(began));
        self.down_since =
            error.filter(|error| error.is_transient()).map(|_| continues.unwrap_or(began));
        self.last_failure = Some(now);
        if let Some(SourceError::Stalled(_)) = error {
            self.last_stall = Some(now);
        }
    }

    /// Notes any `Retry-After`, whatever became of the other requests.
    pub(super) fn refused(&mut self, error: &SourceError, now: Instant) {
        if let SourceError::Status { status, retry_after: Some(wait) } = error
            && error.is_transient()
        {
            self.not_before = Some((now + (*wait).min(MAX_RETRY_AFTER), *status));
        }
    }

    pub(crate) fn not_before(&self) -> Option<Instant> {
        self.not_before.map(|(until, _)| until)
    }

    pub(super) fn has_stalled_since(&self, time: Instant) -> bool {
        self.last_failure.is_some() && self.last_stall > Some(time)
    }

    pub(crate) fn is_suspect(&self, now: Instant) -> bool {
        self.last_failure.is_some_and(|at| now < at + PENALTY)
    }

    /// How long the origin has failed without a break.
    pub(crate) fn outage(&self, now: Instant) -> Duration {
        self.down_since.filter(|_| self.is_suspect(now)).map_or(Duration::ZERO, |since| now - since)
    }

    /// The answer that still stands, if the origin asked to be left alone until later.
    pub(super) fn standing_refusal(&self, now: Instant) -> Option<SourceError> {
        let (until, status) = self.not_before.filter(|(until, _)| now < *until)?;
        Some(SourceError::Status { status, retry_after: Some(until - now) })
    }
}

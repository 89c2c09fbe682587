//! What recent requests say about an origin, which decides when and in what order it is asked.

use std::time::Duration;

use hyper::StatusCode;
use tokio::time::Instant;

use super::error::SourceError;

/// How long a failed origin is asked last, before it gets its rank back.
pub(super) const DEMOTION: Duration = Duration::from_secs(10);
/// A `Retry-After` beyond this would keep a mount dead long after the origin is back.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

/// The recent failures of one origin. It has no clock: the time is an argument.
#[derive(Clone, Copy, Default)]
pub(crate) struct Health {
    /// `None` once a request has succeeded.
    last_failure: Option<Instant>,
    last_stall: Option<Instant>,
    /// The start of the current outage.
    down_since: Option<Instant>,
    retry_after: Option<RetryAfter>,
}

/// An origin's request to be left alone.
#[derive(Clone, Copy)]
struct RetryAfter {
    until: Instant,
    status: StatusCode,
}

impl Health {
    pub(super) fn record_success(&mut self) {
        self.last_failure = None;
        self.down_since = None;
    }

    /// `outage` is the error if it is one that may pass. `began` is when the request was sent.
    pub(crate) fn record_failure(
        &mut self,
        outage: Option<&SourceError>,
        began: Instant,
        now: Instant,
    ) {
        let continues_outage = self.down_since.is_some() && self.is_demoted(began);
        if outage.is_none() {
            self.down_since = None;
        } else if !continues_outage {
            self.down_since = Some(began);
        }
        self.last_failure = Some(now);
        if let Some(SourceError::Stalled(_)) = outage {
            self.last_stall = Some(now);
        }
    }

    /// Records any `Retry-After`, whatever became of the other requests.
    pub(crate) fn record_retry_after(&mut self, error: &SourceError, now: Instant) {
        if let SourceError::Status { status, retry_after: Some(wait), .. } = error
            && error.is_transient()
        {
            let until = now + (*wait).min(MAX_RETRY_AFTER);
            self.retry_after = Some(RetryAfter { until, status: *status });
        }
    }

    /// The end of the last `Retry-After`, which may be in the past.
    pub(crate) fn not_before(&self) -> Option<Instant> {
        self.retry_after.map(|retry_after| retry_after.until)
    }

    /// The answer that still stands, if the origin asked to be left alone until later.
    pub(super) fn active_retry_after(&self, now: Instant) -> Option<SourceError> {
        let RetryAfter { until, status } = self.retry_after?;
        if now >= until {
            return None;
        }
        Some(SourceError::Status { status, retry_after: Some(until - now), detail: None })
    }

    pub(super) fn has_stalled_since(&self, time: Instant) -> bool {
        self.last_failure.is_some() && self.last_stall > Some(time)
    }

    /// Whether the origin is asked after the other mirrors.
    pub(crate) fn is_demoted(&self, now: Instant) -> bool {
        self.last_failure.is_some_and(|at| now < at + DEMOTION)
    }

    /// How long the origin has failed without a break.
    pub(crate) fn outage(&self, now: Instant) -> Duration {
        match self.down_since {
            Some(since) if self.is_demoted(now) => now - since,
            _ => Duration::ZERO,
        }
    }
}

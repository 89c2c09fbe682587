//! Estimates a round trip from its samples (RFC 6298).

use std::time::Duration;

/// The estimate so far.
#[derive(Clone, Copy)]
pub(crate) struct RoundTrip {
    /// The smoothed round trip, SRTT.
    pub(crate) mean: Duration,
    /// Its mean deviation, RTTVAR.
    pub(crate) spread: Duration,
}

impl RoundTrip {
    /// The estimate after one more sample, with the weights of section 2: 1/8 and 1/4.
    pub(crate) fn after(before: Option<Self>, sample: Duration) -> Self {
        let Some(Self { mean, spread }) = before else {
            return Self { mean: sample, spread: sample / 2 };
        };
        Self { mean: (7 * mean + sample) / 8, spread: (3 * spread + mean.abs_diff(sample)) / 4 }
    }
}

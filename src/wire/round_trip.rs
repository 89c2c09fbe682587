//! Estimates a round trip from its samples (RFC 6298).

use std::time::Duration;

#[derive(Clone, Copy)]
pub(crate) struct RoundTrip {
    pub(crate) mean: Duration,
    pub(crate) spread: Duration,
}

impl RoundTrip {
    pub(crate) fn after(before: Option<Self>, sample: Duration) -> Self {
        before.map_or(Self { mean: sample, spread: sample / 2 }, |Self { mean, spread }| Self {
            mean: (7 * mean + sample) / 8,
            spread: (3 * spread + mean.abs_diff(sample)) / 4,
        })
    }
}

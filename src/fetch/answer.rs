//! What one origin last said about some bytes, and how to ask it next.

use std::time::Duration;

use tokio::time::Instant;

use super::Cause;
use crate::source::{Freshness, Location, Origin};

/// A mirror that is silent for this long is passed over. The wait doubles with each round.
const MIRROR_PATIENCE: Duration = Duration::from_secs(3);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub(super) struct Answer {
    pub(super) cause: Option<Cause>,
    /// Whether asking this origin again is pointless.
    pub(super) is_final: bool,
    has_refused: bool,
}

impl Answer {
    /// Wrong bytes, a 404 or a link that has expired may be a proxy's old copy. So each is asked
    /// for once more, past any cache.
    pub(super) fn freshness(&self) -> Freshness {
        if self.has_refused { Freshness::Revalidated } else { Freshness::Any }
    }

    pub(super) fn note(&mut self, origin: &Origin, cause: Cause) {
        let may_be_old = match origin.location() {
            Location::Http(_) => true,
            Location::Local(_) => false,
            _ => cause.is_wrong_content(),
        };
        self.is_final = !cause.is_transient() && (self.has_refused || !may_be_old);
        self.has_refused |= !cause.is_transient();
        self.cause = Some(cause);
    }
}

/// How long one of `mirrors` origins may be silent, after so many rounds without progress.
pub(super) fn patience(timeout: Duration, mirrors: usize, setbacks: u32) -> Duration {
    // Even a lone origin gets a second connection before the deadline, as the first may be dead.
    let first = match mirrors as u32 {
        1 => timeout / 3,
        count => (timeout / (count + 1)).min(MIRROR_PATIENCE),
    };
    first.saturating_mul(1 << setbacks.min(16))
}

/// The first time at which any of the origins is willing to be asked again.
pub(super) fn next_turn<'a>(
    answers: impl Iterator<Item = (&'a Answer, &'a Origin)>,
) -> Option<Instant> {
    answers
        .filter(|(answer, _)| !answer.is_final)
        .map(|(_, origin)| origin.health().not_before())
        .min()?
}

/// The pause after so many rounds without progress. Jitter keeps many hosts from returning at once.
pub(super) fn backoff(setbacks: u32) -> Duration {
    FIRST_BACKOFF
        .saturating_mul(1 << setbacks.min(16))
        .min(MAX_BACKOFF)
        .mul_f32(0.5 + fastrand::f32())
}

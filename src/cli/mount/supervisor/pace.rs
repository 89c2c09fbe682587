//! How soon a worker that has died is replaced, and when that is given up. The time is an argument.

use std::time::{Duration, Instant};

/// A worker that has answered for so long has worked, and its successor starts at once.
const STEADY_TIME: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(2);
/// Programs wait while there is no worker. If none has worked for so long, they get an error.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

/// The workers since the last one that worked.
#[derive(Default)]
pub(super) struct Pace {
    failing_since: Option<Instant>,
    pause: Duration,
}

impl Pace {
    /// A worker has died after answering for `served`. `None` if no other is to start.
    pub(super) fn pause_after(&mut self, served: Duration, now: Instant) -> Option<Duration> {
        if served >= STEADY_TIME {
            *self = Self::default();
        }
        if now >= *self.failing_since.get_or_insert(now) + PATIENCE {
            return None;
        }
        let next = (self.pause * 2).clamp(FIRST_PAUSE, MAX_PAUSE);
        Some(std::mem::replace(&mut self.pause, next))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_that_die_at_once_get_longer_pauses_and_then_no_successor() {
        let mut pace = Pace::default();
        let mut now = Instant::now();
        let mut pauses_ms = Vec::new();
        while let Some(pause) = pace.pause_after(Duration::ZERO, now) {
            pauses_ms.push(pause.as_millis());
            now += pause;
        }
        assert_eq!(pauses_ms, [vec![0, 50, 100, 200, 400, 800, 1600], vec![2000; 14]].concat());
        assert_eq!(pace.pause_after(STEADY_TIME, now), Some(Duration::ZERO));
    }
}

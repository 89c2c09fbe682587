//! Holds all the downloads of a process to one rate.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Downloads take turns in steps of this many bytes.
pub(super) const STEP: u64 = 16 * 1024;
/// How much unused time may be made up for.
const BURST: Duration = Duration::from_millis(50);

/// A rate limit.
pub(crate) struct Throttle {
    bytes_per_second: f64,
    /// When the bytes admitted so far will have had their time.
    busy_until: Mutex<Instant>,
}

impl Throttle {
    pub(crate) fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second as f64, busy_until: Instant::now().into() }
    }

    /// Waits until `len` more bytes fit the rate, and returns how long that was.
    pub(super) async fn admit(&self, len: u64) -> Duration {
        let now = Instant::now();
        let due = self.book(now, len);
        if due > now {
            sleep_until(due).await;
        }
        due.saturating_duration_since(now)
    }

    fn book(&self, now: Instant, len: u64) -> Instant {
        let mut busy_until = self.busy_until.lock();
        let idle = now.saturating_duration_since(*busy_until).saturating_sub(BURST);
        *busy_until += idle + Duration::from_secs_f64(len as f64 / self.bytes_per_second);
        *busy_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_hour_buys_only_a_short_burst() {
        let throttle = Throttle::new(4 * STEP);
        let later = Instant::now() + Duration::from_secs(3600);
        let due = (0..8).map(|_| throttle.book(later, STEP)).max();
        assert_eq!(due, Some(later + Duration::from_secs(2) - BURST));
    }
}

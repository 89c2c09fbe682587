//! Holds all the downloads of a process to one rate.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Downloads take turns in steps of this many bytes.
pub(super) const STEP: u64 = 16 * 1024;
/// How much unused time may be made up for.
const BURST: Duration = Duration::from_millis(50);

pub(crate) struct Throttle {
    bytes_per_second: f64,
    paid_until: Mutex<Instant>,
}

impl Throttle {
    pub(crate) fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second as f64, paid_until: Instant::now().into() }
    }

    pub(super) async fn admit(&self, len: u64) {
        let now = Instant::now();
        let due = self.book(now, len);
        if due > now {
            sleep_until(due).await;
        }
    }

    fn book(&self, now: Instant, len: u64) -> Instant {
        let mut paid_until = self.paid_until.lock();
        let idle = now.saturating_duration_since(*paid_until).saturating_sub(BURST);
        *paid_until += idle + Duration::from_secs_f64(len as f64 / self.bytes_per_second);
        *paid_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_hour_buys_only_a_short_burst() {
        let (throttle, later) =
            (Throttle::new(4 * STEP), Instant::now() + Duration::from_secs(3600));
        let due = (0..8).map(|_| throttle.book(later, STEP)).max();
        assert_eq!(due, Some(later + Duration::from_secs(2) - BURST));
    }
}

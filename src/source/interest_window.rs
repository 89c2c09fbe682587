//! Congestion control for Interests: additive increase and multiplicative decrease, with the
//! retransmission timer of RFC 6298. It has no clock: the time is an argument.

use std::time::Duration;

use tokio::time::Instant;

use crate::wire::RoundTrip;

const FIRST_SIZE: f64 = 8.0;
const MIN_SIZE: f64 = 2.0;
const MAX_SIZE: f64 = 256.0;
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);
const MIN_TIMEOUT: Duration = Duration::from_millis(100);
const MAX_TIMEOUT: Duration = Duration::from_secs(4);
/// What the kernel counts for a datagram besides its bytes, which it may count twice.
const DATAGRAM_OVERHEAD: usize = 1024;

/// How many Interests may be unanswered on one face, and how long each is waited for.
pub(super) struct InterestWindow {
    size: f64,
    /// Up to here the size doubles in each round trip.
    threshold: f64,
    pub(super) in_flight: usize,
    round_trip: Option<RoundTrip>,
    last_cut: Option<Instant>,
    /// How many bytes can arrive at once without being dropped.
    pub(super) buffer_len: usize,
}

impl Default for InterestWindow {
    fn default() -> Self {
        Self {
            size: FIRST_SIZE,
            threshold: MAX_SIZE,
            in_flight: 0,
            round_trip: None,
            last_cut: None,
            buffer_len: usize::MAX,
        }
    }
}

impl InterestWindow {
    pub(super) fn has_room(&self) -> bool {
        (self.in_flight as f64) < self.size
    }

    /// How long to wait for an Interest that has been sent this often before.
    pub(super) fn timeout(&self, earlier_sends: u32) -> Duration {
        let first = match self.round_trip {
            Some(RoundTrip { mean, spread }) => (mean + 4 * spread).max(MIN_TIMEOUT),
            None => FIRST_TIMEOUT,
        };
        first.saturating_mul(2u32.saturating_pow(earlier_sends)).min(MAX_TIMEOUT)
    }

    /// `took` is `None` after a retransmission, when it is unknown which Interest was answered.
    pub(super) fn on_answer(&mut self, len: usize, took: Option<Duration>) {
        if let Some(took) = took {
            self.round_trip = Some(RoundTrip::after(self.round_trip, took));
        }
        let growth = if self.size < self.threshold { 1.0 } else { 1.0 / self.size };
        let fitting_buffer = self.buffer_len / (2 * len + DATAGRAM_OVERHEAD);
        let limit = (fitting_buffer as f64).clamp(MIN_SIZE, MAX_SIZE);
        self.size = (self.size + growth).min(limit);
    }

    /// Losses of Interests that were sent before the last cut are the same event.
    pub(super) fn on_loss(&mut self, sent: Instant, now: Instant) {
        if self.last_cut.is_none_or(|cut| cut < sent) {
            self.size = (self.size / 2.0).max(MIN_SIZE);
            self.threshold = self.size;
            self.last_cut = Some(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_grows_is_cut_once_for_a_burst_of_losses_and_fits_the_buffer() {
        let ms = Duration::from_millis;
        let now = Instant::now();
        let mut window = InterestWindow::default();
        for _ in 0..56 {
            window.on_answer(1500, Some(ms(200)));
        }
        assert_eq!(window.size, 64.0);
        assert_eq!([0, 1, 40].map(|sends| window.timeout(sends).as_millis()), [200, 400, 4000]);
        for _ in 0..10 {
            window.on_loss(now, now + ms(300));
        }
        assert_eq!(window.size, 32.0);
        window.buffer_len = 425_984;
        window.on_answer(65_000, None);
        assert_eq!(window.size, 3.0);
    }
}

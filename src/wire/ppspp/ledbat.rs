//! LEDBAT congestion control (RFC 6817), with the window counted in chunks.

use std::collections::VecDeque;
use std::time::Duration;

use super::Time;
use crate::wire::RoundTrip;

/// The queueing delay to aim for, in microseconds.
const TARGET: f64 = 25_000.0;
const MIN_WINDOW: f64 = 2.0;
const MAX_WINDOW: f64 = 4096.0;
/// The base delay is the lowest of this many minutes: the RFC's BASE_HISTORY.
const BASE_MINUTES: u64 = 10;
/// The current delay is the lowest of this many samples: the RFC's CURRENT_FILTER.
const CURRENT_SAMPLES: usize = 4;
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const MIN_TIMEOUT: Duration = Duration::from_millis(50);
const MAX_TIMEOUT: Duration = Duration::from_secs(60);

/// The congestion window towards one peer. It yields to other traffic once a queue builds up.
pub(super) struct Ledbat {
    /// How many chunks may be in flight.
    window: f64,
    /// Below this, the window doubles in each round trip.
    threshold: f64,
    /// The lowest delay of each minute.
    base: VecDeque<(u64, i64)>,
    /// The newest delays.
    current: VecDeque<i64>,
    round_trip: Option<RoundTrip>,
    /// How long a chunk may go unacknowledged.
    timeout: Duration,
    halved_at: Option<Time>,
}

impl Default for Ledbat {
    fn default() -> Self {
        Self {
            window: MIN_WINDOW,
            threshold: MAX_WINDOW,
            base: VecDeque::new(),
            current: VecDeque::new(),
            round_trip: None,
            timeout: FIRST_TIMEOUT,
            halved_at: None,
        }
    }
}

impl Ledbat {
    pub(super) fn window(&self) -> usize {
        self.window as usize
    }

    pub(super) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(super) fn on_round_trip(&mut self, sample: Duration) {
        let round_trip = RoundTrip::after(self.round_trip, sample);
        self.round_trip = Some(round_trip);
        // RFC 6298, section 2.
        let margin = (round_trip.spread * 4).max(MIN_TIMEOUT);
        self.timeout = (round_trip.mean + margin).min(MAX_TIMEOUT);
    }

    /// `delay` includes the unknown difference of the two clocks. `flight` is as before this ACK.
    pub(super) fn on_ack(&mut self, now: Time, delay: i64, acked: usize, flight: usize) {
        let queueing = self.queueing_delay(now, delay);
        let acked = acked as f64;
        let flight = flight as f64;
        // Slow start ends when a queue begins to build, well before it overshoots the target.
        if queueing > TARGET / 2.0 {
            self.threshold = self.threshold.min(self.window);
        }
        let grown;
        let allowed;
        if self.window < self.threshold {
            grown = (self.window + acked).min(self.threshold);
            allowed = 2.0 * flight;
        } else {
            // However far the delay is above the target, a round trip at most halves the window.
            let off_target = (1.0 - queueing / TARGET).max(-self.window / 2.0);
            grown = self.window + off_target * acked / self.window;
            allowed = flight + 1.0;
        }
        // Acknowledgements come in bursts, so a small flight stops growth but takes nothing away.
        self.window = grown.min(allowed.max(self.window)).clamp(MIN_WINDOW, MAX_WINDOW);
    }

    /// Halves the window, but only once for the chunks that were in flight together.
    pub(super) fn on_loss(&mut self, now: Time, sent_at: Time) {
        if self.halved_at.is_none_or(|halved_at| sent_at > halved_at) {
            self.window = self.window.min((self.window / 2.0).max(MIN_WINDOW));
            self.threshold = self.window;
            self.halved_at = Some(now);
        }
    }

    /// Starts again from a window of one chunk, with twice the timeout.
    pub(super) fn on_timeout(&mut self) {
        self.threshold = (self.window / 2.0).max(MIN_WINDOW);
        self.window = 1.0;
        self.timeout = (self.timeout * 2).min(MAX_TIMEOUT);
    }

    /// Records a delay, and returns how far the current delay is above the base delay.
    fn queueing_delay(&mut self, now: Time, delay: i64) -> f64 {
        let minute = now.as_secs() / 60;
        self.base.retain(|(then, _)| then + BASE_MINUTES > minute);
        match self.base.back_mut() {
            Some((then, lowest)) if *then == minute => *lowest = delay.min(*lowest),
            _ => self.base.push_back((minute, delay)),
        }
        self.current.truncate(CURRENT_SAMPLES - 1);
        self.current.push_front(delay);
        let base = self.base.iter().map(|(_, lowest)| *lowest).fold(delay, i64::min);
        let current = self.current.iter().copied().fold(delay, i64::min);
        current.saturating_sub(base).max(0) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_of_a_slow_link_settles_near_the_target_whatever_the_clocks_say() {
        // The link holds 40 chunks, and each further one waits a millisecond.
        let clock_error = -7_000_000_000;
        let mut ledbat = Ledbat::default();
        let mut now = Time::ZERO;
        for _ in 0..30_000 {
            let flight = ledbat.window();
            now += Duration::from_millis(1);
            ledbat.on_ack(now, clock_error + flight.saturating_sub(40) as i64 * 1000, 1, flight);
        }
        assert!((62..=67).contains(&ledbat.window()), "{}", ledbat.window());
        let before = ledbat.window();
        for _ in 0..3 {
            ledbat.on_loss(now, now / 2);
        }
        assert_eq!(ledbat.window(), before / 2);
    }
}

//! LEDBAT congestion control (RFC 6817), with the window counted in chunks.

use std::collections::VecDeque;
use std::time::Duration;

use super::Time;
use crate::wire::RoundTrip;

/// The queueing delay to aim for, in microseconds.
const TARGET: f64 = 25_000.0;
const MIN_WINDOW: f64 = 2.0;
const MAX_WINDOW: f64 = 4096.0;
const BASE_MINUTES: u64 = 10;
const CURRENT_SAMPLES: usize = 4;
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const MIN_TIMEOUT: Duration = Duration::from_millis(50);
const MAX_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Ledbat {
    window: f64,
    /// Below this, the window doubles in each round trip.
    threshold: f64,
    /// The lowest delay of each minute.
    base: VecDeque<(u64, i64)>,
    current: VecDeque<i64>,
    round_trip: Option<RoundTrip>,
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
        let RoundTrip { mean, spread } =
            *self.round_trip.insert(RoundTrip::after(self.round_trip, sample));
        self.timeout = (mean + (spread * 4).max(MIN_TIMEOUT)).min(MAX_TIMEOUT);
    }

    /// `delay` includes the unknown difference of the two clocks. `flight` is as before this ACK.
    pub(super) fn on_ack(&mut self, now: Time, delay: i64, acked: usize, flight: usize) {
        let (queueing, acked, flight) = (self.queueing(now, delay), acked as f64, flight as f64);
        if queueing > TARGET / 2.0 {
            self.threshold = self.threshold.min(self.window);
        }
        let (grown, allowed) = match self.window < self.threshold {
            true => ((self.window + acked).min(self.threshold), 2.0 * flight),
            false => {
                let off_target = (1.0 - queueing / TARGET).max(-self.window / 2.0);
                (self.window + off_target * acked / self.window, flight + 1.0)
            }
        };
        // Acknowledgements come in bursts, so a small flight stops growth but takes nothing away.
        self.window = grown.min(allowed.max(self.window)).clamp(MIN_WINDOW, MAX_WINDOW);
    }

    pub(super) fn on_loss(&mut self, now: Time, sent_at: Time) {
        if self.halved_at.is_none_or(|halved_at| sent_at > halved_at) {
            self.window = self.window.min((self.window / 2.0).max(MIN_WINDOW));
            (self.threshold, self.halved_at) = (self.window, Some(now));
        }
    }

    pub(super) fn on_timeout(&mut self) {
        (self.threshold, self.window) = ((self.window / 2.0).max(MIN_WINDOW), 1.0);
        self.timeout = (self.timeout * 2).min(MAX_TIMEOUT);
    }

    fn queueing(&mut self, now: Time, delay: i64) -> f64 {
        let minute = now.as_secs() / 60;
        self.base.retain(|(then, _)| then + BASE_MINUTES > minute);
        match self.base.back_mut() {
            Some((then, lowest)) if *then == minute => *lowest = delay.min(*lowest),
            _ => self.base.push_back((minute, delay)),
        }
        self.current.truncate(CURRENT_SAMPLES - 1);
        self.current.push_front(delay);
        let base = self.base.iter().map(|(_, lowest)| *lowest).fold(delay, i64::min);
        self.current.iter().copied().fold(delay, i64::min).saturating_sub(base).max(0) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_of_a_slow_link_settles_near_the_target_whatever_the_clocks_say() {
        // The link holds 40 chunks, and each further one waits a millisecond.
        let (mut ledbat, mut now) = (Ledbat::default(), Time::ZERO);
        for _ in 0..30_000 {
            let (flight, clock_error) = (ledbat.window(), -7_000_000_000);
            now += Duration::from_millis(1);
            ledbat.on_ack(now, clock_error + flight.saturating_sub(40) as i64 * 1000, 1, flight);
        }
        assert!((62..=67).contains(&ledbat.window()), "{}", ledbat.window());
        let before = ledbat.window();
        (0..3).for_each(|_| ledbat.on_loss(now, now / 2));
        assert_eq!(ledbat.window(), before / 2);
    }
}

//! Measures the link to an origin by the frames that arrive. It has no clock: the time is an argument.

use std::time::Duration;

use tokio::time::Instant;

use super::guess::Limits;
use crate::format::{KIB, MIB};

/// A guess reaches as far as the link carries in so many round trips. It is topped up when half of
/// it is left, which then still outlasts the two round trips of a new connection.
const ROUND_TRIPS_AHEAD: u32 = 4;
/// However near the server is, a request has its cost. So a guess may always take this long.
const MIN_TIME_AHEAD: Duration = Duration::from_millis(50);
/// The reach on a link of 100 Mbit/s and 40 ms, assumed until the rate is known.
const DEFAULT_REACH: u64 = 2 * MIB;
/// An eighth of the usual memory for frames.
const MAX_REACH: u64 = 4 * MIB;
/// Fewer bytes may arrive in one burst, and say nothing about the rate.
const MIN_SAMPLE_LEN: u64 = 32 * KIB;
/// Past this much time of receiving, older samples count half.
const HALF_LIFE: Duration = Duration::from_secs(2);
/// The round trip is the least wait seen. It may rise by this fraction with each request, so that
/// it follows a change of network.
const ROUND_TRIP_DRIFT: u32 = 32;

/// The rate and round trip of a link, and the bytes that are on their way.
#[derive(Default)]
pub(super) struct Link {
    round_trip: Option<Duration>,
    /// The bytes that all responses together brought in `busy_time`.
    received: u64,
    busy_time: Duration,
    /// How many responses have begun and not ended.
    receiving: u32,
    last_event: Option<Instant>,
    in_flight: u64,
    /// The most bytes a second that a first frame has shown, although it also waited a round trip.
    least_rate: Option<f64>,
}

impl Link {
    pub(super) fn on_request(&mut self, len: u64) {
        self.in_flight += len;
    }

    /// So many of the requested bytes have arrived, or never will.
    pub(super) fn on_settled(&mut self, len: u64) {
        self.in_flight -= len;
    }

    /// A response has brought its first frame, `waited` after the request.
    pub(super) fn on_response_start(&mut self, len: u64, waited: Duration, now: Instant) {
        self.advance(now);
        self.least_rate = Some(rate_of(len, waited).max(self.least_rate.unwrap_or(0.0)));
        self.receiving += 1;
        let drifted = self.round_trip.map(|known| known + known / ROUND_TRIP_DRIFT);
        self.round_trip = Some(waited.min(drifted.unwrap_or(waited)));
    }

    /// A response has brought a further frame.
    pub(super) fn on_received(&mut self, len: u64, now: Instant) {
        self.advance(now);
        self.received += len;
        if self.busy_time > HALF_LIFE && self.received >= 2 * MIN_SAMPLE_LEN {
            self.busy_time /= 2;
            self.received /= 2;
        }
    }

    pub(super) fn on_response_end(&mut self, now: Instant) {
        self.advance(now);
        self.receiving -= 1;
    }

    /// What may be guessed now. A reader waits `idle_timeout` for a frame, so no guess reaches
    /// further than the link carries in half of that.
    pub(super) fn limits(&self, idle_timeout: Duration) -> Limits {
        let longest = (idle_timeout / 2).as_secs_f64();
        let max_reach = match (self.round_trip, self.least_rate) {
            (Some(round_trip), _) if self.received >= MIN_SAMPLE_LEN => {
                let time_ahead = (round_trip * ROUND_TRIPS_AHEAD).max(MIN_TIME_AHEAD).as_secs_f64();
                let rate = rate_of(self.received, self.busy_time);
                ((rate * time_ahead.min(longest)) as u64).min(MAX_REACH)
            }
            (_, Some(least_rate)) => ((least_rate * longest) as u64).min(DEFAULT_REACH),
            (_, None) => DEFAULT_REACH,
        };
        // More on its way than this would only hold up those who wait.
        Limits { max_reach, room: (max_reach * 5 / 4).saturating_sub(self.in_flight) }
    }

    fn advance(&mut self, now: Instant) {
        if let Some(last) = self.last_event.replace(now)
            && self.receiving > 0
        {
            self.busy_time += now - last;
        }
    }
}

/// In bytes a second.
fn rate_of(len: u64, time: Duration) -> f64 {
    len as f64 / time.max(Duration::from_micros(1)).as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDLE: Duration = Duration::from_secs(10);

    /// A link on which `responses` side by side have each brought 64 frames of 16 KiB.
    fn measured(bytes_per_second: u64, round_trip_ms: u64, responses: u32) -> Link {
        let mut link = Link::default();
        let mut now = Instant::now();
        for _ in 0..responses {
            link.on_response_start(16 * KIB, Duration::from_millis(round_trip_ms), now);
        }
        for _ in 0..64 * responses {
            now += Duration::from_secs_f64((16 * KIB) as f64 / bytes_per_second as f64);
            link.on_received(16 * KIB, now);
        }
        for _ in 0..responses {
            link.on_response_end(now);
        }
        link
    }

    #[test]
    fn the_reach_is_four_round_trips_of_the_whole_link() {
        for responses in [1, 8] {
            assert!(
                measured(12_500_000, 40, responses).limits(IDLE).max_reach.abs_diff(2_000_000)
                    < 100
            );
            assert!(measured(125_000, 40, responses).limits(IDLE).max_reach.abs_diff(20_000) < 100);
        }
        assert!(measured(1_000_000, 0, 1).limits(IDLE).max_reach.abs_diff(50_000) < 100);
        assert_eq!(measured(1_000_000_000, 150, 1).limits(IDLE).max_reach, MAX_REACH);
    }

    #[test]
    fn no_guess_outlasts_a_readers_wait_even_before_the_rate_is_known() {
        let mut link = Link::default();
        link.on_response_start(16 * KIB, Duration::from_millis(500), Instant::now());
        assert_eq!(link.limits(Duration::from_secs(1)).max_reach, 16 * KIB);
        assert!(
            measured(32_000, 500, 1).limits(Duration::from_secs(1)).max_reach.abs_diff(16_000)
                < 100
        );
    }

    #[test]
    fn idle_time_does_not_lower_the_rate() {
        let mut link = measured(12_500_000, 40, 1);
        let before = link.limits(IDLE).max_reach;
        link.on_response_start(
            16 * KIB,
            Duration::from_millis(40),
            Instant::now() + Duration::from_secs(60),
        );
        assert_eq!(link.limits(IDLE).max_reach, before);
    }

    #[test]
    fn bytes_on_their_way_take_up_the_room() {
        let mut link = Link::default();
        link.on_request(2 * MIB);
        assert_eq!(link.limits(IDLE).room, 512 * KIB);
        link.on_settled(2 * MIB);
        assert_eq!(link.limits(IDLE).room, 2 * MIB + 512 * KIB);
    }
}

//! Measures the link to the origins by the bytes that arrive. The time is an argument.

use std::time::Duration;

use tokio::time::Instant;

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
/// A read waits behind no more than the link carries in this time, or in `ROUND_TRIPS_AHEAD`.
const MAX_QUEUE_TIME: Duration = Duration::from_millis(500);
/// On any link, a block may be asked for while another arrives.
const MIN_QUEUE_LEN: u64 = 128 * KIB;
/// What may be on its way before anything is known.
const FIRST_QUEUE_LEN: u64 = 384 * KIB;
/// Fewer bytes may arrive in one burst, and say nothing about the rate.
const MIN_SAMPLE_LEN: u64 = 32 * KIB;
/// In a shorter time of receiving, one wait for the processor can make a fast link look slow.
const MIN_SAMPLE_TIME: Duration = Duration::from_millis(80);
const SURE_SAMPLE_TIME: Duration = Duration::from_millis(400);
/// Past this much time of receiving, older samples count half.
const HALF_LIFE: Duration = Duration::from_secs(2);
/// The round trip is the least wait seen. It may rise by this fraction with each request that had
/// the link to itself, so that it follows a change of network and not our own queue.
const ROUND_TRIP_DRIFT: u32 = 32;

/// The rate and round trip of a link, and the frames that are on their way.
#[derive(Default)]
pub(crate) struct Link {
    round_trip: Option<Duration>,
    /// The bytes that all responses together brought in `busy_time`.
    received: u64,
    busy_time: Duration,
    /// How many responses have begun and not ended.
    receiving: u32,
    last_event: Option<Instant>,
    frames_in_flight: u64,
    /// The most bytes a second that have arrived during a request, although it waited a round trip.
    least_rate: Option<f64>,
    /// All bytes so far.
    total: u64,
}

impl Link {
    pub(crate) fn on_frame_request(&mut self, len: u64) {
        self.frames_in_flight += len;
    }

    /// A requested frame has arrived, or never will.
    pub(crate) fn on_frame_settled(&mut self, len: u64) {
        self.frames_in_flight -= len;
    }

    /// A response has brought its first bytes, `waited` after the request.
    pub(crate) fn on_response_start(&mut self, len: u64, waited: Duration, now: Instant) {
        let was_alone = self.last_event.is_none_or(|last| last + waited <= now);
        self.advance(now);
        if self.receiving > 0 {
            self.received += len;
        }
        self.receiving += 1;
        self.total += len;
        self.on_throughput(len, waited);
        let longest = match self.round_trip {
            Some(known) if was_alone => known + known / ROUND_TRIP_DRIFT,
            known => known.unwrap_or(waited),
        };
        self.round_trip = Some(waited.min(longest));
    }

    /// A response has brought further bytes.
    pub(crate) fn on_received(&mut self, len: u64, now: Instant) {
        self.advance(now);
        self.received += len;
        self.total += len;
        if self.busy_time > HALF_LIFE && self.received >= 2 * MIN_SAMPLE_LEN {
            self.busy_time /= 2;
            self.received /= 2;
        }
    }

    pub(crate) fn on_response_end(&mut self, now: Instant) {
        self.advance(now);
        self.receiving -= 1;
    }

    /// All responses together have brought `len` bytes while one request lasted for `time`.
    pub(crate) fn on_throughput(&mut self, len: u64, time: Duration) {
        self.least_rate = Some(rate_of(len, time).max(self.least_rate.unwrap_or(0.0)));
    }

    pub(crate) fn total(&self) -> u64 {
        self.total
    }

    /// How many bytes may be on their way without holding up a read for long.
    pub(super) fn max_queue(&self) -> u64 {
        let round_trips = self.round_trip.unwrap_or_default() * ROUND_TRIPS_AHEAD;
        let time = round_trips.max(MAX_QUEUE_TIME);
        match self.carried_in(time) {
            Some(len) => len.max(MIN_QUEUE_LEN),
            // Small responses arrive in one piece each, and show only what the link can do at least.
            None => self.least_carried_in(time).unwrap_or(0).max(FIRST_QUEUE_LEN),
        }
    }

    /// Whether it has been busy for so long that a low rate is its own, and not the processor's.
    pub(super) fn is_well_measured(&self) -> bool {
        self.busy_time >= SURE_SAMPLE_TIME
    }

    pub(super) fn frames_in_flight(&self) -> u64 {
        self.frames_in_flight
    }

    /// What the link carries in a round trip.
    pub(super) fn round_trip_len(&self) -> u64 {
        let measured = self.round_trip.and_then(|round_trip| self.carried_in(round_trip));
        measured.unwrap_or(DEFAULT_REACH / u64::from(ROUND_TRIPS_AHEAD))
    }

    /// The bytes ahead that keep the link busy, with room to spare. `None` until it is measured.
    pub(super) fn ample_window(&self) -> Option<u64> {
        self.carried_in((self.round_trip? * ROUND_TRIPS_AHEAD).max(MIN_TIME_AHEAD))
    }

    /// How far a guess reaches that is less sure than readahead.
    pub(super) fn reach(&self) -> u64 {
        let measured = self.ample_window().map_or(DEFAULT_REACH, |window| window.min(MAX_REACH));
        if self.busy_time < MIN_SAMPLE_TIME { measured.max(DEFAULT_REACH) } else { measured }
    }

    /// A wanted frame may lie at the end of a guess, and its reader waits `idle_timeout`. So a
    /// guess of frames reaches no further than the link carries in half of that.
    pub(super) fn frame_reach(&self, idle_timeout: Duration) -> u64 {
        let longest = idle_timeout / 2;
        let carried = self.carried_in(longest).or(self.least_carried_in(longest));
        self.reach().min(carried.unwrap_or(u64::MAX))
    }

    fn least_carried_in(&self, time: Duration) -> Option<u64> {
        Some((self.least_rate? * time.as_secs_f64()) as u64)
    }

    /// `None` until the rate is known.
    fn carried_in(&self, time: Duration) -> Option<u64> {
        let len = rate_of(self.received, self.busy_time) * time.as_secs_f64();
        (self.received >= MIN_SAMPLE_LEN).then_some(len as u64)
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
pub(super) mod tests {
    use super::*;

    const IDLE: Duration = Duration::from_secs(10);

    /// A link on which `responses` side by side have each brought 64 frames of 16 KiB.
    pub(crate) fn measured(bytes_per_second: u64, round_trip_ms: u64, responses: u32) -> Link {
        let mut link = Link::default();
        let mut now = Instant::now();
        for _ in 0..responses {
            link.on_response_start(0, Duration::from_millis(round_trip_ms), now);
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
                measured(12_500_000, 40, responses).frame_reach(IDLE).abs_diff(2_000_000) < 100
            );
            assert!(measured(125_000, 40, responses).frame_reach(IDLE).abs_diff(20_000) < 100);
        }
        assert!(measured(1_000_000, 0, 1).frame_reach(IDLE).abs_diff(50_000) < 100);
        assert_eq!(measured(1_000_000_000, 150, 1).frame_reach(IDLE), MAX_REACH);
    }

    #[test]
    fn no_guess_outlasts_a_readers_wait_even_before_the_rate_is_known() {
        let mut link = Link::default();
        link.on_response_start(16 * KIB, Duration::from_millis(500), Instant::now());
        assert_eq!(link.frame_reach(Duration::from_secs(1)), 16 * KIB);
        assert!(
            measured(32_000, 500, 1).frame_reach(Duration::from_secs(1)).abs_diff(16_000) < 100
        );
    }

    #[test]
    fn the_queue_is_half_a_second_of_the_link_and_starts_small() {
        assert!(measured(1_000_000, 40, 1).max_queue().abs_diff(500_000) < 100);
        assert!(measured(1_000_000, 600, 1).max_queue().abs_diff(2_400_000) < 100);
        assert_eq!(measured(10_000, 40, 1).max_queue(), MIN_QUEUE_LEN);
        let mut link = Link::default();
        assert_eq!(link.max_queue(), FIRST_QUEUE_LEN);
        link.on_throughput(400_000, Duration::from_millis(50));
        assert_eq!(link.max_queue(), 4_000_000);
    }

    #[test]
    fn a_brief_sample_does_not_shorten_the_reach() {
        let mut link = Link::default();
        let now = Instant::now();
        link.on_response_start(16 * KIB, Duration::from_millis(1), now);
        link.on_received(64 * KIB, now + Duration::from_millis(20));
        assert_eq!(link.reach(), DEFAULT_REACH);
        link.on_received(64 * KIB, now + Duration::from_millis(100));
        assert!(link.reach().abs_diff(64 * KIB) < 100);
    }

    #[test]
    fn idle_time_does_not_lower_the_rate() {
        let mut link = measured(12_500_000, 40, 1);
        let before = link.frame_reach(IDLE);
        link.on_response_start(
            16 * KIB,
            Duration::from_millis(40),
            Instant::now() + Duration::from_secs(60),
        );
        assert_eq!(link.frame_reach(IDLE), before);
    }

    #[test]
    fn a_queue_of_our_own_requests_does_not_lengthen_the_round_trip() {
        let mut link = measured(12_500_000, 40, 1);
        let mut now = Instant::now() + Duration::from_secs(1);
        let mut respond = |link: &mut Link, pause_ms| {
            now += Duration::from_millis(pause_ms);
            link.on_response_start(16 * KIB, Duration::from_millis(300), now);
            link.on_response_end(now);
        };
        for _ in 0..100 {
            respond(&mut link, 80);
        }
        assert!(link.round_trip < Some(Duration::from_millis(42)));
        for _ in 0..100 {
            respond(&mut link, 400);
        }
        assert_eq!(link.round_trip, Some(Duration::from_millis(300)));
    }
}

//! How long links and processors take.

use std::time::Duration;

use tokio::time::Instant;

/// TCP sends a lost segment again after this long, at the least.
pub(super) const RETRANSMISSION: Duration = Duration::from_millis(200);
/// What HTTP and TCP add to a message.
pub(super) const HEADER_LEN: usize = 200;

/// The links of a crowd. Rates are in bytes a second.
#[derive(Clone, Copy)]
pub(super) struct Network {
    /// Each host sends at this rate, one message after another.
    pub(super) lan_rate: f64,
    pub(super) lan_delay: Duration,
    /// The mean of a random further delay, such as that of a host which waits for a processor.
    pub(super) jitter: Duration,
    /// The chance that a message on the LAN is lost.
    pub(super) loss: f64,
    /// All hosts share this.
    pub(super) uplink_rate: f64,
    pub(super) uplink_round_trip: Duration,
    /// `None` if each host has processors of its own, which are then taken to cost no time.
    pub(super) shared_processors: Option<Processors>,
}

/// Processors that all hosts share, as those of the benchmark do.
#[derive(Clone, Copy)]
pub(super) struct Processors {
    pub(super) count: u32,
    /// What an ask and its reply cost both sides.
    pub(super) per_ask: Duration,
    /// What an item costs on its way to the reading program.
    pub(super) per_item: Duration,
}

/// Something that does one job after another.
#[derive(Default)]
pub(super) struct Queue(Option<Instant>);

impl Network {
    /// Gigabit Ethernet behind an uplink of 100 Mbit/s and 40 ms.
    pub(super) const OFFICE: Self = Self {
        lan_rate: 125e6,
        lan_delay: Duration::from_micros(200),
        jitter: Duration::ZERO,
        loss: 0.0,
        uplink_rate: 12.5e6,
        uplink_round_trip: Duration::from_millis(40),
        shared_processors: None,
    };
}

impl Queue {
    /// Returns when a job that is added now will be done.
    pub(super) fn add(&mut self, takes: Duration, now: Instant) -> Instant {
        let done = self.0.map_or(now, |free| free.max(now)) + takes;
        self.0 = Some(done);
        done
    }

    pub(super) fn send(&mut self, len: usize, rate: f64, now: Instant) -> Instant {
        self.add(Duration::from_secs_f64(len as f64 / rate), now)
    }
}

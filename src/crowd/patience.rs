//! How long a member is waited for. It follows what has been usual lately, so that a slow origin or
//! a busy LAN is not taken for a failed member.

use std::time::Duration;

use tokio::time::Instant;

use crate::wire::crowd::Coming;

/// The least that a member has for a reply, and a fetcher for its next item.
const MIN_WAIT: Duration = Duration::from_millis(1500);
/// The least for a next item once a member has been caught withholding, as others may be too.
const MIN_WARY_WAIT: Duration = Duration::from_millis(300);
const WARY_PERIOD: Duration = Duration::from_secs(20);
/// A wait may be so many times the longest recent one that ended well.
const TOLERANCE: u32 = 4;
/// A sample fades to half in this time, or in as long as it allows to wait if that is longer.
const MIN_HALF_LIFE: Duration = Duration::from_secs(10);
/// A member that waits for another gets so many times as long, so that it can replace that one first.
const RELAY_FACTOR: u32 = 3;
/// A fetcher that says that its origin is sending gets so many times as long.
const MOVING_FACTOR: u32 = 2;

/// The longest recent waits that ended well.
#[derive(Default)]
pub(super) struct Patience {
    replies: RecentMax,
    fetched: RecentMax,
    delivered: RecentMax,
    wary_until: Option<Instant>,
}

/// The largest sample, which fades with time.
#[derive(Default)]
struct RecentMax(Option<(Duration, Instant)>);

impl Patience {
    /// A reply took this long, besides any time that it may have waited on purpose.
    pub(super) fn on_reply(&mut self, took: Duration, now: Instant) {
        self.replies.add(took, now);
    }

    /// An item came from the origin this long after the last.
    pub(super) fn on_fetched(&mut self, took: Duration, now: Instant) {
        self.fetched.add(took, now);
    }

    /// The same from a member. By sending ever later, it earns no more than `most`.
    pub(super) fn on_delivered(&mut self, took: Duration, most: Duration, now: Instant) {
        self.delivered.add(took.min(most / TOLERANCE), now);
    }

    /// A member has been slower than the origin.
    pub(super) fn on_withheld(&mut self, now: Instant) {
        self.wary_until = Some(now + WARY_PERIOD);
    }

    /// How long a member may be silent.
    pub(super) fn for_reply(&self, now: Instant) -> Duration {
        (TOLERANCE * self.replies.get(now)).max(MIN_WAIT)
    }

    /// How long a member may say that an item is coming, and send none at all.
    pub(super) fn for_item(&self, coming: &Coming, now: Instant) -> Duration {
        let mut usual = self.fetched.get(now);
        let mut wait = if self.wary_until.is_some_and(|until| now < until) {
            (TOLERANCE * self.replies.get(now)).max(MIN_WARY_WAIT)
        } else {
            usual = usual.max(self.delivered.get(now));
            self.for_reply(now)
        };
        if !coming.is_fetcher {
            wait *= RELAY_FACTOR;
        }
        if coming.is_moving {
            wait *= MOVING_FACTOR;
        }
        wait.max(TOLERANCE * usual)
    }
}

impl RecentMax {
    fn add(&mut self, sample: Duration, now: Instant) {
        if sample > self.get(now) {
            self.0 = Some((sample, now));
        }
    }

    fn get(&self, now: Instant) -> Duration {
        let Some((largest, at)) = self.0 else { return Duration::ZERO };
        let half_life = MIN_HALF_LIFE.max(TOLERANCE * largest);
        largest.mul_f64(0.5f64.powf((now - at).div_duration_f64(half_life)))
    }
}

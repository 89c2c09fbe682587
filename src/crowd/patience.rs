//! How long a member is waited for. It follows what has been usual lately, so that a slow origin or
//! a busy LAN is not taken for a failed member.

use std::time::Duration;

use tokio::time::Instant;

use crate::wire::crowd::Coming;

/// The least that a member has for a reply, and a fetcher for its next item.
const MIN_WAIT: Duration = Duration::from_millis(1500);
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
    items: RecentMax,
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
        self.items.add(took, now);
    }

    /// The same from a member. By sending ever later, it earns no more than `most`.
    pub(super) fn on_delivered(&mut self, took: Duration, most: Duration, now: Instant) {
        self.items.add(took.min(most / TOLERANCE), now);
    }

    /// How long a member may be silent.
    pub(super) fn for_reply(&self, now: Instant) -> Duration {
        (TOLERANCE * self.replies.get(now)).max(MIN_WAIT)
    }

    /// How long a member may say that an item is coming, and send none at all.
    pub(super) fn for_item(&self, coming: &Coming, now: Instant) -> Duration {
        let mut wait = self.for_reply(now);
        if !coming.is_fetcher {
            wait *= RELAY_FACTOR;
        }
        if coming.is_moving {
            wait *= MOVING_FACTOR;
        }
        wait.max(TOLERANCE * self.items.get(now))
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

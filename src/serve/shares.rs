//! Limits on what clients hold at once, and on how often things happen.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The most that all clients together may have of something, and the most for one IP address.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) total: usize,
    pub(crate) per_address: usize,
}

/// Deals out something finite, such as connections or bytes, so that no one address can take it all.
pub(super) struct Shares {
    limits: Limits,
    held: Mutex<Usage>,
}

/// How much is in use, in all and by each address.
#[derive(Default)]
struct Usage {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// An amount taken from [`Shares`]. It is given back when dropped.
pub(super) struct Share {
    shares: Arc<Shares>,
    holder: IpAddr,
    amount: usize,
}

/// A response's bytes, which count against their client until they are sent.
pub(super) struct Outgoing<T> {
    pub(super) bytes: Vec<u8>,
    pub(super) _share: T,
}

impl<T> AsRef<[u8]> for Outgoing<T> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Shares {
    pub(super) fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self { limits, held: Mutex::default() })
    }

    /// `None` if the amount would pass either limit.
    pub(super) fn take(self: &Arc<Self>, holder: IpAddr, amount: usize) -> Option<Share> {
        let mut held = self.held.lock();
        let own = held.by(holder) + amount;
        if held.total + amount > self.limits.total || own > self.limits.per_address {
            return None;
        }
        held.add(holder, amount);
        Some(Share { shares: self.clone(), holder, amount })
    }

    pub(super) fn is_half_taken(&self) -> bool {
        self.held.lock().total > self.limits.total / 2
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.shares.held.lock().subtract(self.holder, self.amount);
    }
}

impl Usage {
    fn by(&self, address: IpAddr) -> usize {
        self.by_address.get(&address).copied().unwrap_or(0)
    }

    fn add(&mut self, address: IpAddr, amount: usize) {
        self.total += amount;
        *self.by_address.entry(address).or_default() += amount;
    }

    /// An address that is left with nothing is forgotten.
    fn subtract(&mut self, address: IpAddr, amount: usize) {
        self.total -= amount;
        match self.by(address).saturating_sub(amount) {
            0 => self.by_address.remove(&address),
            left => self.by_address.insert(address, left),
        };
    }
}

/// Counts events or bytes in each second.
pub(super) struct RateLimit {
    limits: Limits,
    /// When the current second began.
    second: Instant,
    used: Usage,
}

impl RateLimit {
    pub(super) fn per_second(limits: Limits) -> Self {
        Self { limits, second: Instant::now(), used: Usage::default() }
    }

    /// Counts `amount`, unless a limit has been reached in this second. The last amount may pass it.
    pub(super) fn admits(&mut self, sender: IpAddr, amount: usize, now: Instant) -> bool {
        if now - self.second >= Duration::from_secs(1) {
            self.second = now;
            self.used = Usage::default();
        }
        if self.used.total >= self.limits.total || self.used.by(sender) >= self.limits.per_address {
            return false;
        }
        self.used.add(sender, amount);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits { total: 5, per_address: 3 };

    fn host(number: u8) -> IpAddr {
        [127, 0, 0, number].into()
    }

    #[test]
    fn one_address_cannot_take_everything() {
        let shares = Shares::new(LIMITS);
        let first = shares.take(host(1), 3);
        let others =
            [(1, 1), (2, 3), (2, 2)].map(|(number, amount)| shares.take(host(number), amount));
        assert_eq!(others.each_ref().map(Option::is_some), [false, false, true]);
        drop(first);
        assert!(shares.take(host(1), 3).is_some());
    }

    #[test]
    fn a_flood_leaves_room_for_others_and_is_forgotten() {
        let mut rate = RateLimit::per_second(LIMITS);
        let now = Instant::now();
        assert_eq!(
            [1, 2].map(|number| (0..100).filter(|_| rate.admits(host(number), 1, now)).count()),
            [3, 2]
        );
        assert!(rate.admits(host(1), 1, now + Duration::from_secs(1)));
    }
}

//! Limits on what clients hold at once, and on how often things happen.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) total: usize,
    pub(crate) per_address: usize,
}

/// Deals out something finite, such as connections or bytes, so that no one address can take it all.
pub(super) struct Shares {
    limits: Limits,
    held: Mutex<(usize, HashMap<IpAddr, usize>)>,
}

/// Given back when dropped.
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

    pub(super) fn take(self: &Arc<Self>, holder: IpAddr, amount: usize) -> Option<Share> {
        let (total, by_address) = &mut *self.held.lock();
        let own = by_address.get(&holder).unwrap_or(&0) + amount;
        if *total + amount > self.limits.total || own > self.limits.per_address {
            return None;
        }
        *total += amount;
        by_address.insert(holder, own);
        Some(Share { shares: self.clone(), holder, amount })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let (total, by_address) = &mut *self.shares.held.lock();
        *total -= self.amount;
        if let Some(own) = by_address.remove(&self.holder).filter(|own| *own > self.amount) {
            by_address.insert(self.holder, own - self.amount);
        }
    }
}

/// Counts events or bytes in each second.
pub(super) struct RateLimit {
    limits: Limits,
    second: Instant,
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

impl RateLimit {
    pub(super) fn per_second(limits: Limits) -> Self {
        Self { limits, second: Instant::now(), total: 0, by_address: HashMap::new() }
    }

    pub(super) fn admits(&mut self, sender: IpAddr, amount: usize, now: Instant) -> bool {
        if (now - self.second).as_secs() > 0 {
            *self = Self { second: now, ..Self::per_second(self.limits) };
        }
        let is_within = self.total < self.limits.total
            && self.by_address.get(&sender) < Some(&self.limits.per_address);
        if is_within {
            self.total += amount;
            *self.by_address.entry(sender).or_default() += amount;
        }
        is_within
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
        let (mut rate, now) = (RateLimit::per_second(LIMITS), Instant::now());
        assert_eq!(
            [1, 2].map(|number| (0..100).filter(|_| rate.admits(host(number), 1, now)).count()),
            [3, 2]
        );
        assert!(rate.admits(host(1), 1, now + std::time::Duration::from_secs(1)));
    }
}

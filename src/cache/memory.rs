//! A map in memory that keeps its most recently used values within a number of bytes.

use std::hash::Hash;

use lru::LruCache;

/// A least-recently-used map whose capacity is in bytes.
pub(crate) struct WeightedLru<K, V> {
    entries: LruCache<K, Entry<V>>,
    /// The sum of the entries' weights.
    weight: u64,
    capacity: u64,
}

struct Entry<V> {
    value: V,
    /// The memory that the entry takes.
    weight: u64,
}

impl<K: Hash + Eq, V> WeightedLru<K, V> {
    /// What the map's own bookkeeping costs for an entry, so that tiny values are bounded too.
    const OVERHEAD: u64 = (size_of::<(K, V)>() + 96) as u64;

    pub(crate) fn new(capacity: u64) -> Self {
        Self { entries: LruCache::unbounded(), weight: 0, capacity }
    }

    pub(crate) fn get(&mut self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|entry| &entry.value)
    }

    /// Like `get`, without counting as a use.
    pub(crate) fn peek(&self, key: &K) -> Option<&V> {
        self.entries.peek(key).map(|entry| &entry.value)
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.iter().map(|(_, entry)| &entry.value)
    }

    pub(crate) fn contains(&self, key: &K) -> bool {
        self.entries.contains(key)
    }

    /// It takes effect with the next insertion.
    pub(crate) fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    pub(crate) fn remove(&mut self, key: &K) {
        if let Some(removed) = self.entries.pop(key) {
            self.weight -= removed.weight;
        }
    }

    /// Makes an entry the first to go.
    pub(crate) fn demote(&mut self, key: &K) {
        self.entries.demote(key);
    }

    /// `heap_len` is what the value owns outside of itself.
    pub(crate) fn insert(&mut self, key: K, value: V, heap_len: u64) {
        self.insert_and_evict(key, value, heap_len, drop);
    }

    /// Like `insert`, and gives `on_evicted` each value that has to go.
    pub(crate) fn insert_and_evict(
        &mut self,
        key: K,
        value: V,
        heap_len: u64,
        mut on_evicted: impl FnMut(V),
    ) {
        let weight = heap_len + Self::OVERHEAD;
        if weight > self.capacity {
            return;
        }
        self.weight += weight;
        if let Some(replaced) = self.entries.put(key, Entry { value, weight }) {
            self.weight -= replaced.weight;
        }
        while self.weight > self.capacity
            && let Some((_, evicted)) = self.entries.pop_lru()
        {
            self.weight -= evicted.weight;
            on_evicted(evicted.value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_wanted_entry_goes_first() {
        let mut map = WeightedLru::new(3500);
        for key in 0..3 {
            map.insert(key, (), 1000);
        }
        map.get(&0);
        map.insert(3, (), 1000);
        map.demote(&3);
        map.insert(4, (), 1000);
        map.insert(5, (), 9000);
        assert_eq!((0..6).filter(|key| map.contains(key)).collect::<Vec<_>>(), [0, 2, 4]);
    }
}

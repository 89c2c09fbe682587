//! What lies ahead of a walk, in depth-first order, and which of it may begin.
//!
//! Work is weighed in units: a listing is one, and so is each block of a file. A walk has an
//! allowance of units, which grows as the program goes on.
//!
//! The allowance is spent strictly in order, and so only up to the first listing that has yet to
//! arrive, since its files come before all that is known beyond it. Which files are fetched thus
//! does not depend on the order in which listings arrive. Later listings are fetched meanwhile, on
//! credit, so that the files seldom have to wait for one.

use std::collections::BTreeMap;

use super::flow::Flow;
use super::key::Key;
use super::work::Work;
use crate::format::KIB;
use crate::format::pccrc::BLOCK_LEN;

/// Of a larger file only the start is fetched; its own readahead does the rest.
pub(super) const SMALL_LEN: u64 = 256 * KIB;
/// The allowance is this, and `GROWTH` for each unit that the program has used.
pub(super) const FIRST_ALLOWANCE: u64 = 32;
pub(super) const GROWTH: u64 = 4;
/// The most units by which a walk is ahead of the program.
pub(super) const MAX_LEAD: u64 = 384;
/// So many listings may be on their way before any file that waits: a quarter of the requests.
const URGENT_LISTINGS: u32 = 16;
/// Past the first of these sizes, the plan is cut to the second.
const MAX_ITEMS: usize = 8192;
const TRIMMED_ITEMS: usize = MAX_ITEMS / 4 * 3;

pub(super) fn units_of_file(len: u64) -> u64 {
    len.min(SMALL_LEN).div_ceil(BLOCK_LEN).max(1)
}

/// Where the program is.
#[derive(Default)]
pub(super) struct Cursor {
    /// From here on it may yet want things.
    pub(super) wants_from: Key,
    pub(super) at: Key,
}

/// Whether all that comes before some point of the plan has been listed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Known,
    Unknown,
}

struct Item<N> {
    /// `None` once it has begun.
    work: Option<Work<N>>,
    units: u64,
    /// Whether its units have been taken from the allowance.
    is_paid: bool,
    /// Whether it is a listing that has yet to arrive.
    hides_entries: bool,
}

/// The work that is known to lie ahead of one walk, with the walk's accounts.
pub(super) struct Plan<N> {
    items: BTreeMap<Key, Item<N>>,
    cursor: Cursor,
    /// The units that the program has used.
    used: u64,
    /// The units that have been paid.
    spent: u64,
    /// The units of listings that have begun and are not paid.
    credit: u64,
}

impl<N> Plan<N> {
    pub(super) fn new() -> Self {
        Self { items: BTreeMap::new(), cursor: Cursor::default(), used: 0, spent: 0, credit: 0 }
    }

    /// Whether the file at `key` has been begun, or is the very next thing.
    pub(super) fn expects(&self, key: &Key) -> bool {
        let has_begun = self.items.get(key).is_some_and(|item| item.work.is_none());
        let mut ahead = self.items.range::<Key, _>(&self.cursor.at..);
        has_begun || ahead.next().is_some_and(|(next, _)| next == key)
    }

    pub(super) fn position(&self) -> &Key {
        &self.cursor.at
    }

    /// The program has used `units` more.
    pub(super) fn move_to(&mut self, cursor: Cursor, units: u64) {
        self.cursor = cursor;
        self.used += units;
    }

    pub(super) fn insert(&mut self, key: Key, work: Work<N>) {
        let units = match &work {
            Work::List(_) => 1,
            Work::Read { len, .. } => units_of_file(*len),
        };
        let hides_entries = work.is_listing();
        self.items.insert(key, Item { work: Some(work), units, is_paid: false, hides_entries });
    }

    pub(super) fn remove(&mut self, key: &Key) {
        self.items.remove(key);
    }

    /// The work at `key` has ended, well or not.
    pub(super) fn finish(&mut self, key: &Key) {
        if let Some(item) = self.items.get_mut(key)
            && item.work.is_none()
        {
            item.hides_entries = false;
        }
    }

    /// Keeps the plan's size bounded, by dropping what is behind and what is furthest ahead.
    pub(super) fn trim(&mut self) {
        if self.items.len() > MAX_ITEMS {
            self.items = self.items.split_off(&self.cursor.wants_from);
            while self.items.len() > TRIMMED_ITEMS {
                self.items.pop_last();
            }
        }
    }

    /// Takes the work that may begin now, with its keys. `order` holds for the cursor.
    pub(super) fn take_due(&mut self, mut order: Order, flow: &mut Flow) -> Vec<(Key, Work<N>)> {
        let allowance = FIRST_ALLOWANCE + GROWTH * self.used;
        let mut lead = 0;
        // The units of unpaid work that has not begun. Later listings must leave room for it.
        let mut reserved = 0;
        let mut passed = Vec::new();
        let mut due = Vec::new();
        for (key, item) in self.items.range_mut::<Key, _>(&self.cursor.wants_from..) {
            let has_begun = item.work.is_none();
            if has_begun && !item.hides_entries && *key < self.cursor.at {
                passed.push(key.clone());
                continue;
            }
            lead += item.units;
            if lead > MAX_LEAD {
                break;
            }
            if !item.is_paid && order == Order::Known {
                if self.spent >= allowance {
                    break;
                }
                item.is_paid = true;
                self.spent += item.units;
                if has_begun {
                    self.credit -= item.units;
                }
            }
            if !item.is_paid && !has_begun {
                if self.spent + self.credit + reserved >= allowance {
                    break;
                }
                reserved += item.units;
            }
            if item.hides_entries {
                order = Order::Unknown;
            }
            if !has_begun && (item.is_paid || item.hides_entries) {
                due.push((key, item));
            }
        }
        let begun = begin(due, flow, &mut self.credit);
        for key in &passed {
            self.items.remove(key);
        }
        begun
    }
}

/// Begins as much of `due` as `flow` has room for: first a few listings, and then all in order.
fn begin<N>(
    due: Vec<(&Key, &mut Item<N>)>,
    flow: &mut Flow,
    credit: &mut u64,
) -> Vec<(Key, Work<N>)> {
    let mut urgent = Vec::new();
    let mut others = Vec::new();
    for (key, item) in due {
        if item.hides_entries && flow.listings() + (urgent.len() as u32) < URGENT_LISTINGS {
            urgent.push((key, item));
        } else {
            others.push((key, item));
        }
    }
    let mut begun = Vec::new();
    for (key, item) in urgent.into_iter().chain(others) {
        if flow.is_full() {
            break;
        }
        let Some(work) = item.work.take() else { continue };
        if !item.is_paid {
            *credit += item.units;
        }
        flow.begin(&work);
        begun.push((key.clone(), work));
    }
    begun
}

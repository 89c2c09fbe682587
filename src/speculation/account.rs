//! Counts the bytes that were guessed and those that were used, and bounds the waste.
//!
//! Only bytes that were fetched count, on either side. So a warm cache neither earns nor costs
//! anything, and reading one block again and again earns once.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::format::MIB;

/// Unused guesses stay under this, and `WASTE_PER_USED` times the bytes that were used.
const WASTE_ALLOWANCE: u64 = 16 * MIB;
const WASTE_PER_USED: u64 = 2;
/// Past so many unused items, all of them are written off as waste. They then take 9 MB.
const MAX_UNUSED_ITEMS: usize = 450_000;

/// A block or a frame, by a number that is as good as unique.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Item(pub(crate) u64);

/// Why a block is fetched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// A program or a command has asked for it.
    Demand,
    Guess,
    /// A record lists it. That is no guess, and yet no use either.
    Record,
}

/// A block that has been fetched.
pub(crate) struct Arrival {
    pub(crate) block: Item,
    pub(crate) len: u64,
    /// The frame that it came in, and its share of that frame's length.
    pub(crate) frame: Option<(Item, u64)>,
    /// If not, it has to be written to the cache when it is used.
    pub(crate) is_cached: bool,
}

/// The totals, as `status --json` has them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GuessCounts {
    /// As they crossed the link.
    pub(crate) bytes: u64,
    /// Those of them that were read afterwards.
    pub(crate) used_bytes: u64,
}

/// What became of the guesses of a process.
#[derive(Default)]
pub(crate) struct Account {
    /// The blocks and listings that were fetched and used.
    used_len: u64,
    guesses: GuessCounts,
    in_flight: u64,
    unused: HashMap<Item, Unused>,
}

/// An item that was fetched ahead.
struct Unused {
    /// What it has added to the guessed bytes.
    cost: u32,
    is_cached: bool,
}

impl Account {
    pub(crate) fn counts(&self) -> GuessCounts {
        self.guesses
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.in_flight
    }

    /// How many more bytes may be guessed.
    pub(crate) fn credit(&self) -> u64 {
        let at_risk = self.guesses.bytes - self.guesses.used_bytes + self.in_flight;
        (WASTE_ALLOWANCE + WASTE_PER_USED * self.used_len).saturating_sub(at_risk)
    }

    /// Takes credit for a guess of at most `len` bytes, until it is settled.
    pub(crate) fn on_request(&mut self, len: u64) {
        self.in_flight += len;
    }

    /// So many of the requested bytes have arrived, or never will.
    pub(crate) fn on_settled(&mut self, len: u64) {
        self.in_flight -= len;
    }

    /// Guessed bytes have arrived that nothing can use.
    pub(crate) fn on_waste(&mut self, len: u64) {
        self.guesses.bytes += len;
    }

    pub(crate) fn on_guessed_frame(&mut self, frame: Item, len: u64) {
        self.guesses.bytes += len;
        self.insert(frame, len, true);
    }

    pub(crate) fn on_block(&mut self, arrival: &Arrival, purpose: Purpose) {
        if purpose == Purpose::Demand {
            self.used_len += arrival.len;
            // An earlier guess of this block has been lost, and stays waste.
            self.unused.remove(&arrival.block);
            if let Some(frame) = arrival.frame.and_then(|(frame, _)| self.unused.remove(&frame)) {
                self.guesses.used_bytes += u64::from(frame.cost);
            }
            return;
        }
        let cost = match arrival.frame {
            // A guessed frame has been counted as a whole.
            Some((frame, share)) => self.take_from(frame, share),
            None if purpose == Purpose::Guess => {
                self.guesses.bytes += arrival.len;
                arrival.len
            }
            None => 0,
        };
        self.insert(arrival.block, cost, arrival.is_cached);
    }

    /// A program has got a block. Returns whether that has yet to be written to the cache.
    pub(crate) fn on_use(&mut self, block: Item, len: u64) -> bool {
        let Some(unused) = self.unused.remove(&block) else { return false };
        self.used_len += len;
        self.guesses.used_bytes += u64::from(unused.cost);
        !unused.is_cached
    }

    /// A guess that the cache had no room for has been written to it all the same.
    pub(crate) fn on_cached(&mut self, block: Item) {
        if let Some(unused) = self.unused.get_mut(&block) {
            unused.is_cached = true;
        }
    }

    /// Takes up to `share` of a guessed frame's cost, for one of its blocks.
    fn take_from(&mut self, frame: Item, share: u64) -> u64 {
        let Some(unused) = self.unused.get_mut(&frame) else { return 0 };
        let taken = share.min(unused.cost.into());
        unused.cost -= taken as u32;
        if unused.cost == 0 {
            self.unused.remove(&frame);
        }
        taken
    }

    fn insert(&mut self, item: Item, cost: u64, is_cached: bool) {
        if self.unused.len() == MAX_UNUSED_ITEMS {
            self.unused.clear();
        }
        self.unused.insert(item, Unused { cost: cost.try_into().unwrap_or(u32::MAX), is_cached });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(number: u64, frame: Option<(Item, u64)>) -> Arrival {
        Arrival { block: Item(number), len: 1000, frame, is_cached: true }
    }

    fn totals(account: &Account) -> (u64, u64, i64) {
        let GuessCounts { bytes, used_bytes } = account.counts();
        (bytes, used_bytes, account.credit() as i64 - WASTE_ALLOWANCE as i64)
    }

    #[test]
    fn a_guess_costs_credit_from_its_request_on_and_earns_once_when_it_is_used() {
        let mut account = Account::default();
        account.on_request(1000);
        assert_eq!(totals(&account), (0, 0, -1000));
        account.on_settled(1000);
        account.on_block(&block(1, None), Purpose::Guess);
        assert_eq!(totals(&account), (1000, 0, -1000));
        for _ in 0..2 {
            account.on_use(Item(1), 1000);
            assert_eq!(totals(&account), (1000, 1000, 2000));
        }
    }

    #[test]
    fn a_guess_that_has_to_be_fetched_again_stays_waste() {
        let mut account = Account::default();
        account.on_block(&block(1, None), Purpose::Guess);
        account.on_block(&block(1, None), Purpose::Demand);
        account.on_use(Item(1), 1000);
        assert_eq!(totals(&account), (1000, 0, 1000));
    }

    #[test]
    fn a_record_costs_nothing_and_earns_only_by_use() {
        let mut account = Account::default();
        account.on_block(&block(1, None), Purpose::Record);
        assert_eq!(totals(&account), (0, 0, 0));
        account.on_use(Item(1), 1000);
        assert_eq!(totals(&account), (0, 0, 2000));
    }

    #[test]
    fn compressed_bytes_count_once_whichever_guess_takes_them_out_of_their_frame() {
        let mut account = Account::default();
        account.on_guessed_frame(Item(9), 600);
        account.on_block(&block(1, Some((Item(9), 300))), Purpose::Guess);
        assert_eq!(totals(&account), (600, 0, -600));
        account.on_block(&block(2, Some((Item(9), 300))), Purpose::Demand);
        assert_eq!(totals(&account), (600, 300, 1700));
        account.on_use(Item(1), 1000);
        assert_eq!(totals(&account), (600, 600, 4000));
    }
}

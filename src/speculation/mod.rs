//! Decides what to fetch before a program asks for it. It has no I/O and no clock.
//!
//! Each guesser sees one kind of use, and proposes what follows. The one [`Policy`] of a process
//! says how far any of them may go, from the link and from what became of all earlier guesses.
//!
//! | Module | Its job |
//! |---|---|
//! | `file` | Guesses within a file: forwards, backwards, in strides, or all of it |
//! | `tree` | Guesses listings and small files: ahead of a walk, or all of a data set |
//! | `frames` | Guesses the neighbours of a frame in a bundle |
//! | `replay` | Follows a record |
//! | `account` | Counts what was guessed and what was used, and bounds the difference |
//! | `link` | Measures the rate and the round trip |

mod account;
mod file;
pub(crate) mod frames;
mod link;
mod replay;
#[cfg(test)]
mod traces;
pub(crate) mod tree;

use std::time::Duration;

use crate::format::MIB;
pub(crate) use account::{Account, Arrival, GuessCounts, Item, Purpose};
pub(crate) use file::{Ahead, Pattern, Readahead};
pub(crate) use link::Link;
pub(crate) use replay::{Recording, Replay, Stretch};

/// Other guesses leave this much credit to readahead, whose guesses are the surest.
const READAHEAD_RESERVE: u64 = 4 * MIB;
/// Unless that would hold up reads, a window has room for four batches of blocks.
const MIN_WINDOW: u64 = 4 * MIB;
/// The windows of all streams together, on a link that carries more than memory holds.
const MAX_FAR_WINDOWS: u64 = 96 * MIB;
/// The most that a record or a command may have on its way.
const MAX_BULK_WINDOW: u64 = 24 * MIB;
/// Without room in the cache, only a data set of up to this size is fetched as a whole.
const MAX_SWEEP_IN_MEMORY: u64 = 12 * MIB;
/// A program that has read this part of a data set in no order, as a divisor, is taken to read all
/// of it. Before that, nothing tells a full pass from a sample.
const PASS_DIVISOR: u64 = 8;
/// Fewer reads than this say nothing about a data set.
const MIN_SCATTERED_READS: u64 = 16;

/// What all guessers of a process share.
#[derive(Default)]
pub(crate) struct Policy {
    pub(crate) link: Link,
    pub(crate) account: Account,
}

/// Whether the disk cache can take guesses without evicting anything.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CacheRoom {
    Free,
    Full,
}

/// What memory allows one of the streams that are reading now.
#[derive(Clone, Copy)]
pub(crate) struct MemoryShare {
    pub(crate) window: u64,
    pub(crate) streams: u64,
}

/// How far a guesser may go at this moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// What the link carries in the time that a miss costs.
    pub(crate) round_trip_len: u64,
    /// More guesses on their way than this would only hold up the reads that wait.
    pub(crate) max_in_flight: u64,
    /// The guessed bytes that are on their way.
    pub(crate) in_flight: u64,
    /// How many more bytes may be guessed before the bound on waste is reached.
    pub(crate) credit: u64,
    pub(crate) cache_room: CacheRoom,
}

impl Policy {
    pub(crate) fn limits(&self, cache_room: CacheRoom) -> Limits {
        Limits {
            round_trip_len: self.link.round_trip_len(),
            max_in_flight: self.link.reach(),
            in_flight: self.account.in_flight(),
            credit: self.spare_credit(),
            cache_room,
        }
    }

    /// A reader waits `idle_timeout` for a frame.
    pub(crate) fn frame_limits(&self, idle_timeout: Duration) -> frames::Limits {
        let max_reach = self.link.frame_reach(idle_timeout);
        // More on its way than this would only hold up those who wait.
        let on_link = (max_reach * 5 / 4).saturating_sub(self.link.frames_in_flight());
        frames::Limits { max_reach, on_link, credit: self.spare_credit() }
    }

    /// How far one stream may read ahead: what keeps the link busy, and little more.
    ///
    /// Bytes on a long link take no memory until they arrive, and go to the cache if their reader
    /// falls behind. So with room there, the window may be larger than the stream's memory.
    pub(crate) fn window(&self, share: MemoryShare, cache_room: CacheRoom) -> u64 {
        let Some(ample) = self.link.ample_window() else { return share.window };
        let queue = if self.link.is_well_measured() { self.link.max_queue() } else { u64::MAX };
        let in_memory = ample.max(MIN_WINDOW.min(queue)).min(share.window);
        if cache_room == CacheRoom::Full {
            return in_memory;
        }
        let needed = 2 * self.link.round_trip_len();
        in_memory.max(needed.min(MAX_FAR_WINDOWS) / share.streams)
    }

    /// How many bytes a record or a command may have on their way.
    pub(crate) fn bulk_window(&self) -> u64 {
        self.link.max_queue().min(MAX_BULK_WINDOW)
    }

    fn spare_credit(&self) -> u64 {
        self.account.credit().saturating_sub(READAHEAD_RESERVE)
    }
}

impl Limits {
    /// Whether all of a data set of `len` bytes would still be there when it is read.
    fn can_keep(&self, len: u64) -> bool {
        self.cache_room == CacheRoom::Free || len <= MAX_SWEEP_IN_MEMORY
    }

    /// Whether so many misses have cost as much time as the link takes for `len` bytes.
    fn have_misses_cost(&self, misses: u64, len: u64) -> bool {
        misses.saturating_mul(self.round_trip_len) >= len
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 Mbit/s and 40 ms, at the start of a mount.
    pub(super) const SLOW_LINK: Limits = Limits {
        round_trip_len: 500_000,
        max_in_flight: 2_000_000,
        in_flight: 0,
        credit: 12 * MIB,
        cache_room: CacheRoom::Free,
    };

    fn window_in_mib(bytes_per_second: u64, round_trip_ms: u64, streams: u64) -> [u64; 2] {
        let link = link::tests::measured(bytes_per_second, round_trip_ms, 1);
        let policy = Policy { link, account: Account::default() };
        let share = MemoryShare { window: 16 * MIB / streams, streams };
        [CacheRoom::Free, CacheRoom::Full].map(|room| policy.window(share, room) / MIB)
    }

    #[test]
    fn the_window_follows_the_link_and_passes_memory_only_with_room_in_the_cache() {
        assert_eq!(window_in_mib(2_500_000, 40, 1), [1, 1]);
        assert_eq!(window_in_mib(12_500_000, 40, 1), [4, 4]);
        assert_eq!(window_in_mib(125_000_000, 20, 1), [9, 9]);
        assert_eq!(window_in_mib(1_000_000_000, 1, 1), [16, 16]);
        assert_eq!(window_in_mib(125_000_000, 150, 1), [35, 16]);
        assert_eq!(window_in_mib(1_000_000_000, 150, 1), [96, 16]);
        assert_eq!(window_in_mib(1_000_000_000, 150, 8), [12, 2]);
    }
}

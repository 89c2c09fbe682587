//! Reads of one file in no order, which may turn out to be a pass over all of it.

use std::ops::Range;

use super::run::len;
use crate::format::MIB;
use crate::format::pccrc::BLOCK_LEN;
use crate::speculation::{Limits, MIN_SCATTERED_READS, PASS_DIVISOR};

/// A read of this much keeps a link busy enough by itself.
const MAX_READ_LEN: u64 = MIB / 2;

/// The scattered reads of a file, and how far it has been fetched for them.
#[derive(Default)]
pub(super) struct Scatter {
    reads: u64,
    /// The bytes of their blocks.
    read_len: u64,
    swept_to: u64,
}

impl Scatter {
    /// Returns the next part of the file, once the reads make a pass over it.
    pub(super) fn on_read(
        &mut self,
        read: &Range<u64>,
        file_len: u64,
        limits: Limits,
    ) -> Option<Range<u64>> {
        if len(read) > MAX_READ_LEN {
            return None;
        }
        self.reads += 1;
        self.read_len += len(read).next_multiple_of(BLOCK_LEN);
        let is_pass = self.reads >= MIN_SCATTERED_READS && self.read_len >= file_len / PASS_DIVISOR;
        let unread_len = file_len.saturating_sub(self.read_len);
        if !is_pass
            || !limits.have_misses_cost(self.reads, unread_len)
            || !limits.can_keep(file_len)
        {
            return None;
        }
        let room = limits.max_in_flight.saturating_sub(limits.in_flight).min(limits.credit);
        let part = self.swept_to..(self.swept_to + room / BLOCK_LEN * BLOCK_LEN).min(file_len);
        // Few large requests cost less than many small ones.
        if part.is_empty() || room < limits.max_in_flight / 4 {
            return None;
        }
        self.swept_to = part.end;
        Some(part)
    }
}

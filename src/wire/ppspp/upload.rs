//! What one peer has asked of us, and what is on its way there.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::ledbat::Ledbat;
use super::{RangeSet, Time};

/// Bounds the memory for one peer's requests.
const MAX_QUEUED_RANGES: usize = 1024;
/// A chunk counts as lost once one that was sent this much later has arrived.
const REORDERING: u64 = 3;
/// For this long after a loss, no chunk relies on hashes that are still on their way.
const CAUTION: Duration = Duration::from_secs(1);

/// The sending side of a channel: the peer's requests, and our chunks in flight.
#[derive(Default)]
pub(super) struct Upload {
    /// The order of the requests. Only what is also in `queued` is still wanted.
    order: VecDeque<Range<u64>>,
    queued: RangeSet,
    /// Chunks to send again, before any that are queued.
    lost: RangeSet,
    /// The chunks that are sent and not acknowledged, the oldest first.
    flight: VecDeque<Sent>,
    /// The same chunks, for looking them up.
    in_flight: RangeSet,
    count_sent: u64,
    cautious_until: Time,
    pub(super) ledbat: Ledbat,
}

/// A chunk whose turn it is to be sent.
pub(super) struct Due {
    pub(super) chunk: u64,
    /// Whether it was sent before.
    is_repeat: bool,
}

/// A chunk in flight.
#[derive(Clone, Copy)]
struct Sent {
    chunk: u64,
    /// Its position in the order of sending.
    number: u64,
    at: Time,
    /// Its acknowledgement may then be for the earlier copy.
    is_repeat: bool,
}

impl Upload {
    pub(super) fn is_idle(&self) -> bool {
        self.queued.is_empty() && self.lost.is_empty() && self.flight.is_empty()
    }

    /// Whether a chunk waits, and the congestion window has room for it.
    pub(super) fn is_ready(&self) -> bool {
        self.flight.len() < self.ledbat.window()
            && !(self.queued.is_empty() && self.lost.is_empty())
    }

    /// Queues those of the chunks that are not queued or sent already.
    pub(super) fn request(&mut self, chunks: Range<u64>) {
        let unsent = self.in_flight.gaps(chunks).flat_map(|range| self.lost.gaps(range));
        for new in Vec::from_iter(unsent.flat_map(|range| self.queued.gaps(range))) {
            if self.order.len() < MAX_QUEUED_RANGES {
                self.queued.insert(new.clone());
                self.order.push_back(new);
            }
        }
    }

    /// Forgets chunks. The peer will not acknowledge those in flight, so they are not waited for.
    pub(super) fn cancel(&mut self, chunks: Range<u64>) {
        if self.in_flight.overlaps(chunks.clone()) {
            self.flight.retain(|sent| !chunks.contains(&sent.chunk));
            self.in_flight.remove(chunks.clone());
        }
        self.lost.remove(chunks.clone());
        self.queued.remove(chunks);
        if self.queued.ranges().len() > MAX_QUEUED_RANGES {
            self.queued = RangeSet::default();
        }
        if self.queued.is_empty() {
            self.order.clear();
        }
    }

    /// Takes the next chunk to send.
    pub(super) fn next(&mut self) -> Option<Due> {
        if let Some(chunk) = self.lost.pop_first() {
            return Some(Due { chunk, is_repeat: true });
        }
        loop {
            let first = self.order.front_mut()?;
            let wanted = self.queued.within(first.clone()).next();
            let Some(Range { start: chunk, .. }) = wanted else {
                self.order.pop_front();
                continue;
            };
            first.start = chunk + 1;
            self.queued.remove(chunk..chunk + 1);
            return Some(Due { chunk, is_repeat: false });
        }
    }

    pub(super) fn sent(&mut self, now: Time, Due { chunk, is_repeat }: Due) {
        self.count_sent += 1;
        self.flight.push_back(Sent { chunk, number: self.count_sent, at: now, is_repeat });
        self.in_flight.insert(chunk..chunk + 1);
    }

    /// Whether the hashes of any of these chunks can be expected to arrive before the next chunk.
    pub(super) fn hashes_are_in_flight(&self, now: Time, chunks: Range<u64>) -> bool {
        now >= self.cautious_until && self.in_flight.overlaps(chunks)
    }

    /// The peer has these chunks. An ACK comes with a delay, and a HAVE without.
    pub(super) fn arrived(&mut self, now: Time, chunks: Range<u64>, delay: Option<i64>) {
        let flight_before = self.flight.len();
        let newest = self.newest_sent_once(&chunks);
        self.cancel(chunks);
        let acked = flight_before - self.flight.len();
        let Some(delay) = delay else { return };
        if acked == 0 {
            return;
        }
        self.ledbat.on_ack(now, delay, acked, flight_before);
        let Some(newest) = newest else { return };
        self.ledbat.on_round_trip(now - newest.at);
        let is_overtaken = |sent: &mut Sent| sent.number + REORDERING <= newest.number;
        while let Some(sent) = self.flight.pop_front_if(is_overtaken) {
            self.ledbat.on_loss(now, sent.at);
            self.lose(now, sent.chunk);
        }
    }

    /// The last of these chunks in flight that is no repeat. Only such a one tells the round trip.
    fn newest_sent_once(&self, chunks: &Range<u64>) -> Option<Sent> {
        if !self.in_flight.overlaps(chunks.clone()) {
            return None;
        }
        self.flight.iter().rfind(|sent| chunks.contains(&sent.chunk) && !sent.is_repeat).copied()
    }

    /// Counts all chunks in flight as lost if the oldest has timed out.
    pub(super) fn check_timeout(&mut self, now: Time) {
        if self.flight.front().is_some_and(|oldest| now >= oldest.at + self.ledbat.timeout()) {
            self.ledbat.on_timeout();
            for sent in std::mem::take(&mut self.flight) {
                self.lose(now, sent.chunk);
            }
        }
    }

    fn lose(&mut self, now: Time, chunk: u64) {
        self.in_flight.remove(chunk..chunk + 1);
        self.lost.insert(chunk..chunk + 1);
        self.cautious_until = now + CAUTION;
    }
}

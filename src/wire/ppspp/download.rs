//! What we have asked of one peer.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::{Message, RangeSet, Time};
use crate::format::swarm::nominal_chunk_len;

/// The fewest chunks that may be asked of one peer at a time.
const MIN_DEPTH: u64 = 16;
const INITIAL_DEPTH: u64 = 4 * MIN_DEPTH;
/// The most bytes that are asked of one peer at a time.
const MAX_ASKED_LEN: u64 = 2 << 20;
/// A request is repeated after this and two round trips. Asking less then keeps a seek quick.
const RENEW_AFTER: Duration = Duration::from_millis(200);
const MAX_RENEW_AFTER: Duration = Duration::from_secs(1);
/// An UNCHOKE may get lost, and a peer that still chokes us says so again.
const CHOKE_DOUBTED_AFTER: Duration = Duration::from_secs(8);
/// A request expires after this many times its renewal interval, and others are asked.
const EXPIRY_FACTOR: u32 = 6;
/// What is left of the depth after a late answer. One lost datagram should not halve the rate.
const LATE_DEPTH_PERCENT: u64 = 75;

/// Our open requests to one peer, and how well it has answered.
pub(super) struct Download {
    /// The chunks that were requested and have not arrived.
    pub(super) asked: RangeSet,
    requests: VecDeque<Request>,
    /// How many chunks may be asked at a time.
    depth: u64,
    max_depth: u64,
    /// How long a request waits before it is repeated.
    renew_after: Duration,
    /// How many times in a row requests have expired.
    expiries: u32,
    backoff_until: Time,
    /// When the peer choked us, while that lasts.
    pub(super) choked_at: Option<Time>,
}

/// One REQUEST message, of whose chunks some have not arrived.
struct Request {
    chunks: Range<u64>,
    made: Time,
    renewed: Time,
}

impl Download {
    pub(super) fn new(chunk_len: u32, round_trip: Duration) -> Self {
        Self {
            asked: RangeSet::default(),
            requests: VecDeque::new(),
            depth: INITIAL_DEPTH,
            max_depth: MAX_ASKED_LEN / nominal_chunk_len(chunk_len),
            renew_after: (RENEW_AFTER + 2 * round_trip).min(MAX_RENEW_AFTER),
            expiries: 0,
            backoff_until: Time::ZERO,
            choked_at: None,
        }
    }

    /// How many more chunks to ask for. Requests are topped up in quarters, to keep them few.
    pub(super) fn room(&self) -> u64 {
        let room = self.depth.saturating_sub(self.asked.count());
        if self.choked_at.is_some() || room < self.depth / 4 { 0 } else { room }
    }

    /// Whether requests have expired lately. Such a peer is asked only for what no other has.
    pub(super) fn is_in_backoff(&self, now: Time) -> bool {
        now < self.backoff_until
    }

    pub(super) fn expiries(&self) -> u32 {
        self.expiries
    }

    pub(super) fn ask(&mut self, now: Time, chunks: Range<u64>) {
        self.asked.insert(chunks.clone());
        self.requests.push_back(Request { chunks, made: now, renewed: now });
    }

    pub(super) fn received(&mut self, chunk: u64) {
        self.asked.remove(chunk..chunk + 1);
        self.depth = self.max_depth.min(self.depth + 1);
        self.expiries = 0;
    }

    /// Records a CHOKE, with which the peer drops all our requests.
    pub(super) fn choke(&mut self, now: Time) {
        self.choked_at = Some(now);
        self.asked = RangeSet::default();
    }

    /// Repeats late requests, and cancels those that are too late or no longer `needed`.
    pub(super) fn review(&mut self, now: Time, needed: &RangeSet, out: &mut Vec<Message<'static>>) {
        if self.choked_at.is_some_and(|at| now > at + CHOKE_DOUBTED_AFTER) {
            self.choked_at = None;
        }
        let ranges = self.asked.ranges().iter();
        let mut cancelled = Vec::from_iter(ranges.flat_map(|range| needed.gaps(range.clone())));
        for range in &cancelled {
            self.asked.remove(range.clone());
        }
        let mut is_late = false;
        let mut has_expired = false;
        self.requests.retain_mut(|request| {
            let open = Vec::from_iter(self.asked.within(request.chunks.clone()));
            if open.is_empty() {
                return false;
            }
            if now >= request.made + self.renew_after * EXPIRY_FACTOR {
                self.asked.remove(request.chunks.clone());
                cancelled.extend(open);
                has_expired = true;
                return false;
            }
            if now >= request.renewed + self.renew_after {
                out.extend(open.into_iter().map(Message::Request));
                request.renewed = now;
                is_late = true;
            }
            true
        });
        out.extend(cancelled.into_iter().map(Message::Cancel));
        if is_late {
            self.depth = MIN_DEPTH.max(self.depth * LATE_DEPTH_PERCENT / 100);
        }
        if has_expired {
            self.expiries += 1;
            self.backoff_until = now + backoff(self.expiries);
        }
    }
}

/// How long a peer is in backoff: 4 s at first, and twice as long for each further expiry, up to 64 s.
fn backoff(expiries: u32) -> Duration {
    Duration::from_secs(2 << expiries.min(5))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_backoff_doubles_up_to_a_limit() {
        let seconds = [1, 2, 5, 100].map(|expiries| super::backoff(expiries).as_secs());
        assert_eq!(seconds, [4, 8, 64, 64]);
    }
}

//! What we have asked of one peer.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::{Message, RangeSet, Time};

const MIN_DEPTH: u64 = 16;
/// The most bytes that are asked of one peer at a time.
const MAX_ASKED_LEN: u64 = 2 << 20;
/// A request is repeated after this and two round trips. Asking less then keeps a seek quick.
const RENEW_AFTER: Duration = Duration::from_millis(200);
const MAX_PATIENCE: Duration = Duration::from_secs(1);
/// An UNCHOKE may get lost, and a peer that still chokes us says so again.
const CHOKE_DOUBTED_AFTER: Duration = Duration::from_secs(8);
/// After this many times as long, others are asked.
const EXPIRY_FACTOR: u32 = 6;

pub(super) struct Download {
    pub(super) asked: RangeSet,
    requests: VecDeque<Request>,
    /// How many chunks may be asked at a time.
    depth: u64,
    max_depth: u64,
    patience: Duration,
    /// How many times in a row requests have expired.
    strikes: u32,
    resting_until: Time,
    pub(super) choked_at: Option<Time>,
}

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
            depth: 4 * MIN_DEPTH,
            max_depth: MAX_ASKED_LEN / u64::from(chunk_len),
            patience: (RENEW_AFTER + 2 * round_trip).min(MAX_PATIENCE),
            strikes: 0,
            resting_until: Time::ZERO,
            choked_at: None,
        }
    }

    /// How many more chunks to ask for. Requests are topped up in quarters, to keep them few.
    pub(super) fn room(&self) -> u64 {
        let room = self.depth.saturating_sub(self.asked.count());
        if self.choked_at.is_some() || room < self.depth / 4 { 0 } else { room }
    }

    /// A peer that let us down is asked only for what no other has.
    pub(super) fn is_resting(&self, now: Time) -> bool {
        now < self.resting_until
    }

    pub(super) fn strikes(&self) -> u32 {
        self.strikes
    }

    pub(super) fn ask(&mut self, now: Time, chunks: Range<u64>) {
        self.asked.insert(chunks.clone());
        self.requests.push_back(Request { chunks, made: now, renewed: now });
    }

    pub(super) fn received(&mut self, chunk: u64) {
        self.asked.remove(chunk..chunk + 1);
        (self.depth, self.strikes) = (self.max_depth.min(self.depth + 1), 0);
    }

    pub(super) fn choke(&mut self, now: Time) {
        (self.choked_at, self.asked) = (Some(now), RangeSet::default());
    }

    /// Repeats late requests, and cancels those that are too late or no longer `needed`.
    pub(super) fn review(&mut self, now: Time, needed: &RangeSet, out: &mut Vec<Message<'static>>) {
        self.choked_at.take_if(|at| now > *at + CHOKE_DOUBTED_AFTER);
        let ranges = self.asked.ranges().iter();
        let mut cancelled = Vec::from_iter(ranges.flat_map(|range| needed.gaps(range.clone())));
        cancelled.iter().for_each(|range| self.asked.remove(range.clone()));
        let (mut is_late, mut has_expired) = (false, false);
        self.requests.retain_mut(|request| {
            let open = Vec::from_iter(self.asked.within(request.chunks.clone()));
            if open.is_empty() {
                return false;
            }
            if now >= request.made + self.patience * EXPIRY_FACTOR {
                self.asked.remove(request.chunks.clone());
                cancelled.extend(open);
                has_expired = true;
                return false;
            }
            if now >= request.renewed + self.patience {
                out.extend(open.into_iter().map(Message::Request));
                (request.renewed, is_late) = (now, true);
            }
            true
        });
        out.extend(cancelled.into_iter().map(Message::Cancel));
        if is_late {
            self.depth = MIN_DEPTH.max(self.depth * 3 / 4);
        }
        if has_expired {
            self.strikes += 1;
            self.resting_until = now + Duration::from_secs(2 << self.strikes.min(5));
        }
    }
}

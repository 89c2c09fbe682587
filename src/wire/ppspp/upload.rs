//! What one peer has asked of us, and what is on its way there.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::ledbat::Ledbat;
use super::{RangeSet, Time};

const MAX_QUEUED_RANGES: usize = 1024;
/// A chunk counts as lost once one that was sent this much later has arrived.
const REORDERING: u64 = 3;
/// For this long after a loss, no chunk relies on hashes that are still on their way.
const CAUTION: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Upload {
    /// The order of the requests. Only what is also in `queued` is still wanted.
    order: VecDeque<Range<u64>>,
    queued: RangeSet,
    lost: RangeSet,
    flight: VecDeque<Sent>,
    flying: RangeSet,
    count_sent: u64,
    cautious_until: Time,
    pub(super) ledbat: Ledbat,
}

struct Sent {
    chunk: u64,
    number: u64,
    at: Time,
    /// Its acknowledgement may then be for the earlier copy.
    is_repeat: bool,
}

impl Upload {
    pub(super) fn is_idle(&self) -> bool {
        self.queued.is_empty() && self.lost.is_empty() && self.flight.is_empty()
    }

    pub(super) fn is_ready(&self) -> bool {
        self.flight.len() < self.ledbat.window()
            && !(self.queued.is_empty() && self.lost.is_empty())
    }

    pub(super) fn request(&mut self, chunks: Range<u64>) {
        let unsent = self.flying.gaps(chunks).flat_map(|range| self.lost.gaps(range));
        for new in Vec::from_iter(unsent.flat_map(|range| self.queued.gaps(range))) {
            if self.order.len() < MAX_QUEUED_RANGES {
                self.queued.insert(new.clone());
                self.order.push_back(new);
            }
        }
    }

    /// The peer will not acknowledge those that are on their way, so they are not waited for.
    pub(super) fn cancel(&mut self, chunks: Range<u64>) {
        if self.flying.overlaps(chunks.clone()) {
            self.flight.retain(|sent| !chunks.contains(&sent.chunk));
            self.flying.remove(chunks.clone());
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

    /// The next chunk to send, and whether it was sent before.
    pub(super) fn next(&mut self) -> Option<(u64, bool)> {
        if let Some(chunk) = self.lost.pop_first() {
            return Some((chunk, true));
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
            return Some((chunk, false));
        }
    }

    pub(super) fn sent(&mut self, now: Time, chunk: u64, is_repeat: bool) {
        self.count_sent += 1;
        self.flight.push_back(Sent { chunk, number: self.count_sent, at: now, is_repeat });
        self.flying.insert(chunk..chunk + 1);
    }

    /// Whether the hashes of any of these chunks can be expected to arrive before the next chunk.
    pub(super) fn is_bringing(&self, now: Time, chunks: Range<u64>) -> bool {
        now >= self.cautious_until && self.flying.overlaps(chunks)
    }

    /// The peer has these chunks. An ACK comes with a delay, and a HAVE without.
    pub(super) fn arrived(&mut self, now: Time, chunks: Range<u64>, delay: Option<i64>) {
        let (before, mut newest) = (self.flight.len(), None);
        if self.flying.overlaps(chunks.clone()) {
            let is_sure = |sent: &&Sent| chunks.contains(&sent.chunk) && !sent.is_repeat;
            newest = self.flight.iter().rfind(is_sure).map(|sent| (sent.number, sent.at));
        }
        self.cancel(chunks);
        let Some(delay) = delay.filter(|_| self.flight.len() < before) else { return };
        self.ledbat.on_ack(now, delay, before - self.flight.len(), before);
        let Some((number, at)) = newest else { return };
        self.ledbat.on_round_trip(now - at);
        while let Some(sent) = self.flight.pop_front_if(|sent| sent.number + REORDERING <= number) {
            self.ledbat.on_loss(now, sent.at);
            self.lose(now, sent.chunk);
        }
    }

    pub(super) fn check_timeout(&mut self, now: Time) {
        if self.flight.front().is_some_and(|oldest| now >= oldest.at + self.ledbat.timeout()) {
            self.ledbat.on_timeout();
            std::mem::take(&mut self.flight)
                .into_iter()
                .for_each(|sent| self.lose(now, sent.chunk));
        }
    }

    fn lose(&mut self, now: Time, chunk: u64) {
        self.flying.remove(chunk..chunk + 1);
        self.lost.insert(chunk..chunk + 1);
        self.cautious_until = now + CAUTION;
    }
}

//! The state of one peer after its handshake, and what is sent to it.

use std::ops::Range;
use std::time::Duration;

use super::download::Download;
use super::link::{Link, Transmit, Writer};
use super::options::Options;
use super::upload::Upload;
use super::{Content, Evidence, Message, Part, RangeSet, Time};

/// Bounds the memory for what one peer says it has.
const MAX_KNOWN_RANGES: usize = 8192;
/// How many chunks go to one peer before the others get a turn.
const BURST: usize = 64;
/// Announcements repeat, as nothing confirms them, and serve as keep-alives.
const FIRST_REPEAT: Duration = Duration::from_millis(100);
const LAST_REPEAT: Duration = Duration::from_secs(25);
/// How many HAVE messages one repeated announcement has at most.
const MAX_REPEATED_RANGES: usize = 128;
/// When a chunk turns out to be gone, the requests for this many from there on are dropped.
const SKIPPED_AFTER_MISS: u64 = 256;
/// The requests of a peer that has been silent for this long are dropped.
const MAX_REQUEST_AGE: Duration = Duration::from_secs(5);

/// Whether we refuse the peer's requests.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Choking {
    No,
    Since(Time),
    /// UNCHOKE is repeated until a request shows that it arrived.
    Lifted,
}

/// The chunks that have arrived since the last ACK.
#[derive(Default)]
pub(super) struct PendingAcks {
    pub(super) chunks: RangeSet,
    /// The one-way delay of the newest, in microseconds.
    pub(super) delay: i64,
}

/// The limits on exchanging addresses with one peer.
#[derive(Default)]
pub(super) struct PeerExchange {
    /// How many more addresses it may give us.
    pub(super) allowance: usize,
    /// When we last gave it any.
    pub(super) answered_at: Option<Time>,
}

/// Our connection with one peer.
pub(super) struct Channel {
    /// The channel id that the peer puts at the front of its datagrams.
    pub(super) id: u32,
    pub(super) link: Link,
    /// When the peer's last datagram came.
    pub(super) heard: Time,
    /// The chunks that the peer has announced or acknowledged.
    pub(super) has: RangeSet,
    /// How many chunks the peer keeps behind its newest.
    pub(super) window: u64,
    /// It is known by its lack of a chunk size option, and takes an ACK for one chunk only.
    pub(super) is_libswift: bool,
    pub(super) evidence: Evidence,
    pub(super) upload: Upload,
    pub(super) download: Download,
    pub(super) choking: Choking,
    pub(super) pending_acks: PendingAcks,
    /// Messages for the next flush.
    pub(super) outbox: Vec<Message<'static>>,
    pub(super) peer_exchange: PeerExchange,
    /// When to announce again.
    repeat_at: Time,
    /// The wait after that.
    repeat_interval: Duration,
}

impl Channel {
    pub(super) fn new(
        now: Time,
        id: u32,
        link: Link,
        theirs: &Options,
        round_trip: Duration,
    ) -> Self {
        Self {
            id,
            link: link.limited_to(theirs),
            heard: now,
            has: RangeSet::default(),
            window: theirs.window.map_or(u64::MAX, |window| window / link.codec.unit()),
            is_libswift: theirs.chunk_len.is_none(),
            evidence: Evidence::default(),
            upload: Upload::default(),
            download: Download::new(link.codec.chunk_len, round_trip),
            choking: Choking::No,
            pending_acks: PendingAcks::default(),
            outbox: Vec::new(),
            peer_exchange: PeerExchange::default(),
            repeat_at: now,
            repeat_interval: FIRST_REPEAT,
        }
    }

    /// Records an ACK, which has a delay, or a HAVE, which has none.
    pub(super) fn learn(&mut self, now: Time, chunks: Range<u64>, delay: Option<i64>) {
        if self.has.ranges().len() < MAX_KNOWN_RANGES || self.has.overlaps(chunks.clone()) {
            self.has.insert(chunks.clone());
        }
        self.has.remove(0..self.floor());
        self.upload.arrived(now, chunks, delay);
    }

    /// The peer has discarded the chunks below this.
    pub(super) fn floor(&self) -> u64 {
        self.has.end().saturating_sub(self.window)
    }

    /// Announces the whole ranges that hold these new chunks.
    pub(super) fn announce(&mut self, now: Time, new: &RangeSet, held: &RangeSet) {
        let ranges = enclosing_ranges(new, held);
        if !self.has.covers(0..held.end() + 1) {
            self.outbox.extend(ranges.ranges().iter().cloned().map(Message::Have));
            self.repeat_at = self.repeat_at.min(now + FIRST_REPEAT);
            self.repeat_interval = FIRST_REPEAT;
        }
    }

    pub(super) fn repeat_soon(&mut self, now: Time) {
        self.repeat_at = now;
        self.repeat_interval = FIRST_REPEAT;
    }

    /// Whether it is time to repeat what may have been lost.
    pub(super) fn is_due(&self, now: Time) -> bool {
        now >= self.repeat_at
    }

    /// Sends all that is waiting, and says how many bytes of chunks that was.
    pub(super) fn flush(
        &mut self,
        now: Time,
        content: &mut impl Content,
        part: Part,
        transmit: Transmit,
    ) -> u64 {
        let is_due = self.is_due(now);
        let mut writer = self.link.writer(transmit);
        if is_due && part.serves() {
            content.introduce(&|chunks| self.has.overlaps(chunks), &mut |message| {
                writer.push(message)
            });
        }
        self.write_acks(content.held(), &mut writer);
        for message in self.outbox.drain(..) {
            writer.push(&message);
        }
        if is_due {
            if part.serves() {
                self.repeat_haves(content.held(), &mut writer);
            }
            if self.choking == Choking::Lifted {
                writer.push(&Message::Unchoke);
            }
            self.repeat_at = now + self.repeat_interval;
            self.repeat_interval = (self.repeat_interval * 2).min(LAST_REPEAT);
        }
        writer.flush();
        if is_due {
            writer.keep_alive();
        }
        self.send_chunks(now, content, &mut writer)
    }

    fn write_acks(&mut self, held: &RangeSet, writer: &mut Writer) {
        let PendingAcks { chunks, delay } = std::mem::take(&mut self.pending_acks);
        if !self.is_libswift {
            for range in enclosing_ranges(&chunks, held).ranges() {
                writer.push(&Message::Ack(range.clone(), delay));
            }
        } else {
            for chunk in chunks.ranges().iter().cloned().flatten() {
                writer.push(&Message::Ack(chunk..chunk + 1, delay));
            }
        }
    }

    /// Announces again the ranges of which the peer still lacks something.
    fn repeat_haves(&self, held: &RangeSet, writer: &mut Writer) {
        let lacking = held.ranges().iter().filter(|range| !self.has.covers((*range).clone()));
        for range in lacking.take(MAX_REPEATED_RANGES) {
            writer.push(&Message::Have(range.clone()));
        }
    }

    /// Sends requested chunks as far as the congestion window allows, and returns their total length.
    fn send_chunks(&mut self, now: Time, content: &mut impl Content, writer: &mut Writer) -> u64 {
        self.upload.check_timeout(now);
        if now > self.heard + MAX_REQUEST_AGE {
            self.upload.cancel(0..u64::MAX);
        }
        let mut len = 0;
        for _ in 0..BURST {
            if !self.upload.is_ready() {
                break;
            }
            let Some(next) = self.upload.next() else { break };
            let chunk = next.chunk;
            let knows = |chunks: Range<u64>| {
                self.has.overlaps(chunks.clone()) || self.upload.hashes_are_in_flight(now, chunks)
            };
            let Some(bytes) = content.offer(chunk, &knows, &mut |message| writer.push(message))
            else {
                // Its neighbours are probably gone too, and the peer asks again for the rest.
                self.upload.cancel(chunk..chunk + SKIPPED_AFTER_MISS);
                break;
            };
            writer.push(&Message::Data { chunk, sent_at: now.as_micros() as u64, bytes: &bytes });
            self.upload.sent(now, next);
            len += bytes.len() as u64;
            writer.flush();
        }
        len
    }
}

/// The whole ranges of `held` that have any of `chunks` in them.
fn enclosing_ranges(chunks: &RangeSet, held: &RangeSet) -> RangeSet {
    chunks.ranges().iter().flat_map(|range| held.around(range)).cloned().collect()
}

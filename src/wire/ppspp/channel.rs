//! The state of one peer after its handshake, and the datagrams that go to it.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use super::download::Download;
use super::options::Options;
use super::upload::Upload;
use super::{Codec, Content, Evidence, Message, RangeSet, Time};

/// What fits one IP packet on common paths.
const PACKET_LEN: usize = 1400;
const MAX_KNOWN_RANGES: usize = 8192;
/// How many chunks go to one peer before the others get a turn.
const BURST: usize = 64;
/// Announcements repeat, as nothing confirms them, and serve as keep-alives.
const FIRST_REPEAT: Duration = Duration::from_millis(100);
const LAST_REPEAT: Duration = Duration::from_secs(25);
const MAX_REPEATED_RANGES: usize = 128;
const SKIPPED_AFTER_MISS: u64 = 256;
const MAX_REQUEST_AGE: Duration = Duration::from_secs(5);

pub(crate) type Transmit<'a> = &'a mut dyn FnMut(SocketAddr, &[u8]);

/// Whether we refuse the peer's requests.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Choking {
    No,
    Since(Time),
    /// UNCHOKE is repeated until a request shows that it arrived.
    Lifted,
}

/// Where and how to write to a peer.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub(super) address: SocketAddr,
    pub(super) remote_id: u32,
    pub(super) codec: Codec,
    supported: u16,
}

impl Link {
    pub(super) fn new(address: SocketAddr, remote_id: u32, codec: Codec) -> Self {
        Self { address, remote_id, codec, supported: u16::MAX }
    }

    /// Sends one datagram. A handshake goes alone, since libswift misreads what follows ours.
    pub(super) fn send(self, message: &Message, transmit: Transmit) {
        let mut writer = self.writer(transmit);
        writer.push(message);
        writer.flush();
    }

    pub(super) fn close(self, transmit: Transmit) {
        self.send(&Message::Handshake(0, Options::default()), transmit);
    }

    fn writer(self, transmit: Transmit) -> Writer {
        Writer { link: self, transmit, datagram: self.remote_id.to_be_bytes().to_vec(), count: 0 }
    }
}

struct Writer<'a> {
    link: Link,
    transmit: Transmit<'a>,
    datagram: Vec<u8>,
    count: usize,
}

impl Writer<'_> {
    fn push(&mut self, message: &Message) {
        if self.link.supported & (0x8000 >> message.kind()) == 0 {
            return;
        }
        let start = self.datagram.len();
        self.link.codec.write(message, &mut self.datagram);
        // A message that is split by IP anyway may as well share its fate with its hashes.
        let len = self.datagram.len();
        if len > PACKET_LEN && len - start < PACKET_LEN {
            (self.transmit)(self.link.address, &self.datagram[..start]);
            self.datagram.drain(4..start);
        }
    }

    fn flush(&mut self) {
        if self.datagram.len() > 4 {
            (self.transmit)(self.link.address, &self.datagram);
            self.datagram.truncate(4);
            self.count += 1;
        }
    }
}

pub(super) struct Channel {
    pub(super) id: u32,
    pub(super) link: Link,
    /// When the peer's last datagram came.
    pub(super) heard: Time,
    pub(super) has: RangeSet,
    /// How many chunks the peer keeps behind its newest.
    window: u64,
    /// libswift, known by its lack of a chunk size option, takes an ACK for one chunk only.
    takes_ranges: bool,
    pub(super) evidence: Evidence,
    pub(super) upload: Upload,
    pub(super) download: Download,
    pub(super) choking: Choking,
    /// Chunks to acknowledge, and the delay of the last one.
    pub(super) unacknowledged: (RangeSet, i64),
    pub(super) outbox: Vec<Message<'static>>,
    /// How many more addresses it may give us, and when we last gave it any.
    pub(super) peer_exchange: (usize, Option<Time>),
    /// When to announce again, and the wait after that.
    repeat: (Time, Duration),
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
            link: Link { supported: theirs.supported.unwrap_or(u16::MAX) | 0x8000, ..link },
            heard: now,
            has: RangeSet::default(),
            window: theirs.window.map_or(u64::MAX, |window| window / link.codec.unit()),
            takes_ranges: theirs.chunk_len.is_some(),
            evidence: Evidence::default(),
            upload: Upload::default(),
            download: Download::new(link.codec.chunk_len, round_trip),
            choking: Choking::No,
            unacknowledged: Default::default(),
            outbox: Vec::new(),
            peer_exchange: (0, None),
            repeat: (now, FIRST_REPEAT),
        }
    }

    /// Notes an ACK or a HAVE.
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
    pub(super) fn announce(&mut self, now: Time, news: &RangeSet, held: &RangeSet) {
        let ranges = news.ranges().iter().flat_map(|range| held.around(range));
        let ranges = RangeSet::from_iter(ranges.cloned());
        if !self.has.covers(0..held.end() + 1) {
            self.outbox.extend(ranges.ranges().iter().cloned().map(Message::Have));
            self.repeat = (self.repeat.0.min(now + FIRST_REPEAT), FIRST_REPEAT);
        }
    }

    pub(super) fn repeat_soon(&mut self, now: Time) {
        self.repeat = (now, FIRST_REPEAT);
    }

    /// Whether it is time to repeat what may have been lost.
    pub(super) fn is_due(&self, now: Time) -> bool {
        now >= self.repeat.0
    }

    /// Sends all that is waiting, and says how many bytes of chunks that was.
    pub(super) fn flush(
        &mut self,
        now: Time,
        content: &mut impl Content,
        serves: bool,
        transmit: Transmit,
    ) -> u64 {
        let (is_due, mut writer) = (self.is_due(now), self.link.writer(transmit));
        if is_due && serves {
            content.introduce(&|chunks| self.has.overlaps(chunks), &mut |message| {
                writer.push(message)
            });
        }
        let (received, delay) = std::mem::take(&mut self.unacknowledged);
        let around = received.ranges().iter().flat_map(|range| content.held().around(range));
        let acknowledged: Vec<_> = match self.takes_ranges {
            true => RangeSet::from_iter(around.cloned()).ranges().into(),
            false => {
                received.ranges().iter().cloned().flatten().map(|chunk| chunk..chunk + 1).collect()
            }
        };
        acknowledged.into_iter().for_each(|chunks| writer.push(&Message::Ack(chunks, delay)));
        self.outbox.drain(..).for_each(|message| writer.push(&message));
        if is_due {
            self.repeat_to(&mut writer, serves.then(|| content.held()));
            self.repeat = (now + self.repeat.1, (self.repeat.1 * 2).min(LAST_REPEAT));
        }
        writer.flush();
        if is_due && writer.count == 0 {
            (writer.transmit)(self.link.address, &writer.datagram);
        }
        self.send_chunks(now, content, &mut writer)
    }

    fn repeat_to(&self, writer: &mut Writer, held: Option<&RangeSet>) {
        let ranges = held.into_iter().flat_map(RangeSet::ranges);
        let lacking = ranges.filter(|range| !self.has.covers((*range).clone()));
        lacking
            .take(MAX_REPEATED_RANGES)
            .for_each(|range| writer.push(&Message::Have(range.clone())));
        if self.choking == Choking::Lifted {
            writer.push(&Message::Unchoke);
        }
    }

    fn send_chunks(&mut self, now: Time, content: &mut impl Content, writer: &mut Writer) -> u64 {
        self.upload.check_timeout(now);
        if now > self.heard + MAX_REQUEST_AGE {
            self.upload.cancel(0..u64::MAX);
        }
        let mut len = 0;
        for _ in 0..BURST {
            let next = self.upload.is_ready().then(|| self.upload.next());
            let Some((chunk, is_repeat)) = next.flatten() else { break };
            let knows = |chunks: Range<u64>| {
                self.has.overlaps(chunks.clone()) || self.upload.is_bringing(now, chunks)
            };
            if let Some(bytes) = content.offer(chunk, &knows, &mut |message| writer.push(message)) {
                writer.push(&Message::Data {
                    chunk,
                    sent_at: now.as_micros() as u64,
                    bytes: &bytes,
                });
                self.upload.sent(now, chunk, is_repeat);
                len += bytes.len() as u64;
            } else {
                // Its neighbours are probably gone too, and the peer asks again for the rest.
                self.upload.cancel(chunk..chunk + SKIPPED_AFTER_MISS);
                break;
            }
            writer.flush();
        }
        len
    }
}

//! One member of a swarm: takes datagrams and the time, and gives datagrams.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use super::channel::{Channel, Choking, Link, Transmit};
use super::roster::{self, Roster};
use super::{Content, Message, RangeSet, Refusal, Terms, Time};
use crate::format::Reader;

/// Channels that others may open, in all and from one IP address. Our own calls come on top.
const MAX_INCOMING: (usize, usize) = (512, 64);
/// Further peers are choked, each for up to `MAX_CHOKE`.
const MAX_UPLOADS: usize = 32;
const MAX_CHOKE: Duration = Duration::from_secs(5);
/// These bound the work of one datagram. What is left out is asked for again.
const MAX_MESSAGES: usize = 512;
const MAX_RANGES_PER_REQUEST: usize = 8;
const MAX_OFFERED_HASHES: usize = 512;
/// We look for more peers while we have fewer than this, and tell of as many.
const ENOUGH_PEERS: usize = 16;
const EXCHANGE_INTERVAL: Duration = Duration::from_millis(100);
const FRESH_CONTACT: Duration = Duration::from_secs(60);
const DEAD_AFTER: Duration = Duration::from_secs(180);
/// A peer that is silent through expired requests has probably been restarted, so we call anew.
const RESTARTED_AFTER: Duration = Duration::from_secs(2);
const REVIEW_INTERVAL: Duration = Duration::from_millis(10);
const IDLE_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    /// Calls others, and gives them nothing.
    Reader,
    Both,
    /// Waits to be called.
    Seeder,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    Received(SocketAddr, u64),
    Sent(u64),
    /// The peer is dropped and banned.
    Forged(SocketAddr),
    /// Completes a sentence that names the peer.
    Problem(SocketAddr, &'static str),
}

pub(crate) struct Swarm<C> {
    pub(crate) content: C,
    pub(crate) events: Vec<Event>,
    terms: Terms,
    part: Part,
    roster: Roster,
    channels: Vec<Channel>,
    /// What readers want, the most urgent first.
    wanted: Vec<Range<u64>>,
    /// What they and the content want, as of the last poll.
    needed: RangeSet,
    announced: RangeSet,
    next_review: Time,
}

impl<C: Content> Swarm<C> {
    pub(crate) fn new(content: C, part: Part) -> Self {
        let (terms, announced) = (content.terms(), content.held().clone());
        let (events, roster, channels, wanted, needed, next_review) = Default::default();
        Self {
            content,
            events,
            terms,
            part,
            roster,
            channels,
            wanted,
            needed,
            announced,
            next_review,
        }
    }

    pub(crate) fn add_peer(&mut self, address: SocketAddr) {
        self.roster.add(address, true);
    }

    pub(crate) fn want(&mut self, chunks: Vec<Range<u64>>) {
        self.wanted = chunks;
    }

    /// The peers that have a channel, with what they have and where their discard window starts.
    pub(crate) fn peers(&self) -> impl Iterator<Item = (SocketAddr, &RangeSet, u64)> {
        self.channels.iter().map(|channel| (channel.link.address, &channel.has, channel.floor()))
    }

    pub(crate) fn named_peers(&self) -> impl Iterator<Item = SocketAddr> {
        self.roster.named()
    }

    pub(crate) fn close(&mut self, transmit: Transmit) {
        self.channels.drain(..).for_each(|channel| channel.link.close(transmit));
    }

    pub(crate) fn receive(
        &mut self,
        now: Time,
        from: SocketAddr,
        datagram: &[u8],
        transmit: Transmit,
    ) {
        let mut reader = Reader::new(datagram);
        let Ok(id) = reader.u32("a channel") else { return };
        let known = self.channels.iter().position(|channel| channel.id == id);
        let Some(place) = known.or_else(|| self.open(now, from, id, &mut reader, transmit)) else {
            return;
        };
        let (address, codec) = (self.channels[place].link.address, self.channels[place].link.codec);
        self.channels[place].heard = now;
        for _ in 0..MAX_MESSAGES {
            if reader.is_empty() {
                return;
            }
            let event = match codec.read(&mut reader) {
                Ok(Message::Handshake(0, _)) => return drop(self.channels.remove(place)),
                Ok(message) => match self.handle(now, place, message) {
                    Ok(()) | Err(Refusal::Ignored | Refusal::Noted) => continue,
                    Err(Refusal::Stale) => {
                        let problem = "sent a signature that is too old, or a clock is wrong";
                        return self.events.push(Event::Problem(address, problem));
                    }
                    Err(Refusal::Forged) => Event::Forged(address),
                },
                Err(_) => Event::Problem(address, "sent a malformed message"),
            };
            self.events.push(event);
            self.roster.ban(now, address);
            return self.channels.remove(place).link.close(transmit);
        }
    }

    /// Sends what is due, and says how long it can wait for the next datagram.
    pub(crate) fn poll(&mut self, now: Time, transmit: Transmit) -> Duration {
        if self.content.take_amnesia() {
            self.channels.iter().for_each(|channel| self.roster.add(channel.link.address, false));
            self.close(transmit);
            self.announced = RangeSet::default();
        }
        let wishes =
            self.content.wishes(&mut self.channels.iter().map(|channel| channel.has.end()));
        let (all, held) = (self.wanted.iter().cloned().chain(wishes), self.content.held());
        let needed = Vec::from_iter(all.flat_map(|range| held.gaps(range)));
        self.needed = needed.iter().cloned().collect();
        self.roster.call(now, &self.terms, &self.channels, transmit);
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            self.review(now, transmit);
        }
        self.assign(now, needed);

        let (serves, is_lonely) = (self.part != Part::Reader, self.channels.len() < ENOUGH_PEERS);
        let mut sent = 0;
        for channel in &mut self.channels {
            let address = channel.link.address;
            if channel.is_due(now)
                && is_lonely
                && self.part != Part::Seeder
                && roster::may_tell(address, address)
            {
                channel.outbox.push(Message::AskPeers);
                channel.peer_exchange.0 = ENOUGH_PEERS;
            }
            sent += channel.flush(now, &mut self.content, serves, transmit);
        }
        self.events.extend((sent > 0).then_some(Event::Sent(sent)));
        match () {
            _ if self.channels.iter().any(|channel| channel.upload.is_ready()) => Duration::ZERO,
            _ if self.needed.is_empty()
                && self.count_uploads() == 0
                && self.announced == *self.content.held() =>
            {
                IDLE_INTERVAL
            }
            _ => REVIEW_INTERVAL,
        }
    }

    /// Handles the three datagrams of a handshake, and returns the place of a channel that opens.
    fn open(
        &mut self,
        now: Time,
        from: SocketAddr,
        id: u32,
        reader: &mut Reader,
        transmit: Transmit,
    ) -> Option<usize> {
        let mut channel = if id == 0 || self.roster.is_calling(id) {
            let Ok(Message::Handshake(remote_id @ 1.., theirs)) = self.terms.codec.read(reader)
            else {
                return None;
            };
            let codec = self.terms.agree(&theirs, id == 0);
            if id == 0 {
                let is_self = self.roster.is_calling(remote_id);
                if self.part != Part::Reader && !is_self && self.has_room_for(now, from) {
                    let link = Link::new(from, remote_id, codec.ok()?);
                    self.roster.answer(now, link, &self.terms, &theirs, transmit);
                }
                return None;
            }
            let codec = codec.map_err(|why| self.events.push(Event::Problem(from, why))).ok()?;
            let (address, round_trip) = self.roster.answered(now, id)?;
            Channel::new(now, id, Link::new(address, remote_id, codec), &theirs, round_trip)
        } else {
            let mut channel =
                self.roster.confirm(id, from).filter(|_| self.has_room_for(now, from))?;
            let round_trip = (now - channel.heard).min(MAX_CHOKE);
            channel.download =
                super::download::Download::new(self.terms.codec.chunk_len, round_trip);
            channel.upload.ledbat.on_round_trip(round_trip);
            channel
        };
        if self.part != Part::Reader {
            channel.outbox.extend(self.content.held().ranges().iter().cloned().map(Message::Have));
        }
        self.channels.push(channel);
        Some(self.channels.len() - 1)
    }

    fn has_room_for(&self, now: Time, address: SocketAddr) -> bool {
        let same = self.channels.iter().filter(|channel| channel.link.address.ip() == address.ip());
        self.channels.len() < MAX_INCOMING.0
            && same.count() < MAX_INCOMING.1
            && !self.roster.is_banned(now, address)
    }

    fn handle(&mut self, now: Time, place: usize, message: Message) -> Result<(), Refusal> {
        let channel = &mut self.channels[place];
        match message {
            Message::Data { chunk, sent_at, bytes } => {
                if !self.content.held().contains(chunk) {
                    let outcome = match self.needed.contains(chunk) {
                        true => self.content.accept(chunk, bytes, &mut channel.evidence),
                        false => Err(Refusal::Noted),
                    };
                    if outcome == Err(Refusal::Noted) {
                        channel.outbox.push(Message::Cancel(chunk..chunk + 1));
                    }
                    outcome?;
                    match self.events.last_mut() {
                        Some(Event::Received(from, len)) if *from == channel.link.address => {
                            *len += bytes.len() as u64
                        }
                        _ => self
                            .events
                            .push(Event::Received(channel.link.address, bytes.len() as u64)),
                    }
                }
                channel.download.received(chunk);
                channel.unacknowledged.0.insert(chunk..chunk + 1);
                channel.unacknowledged.1 = (now.as_micros() as u64).wrapping_sub(sent_at) as i64;
            }
            Message::Integrity(node, hash) => match self.content.hash(node) {
                Some(known) if known != hash => return Err(Refusal::Forged),
                Some(_) => {}
                None => {
                    let hashes = &mut channel.evidence.hashes;
                    if hashes.len() >= MAX_OFFERED_HASHES {
                        hashes.clear();
                    }
                    hashes.insert(node, hash);
                }
            },
            Message::Signed { node, time, signature } => {
                self.content.accept_signature(node, time, signature, &mut channel.evidence)?;
            }
            Message::Ack(chunks, delay) => channel.learn(now, chunks, Some(delay)),
            Message::Have(chunks) => channel.learn(now, chunks, None),
            Message::Request(chunks) => self.on_request(now, place, chunks),
            Message::Cancel(chunks) => channel.upload.cancel(chunks),
            Message::Choke => channel.download.choke(now),
            Message::Unchoke => channel.download.choked_at = None,
            Message::AskPeers => self.tell_peers(now, place),
            Message::Peer(address) => {
                if channel.peer_exchange.0 > 0 && roster::may_tell(channel.link.address, address) {
                    channel.peer_exchange.0 -= 1;
                    self.roster.add(address, false);
                }
            }
            Message::Handshake(..) | Message::CertifiedPeer => {}
        }
        Ok(())
    }

    fn count_uploads(&self) -> usize {
        self.channels.iter().filter(|channel| !channel.upload.is_idle()).count()
    }

    fn on_request(&mut self, now: Time, place: usize, chunks: Range<u64>) {
        let is_crowded =
            self.channels[place].upload.is_idle() && self.count_uploads() >= MAX_UPLOADS;
        let channel = &mut self.channels[place];
        channel.choking = match channel.choking {
            Choking::No if is_crowded || self.part == Part::Reader => Choking::Since(now),
            Choking::No | Choking::Lifted => Choking::No,
            choked => choked,
        };
        if channel.choking != Choking::No {
            return channel
                .outbox
                .extend((!channel.outbox.contains(&Message::Choke)).then_some(Message::Choke));
        }
        let lacking = self.content.held().within(chunks).flat_map(|range| channel.has.gaps(range));
        lacking.take(MAX_RANGES_PER_REQUEST).for_each(|range| channel.upload.request(range));
    }

    fn tell_peers(&mut self, now: Time, place: usize) {
        let (to, told_at) =
            (self.channels[place].link.address, self.channels[place].peer_exchange.1);
        if self.part == Part::Reader || told_at.is_some_and(|at| now < at + EXCHANGE_INTERVAL) {
            return;
        }
        let fresh = self.channels.iter().rev().filter(|other| now < other.heard + FRESH_CONTACT);
        let others = fresh.map(|other| other.link.address);
        let others = others.filter(|other| *other != to && roster::may_tell(to, *other));
        let messages = Vec::from_iter(others.take(ENOUGH_PEERS).map(Message::Peer));
        self.channels[place].outbox.extend(messages);
        self.channels[place].peer_exchange.1 = Some(now);
    }

    /// Drops the dead, lifts chokes, announces new chunks and looks after open requests.
    fn review(&mut self, now: Time, transmit: Transmit) {
        let is_dead = |channel: &mut Channel| {
            now > channel.heard
                + if channel.download.strikes() > 1 { RESTARTED_AFTER } else { DEAD_AFTER }
        };
        for dead in self.channels.extract_if(.., is_dead) {
            self.events.push(Event::Problem(dead.link.address, "stopped answering"));
            dead.link.close(transmit);
        }
        let (held, mut free) =
            (self.content.held(), MAX_UPLOADS.saturating_sub(self.count_uploads()));
        let news = held.ranges().iter().flat_map(|range| self.announced.gaps(range.clone()));
        let (news, serves) = (RangeSet::from_iter(news), self.part != Part::Reader);
        self.announced.clone_from(held);
        for channel in &mut self.channels {
            channel.download.review(now, &self.needed, &mut channel.outbox);
            if serves && !news.is_empty() {
                channel.announce(now, &news, held);
            }
            if let Choking::Since(since) = channel.choking
                && serves
                && (free > 0 || now > since + MAX_CHOKE)
            {
                (channel.choking, free) = (Choking::Lifted, free.saturating_sub(1));
                channel.repeat_soon(now);
            }
        }
    }

    /// Asks for the needed chunks in their order, first of the peers that owe us least.
    fn assign(&mut self, now: Time, needed: Vec<Range<u64>>) {
        if needed.is_empty() {
            return;
        }
        let asked = self.channels.iter().flat_map(|channel| channel.download.asked.ranges());
        let mut taken = RangeSet::from_iter(asked.cloned());
        let mut order = Vec::from_iter(&mut self.channels);
        order.sort_by_cached_key(|c| {
            (c.download.is_resting(now), c.download.strikes(), c.download.asked.count())
        });
        for place in 0..order.len() {
            let (better, rest) = order.split_at_mut(place);
            let (channel, mut picked) = (&mut *rest[0], Vec::new());
            let mut room = channel.download.room();
            if C::ASKS_EVERYONE {
                taken.clone_from(&channel.download.asked);
            } else if channel.download.is_resting(now) {
                let able = better
                    .iter()
                    .filter(|c| !c.download.is_resting(now) && c.download.choked_at.is_none());
                let offered = able.flat_map(|other| {
                    needed.iter().flat_map(|range| other.has.within(range.clone()))
                });
                offered.for_each(|range| taken.insert(range));
            }
            for range in &needed {
                while room > 0 {
                    let open =
                        taken.gaps(range.clone()).flat_map(|gap| channel.has.within(gap)).next();
                    let Some(Range { start, end }) = open else { break };
                    let end = end.min(start + room);
                    room -= end - start;
                    taken.insert(start..end);
                    picked.push(start..end);
                }
            }
            for chunks in picked {
                channel.download.ask(now, chunks.clone());
                channel.outbox.push(Message::Request(chunks));
            }
        }
    }
}

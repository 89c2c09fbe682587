//! What a swarm member does with a datagram: handshakes first, and then each message.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use super::{ENOUGH_PEERS, Event, MAX_CHOKE, MAX_UPLOADS, Swarm};
use crate::format::Reader;
use crate::verify::merkle::{Hash, Node, TreeHash};
use crate::wire::ppspp::channel::{Channel, Choking};
use crate::wire::ppspp::download::Download;
use crate::wire::ppspp::link::{Link, Transmit};
use crate::wire::ppspp::options::{Options, Side};
use crate::wire::ppspp::roster::{self, Answered, Contact};
use crate::wire::ppspp::{Content, Message, Method, NO_CHANNEL, Refusal, Time};

/// Channels that others may open, in all and from one IP address. Our own calls come on top.
const MAX_INCOMING: usize = 512;
const MAX_INCOMING_PER_IP: usize = 64;
/// These bound the work of one datagram. What is left out is asked for again.
const MAX_MESSAGES: usize = 512;
const MAX_RANGES_PER_REQUEST: usize = 8;
const MAX_OFFERED_HASHES: usize = 512;
/// One peer is told of others at most this often.
const EXCHANGE_INTERVAL: Duration = Duration::from_millis(100);
/// Only peers that we have heard from this recently are passed on.
const FRESH_CONTACT: Duration = Duration::from_secs(60);

impl<C: Content> Swarm<C> {
    /// Whether a datagram is for one of our channels, or is a call that we answer.
    pub(crate) fn is_addressed(&self, datagram: &[u8]) -> bool {
        let mut reader = Reader::new(datagram);
        match reader.u32("a channel") {
            Ok(NO_CHANNEL) => self.read_handshake(&mut reader).is_some_and(|(id, theirs)| {
                !self.roster.is_calling(id) && self.terms.agree(&theirs, Side::Initiator).is_ok()
            }),
            Ok(id) => self.channels.iter().any(|channel| channel.id == id) || self.roster.has(id),
            Err(_) => false,
        }
    }

    /// Whether a datagram opens a handshake, with whichever swarm.
    pub(crate) fn is_call(datagram: &[u8]) -> bool {
        datagram.starts_with(&NO_CHANNEL.to_be_bytes())
    }

    /// Handles one datagram. A peer that sends a malformed or forged message is banned.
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
        let Some(index) = known.or_else(|| self.open(now, from, id, &mut reader, transmit)) else {
            return;
        };
        let Link { address, codec, .. } = self.channels[index].link;
        self.channels[index].heard = now;
        for _ in 0..MAX_MESSAGES {
            if reader.is_empty() {
                return;
            }
            let Ok(message) = codec.read(&mut reader) else {
                let problem = self.likely_cause(index).unwrap_or("sent a malformed message");
                self.events.push(Event::Problem(address, problem));
                self.ban(now, index, transmit);
                return;
            };
            if matches!(message, Message::Handshake(NO_CHANNEL, _)) {
                self.channels.remove(index);
                return;
            }
            match self.handle(now, index, message) {
                Ok(()) | Err(Refusal::Ignored | Refusal::Discarded) => {}
                Err(Refusal::Stale) => {
                    let problem = "sent a signature that is too old, or a clock is wrong";
                    self.events.push(Event::Problem(address, problem));
                    return;
                }
                Err(Refusal::Forged) => {
                    self.events.push(Event::Forged(address));
                    self.ban(now, index, transmit);
                    return;
                }
            }
        }
    }

    /// libswift's live streams have SHA-1 hashes, which we misread unless we were told to expect them.
    fn likely_cause(&self, index: usize) -> Option<&'static str> {
        let expects_rfc =
            self.terms.method != Method::MerkleTree && self.terms.codec.function != TreeHash::Sha1;
        (expects_rfc && self.channels[index].is_libswift).then_some(
            "seems to be libswift, whose streams are read only with --libswift-signatures",
        )
    }

    fn ban(&mut self, now: Time, index: usize, transmit: Transmit) {
        let link = self.channels.remove(index).link;
        self.roster.ban(now, link.address);
        link.close(transmit);
    }

    /// Handles one datagram of a handshake. If that opens a channel, it returns its index.
    fn open(
        &mut self,
        now: Time,
        from: SocketAddr,
        id: u32,
        reader: &mut Reader,
        transmit: Transmit,
    ) -> Option<usize> {
        if id == NO_CHANNEL {
            self.on_call(now, from, reader, transmit);
            return None;
        }
        let mut channel = if self.roster.is_calling(id) {
            self.on_answer(now, from, id, reader)?
        } else {
            self.on_confirmation(now, from, id)?
        };
        if self.part.serves() {
            channel.outbox.extend(self.content.held().ranges().iter().cloned().map(Message::Have));
        }
        self.channels.push(channel);
        Some(self.channels.len() - 1)
    }

    /// The first datagram: a peer calls us. One that is refused gets silence.
    fn on_call(&mut self, now: Time, from: SocketAddr, reader: &mut Reader, transmit: Transmit) {
        let Some((remote_id, theirs)) = self.read_handshake(reader) else { return };
        let is_own_call = self.roster.is_calling(remote_id);
        if !self.part.serves() || is_own_call || !self.has_room_for(now, from) {
            return;
        }
        let Ok(codec) = self.terms.agree(&theirs, Side::Initiator) else { return };
        tracing::debug!(peer = %from, "answered a swarm handshake");
        let link = Link::new(from, remote_id, codec);
        self.roster.answer(now, link, &self.terms, &theirs, transmit);
    }

    /// The second datagram: a peer answers our call.
    fn on_answer(
        &mut self,
        now: Time,
        from: SocketAddr,
        id: u32,
        reader: &mut Reader,
    ) -> Option<Channel> {
        let (remote_id, theirs) = self.read_handshake(reader)?;
        let codec = match self.terms.agree(&theirs, Side::Responder) {
            Ok(codec) => codec,
            Err(difference) => {
                self.events.push(Event::Problem(from, difference));
                return None;
            }
        };
        let Answered { address, round_trip } = self.roster.answered(now, id)?;
        Some(Channel::new(now, id, Link::new(address, remote_id, codec), &theirs, round_trip))
    }

    /// The third datagram: the caller uses the id from our answer, so its address is not forged.
    fn on_confirmation(&mut self, now: Time, from: SocketAddr, id: u32) -> Option<Channel> {
        let mut channel = self.roster.confirm(id, from)?;
        if !self.has_room_for(now, from) {
            return None;
        }
        let round_trip = (now - channel.heard).min(MAX_CHOKE);
        channel.download = Download::new(self.terms.codec.chunk_len, round_trip);
        channel.upload.ledbat.on_round_trip(round_trip);
        Some(channel)
    }

    /// The sender's channel id and options, if the next message is a handshake that opens a channel.
    fn read_handshake<'a>(&self, reader: &mut Reader<'a>) -> Option<(u32, Options<'a>)> {
        match self.terms.codec.read(reader) {
            Ok(Message::Handshake(id, options)) if id != NO_CHANNEL => Some((id, options)),
            _ => None,
        }
    }

    fn has_room_for(&self, now: Time, address: SocketAddr) -> bool {
        let same = self.channels.iter().filter(|channel| channel.link.address.ip() == address.ip());
        self.channels.len() < MAX_INCOMING
            && same.count() < MAX_INCOMING_PER_IP
            && !self.roster.is_banned(now, address)
    }

    /// Handles one message on the channel at `index`.
    fn handle(&mut self, now: Time, index: usize, message: Message) -> Result<(), Refusal> {
        let channel = &mut self.channels[index];
        match message {
            Message::Data { chunk, sent_at, bytes } => {
                self.on_data(now, index, chunk, sent_at, bytes)?
            }
            Message::Integrity(node, hash) => self.on_integrity(index, node, hash)?,
            Message::Signed { node, time, signature } => {
                self.content.accept_signature(node, time, signature, &mut channel.evidence)?;
            }
            Message::Ack(chunks, delay) => channel.learn(now, chunks, Some(delay)),
            Message::Have(chunks) => channel.learn(now, chunks, None),
            Message::Request(chunks) => self.on_request(now, index, chunks),
            Message::Cancel(chunks) => channel.upload.cancel(chunks),
            Message::Choke => channel.download.choke(now),
            Message::Unchoke => channel.download.choked_at = None,
            Message::AskPeers => self.tell_peers(now, index),
            Message::Peer(address) => {
                if channel.peer_exchange.allowance > 0
                    && roster::may_tell(channel.link.address, address)
                {
                    channel.peer_exchange.allowance -= 1;
                    self.roster.add(address, Contact::Exchanged);
                }
            }
            Message::Handshake(..) | Message::CertifiedPeer | Message::Empty(_) => {}
        }
        Ok(())
    }

    /// Verifies and acknowledges a chunk. One that we hold already is only acknowledged.
    fn on_data(
        &mut self,
        now: Time,
        index: usize,
        chunk: u64,
        sent_at: u64,
        bytes: &[u8],
    ) -> Result<(), Refusal> {
        let channel = &mut self.channels[index];
        if !self.content.held().contains(chunk) {
            let outcome = if self.needed.contains(chunk) {
                self.content.accept(chunk, bytes, &mut channel.evidence)
            } else {
                Err(Refusal::Discarded)
            };
            if outcome == Err(Refusal::Discarded) {
                channel.outbox.push(Message::Cancel(chunk..chunk + 1));
            }
            outcome?;
            count_received(&mut self.events, channel.link.address, bytes.len() as u64);
        }
        channel.download.received(chunk);
        channel.pending_acks.chunks.insert(chunk..chunk + 1);
        channel.pending_acks.delay = (now.as_micros() as u64).wrapping_sub(sent_at) as i64;
        Ok(())
    }

    /// Checks a hash against the proved one, or else keeps it for the chunk that follows.
    fn on_integrity(&mut self, index: usize, node: Node, hash: Hash) -> Result<(), Refusal> {
        if let Some(proved) = self.content.hash(node) {
            return if proved == hash { Ok(()) } else { Err(Refusal::Forged) };
        }
        let hashes = &mut self.channels[index].evidence.hashes;
        if hashes.len() >= MAX_OFFERED_HASHES {
            hashes.clear();
        }
        hashes.insert(node, hash);
        Ok(())
    }

    /// Queues the requested chunks, or chokes the peer if we cannot serve it now.
    fn on_request(&mut self, now: Time, index: usize, chunks: Range<u64>) {
        let is_crowded =
            self.channels[index].upload.is_idle() && self.count_uploads() >= MAX_UPLOADS;
        let channel = &mut self.channels[index];
        channel.choking = match channel.choking {
            Choking::No if is_crowded || !self.part.serves() => Choking::Since(now),
            Choking::No | Choking::Lifted => Choking::No,
            choked => choked,
        };
        let is_choked = channel.choking != Choking::No;
        tracing::debug!(peer = %channel.link.address, ?chunks, is_choked, "answered a swarm request");
        if is_choked {
            if !channel.outbox.contains(&Message::Choke) {
                channel.outbox.push(Message::Choke);
            }
            return;
        }
        let lacking = self.content.held().within(chunks).flat_map(|range| channel.has.gaps(range));
        for range in lacking.take(MAX_RANGES_PER_REQUEST) {
            channel.upload.request(range);
        }
    }

    /// Answers a peer exchange request with the addresses of our newest peers.
    fn tell_peers(&mut self, now: Time, index: usize) {
        let to = self.channels[index].link.address;
        let answered_at = self.channels[index].peer_exchange.answered_at;
        if !self.part.serves() || answered_at.is_some_and(|at| now < at + EXCHANGE_INTERVAL) {
            return;
        }
        let fresh = self.channels.iter().rev().filter(|other| now < other.heard + FRESH_CONTACT);
        let others = fresh.map(|other| other.link.address);
        let others = others.filter(|other| *other != to && roster::may_tell(to, *other));
        let messages = Vec::from_iter(others.take(ENOUGH_PEERS).map(Message::Peer));
        let channel = &mut self.channels[index];
        channel.outbox.extend(messages);
        channel.peer_exchange.answered_at = Some(now);
    }
}

/// Records received bytes, in the last event if that is about the same peer.
fn count_received(events: &mut Vec<Event>, peer: SocketAddr, len: u64) {
    match events.last_mut() {
        Some(Event::Received(from, total)) if *from == peer => *total += len,
        _ => events.push(Event::Received(peer, len)),
    }
}

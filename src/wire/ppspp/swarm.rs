//! One member of a swarm: takes datagrams and the time, and gives datagrams.
//!
//! This file has what happens as time passes. `receive.rs` has what happens when a datagram comes.

mod receive;

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use super::channel::{Channel, Choking};
use super::link::Transmit;
use super::roster::{self, Contact, Roster};
use super::{Content, Message, RangeSet, Terms, Time, picker};

/// Further peers are choked, each for up to `MAX_CHOKE`.
const MAX_UPLOADS: usize = 32;
const MAX_CHOKE: Duration = Duration::from_secs(5);
/// We look for more peers while we have fewer than this, and tell of as many.
const ENOUGH_PEERS: usize = 16;
/// A peer that is silent for this long is dropped.
const DEAD_AFTER: Duration = Duration::from_secs(180);
/// A peer that is silent through expired requests has probably been restarted, so we call anew.
const RESTARTED_AFTER: Duration = Duration::from_secs(2);
/// The longest wait between two polls while chunks move, and while none do.
const REVIEW_INTERVAL: Duration = Duration::from_millis(10);
const IDLE_INTERVAL: Duration = Duration::from_millis(100);

/// The role that a member has in its swarm.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    /// Calls others, and gives them nothing.
    Reader,
    /// Calls others, and serves them.
    Both,
    /// Waits to be called.
    Seeder,
}

impl Part {
    /// Whether the member gives chunks to others.
    pub(super) fn serves(self) -> bool {
        self != Self::Reader
    }
}

/// Something that the swarm's owner may want to count or log.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    /// This many bytes of verified chunks came from the peer.
    Received(SocketAddr, u64),
    /// This many bytes of chunks went to peers.
    Sent(u64),
    /// The peer sent a wrong hash or signature, and is dropped and banned.
    Forged(SocketAddr),
    /// Completes a sentence that names the peer.
    Problem(SocketAddr, &'static str),
}

/// Our side of a swarm: its content, and a channel for each peer.
pub(crate) struct Swarm<C> {
    pub(crate) content: C,
    /// The owner takes these out.
    pub(crate) events: Vec<Event>,
    terms: Terms,
    part: Part,
    roster: Roster,
    channels: Vec<Channel>,
    /// What readers want, the most urgent first.
    wanted: Vec<Range<u64>>,
    /// What they and the content want, as of the last poll.
    needed: RangeSet,
    /// What was held at the last review, and so has been announced.
    announced: RangeSet,
    next_review: Time,
}

impl<C: Content> Swarm<C> {
    pub(crate) fn new(content: C, part: Part) -> Self {
        Self {
            terms: content.terms(),
            announced: content.held().clone(),
            content,
            events: Vec::new(),
            part,
            roster: Roster::default(),
            channels: Vec::new(),
            wanted: Vec::new(),
            needed: RangeSet::default(),
            next_review: Time::ZERO,
        }
    }

    /// Adds an address that is called whenever it has no channel.
    pub(crate) fn add_peer(&mut self, address: SocketAddr) {
        self.roster.add(address, Contact::Named);
    }

    /// Replaces the chunks that readers want. The most urgent come first.
    pub(crate) fn want(&mut self, chunks: Vec<Range<u64>>) {
        self.wanted = chunks;
    }

    /// The peers that have a channel, with what they have and where their discard window starts.
    pub(crate) fn peers(&self) -> impl Iterator<Item = (SocketAddr, &RangeSet, u64)> {
        self.channels.iter().map(|channel| (channel.link.address, &channel.has, channel.floor()))
    }

    /// The most chunks that any peer with chunks keeps.
    pub(crate) fn widest_window(&self) -> Option<u64> {
        self.channels
            .iter()
            .filter(|channel| !channel.has.is_empty())
            .map(|channel| channel.window)
            .max()
    }

    pub(crate) fn named_peers(&self) -> impl Iterator<Item = SocketAddr> {
        self.roster.named()
    }

    /// Closes every channel.
    pub(crate) fn close(&mut self, transmit: Transmit) {
        for channel in self.channels.drain(..) {
            channel.link.close(transmit);
        }
    }

    /// Sends what is due, and says how long it can wait for the next datagram.
    pub(crate) fn poll(&mut self, now: Time, transmit: Transmit) -> Duration {
        if self.content.take_reset() {
            self.reopen_channels(transmit);
        }
        let needed = self.missing_chunks();
        self.needed = needed.iter().cloned().collect();
        self.roster.call(now, &self.terms, &self.channels, transmit);
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            self.review(now, transmit);
        }
        picker::request_chunks::<C>(now, &needed, &mut self.channels);
        self.flush_channels(now, transmit);
        self.poll_interval()
    }

    /// Closes all channels and calls their peers again, which makes them forget what we had.
    fn reopen_channels(&mut self, transmit: Transmit) {
        for channel in &self.channels {
            self.roster.add(channel.link.address, Contact::Exchanged);
        }
        self.close(transmit);
        self.announced = RangeSet::default();
    }

    /// What readers and the content want and we do not hold, the most urgent first.
    fn missing_chunks(&self) -> Vec<Range<u64>> {
        let mut peer_ends = self.channels.iter().map(|channel| channel.has.end());
        let own_wants = self.content.own_wants(&mut peer_ends);
        let wanted = self.wanted.iter().cloned().chain(own_wants);
        wanted.flat_map(|range| self.content.held().gaps(range)).collect()
    }

    /// Drops dead peers, looks after open requests, announces new chunks and lifts chokes.
    fn review(&mut self, now: Time, transmit: Transmit) {
        for dead in self.channels.extract_if(.., |channel| is_dead(channel, now)) {
            self.events.push(Event::Problem(dead.link.address, "stopped answering"));
            dead.link.close(transmit);
        }
        let held = self.content.held();
        let unannounced = held.ranges().iter().flat_map(|range| self.announced.gaps(range.clone()));
        let unannounced = RangeSet::from_iter(unannounced);
        self.announced.clone_from(held);
        let mut free_uploads = MAX_UPLOADS.saturating_sub(self.count_uploads());
        for channel in &mut self.channels {
            channel.download.review(now, &self.needed, &mut channel.outbox);
            if !self.part.serves() {
                continue;
            }
            if !unannounced.is_empty() {
                channel.announce(now, &unannounced, held);
            }
            if let Choking::Since(since) = channel.choking
                && (free_uploads > 0 || now > since + MAX_CHOKE)
            {
                channel.choking = Choking::Lifted;
                channel.repeat_soon(now);
                free_uploads = free_uploads.saturating_sub(1);
            }
        }
    }

    /// Sends each peer what waits for it, and asks for more peers if we have few.
    fn flush_channels(&mut self, now: Time, transmit: Transmit) {
        let wants_peers = self.part != Part::Seeder && self.channels.len() < ENOUGH_PEERS;
        let mut sent = 0;
        for channel in &mut self.channels {
            let address = channel.link.address;
            if wants_peers && channel.is_due(now) && roster::may_tell(address, address) {
                channel.outbox.push(Message::AskPeers);
                channel.peer_exchange.allowance = ENOUGH_PEERS;
            }
            sent += channel.flush(now, &mut self.content, self.part, transmit);
        }
        if sent > 0 {
            self.events.push(Event::Sent(sent));
        }
    }

    fn poll_interval(&self) -> Duration {
        if self.channels.iter().any(|channel| channel.upload.is_ready()) {
            return Duration::ZERO;
        }
        let is_idle = self.needed.is_empty()
            && self.count_uploads() == 0
            && self.announced == *self.content.held();
        if is_idle { IDLE_INTERVAL } else { REVIEW_INTERVAL }
    }

    fn count_uploads(&self) -> usize {
        self.channels.iter().filter(|channel| !channel.upload.is_idle()).count()
    }
}

fn is_dead(channel: &Channel, now: Time) -> bool {
    let longest_silence =
        if channel.download.expiries() > 1 { RESTARTED_AFTER } else { DEAD_AFTER };
    now > channel.heard + longest_silence
}

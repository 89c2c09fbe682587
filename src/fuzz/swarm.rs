//! PPSPP datagrams, given to the real state machine in each of its roles.
//!
//! An input is a byte that chooses the terms, and then frames: a control byte, a 16-bit length, and
//! a datagram without its channel. Channels are random, so the session fills them in.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;

use super::keys::sample_live_signer;
use super::stored::{SAMPLE, SHAPE};
use super::{Parser, Seeds, accepted_if};
use crate::format::Reader;
use crate::verify::live::LiveKey;
use crate::verify::merkle::Piece;
use crate::wire::ppspp::{
    Addressing, Content, Event, File, Live, LiveTerms, Method, Part, Pieces, SizeProbe, Swarm, Time,
};

pub(super) const PARSERS: &[Parser] = &[
    Parser {
        feed: |input| moves_data(reader, input),
        seeds: || record(reader, seeder, FILE_TERMS),
    },
    Parser {
        feed: |input| moves_data(seeder, input),
        seeds: || record(seeder, reader, FILE_TERMS),
    },
    Parser { feed: learns_size, seeds: || record(probe, seeder, FILE_TERMS) },
    Parser {
        feed: |input| moves_data(viewer, input),
        seeds: || record(viewer, injector, LIVE_TERMS),
    },
    Parser {
        feed: |input| moves_data(injector, input),
        seeds: || record(injector, viewer, LIVE_TERMS),
    },
];

/// How many terms a file can have: one for each way to address chunks.
const FILE_TERMS: u8 = Addressing::ALL.len() as u8;
/// How many kinds of live stream there are: a unified tree, one that signs all, and libswift's.
const LIVE_TERMS: u8 = 3;

// The two lowest bits of the control byte are flags. The rest is the cube root of the milliseconds
// that pass, which reach from one to past the longest timeout of a channel.
const TO_CHANNEL_ZERO: u8 = 1;
const FROM_SECOND_PEER: u8 = 2;
const TIME_SHIFT: u8 = 2;
const EIGHT_MILLISECONDS: u8 = 2 << TIME_SHIFT;

/// The type of the message in which a peer names its channel.
const HANDSHAKE: u8 = 0;
/// Bounds the work, and the signatures, that one input can ask for.
const MAX_FRAMES: usize = 64;
/// How many exchanges a seed holds.
const RECORDED_ROUNDS: usize = 8;

/// The address of a peer. Nothing is sent anywhere. It is a private one because peer exchange needs
/// that.
fn address(peer: usize) -> SocketAddr {
    ([10, 0, 0, 1 + peer as u8], 1).into()
}

/// A store that has the sample file, and checks each piece that it is given against that.
struct SamplePieces;

impl Pieces for SamplePieces {
    fn load(&mut self, index: u64) -> Option<Arc<Piece>> {
        SAMPLE.pieces.get(index as usize).cloned()
    }

    fn save(&mut self, piece: Piece) {
        assert_eq!(piece.bytes(), SAMPLE.pieces[piece.index() as usize].bytes());
    }
}

fn addressing(terms: u8) -> Addressing {
    Addressing::ALL[usize::from(terms % FILE_TERMS)]
}

/// A member that opens the conversation with the first peer.
fn calling<C: Content>(content: C, part: Part) -> Swarm<C> {
    let mut swarm = Swarm::new(content, part);
    swarm.add_peer(address(0));
    swarm
}

fn reader(terms: u8) -> Swarm<File<SamplePieces>> {
    let mut swarm = calling(File::new(SAMPLE.tree, addressing(terms), SamplePieces), Part::Both);
    swarm.want(vec![256..SHAPE.chunks(), 0..1]);
    swarm
}

fn seeder(_: u8) -> Swarm<File<SamplePieces>> {
    Swarm::new(File::complete(SAMPLE.tree, SamplePieces), Part::Seeder)
}

fn probe(terms: u8) -> Swarm<SizeProbe> {
    calling(SizeProbe::new(SAMPLE.tree.root, SHAPE.chunk_len, addressing(terms)), Part::Reader)
}

fn live_terms(terms: u8) -> LiveTerms {
    static KEY: LazyLock<LiveKey> = LazyLock::new(|| sample_live_signer().public().clone());
    let is_libswift = terms % LIVE_TERMS == 2;
    LiveTerms {
        key: KEY.clone(),
        method: if terms % LIVE_TERMS == 1 { Method::SignAll } else { Method::UnifiedTree },
        addressing: addressing(terms),
        chunk_len: SHAPE.chunk_len,
        window: 8,
        // Our injector does not write libswift's kind of time.
        max_age: if is_libswift { Duration::MAX } else { Duration::from_secs(60) },
        is_libswift,
    }
}

fn clock() -> Duration {
    Duration::from_secs(1_800_000_000)
}

fn viewer(terms: u8) -> Swarm<Live> {
    calling(Live::new(live_terms(terms), None, clock), Part::Both)
}

fn injector(terms: u8) -> Swarm<Live> {
    let mut live = Live::new(live_terms(terms), Some(sample_live_signer()), clock);
    live.append(
        &[Bytes::from_static(&[7; 256]), Bytes::from_static(b"end")],
        crate::wire::ppspp::MunroWidth::UpTo(1),
    )
    .expect("two chunks have addresses");
    Swarm::new(live, Part::Seeder)
}

/// The member under test, on simulated time.
struct Session<C> {
    swarm: Swarm<C>,
    now: Time,
    /// The channel that the swarm last named to each of the two peers.
    channels: [[u8; 4]; 2],
    /// The datagrams that it has sent.
    sent: Vec<Vec<u8>>,
}

impl<C: Content> Session<C> {
    fn new(swarm: Swarm<C>) -> Self {
        let mut session = Self { swarm, now: Time::ZERO, channels: [[0; 4]; 2], sent: Vec::new() };
        session.step(0, &[]);
        session
    }

    /// Lets time pass, delivers one datagram, and collects what the member sends.
    fn step(&mut self, control: u8, messages: &[u8]) {
        self.now += Duration::from_millis(u64::from(control >> TIME_SHIFT).pow(3));
        let peer = usize::from(control & FROM_SECOND_PEER != 0);
        let channel = if control & TO_CHANNEL_ZERO == 0 { self.channels[peer] } else { [0; 4] };
        let mut transmit = |to, datagram: &[u8]| {
            if let Some(peer) = (0..2).find(|peer| address(*peer) == to)
                && let [_, _, _, _, HANDSHAKE, a, b, c, d, ..] = *datagram
            {
                self.channels[peer] = [a, b, c, d];
            }
            self.sent.push(datagram.to_vec());
        };
        self.swarm.receive(self.now, address(peer), &[&channel, messages].concat(), &mut transmit);
        self.swarm.poll(self.now, &mut transmit);
    }
}

/// Gives the frames of an input to a new member, and returns the member.
fn play<C: Content>(member: fn(u8) -> Swarm<C>, input: &[u8]) -> Option<Swarm<C>> {
    let mut frames = Reader::new(input);
    let mut session = Session::new(member(frames.u8("the terms").ok()?));
    for _ in 0..MAX_FRAMES {
        let Ok([control, high, low]) = frames.array("a frame") else { break };
        let len = usize::from(u16::from_be_bytes([high, low])).min(frames.rest().len());
        session.step(control, frames.take(len, "a datagram").ok()?);
        session.sent.clear();
    }
    Some(session.swarm)
}

/// Accepts an input that makes the member send or receive a chunk.
fn moves_data<C: Content>(member: fn(u8) -> Swarm<C>, input: &[u8]) -> Option<()> {
    let swarm = play(member, input)?;
    let is_data = |event: &Event| matches!(event, Event::Received(..) | Event::Sent(_));
    accepted_if(swarm.events.iter().any(is_data))
}

/// Accepts an input from which a probe learns the size of the file.
fn learns_size(input: &[u8]) -> Option<()> {
    accepted_if(play(probe, input)?.content.size().is_some())
}

/// What an honest partner says to the member, under each of the first `count` terms.
fn record<C: Content, P: Content>(
    member: fn(u8) -> Swarm<C>,
    partner: fn(u8) -> Swarm<P>,
    count: u8,
) -> Seeds {
    (0..count).map(|terms| conversation(member(terms), partner(terms), terms)).collect()
}

/// Lets two members talk, and returns the partner's side as an input.
fn conversation<C: Content, P: Content>(
    member: Swarm<C>,
    mut partner: Swarm<P>,
    terms: u8,
) -> Vec<u8> {
    let mut session = Session::new(member);
    let mut input = vec![terms];
    for _ in 0..RECORDED_ROUNDS {
        let mut replies = Vec::new();
        let mut transmit = |_, datagram: &[u8]| replies.push(datagram.to_vec());
        for datagram in session.sent.drain(..) {
            partner.receive(session.now, address(0), &datagram, &mut transmit);
        }
        partner.poll(session.now, &mut transmit);
        for reply in replies {
            let (channel, messages) = reply.split_at(4);
            let mut control = EIGHT_MILLISECONDS;
            if channel == [0; 4] {
                control |= TO_CHANNEL_ZERO;
            }
            input.push(control);
            input.extend((messages.len() as u16).to_be_bytes());
            input.extend(messages);
            session.step(control, messages);
        }
    }
    input
}

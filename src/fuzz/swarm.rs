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
use super::{Parser, Seeds};
use crate::format::Reader;
use crate::verify::live::LiveKey;
use crate::verify::merkle::Piece;
use crate::wire::ppspp::{
    Addressing, Content, Event, File, Live, LiveTerms, Method, Part, Pieces, SizeProbe, Swarm, Time,
};

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: |input| moves_data(reader, input), seeds: || record(reader, seeder, 5) },
    Parser { feed: |input| moves_data(seeder, input), seeds: || record(seeder, reader, 5) },
    Parser {
        feed: |input| play(probe, input)?.content.size().map(drop),
        seeds: || record(probe, seeder, 5),
    },
    Parser { feed: |input| moves_data(viewer, input), seeds: || record(viewer, injector, 3) },
    Parser { feed: |input| moves_data(injector, input), seeds: || record(injector, viewer, 3) },
];

/// Bits of the control byte. The others say how much time passes.
const TO_CHANNEL_ZERO: u8 = 1;
const FROM_SECOND_PEER: u8 = 2;
const EIGHT_MILLISECONDS: u8 = 2 << 2;

/// Bounds the work, and the signatures, that one input can ask for.
const MAX_FRAMES: usize = 64;
const RECORDED_ROUNDS: usize = 8;

/// Nothing is sent anywhere. The addresses are private ones because peer exchange needs that.
fn address(peer: usize) -> SocketAddr {
    ([10, 0, 0, 1 + peer as u8], 1).into()
}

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
    Addressing::ALL[usize::from(terms % 5)]
}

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
    let is_libswift = terms % 3 == 2;
    LiveTerms {
        key: KEY.clone(),
        method: if terms % 3 == 1 { Method::SignAll } else { Method::UnifiedTree },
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
    live.append(&[Bytes::from_static(&[7; 256]), Bytes::from_static(b"end")], 1);
    Swarm::new(live, Part::Seeder)
}

struct Session<C> {
    swarm: Swarm<C>,
    now: Time,
    /// The channel that the swarm last named to each of the two peers.
    channels: [[u8; 4]; 2],
    sent: Vec<Vec<u8>>,
}

impl<C: Content> Session<C> {
    fn new(swarm: Swarm<C>) -> Self {
        let mut session = Self { swarm, now: Time::ZERO, channels: [[0; 4]; 2], sent: Vec::new() };
        session.step(0, &[]);
        session
    }

    fn step(&mut self, control: u8, messages: &[u8]) {
        // Cubes reach from a millisecond to past the longest timeout of a channel.
        self.now += Duration::from_millis(u64::from(control >> 2).pow(3));
        let peer = usize::from(control & FROM_SECOND_PEER != 0);
        let channel = if control & TO_CHANNEL_ZERO == 0 { self.channels[peer] } else { [0; 4] };
        let mut transmit = |to, datagram: &[u8]| {
            if let Some(peer) = (0..2).find(|peer| address(*peer) == to)
                && let [_, _, _, _, 0, a, b, c, d, ..] = *datagram
            {
                self.channels[peer] = [a, b, c, d];
            }
            self.sent.push(datagram.to_vec());
        };
        self.swarm.receive(self.now, address(peer), &[&channel, messages].concat(), &mut transmit);
        self.swarm.poll(self.now, &mut transmit);
    }
}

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

fn moves_data<C: Content>(member: fn(u8) -> Swarm<C>, input: &[u8]) -> Option<()> {
    let is_data = |event: &Event| matches!(event, Event::Received(..) | Event::Sent(_));
    play(member, input)?.events.iter().any(is_data).then_some(())
}

/// What an honest partner says to the member, under each of the first `count` terms.
fn record<C: Content, P: Content>(
    member: fn(u8) -> Swarm<C>,
    partner: fn(u8) -> Swarm<P>,
    count: u8,
) -> Seeds {
    let conversation = |terms| {
        let (mut session, mut partner, mut input) =
            (Session::new(member(terms)), partner(terms), vec![terms]);
        for _ in 0..RECORDED_ROUNDS {
            let mut replies = Vec::new();
            let mut transmit = |_, datagram: &[u8]| replies.push(datagram.to_vec());
            for datagram in session.sent.drain(..) {
                partner.receive(session.now, address(0), &datagram, &mut transmit);
            }
            partner.poll(session.now, &mut transmit);
            for reply in replies {
                let (channel, messages) = reply.split_at(4);
                let control =
                    EIGHT_MILLISECONDS | if channel == [0; 4] { TO_CHANNEL_ZERO } else { 0 };
                input.extend(
                    [&[control][..], &(messages.len() as u16).to_be_bytes(), messages].concat(),
                );
                session.step(control, messages);
            }
        }
        input
    };
    (0..count).map(conversation).collect()
}

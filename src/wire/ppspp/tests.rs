//! Swarms on simulated time, over a network that loses, reorders and repeats.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;

use super::message::{DATA, HANDSHAKE, INTEGRITY, SIGNED_INTEGRITY};
use super::options::Side;
use super::*;
use crate::format::Reader;
use crate::verify::live::LiveSigner;
use crate::verify::merkle::{Piece, Shape, Subtree, Tree, TreeHash};

const SECOND: Duration = Duration::from_secs(1);
const NOW: Duration = Duration::from_secs(1_800_000_000);

/// A datagram between two members. Datagrams sort by their time of arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct InFlight {
    arrival: Time,
    from: usize,
    to: usize,
    bytes: Vec<u8>,
}

/// Changes a datagram that is being sent.
type Tamper = Box<dyn FnMut(&mut Vec<u8>)>;

/// The members of a swarm, and the network between them.
struct Net<C> {
    /// `None` for a member that has left.
    members: Vec<Option<Swarm<C>>>,
    /// Changes what a member sends.
    tampers: HashMap<usize, Tamper>,
    wire: BinaryHeap<Reverse<InFlight>>,
    /// Each datagram that was sent, with its sender.
    log: Vec<(usize, Vec<u8>)>,
    /// The share of datagrams that is lost, and that is repeated. With any, delays vary too.
    faults: f64,
    rng: fastrand::Rng,
    now: Time,
}

fn address(member: usize) -> SocketAddr {
    ([10, 0, (member / 256) as u8, member as u8], member as u16 + 1).into()
}

impl<C: Content> Net<C> {
    /// All others know member 0 only.
    fn new(seed: u64, faults: f64, source: C, others: impl IntoIterator<Item = C>) -> Self {
        let join = |content| {
            let mut swarm = Swarm::new(content, Part::Both);
            swarm.add_peer(address(0));
            swarm
        };
        let members =
            [Swarm::new(source, Part::Seeder)].into_iter().chain(others.into_iter().map(join));
        Self {
            members: members.map(Some).collect(),
            tampers: HashMap::new(),
            wire: BinaryHeap::new(),
            log: Vec::new(),
            faults,
            rng: fastrand::Rng::with_seed(seed),
            now: Time::ZERO,
        }
    }

    fn member(&mut self, member: usize) -> &mut Swarm<C> {
        self.members[member].as_mut().unwrap()
    }

    /// Lets 2 ms pass: delivers what has arrived, and polls each member.
    fn step(&mut self) {
        self.now += Duration::from_millis(2);
        let mut sent = Vec::new();
        while self.wire.peek().is_some_and(|Reverse(next)| next.arrival <= self.now) {
            let Reverse(InFlight { from, to, bytes, .. }) = self.wire.pop().unwrap();
            if let Some(Some(swarm)) = self.members.get_mut(to) {
                swarm.receive(self.now, address(from), &bytes, &mut |at, bytes| {
                    sent.push((to, at, bytes.to_vec()))
                });
            }
        }
        for (from, swarm) in self.members.iter_mut().enumerate() {
            if let Some(swarm) = swarm {
                swarm.poll(self.now, &mut |at, bytes| sent.push((from, at, bytes.to_vec())));
            }
        }
        for (from, to, bytes) in sent {
            self.send(from, usize::from(to.port()) - 1, bytes);
        }
    }

    /// Puts a datagram on the wire: once, twice or not at all.
    fn send(&mut self, from: usize, to: usize, mut bytes: Vec<u8>) {
        if let Some(tamper) = self.tampers.get_mut(&from) {
            tamper(&mut bytes);
        }
        let copies = match self.rng.f64() {
            luck if luck < self.faults => 0,
            luck if luck > 1.0 - self.faults => 2,
            _ => 1,
        };
        for _ in 0..copies {
            let jitter = self.rng.u64(..=(self.faults * 80_000.0) as u64);
            let delay = Duration::from_micros(5000 + jitter);
            // Datagrams with the same delay arrive in the order of sending.
            let order = Duration::from_nanos(self.log.len() as u64);
            let arrival = self.now + delay + order;
            self.wire.push(Reverse(InFlight { arrival, from, to, bytes: bytes.clone() }));
        }
        self.log.push((from, bytes));
    }

    #[track_caller]
    fn run_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let deadline = self.now + 120 * SECOND;
        while !is_done(self) {
            assert!(self.now < deadline, "the swarm is stuck");
            self.step();
        }
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        self.run_until(|net| net.now >= end);
    }

    fn sent_by(&mut self, member: usize) -> Vec<Message<'_>> {
        let codec = self.member(1).content.terms().codec;
        let datagrams = self.log.iter().filter(|(from, _)| *from == member);
        let read = |mut from| std::iter::from_fn(move || codec.read(&mut from).ok());
        datagrams.map(|(_, bytes)| Reader::new(&bytes[4..])).flat_map(read).collect()
    }
}

/// A store that keeps every piece.
#[derive(Default)]
struct Memory(HashMap<u64, Arc<Piece>>);

impl Pieces for Memory {
    fn load(&mut self, index: u64) -> Option<Arc<Piece>> {
        self.0.get(&index).cloned()
    }

    fn save(&mut self, piece: Piece) {
        self.0.insert(piece.index(), piece.into());
    }
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// The hash tree of `content`, and a seeder's file for it.
fn seed(content: &[u8], function: TreeHash) -> (Tree, File<Memory>) {
    let shape = Shape { len: content.len() as u64, chunk_len: 1024 };
    let all = Subtree::over(shape.top(), function, content, shape.chunk_len);
    let tree = Tree { root: all.root(), shape };
    let mut pieces = Memory::default();
    let nodes = (0..2 * shape.top().chunks().end).filter_map(Node::from_bin);
    let hashes: Offered = nodes.filter_map(|node| Some((node, all.get(node)?))).collect();
    for (index, bytes) in (0..).zip(content.chunks(1024 << shape.piece_level())) {
        pieces.save(
            Piece::verify(tree, index, Bytes::copy_from_slice(bytes), hashes.clone()).unwrap(),
        );
    }
    (tree, File::complete(tree, pieces))
}

/// Each of `readers` wants the whole file.
fn file_net(
    rng: u64,
    faults: f64,
    content: &[u8],
    (function, addressing): (TreeHash, Addressing),
    readers: usize,
) -> Net<File<Memory>> {
    let (tree, source) = seed(content, function);
    let mut net = Net::new(
        rng,
        faults,
        source,
        (0..readers).map(|_| File::new(tree, addressing, Memory::default())),
    );
    for reader in 1..=readers {
        net.member(reader).want(std::iter::once(0..tree.shape.chunks()).collect());
    }
    net
}

const USUAL: (TreeHash, Addressing) = (TreeHash::Sha256, Addressing::Chunks32);

/// Whether a member holds every chunk. If so, its bytes must be `content`.
fn has_all(swarm: &mut Swarm<File<Memory>>, content: &[u8]) -> bool {
    let is_complete = swarm.content.held().covers(0..content.len().div_ceil(1024) as u64);
    let pieces = (0..).map_while(|index| swarm.content.pieces.load(index));
    assert!(
        !is_complete || pieces.flat_map(|piece| piece.bytes().to_vec()).eq(content.iter().copied())
    );
    is_complete
}

#[test]
fn every_hash_and_addressing_method_moves_files_of_awkward_sizes() {
    for (case, len) in [1, 64, 1024, 1025, 7162, 65_536, 65_537, 200_001].into_iter().enumerate() {
        for turn in 0..5 {
            let content = noise(len);
            let kinds = (TreeHash::ALL[turn], Addressing::ALL[(turn + case) % 5]);
            file_net(len as u64, 0.1, &content, kinds, 1)
                .run_until(|net| has_all(net.member(1), &content));
        }
    }
}

#[test]
fn without_loss_no_chunk_or_hash_is_sent_twice() {
    let content = noise(512 * 1024);
    let mut net = file_net(1, 0.0, &content, USUAL, 1);
    net.run_until(|net| has_all(net.member(1), &content));
    let count = |kind| net.sent_by(0).iter().filter(|message| message.kind() == kind).count();
    // The only peak, and one uncle for each inner node.
    assert_eq!([DATA, INTEGRITY].map(count), [512, 1 + 511]);
    assert!(net.log.iter().all(|(_, datagram)| datagram.len() <= 1400));
}

#[test]
fn a_swarm_of_8_finishes_at_5_percent_loss_with_a_liar_and_the_seeder_gone() {
    const LIAR: usize = 7;
    let content = noise(1_000_000);
    for seed in 0..4 {
        let mut net = file_net(seed, 0.05, &content, USUAL, 7);
        // Each starts elsewhere, so that no one has the whole copy when the seeder leaves.
        for member in 1..LIAR {
            let start = (member as u64 - 1) * 163;
            net.member(member).want(vec![start..977, 0..977]);
        }
        let corrupt_chunk = |datagram: &mut Vec<u8>| {
            if let Some(byte) = datagram.get_mut(900) {
                *byte ^= 1;
            }
        };
        net.tampers.insert(LIAR, Box::new(corrupt_chunk));
        net.run_until(|net| {
            let held =
                (1..LIAR).flat_map(|member| net.member(member).content.held().ranges().to_vec());
            RangeSet::from_iter(held).covers(0..977)
        });
        assert!((1..LIAR).all(|member| !has_all(net.member(member), &content)));
        net.members[0] = None;
        net.run_until(|net| (1..LIAR).all(|member| has_all(net.member(member), &content)));
        let events = (1..LIAR).flat_map(|member| net.member(member).events.clone());
        let forged = Vec::from_iter(events.filter(|event| matches!(event, Event::Forged(_))));
        assert!(!forged.is_empty());
        assert!(forged.iter().all(|event| *event == Event::Forged(address(LIAR))));
    }
}

#[test]
fn what_the_reader_is_at_comes_first_and_the_rest_is_cancelled() {
    let mut net = file_net(1, 0.0, &noise(4 << 20), USUAL, 1);
    net.run_until(|net| net.member(1).content.held().count() > 20);
    net.member(1).want(vec![3000..3001, 2000..2004]);
    net.run_for(SECOND);
    let held = net.member(1).content.held().ranges().to_vec();
    assert!(held[0].end < 100 && held[1..] == [2000..2004, 3000..3001], "{held:?}");
    let sent = net.sent_by(1);
    let position = |chunks| {
        sent.iter().position(|message| *message == Message::Request(Range::clone(chunks))).unwrap()
    };
    assert!(position(&(3000..3001)) < position(&(2000..2004)));
    assert!(sent.iter().any(|message| matches!(message, Message::Cancel(_))));
}

#[test]
fn a_piece_that_was_lost_from_the_cache_is_fetched_again() {
    let content = noise(300_000);
    let mut net = file_net(1, 0.02, &content, USUAL, 1);
    net.run_until(|net| has_all(net.member(1), &content));
    net.member(1).content.pieces.0.clear();
    net.member(1).content.forget();
    net.run_until(|net| has_all(net.member(1), &content));
}

#[test]
fn a_crowd_is_choked_and_yet_served() {
    let content = noise(100_000);
    let mut net = file_net(1, 0.01, &content, USUAL, 40);
    net.run_until(|net| (1..=40).all(|member| has_all(net.member(member), &content)));
    assert!(
        [Message::Choke, Message::Unchoke].iter().all(|message| net.sent_by(0).contains(message))
    );
}

#[test]
fn an_unconfirmed_address_gets_no_more_than_it_sent_and_wrong_terms_get_silence() {
    let (_, source) = seed(&noise(100_000), TreeHash::Sha256);
    let terms = source.terms();
    let mut swarm = Swarm::new(source, Part::Seeder);
    let mut call = |from: usize, change: fn(&mut options::Options)| {
        let mut options = terms.options(terms.codec, Side::Initiator);
        change(&mut options);
        let mut datagram = NO_CHANNEL.to_be_bytes().to_vec();
        terms.codec.write(&Message::Handshake(7, options), &mut datagram);
        terms.codec.write(&Message::Request(0..98), &mut datagram);
        let mut answered = 0;
        swarm
            .receive(Time::ZERO, address(from), &datagram, &mut |_, bytes| answered += bytes.len());
        swarm.poll(SECOND, &mut |_, bytes| answered += bytes.len());
        assert!(answered < datagram.len() && swarm.peers().count() == 0);
        answered > 0
    };
    assert!((0..3000).all(|from| call(from, |_| ())));
    assert!(!call(1, |options| options.method = Some(0)));
    assert!(!call(1, |options| options.function = Some(0)));
    assert!(!call(1, |options| options.chunk_len = Some(64)));
    assert!(!call(1, |options| options.swarm = None));
    assert!(!call(1, |options| options.min_version = Some(2)));
}

#[test]
fn an_idle_channel_lives_on_and_a_silent_one_is_dropped() {
    let mut net = file_net(1, 0.0, &noise(10), USUAL, 1);
    for _ in 0..3 {
        net.run_for(100 * SECOND);
    }
    assert_eq!(net.sent_by(1).iter().filter(|message| message.kind() == HANDSHAKE).count(), 1);
    net.members[1] = None;
    for _ in 0..2 {
        net.run_for(100 * SECOND);
    }
    assert_eq!(net.member(0).peers().count(), 0);
}

#[test]
fn private_addresses_go_to_private_peers_only() {
    let tell =
        |to: &str, about: &str| roster::may_tell(to.parse().unwrap(), about.parse().unwrap());
    assert!(tell("10.0.0.1:1", "192.168.1.1:1") && tell("127.0.0.1:1", "[::1]:1"));
    for (to, about) in [
        ("192.0.2.1:1", "10.0.0.1:1"),
        ("10.0.0.1:1", "127.0.0.1:1"),
        ("10.0.0.1:1", "169.254.0.1:1"),
    ] {
        assert!(!tell(to, about) && !tell(about, to));
    }
}

/// A source with 100 chunks, and viewers whose clocks are `skew` ahead.
fn live_net(
    faults: f64,
    (method, addressing): (Method, Addressing),
    window: u64,
    skew: Duration,
) -> Net<Live> {
    let signer = LiveSigner::generate();
    let key = signer.public().clone();
    let terms = LiveTerms {
        key,
        method,
        addressing,
        chunk_len: 1024,
        window,
        max_age: 60 * SECOND,
        is_libswift: false,
    };
    let viewers = [(); 2].map(|()| Live::new(terms.clone(), None, move || NOW + skew));
    let mut net = Net::new(3, faults, Live::new(terms, Some(signer), || NOW), viewers);
    inject(&mut net, 0..100);
    net
}

fn live_chunk(chunk: u64) -> Bytes {
    chunk.to_le_bytes().repeat(128).into()
}

fn inject(net: &mut Net<Live>, chunks: Range<u64>) {
    net.member(0)
        .content
        .append(&Vec::from_iter(chunks.map(live_chunk)), MunroWidth::UpTo(4))
        .unwrap();
}

const UNIFIED: (Method, Addressing) = (Method::UnifiedTree, Addressing::Chunks32);

#[test]
fn viewers_follow_a_stream_within_its_window() {
    for (turn, addressing) in Addressing::ALL.into_iter().enumerate() {
        let mut net = live_net(
            0.05,
            ([Method::UnifiedTree, Method::SignAll][turn % 2], addressing),
            64,
            SECOND,
        );
        for end in (100..300).step_by(25) {
            net.run_until(|net| {
                (1..3).all(|viewer| net.member(viewer).content.held().covers(end - 64..end))
            });
            let viewer = &net.member(1).content;
            assert!((end - 64..end).all(|chunk| viewer.chunk(chunk) == Some(&live_chunk(chunk))));
            assert_eq!(viewer.chunk(end - 65), None);
            assert_eq!(viewer.extent(), Extent { len: end * 1024, has_ended: false });
            inject(&mut net, end..end + 25);
        }
        net.member(0).content.append(&[Bytes::new()], MunroWidth::UpTo(4)).unwrap();
        net.run_until(|net| {
            net.member(2).content.extent() == Extent { len: 300 * 1024, has_ended: true }
        });
    }
}

#[test]
fn a_viewer_never_holds_a_chunk_after_a_short_one() {
    let mut net = live_net(0.0, UNIFIED, 64, SECOND);
    let chunks = [Bytes::from_static(b"short"), live_chunk(101)];
    net.member(0).content.append(&chunks, MunroWidth::UpTo(4)).unwrap();
    net.run_for(SECOND);
    let viewer = &net.member(1).content;
    assert!(viewer.chunk(100).is_some() != viewer.chunk(101).is_some());
}

#[test]
fn stale_signatures_are_refused() {
    for method in [Method::UnifiedTree, Method::SignAll] {
        let mut net = live_net(0.0, (method, UNIFIED.1), 64, 61 * SECOND);
        net.run_for(SECOND);
        assert!(net.member(1).content.held().is_empty());
        assert!(
            matches!(net.member(1).events[0], Event::Problem(_, problem) if problem.contains("too old"))
        );
    }
}

#[test]
fn a_signature_covers_the_munros_place_time_and_hash() {
    // After the channel: INTEGRITY with its range and hash, then SIGNED_INTEGRITY with range and time.
    for offsets in [&[7, 11, 48, 52][..], &[13], &[60], &[70]] {
        let mut net = live_net(0.0, UNIFIED, 64, Duration::ZERO);
        let tamper = move |datagram: &mut Vec<u8>| {
            if datagram.get(45) == Some(&SIGNED_INTEGRITY) && datagram[4] == INTEGRITY {
                for offset in offsets {
                    datagram[*offset] ^= 0x10;
                }
            }
        };
        net.tampers.insert(0, Box::new(tamper));
        net.run_for(SECOND);
        assert_eq!(net.member(1).events, [Event::Forged(address(0))]);
        assert!(net.member(1).content.held().is_empty());
    }
}

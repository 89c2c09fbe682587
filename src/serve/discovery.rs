//! Answers Probes (MS-PCCRD), passes replies on to `fetch`, and tells other mounts of this one.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, SystemTime};

use lru::LruCache;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep};

use super::Holdings;
use super::shares::{Limits, RateLimit};
use crate::format::pccrc::Version;
use crate::source::{Datagram, Interfaces, Lan, Link};
use crate::verify::SegmentId;
use crate::wire::discovery::{Answer, Holding, Match, Message, Probe, Query, Sequence};
use crate::wire::extension::NodeId;

/// Datagrams that are looked at, and so replies that are sent, in a second.
const RATE: Limits = Limits { total: 8000, per_address: 2000 };
/// Probes that are being answered at once.
const MAX_ANSWERING: usize = 256;
/// The pause before a reply spreads the replies of many holders, in milliseconds.
const BACKOFF: std::ops::RangeInclusive<u64> = 1..=65;
const BACKOFF_FOR_MOUNTS: std::ops::RangeInclusive<u64> = 0..=4;
const REFRESH_INTERVAL: Duration = Duration::from_secs(2);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(30);
/// How long a starting mount listens for others, so that its first read can use them.
const GREETING_WAIT: Duration = Duration::from_millis(20);
const KNOWN_SENDERS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

struct Responder {
    holdings: Arc<Holdings>,
    lan: Arc<Lan>,
    /// Of the retrieval server.
    port: u16,
    /// The message id of our announcements. It is the same for all, so a late reply still counts.
    greeting: String,
    started: u32,
    replies: AtomicU32,
}

/// Joins the LAN. `selection.server` is where the retrieval server listens, on `port`.
pub(crate) async fn start(holdings: Arc<Holdings>, selection: Interfaces, port: u16) {
    let (lan, datagrams) = Lan::new(selection);
    holdings.fetcher.peers().use_lan(lan.clone());
    let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
    let greeting = NodeId::random().urn();
    let responder =
        Arc::new(Responder { holdings, lan, port, greeting, started, replies: AtomicU32::new(1) });
    tokio::spawn(responder.clone().receive(datagrams));
    responder.lan.refresh();
    if responder.lan.is_empty() {
        tracing::warn!(
            "no interface can multicast yet, so no peers are found; see --interface and --peer"
        );
    }
    responder.announce();
    tokio::spawn(responder.keep_up());
    sleep(GREETING_WAIT).await;
}

impl Responder {
    fn announce(&self) {
        let query = Query::Mounts { node: self.holdings.fetcher.peers().node(), port: self.port };
        self.lan.multicast(&Probe { id: self.greeting.clone(), query }.encode());
    }

    async fn keep_up(self: Arc<Self>) {
        // The first announcement is repeated soon, in case it was lost.
        let mut next = Instant::now();
        loop {
            sleep(REFRESH_INTERVAL).await;
            if self.lan.refresh() || Instant::now() >= next {
                next = Instant::now() + ANNOUNCE_INTERVAL;
                self.announce();
                self.holdings.fetcher.peers().forget_silent();
            }
        }
    }

    async fn receive(self: Arc<Self>, mut datagrams: mpsc::Receiver<Datagram>) {
        let (peers, answering) =
            (self.holdings.fetcher.peers(), Arc::new(Semaphore::new(MAX_ANSWERING)));
        let (mut rate, mut mounts) = (RateLimit::per_second(RATE), LruCache::sparse(KNOWN_SENDERS));
        while let Some(Datagram { link, from, bytes }) = datagrams.recv().await {
            match rate
                .admits(from.ip(), 1, Instant::now())
                .then(|| Message::parse(&bytes))
                .flatten()
            {
                None => {}
                Some(Message::Match(found)) => {
                    let near =
                        found.addresses.iter().filter_map(|address| link.neighbour(*address));
                    let Some(address) = near.min_by_key(|address| address.ip() != from.ip()) else {
                        continue;
                    };
                    match found.endpoint.filter(|_| {
                        found.answer == Answer::Mount && found.relates_to == self.greeting
                    }) {
                        Some(node) => {
                            mounts.put(from, ());
                            peers.on_mount(node, address);
                        }
                        None => peers.on_match(&found, address),
                    }
                }
                Some(Message::Probe(Probe { id, query: Query::Mounts { node, port } })) => {
                    let is_new_here = mounts.put(from, ()).is_none();
                    let server = link.neighbour(SocketAddr::new(from.ip(), port));
                    if server.is_some_and(|server| peers.on_mount(node, server) || is_new_here) {
                        self.reply(&link, from, id, Answer::Mount);
                    }
                }
                Some(Message::Probe(Probe { id, query: Query::Segments(version, segments) })) => {
                    let Ok(permit) = answering.clone().try_acquire_owned() else { continue };
                    let backoff = if mounts.contains(&from) { BACKOFF_FOR_MOUNTS } else { BACKOFF };
                    let (responder, holdings) = (self.clone(), self.holdings.clone());
                    tokio::spawn(async move {
                        if let Some(Some(answer)) =
                            super::disk::in_turn(move || answer(&holdings, version, &segments))
                                .await
                        {
                            sleep(Duration::from_millis(fastrand::u64(backoff))).await;
                            responder.reply(&link, from, id, answer);
                        }
                        drop(permit);
                    });
                }
            }
        }
    }

    fn reply(&self, link: &Link, to: SocketAddr, relates_to: String, answer: Answer) {
        let endpoint = Some(self.holdings.fetcher.peers().node());
        let found = Match {
            relates_to,
            endpoint,
            addresses: vec![(link.address(), self.port).into()],
            answer,
        };
        let sequence = Sequence {
            instance: self.started,
            number: self.replies.fetch_add(1, Ordering::Relaxed),
        };
        link.send(&found.encode(&NodeId::random().urn(), sequence), to);
    }
}

/// `None` where the protocol wants silence. A 1.0 Probe may name 2.0 segments, as those of iPXE do.
fn answer(holdings: &Holdings, version: Version, segments: &[SegmentId]) -> Option<Answer> {
    let counts: Vec<_> = segments
        .iter()
        .map(|id| holdings.held(id))
        .map(|(held, count)| (held.len(), count))
        .collect();
    let holding = |&(held, count): &(u32, u32)| match held {
        0 => Holding::None,
        _ if held < count => Holding::Part,
        _ => Holding::Whole,
    };
    counts.iter().any(|(held, _)| *held > 0).then(|| match version {
        Version::V1 => Answer::V1(
            segments
                .iter()
                .zip(&counts)
                .map(|(id, (held, _))| (*id, *held))
                .filter(|(_, held)| *held > 0)
                .collect(),
        ),
        Version::V2 => Answer::V2(counts.iter().map(holding).collect()),
    })
}

//! Answers Probes (MS-PCCRD), passes replies on to `fetch`, and tells other mounts of this one.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use lru::LruCache;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::holdings::Held;
use super::shares::{Limits, RateLimit};
use super::{Holdings, disk};
use crate::crowd::{LISTENING_TIME, SETTLING_TIME};
use crate::fetch::Crowd;
use crate::format::index::unix_now;
use crate::format::pccrc::Version;
use crate::source::{Datagram, Interfaces, Lan, Link};
use crate::verify::SegmentId;
use crate::wire::crowd::{Contact, Introduction, Standing};
use crate::wire::discovery::{Answer, Holding, Match, Message, Probe, Query, Sequence};
use crate::wire::extension::NodeId;

/// Datagrams that are looked at, and so replies that are sent, in a second.
const RATE: Limits = Limits { total: 8000, per_address: 2000 };
/// Probes that are being answered at once.
const MAX_ANSWERING: usize = 256;
/// The pause before a reply spreads the replies of many holders, in milliseconds.
const BACKOFF: std::ops::RangeInclusive<u64> = 1..=65;
/// Another mount waits for our reply before it goes to the origin, so its pause is short.
const BACKOFF_FOR_MOUNTS: std::ops::RangeInclusive<u64> = 0..=4;
/// How often the host's interfaces are looked up again.
const REFRESH_INTERVAL: Duration = Duration::from_secs(2);
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(30);
/// How long a starting mount waits for replies, so that its first read can use them.
const GREETING_WAIT: Duration = Duration::from_millis(8);
/// How many addresses of other mounts are remembered.
const KNOWN_SENDERS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// This host's side of the Discovery Protocol.
struct Responder {
    holdings: Arc<Holdings>,
    crowd: Arc<Crowd>,
    lan: Arc<Lan>,
    /// The message id of our announcements. It is the same for all, so a late reply still counts.
    greeting: String,
    /// When this process joined the LAN, in Unix seconds.
    started: u32,
    /// The number of the next reply.
    replies: AtomicU32,
    /// A permit for each Probe that is being answered.
    answering: Arc<Semaphore>,
}

/// The addresses from which vouchfs mounts, and not standard peers, have sent datagrams.
type KnownMounts = LruCache<SocketAddr, ()>;

/// Joins the LAN. `selection.server` is where the retrieval server listens.
pub(crate) async fn start(holdings: Arc<Holdings>, crowd: Arc<Crowd>, selection: Interfaces) {
    let (lan, datagrams) = Lan::new(selection);
    holdings.fetcher.peers().use_lan(lan.clone());
    let responder = Arc::new(Responder {
        holdings,
        crowd,
        lan,
        greeting: NodeId::random().urn(),
        started: unix_now() as u32,
        replies: AtomicU32::new(1),
        answering: Arc::new(Semaphore::new(MAX_ANSWERING)),
    });
    tokio::spawn(responder.clone().receive(datagrams));
    responder.lan.refresh();
    if responder.lan.is_empty() {
        tracing::warn!(
            "no interface can multicast yet, so no peers are found; see --interface and --peer"
        );
    }
    sleep(LISTENING_TIME).await;
    if responder.crowd.is_alone() {
        responder.announce();
        sleep(GREETING_WAIT).await;
    }
    tokio::spawn(responder.clone().announce_on_demand());
    tokio::spawn(responder.keep_announcing());
}

impl Responder {
    /// Tells the other mounts of this one, and asks them to reply.
    fn announce(&self) {
        let Introduction { node, standing, port } = self.crowd.introduction();
        let query = Query::Mounts { node, port, standing: Some(standing) };
        self.lan.multicast(&Probe { id: self.greeting.clone(), query }.encode());
    }

    async fn announce_on_demand(self: Arc<Self>) {
        loop {
            self.holdings.fetcher.peers().announcement_due().await;
            self.announce();
        }
    }

    /// Announces this mount at intervals, and whenever the interfaces change.
    async fn keep_announcing(self: Arc<Self>) {
        let peers = self.holdings.fetcher.peers();
        let mut next = Instant::now() + ANNOUNCE_INTERVAL;
        sleep(SETTLING_TIME).await;
        if self.crowd.is_last_keeper() {
            self.announce();
        }
        loop {
            let mut is_due = self.lan.refresh();
            if Instant::now() >= next {
                next = Instant::now() + ANNOUNCE_INTERVAL;
                peers.forget_silent();
                // Mounts of 0.1.0 forget those that they do not hear from.
                is_due |= peers.knows_first_release()
                    || fastrand::f64() < self.crowd.announcement_chance();
            }
            if is_due {
                self.announce();
            }
            sleep(REFRESH_INTERVAL).await;
        }
    }

    /// Records another mount. Returns whether it is new to us.
    fn meet(&self, node: NodeId, address: SocketAddr, standing: Option<Standing>) -> bool {
        let is_new = self.holdings.fetcher.peers().on_mount(node, address, standing);
        if let Some(standing) = standing {
            self.crowd.meet(Contact { node, standing, address });
        }
        is_new
    }

    async fn receive(self: Arc<Self>, mut datagrams: mpsc::Receiver<Datagram>) {
        let mut rate = RateLimit::per_second(RATE);
        let mut mounts = KnownMounts::sparse(KNOWN_SENDERS);
        while let Some(Datagram { link, from, bytes }) = datagrams.recv().await {
            if !rate.admits(from.ip(), 1, Instant::now()) {
                continue;
            }
            let Some(message) = Message::parse(&bytes) else { continue };
            match message {
                Message::Match(found) => self.on_match(&link, from, &found, &mut mounts),
                Message::Probe(Probe { id, query: Query::Mounts { node, port, standing } }) => {
                    let is_new_sender = mounts.put(from, ()).is_none();
                    let Some(server) = link.neighbour(SocketAddr::new(from.ip(), port)) else {
                        continue;
                    };
                    // A member needs to hear from a few, and a mount of 0.1.0 from all.
                    let is_ours = standing.is_none() || self.crowd.answers_announcement(node);
                    let is_new_peer = self.meet(node, server, standing);
                    if is_ours && (is_new_peer || is_new_sender) {
                        debug!(%from, "answered a mount's announcement");
                        let standing = self.crowd.introduction().standing;
                        self.reply(&link, from, id, Answer::Mount(Some(standing)));
                    }
                }
                Message::Probe(Probe { id, query: Query::Segments(version, segments) }) => {
                    self.holdings.fetcher.peers().on_probe_heard();
                    let Ok(permit) = self.answering.clone().try_acquire_owned() else {
                        debug!(%from, "dropped a Probe: too many are being answered");
                        continue;
                    };
                    let backoff = if mounts.contains(&from) { BACKOFF_FOR_MOUNTS } else { BACKOFF };
                    let responder = self.clone();
                    tokio::spawn(async move {
                        let _permit = permit;
                        let count = segments.len();
                        if let Some(answer) = responder.look_up(version, segments).await {
                            sleep(Duration::from_millis(fastrand::u64(backoff))).await;
                            debug!(%from, segments = count, "answered a Probe");
                            responder.reply(&link, from, id, answer);
                        }
                    });
                }
            }
        }
    }

    /// Passes on a reply to one of our own Probes.
    fn on_match(&self, link: &Link, from: SocketAddr, found: &Match, mounts: &mut KnownMounts) {
        // Only addresses on this link count, and the one that the reply came from is preferred.
        let on_link = found.addresses.iter().filter_map(|address| link.neighbour(*address));
        let Some(address) = on_link.min_by_key(|address| address.ip() != from.ip()) else { return };
        let peers = self.holdings.fetcher.peers();
        match (&found.answer, found.endpoint) {
            (Answer::Mount(standing), Some(node)) if found.relates_to == self.greeting => {
                mounts.put(from, ());
                self.meet(node, address, *standing);
            }
            (Answer::Mount(_), _) => {}
            (_, Some(node)) if self.crowd.is_walled_off() && peers.is_member(node) => {}
            _ => peers.on_match(found, address),
        }
    }

    /// The answer to a Probe for segments, if we have blocks of any.
    async fn look_up(&self, version: Version, segments: Vec<SegmentId>) -> Option<Answer> {
        let holdings = self.holdings.clone();
        disk::run(move || answer(&holdings, version, &segments)).await?
    }

    fn reply(&self, link: &Link, to: SocketAddr, relates_to: String, answer: Answer) {
        let Introduction { node, port, .. } = self.crowd.introduction();
        let found = Match {
            relates_to,
            endpoint: Some(node),
            addresses: vec![(link.address(), port).into()],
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
    let held: Vec<Held> = segments.iter().map(|id| holdings.held(id)).collect();
    if held.iter().all(Held::is_empty) {
        return None;
    }
    Some(match version {
        Version::V1 => {
            let present = segments.iter().zip(&held).filter(|(_, held)| !held.is_empty());
            Answer::V1(present.map(|(id, held)| (*id, held.blocks.len())).collect())
        }
        Version::V2 => Answer::V2(held.iter().map(holding).collect()),
    })
}

fn holding(held: &Held) -> Holding {
    if held.is_empty() {
        Holding::None
    } else if held.blocks.len() < held.block_count {
        Holding::Part
    } else {
        Holding::Whole
    }
}

//! The peers that this process knows, and how a job gets blocks from them.

mod claims;
mod holders;
mod locate;
mod transfer;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::format::pccrc::Segment;
use crate::source::{Lan, Patience, Peer, PeerRecord, Role};
use crate::verify::SegmentId;
use crate::wire::discovery::{Answer, Match};
use crate::wire::extension::{Claim, NodeId};
use crate::wire::retrieval::{Request, Versions};
use claims::Claims;
pub(crate) use claims::FOLLOWER_WAIT;
use holders::Holders;
pub(super) use transfer::Visit;

const MAX_PEERS: usize = 1024;
/// A mount announces itself three times within this.
const FORGET_AFTER: Duration = Duration::from_secs(100);
/// A peer on a LAN that is silent for this long is given up. Windows waits twice as long.
const SILENCE: Duration = Duration::from_secs(1);
/// How long a mount that is alive may take over any request.
const BUSY_WAIT: Duration = Duration::from_secs(5);
/// Below this many bytes a second for all our requests together, a peer has to beat the origin to be kept.
const GOOD_RATE: f64 = 4e6;

pub(crate) struct Peers {
    node: NodeId,
    table: Mutex<HashMap<SocketAddr, Arc<Peer>>>,
    holders: Mutex<Holders>,
    /// Told whenever `holders` has learned something.
    learned: Notify,
    claims: Mutex<Claims>,
    lan: OnceLock<Arc<Lan>>,
    /// Where our own retrieval server listens.
    server: OnceLock<SocketAddr>,
    /// The peer that gave the last block probably has the next file too.
    last_useful: Mutex<Option<Arc<Peer>>>,
    /// Bytes a second that a request to the origin has lately brought.
    origin_rate: Mutex<Option<f64>>,
    /// The records of peers that have been forgotten, so that the totals stay right.
    departed: Mutex<PeerRecord>,
}

/// A block as peers know it.
#[derive(Clone)]
struct Address {
    segment: Arc<Segment>,
    id: SegmentId,
    index: u32,
}

impl Default for Peers {
    fn default() -> Self {
        Self {
            node: NodeId::random(),
            table: Mutex::default(),
            holders: Mutex::default(),
            learned: Notify::new(),
            claims: Mutex::default(),
            lan: OnceLock::new(),
            server: OnceLock::new(),
            last_useful: Mutex::default(),
            origin_rate: Mutex::default(),
            departed: Mutex::default(),
        }
    }
}

impl Peers {
    pub(crate) fn node(&self) -> NodeId {
        self.node
    }

    pub(crate) fn server(&self) -> Option<SocketAddr> {
        self.server.get().copied()
    }

    /// Call these two at most once, and before any peer is added.
    pub(crate) fn serve_at(&self, address: SocketAddr) {
        self.server.get_or_init(|| address);
    }

    pub(crate) fn use_lan(&self, lan: Arc<Lan>) {
        self.lan.get_or_init(|| lan);
    }

    /// Makes these the peers of a role that the user gave, and asks the new ones what they are.
    pub(crate) async fn set_named(&self, role: Role, addresses: &[SocketAddr]) {
        self.forget(|peer| {
            peer.standing().record.role == role && !addresses.contains(&peer.address())
        });
        let greet = |peer: Arc<Peer>| async move {
            if let Err(error) =
                peer.exchange(&[Request::Negotiate(Versions::OURS)], Patience::of(SILENCE)).await
            {
                peer.blame(&error);
            }
        };
        let named = addresses.iter().filter_map(|address| self.add(*address, role));
        let unknown: Vec<_> = named.inspect(|peer| peer.standing().record.role = role).collect();
        let is_worth_asking = |peer: &Arc<Peer>| {
            peer.node().is_none() && peer.standing().is_usable(Instant::now(), false)
        };
        futures_util::future::join_all(unknown.into_iter().filter(is_worth_asking).map(greet))
            .await;
    }

    pub(crate) fn hosted_caches(&self) -> Vec<Arc<Peer>> {
        self.table
            .lock()
            .values()
            .filter(|peer| peer.standing().record.role == Role::HostedCache)
            .cloned()
            .collect()
    }

    /// Notes a vouchfs mount on the LAN. Returns whether it is new to us.
    pub(crate) fn on_mount(&self, node: NodeId, address: SocketAddr) -> bool {
        let is_new = self.by_node(node).is_none();
        if let Some(peer) = self.discovered(Some(node), address).filter(|_| node != self.node) {
            peer.standing().node = Some(node);
            if is_new {
                self.holders.lock().expect_answers();
            }
        }
        is_new && node != self.node
    }

    /// Takes a reply to a Probe for segments. `address` is on the link that it came by.
    pub(crate) fn on_match(&self, found: &Match, address: SocketAddr) {
        let is_ours = self.holders.lock().is_open(&found.relates_to);
        if is_ours
            && found.answer != Answer::Mount
            && found.endpoint != Some(self.node)
            && let Some(peer) = self.discovered(found.endpoint, address)
        {
            self.holders.lock().on_match(found, &peer, Instant::now());
            self.learned.notify_waiters();
        }
    }

    /// Says for each block which node fetches it: the one that claimed it first.
    pub(crate) fn decide(&self, claim: &Claim) -> Vec<NodeId> {
        self.claims.lock().decide(claim)
    }

    pub(crate) fn forget_silent(&self) {
        let now = Instant::now();
        self.forget(|peer| {
            let standing = peer.standing();
            standing.record.role == Role::Discovered
                && now > standing.last_heard + FORGET_AFTER
                && standing.rest_left(now).is_zero()
        });
    }

    /// Each peer's record, and the sum of those that are gone.
    pub(super) fn records(&self) -> (Vec<PeerRecord>, PeerRecord) {
        let record = |peer: &Arc<Peer>| {
            let standing = peer.standing();
            let dropped_for_seconds =
                standing.rest_left(Instant::now()).as_secs_f64().ceil() as u64;
            PeerRecord {
                address: peer.address().to_string(),
                dropped_for_seconds,
                ..standing.record.clone()
            }
        };
        let table = self.table.lock();
        let mut records: Vec<_> =
            table.values().filter(|peer| peer.node() != Some(self.node)).map(record).collect();
        records.sort_by(|a, b| a.address.cmp(&b.address));
        (records, self.departed.lock().clone())
    }

    pub(super) fn is_unused(&self) -> bool {
        self.lan.get().is_none() && self.table.lock().is_empty()
    }

    pub(super) fn note_origin_transfer(&self, len: u64, took: Duration) {
        let (mut rate, sample) =
            (self.origin_rate.lock(), len as f64 / took.as_secs_f64().max(1e-6));
        *rate = Some(rate.map_or(sample, |rate| (3.0 * rate + sample) / 4.0));
    }

    /// How long a peer may take for `len` bytes and still be worth the traffic that it saves.
    fn fair_time(&self, len: u64) -> Duration {
        let rate = self
            .origin_rate
            .lock()
            .map_or(GOOD_RATE, |origin| (origin / 2.0).clamp(1e4, GOOD_RATE));
        Duration::from_millis(50) + Duration::from_secs_f64(len as f64 / rate)
    }

    /// How many requests for blocks are running or waiting.
    fn load(&self) -> usize {
        self.table.lock().values().map(|peer| peer.load()).sum()
    }

    fn usable(&self, is_last_resort: bool) -> Vec<Arc<Peer>> {
        self.table
            .lock()
            .values()
            .filter(|peer| self.is_usable(peer, is_last_resort))
            .cloned()
            .collect()
    }

    /// A name with many addresses often has our own among them.
    fn is_usable(&self, peer: &Peer, is_last_resort: bool) -> bool {
        let standing = peer.standing();
        standing.node != Some(self.node) && standing.is_usable(Instant::now(), is_last_resort)
    }

    fn by_node(&self, node: NodeId) -> Option<Arc<Peer>> {
        let table = self.table.lock();
        table
            .values()
            .filter(|peer| peer.node() == Some(node))
            .max_by_key(|peer| self.is_usable(peer, false))
            .cloned()
    }

    /// A peer with several addresses is used at one, until that one fails.
    fn discovered(&self, endpoint: Option<NodeId>, address: SocketAddr) -> Option<Arc<Peer>> {
        let is_same = |peer: &&Arc<Peer>| {
            let standing = peer.standing();
            let is_reachable = standing.rest_left(Instant::now()).is_zero()
                || !standing.is_usable(Instant::now(), true);
            endpoint.is_some() && standing.endpoint == endpoint && is_reachable
        };
        let known = self.table.lock().values().find(is_same).cloned();
        let peer = known.or_else(|| {
            self.add(address, Role::Discovered).filter(|_| endpoint != Some(self.node))
        })?;
        let mut standing = peer.standing();
        (standing.endpoint, standing.last_heard) = (endpoint, Instant::now());
        drop(standing);
        Some(peer)
    }

    fn add(&self, address: SocketAddr, role: Role) -> Option<Arc<Peer>> {
        // A hosted cache pulls from the address that an offer came from.
        let local =
            self.server().map(|server| server.ip()).filter(|ip: &IpAddr| !ip.is_unspecified());
        let mut table = self.table.lock();
        let has_room =
            table.len() < MAX_PEERS || table.contains_key(&address) || role != Role::Discovered;
        has_room.then(|| {
            table
                .entry(address)
                .or_insert_with(|| Arc::new(Peer::new(address, role, local)))
                .clone()
        })
    }

    fn forget(&self, is_gone: impl Fn(&Peer) -> bool) {
        for (_, peer) in self.table.lock().extract_if(|_, peer| is_gone(peer)) {
            let (mut departed, standing) = (self.departed.lock(), peer.standing());
            departed.bytes += standing.record.bytes;
            departed.rejected_blocks += standing.record.rejected_blocks;
            self.last_useful.lock().take_if(|last| Arc::ptr_eq(last, &peer));
        }
    }
}

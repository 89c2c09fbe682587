//! The peers that this process knows, and what it has learned about them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::budget::SearchBudget;
use super::claims::Claims;
use super::holders::Holders;
use super::probes::ProbeQueue;
use crate::source::{Kind, Lan, Need, Peer, PeerRecord, Role};
use crate::wire::crowd::{Contact, Standing};
use crate::wire::discovery::Match;
use crate::wire::extension::{Claim, NodeId};

/// The most peers that discovery adds.
const MAX_PEERS: usize = 1024;
/// A mount announces itself three times within this.
const FORGET_AFTER: Duration = Duration::from_secs(100);
/// A peer on a LAN that is silent for this long is given up. Windows waits twice as long.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// The peers of a process, shared by all jobs and by the servers.
pub(crate) struct Peers {
    node: NodeId,
    by_address: Mutex<HashMap<SocketAddr, Arc<Peer>>>,
    pub(super) holders: Mutex<Holders>,
    /// Notified whenever a reply to a Probe has changed `holders`.
    pub(super) probe_answered: Notify,
    pub(super) probe_queue: Mutex<ProbeQueue>,
    pub(super) budget: Mutex<SearchBudget>,
    pub(super) names_due: Notify,
    pub(super) announcement_due: Notify,
    claims: Mutex<Claims>,
    lan: OnceLock<Arc<Lan>>,
    /// Where our own retrieval server listens.
    server: Arc<OnceLock<SocketAddr>>,
    /// The peer that gave the last block probably has the next file too.
    pub(super) last_useful: Mutex<Option<Arc<Peer>>>,
    departed: Mutex<PeerRecord>,
}

/// The peers' counters, for `status`.
pub(in crate::fetch) struct PeerRecords {
    pub(in crate::fetch) current: Vec<PeerRecord>,
    /// The sum of the peers that have been forgotten, so that the totals stay right.
    pub(in crate::fetch) departed: PeerRecord,
}

impl Peers {
    pub(in crate::fetch) fn new(server: Arc<OnceLock<SocketAddr>>) -> Self {
        Self {
            node: NodeId::random(),
            by_address: Mutex::default(),
            holders: Mutex::default(),
            probe_answered: Notify::new(),
            probe_queue: Mutex::default(),
            budget: Mutex::default(),
            names_due: Notify::new(),
            announcement_due: Notify::new(),
            claims: Mutex::default(),
            lan: OnceLock::new(),
            server,
            last_useful: Mutex::default(),
            departed: Mutex::default(),
        }
    }

    /// This process's own id.
    pub(crate) fn node(&self) -> NodeId {
        self.node
    }

    pub(crate) fn server(&self) -> Option<SocketAddr> {
        self.server.get().copied()
    }

    /// Call this at most once, and before any peer is added.
    pub(crate) fn serve_at(&self, address: SocketAddr) {
        self.server.get_or_init(|| address);
    }

    /// Call this at most once, and before any peer is added.
    pub(crate) fn use_lan(&self, lan: Arc<Lan>) {
        self.lan.get_or_init(|| lan);
    }

    pub(super) fn lan(&self) -> Option<&Arc<Lan>> {
        self.lan.get()
    }

    pub(crate) fn hosted_caches(&self) -> Vec<Arc<Peer>> {
        self.matching(|peer| peer.role() == Role::HostedCache)
    }

    /// Records a vouchfs mount on the LAN. Returns whether it is new to us.
    pub(crate) fn on_mount(
        &self,
        node: NodeId,
        address: SocketAddr,
        standing: Option<Standing>,
    ) -> bool {
        let is_new = self.by_node(node).is_none();
        let peer = self.discovered(Some(node), address);
        if node == self.node {
            return false;
        }
        let Some(peer) = peer else { return is_new };
        let mut health = peer.health();
        match standing {
            Some(standing) => {
                health.record_member(&Contact { node, standing, address }, Instant::now())
            }
            None => health.record_first_release(node),
        }
        drop(health);
        // The keepers know all that a cold member has.
        if is_new && standing.is_none_or(|standing| standing.is_warm) {
            self.holders.lock().expect_answers();
        }
        is_new
    }

    pub(crate) fn is_member(&self, node: NodeId) -> bool {
        self.by_node(node).is_some_and(|peer| matches!(peer.kind(), Kind::Member { .. }))
    }

    /// Whether a mount of 0.1.0 is among the peers.
    pub(crate) fn knows_first_release(&self) -> bool {
        self.by_address.lock().values().any(|peer| {
            let health = peer.health();
            health.kind == Kind::Outsider
                && health.node.is_some()
                && health.record.role != Role::HostedCache
        })
    }

    pub(crate) fn on_probe_heard(&self) {
        self.budget.lock().on_probe_heard(Instant::now());
    }

    /// Takes a reply to a Probe for segments. `address` is on the link that it came by.
    pub(crate) fn on_match(&self, found: &Match, address: SocketAddr) {
        let is_ours = self.holders.lock().is_open(&found.relates_to);
        if is_ours
            && found.endpoint != Some(self.node)
            && let Some(peer) = self.discovered(found.endpoint, address)
        {
            self.holders.lock().on_match(found, &peer, Instant::now());
            self.probe_answered.notify_waiters();
        }
    }

    /// Says for each block which node fetches it: the one that claimed it first.
    pub(crate) fn decide(&self, claim: &Claim) -> Vec<NodeId> {
        self.claims.lock().decide(claim)
    }

    /// Forgets the discovered peers that have not been heard of for long, once their backoff is over.
    pub(crate) fn forget_silent(&self) {
        let now = Instant::now();
        self.forget(|peer| {
            let health = peer.health();
            health.record.role == Role::Discovered
                && now > health.last_heard + FORGET_AFTER
                && !health.is_in_backoff(now)
        });
    }

    pub(in crate::fetch) fn records(&self) -> PeerRecords {
        let by_address = self.by_address.lock();
        let others = by_address.values().filter(|peer| peer.node() != Some(self.node));
        let mut current: Vec<_> = others.map(|peer| peer.record()).collect();
        current.sort_by(|a, b| a.address.cmp(&b.address));
        PeerRecords { current, departed: self.departed.lock().clone() }
    }

    /// Whether there is no peer, and no way to find one.
    pub(in crate::fetch) fn is_unused(&self) -> bool {
        self.lan.get().is_none() && self.by_address.lock().is_empty()
    }

    /// How many requests for blocks are running or waiting.
    pub(super) fn load(&self) -> usize {
        self.by_address.lock().values().map(|peer| peer.load()).sum()
    }

    pub(super) fn matching(&self, is_wanted: impl Fn(&Peer) -> bool) -> Vec<Arc<Peer>> {
        self.by_address.lock().values().filter(|peer| is_wanted(peer)).cloned().collect()
    }

    pub(super) fn is_usable(&self, peer: &Peer, need: Need) -> bool {
        let health = peer.health();
        // A name with many addresses often has our own among them.
        health.node != Some(self.node) && health.is_usable(Instant::now(), need)
    }

    pub(super) fn at(&self, address: SocketAddr) -> Option<Arc<Peer>> {
        self.by_address.lock().get(&address).cloned()
    }

    /// The peer with this id, at an address that works if there is one.
    pub(super) fn by_node(&self, node: NodeId) -> Option<Arc<Peer>> {
        let by_address = self.by_address.lock();
        let with_id = by_address.values().filter(|peer| peer.has_node(node));
        with_id.max_by_key(|peer| self.is_usable(peer, Need::Usual)).cloned()
    }

    /// A peer with several addresses is used at one, until that one fails. A bad hash is no fault of
    /// the address, so another does not help there.
    pub(super) fn discovered(
        &self,
        endpoint: Option<NodeId>,
        address: SocketAddr,
    ) -> Option<Arc<Peer>> {
        let now = Instant::now();
        let is_same = |peer: &&Arc<Peer>| {
            let health = peer.health();
            let keeps_address = !health.is_in_backoff(now) || health.is_distrusted(now);
            endpoint.is_some() && health.endpoint == endpoint && keeps_address
        };
        let known = self.by_address.lock().values().find(is_same).cloned();
        let peer = match known {
            Some(peer) => peer,
            None => {
                let added = self.add(address, Role::Discovered)?;
                if endpoint == Some(self.node) {
                    return None;
                }
                added
            }
        };
        let mut health = peer.health();
        health.endpoint = endpoint;
        health.last_heard = now;
        drop(health);
        Some(peer)
    }

    /// Returns the peer at `address`, which is added if there is room.
    pub(super) fn add(&self, address: SocketAddr, role: Role) -> Option<Arc<Peer>> {
        if role == Role::Discovered && self.at(address).is_none() {
            self.make_room();
        }
        // A hosted cache pulls from the address that an offer came from.
        let local = self.server().map(|server| server.ip()).filter(|ip| !ip.is_unspecified());
        let mut by_address = self.by_address.lock();
        let is_full = by_address.len() >= MAX_PEERS && role == Role::Discovered;
        if is_full && !by_address.contains_key(&address) {
            return None;
        }
        let new = || Arc::new(Peer::new(address, role, local));
        Some(by_address.entry(address).or_insert_with(new).clone())
    }

    /// In a crowd larger than the table, the member that has been silent longest gives way.
    fn make_room(&self) {
        if self.by_address.lock().len() < MAX_PEERS {
            return;
        }
        let now = Instant::now();
        let replaceable = self.matching(|peer| {
            let health = peer.health();
            matches!(health.kind, Kind::Member { .. })
                && health.record.role == Role::Discovered
                && !health.is_in_backoff(now)
        });
        if let Some(oldest) = replaceable.iter().min_by_key(|peer| peer.health().last_heard) {
            self.forget(|peer| peer.address() == oldest.address());
        }
    }

    #[cfg(test)]
    pub(in crate::fetch) fn insert(&self, peer: Peer) {
        self.by_address.lock().insert(peer.address(), Arc::new(peer));
    }

    pub(super) fn forget(&self, is_gone: impl Fn(&Peer) -> bool) {
        for (_, peer) in self.by_address.lock().extract_if(|_, peer| is_gone(peer)) {
            let record = peer.record();
            let mut departed = self.departed.lock();
            departed.bytes += record.bytes;
            departed.rejected_blocks += record.rejected_blocks;
            self.last_useful.lock().take_if(|last| Arc::ptr_eq(last, &peer));
        }
    }
}

//! A peer: a retrieval server that can cost time but never correctness.

mod client;
mod error;
mod health;
mod transport;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::wire::extension::{self, NodeId};
use crate::wire::retrieval::{self, Request, Response, Versions};
use client::Client;
pub(crate) use error::PeerError;
use health::PeerHealth;
pub(crate) use health::{Kind, Need, PeerRecord, Role};
pub(crate) use transport::{PeerReply, PeerTransport, Post, Timeouts};

/// How many standard requests run at once towards one peer.
const SLOTS: usize = 16;
/// A batch of blocks counts as this many.
const SLOTS_PER_BATCH: u32 = 4;
/// The blocks of one batch at their largest, with their framing.
const MAX_BATCH_RESPONSE_LEN: usize = 3 << 20;
/// Each response follows its length.
const LENGTH_PREFIX_LEN: usize = 4;

/// Another host that may have blocks: a vouchfs mount, a standard BranchCache peer or a hosted cache.
pub(crate) struct Peer {
    address: SocketAddr,
    transport: Box<dyn PeerTransport>,
    health: Mutex<PeerHealth>,
    slots: Semaphore,
    /// Requests for blocks that are running or waiting.
    load: AtomicUsize,
}

/// The responses to some requests, in their order.
pub(crate) struct Exchange {
    pub(crate) responses: Vec<Response>,
    /// Whether blocks that are missing now may be there in a moment.
    pub(crate) is_pending: bool,
    pub(crate) took: Duration,
}

/// One request's part of a peer's load, until it is dropped.
pub(crate) struct Load<'a>(&'a Peer);

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.load.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Peer {
    /// Connections start from `local`, if that is given and of the peer's family.
    pub(crate) fn new(address: SocketAddr, role: Role, local: Option<IpAddr>) -> Self {
        Self::with_transport(address, role, Box::new(Client::new(address, local)))
    }

    pub(super) fn with_transport(
        address: SocketAddr,
        role: Role,
        transport: Box<dyn PeerTransport>,
    ) -> Self {
        Self {
            address,
            transport,
            health: Mutex::new(PeerHealth::new(role, Instant::now())),
            slots: Semaphore::new(SLOTS),
            load: AtomicUsize::new(0),
        }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn health(&self) -> MutexGuard<'_, PeerHealth> {
        self.health.lock()
    }

    /// Its node id, if it is known to be vouchfs.
    pub(crate) fn node(&self) -> Option<NodeId> {
        self.health().node
    }

    /// Whether this node has been heard from at its address.
    pub(crate) fn has_node(&self, node: NodeId) -> bool {
        self.health().has_node(node)
    }

    pub(crate) fn kind(&self) -> Kind {
        self.health().kind
    }

    pub(crate) fn role(&self) -> Role {
        self.health().record.role
    }

    /// Its counters as `status` shows them.
    pub(crate) fn record(&self) -> PeerRecord {
        let health = self.health();
        let backoff_left = health.backoff_left(Instant::now());
        PeerRecord {
            address: self.address.to_string(),
            dropped_for_seconds: backoff_left.as_secs_f64().ceil() as u64,
            ..health.record.clone()
        }
    }

    pub(crate) fn load(&self) -> usize {
        self.load.load(Ordering::Relaxed)
    }

    pub(crate) fn add_load(&self) -> Load<'_> {
        self.load.fetch_add(1, Ordering::Relaxed);
        Load(self)
    }

    /// Puts the peer in backoff, and logs why.
    pub(crate) fn penalize(&self, error: &PeerError) {
        let backoff = self.health().record_failure(error, Instant::now());
        if let Some(backoff) = backoff {
            let backoff = humantime::format_duration(backoff);
            tracing::warn!("peer {} {error}; it is not asked for {backoff}", self.address);
        }
    }

    /// Sends at most one batch's worth of requests: together to vouchfs, side by side to others.
    pub(crate) async fn exchange(
        &self,
        requests: &[Request],
        timeouts: Timeouts,
    ) -> Result<Exchange, PeerError> {
        if self.node().is_none() {
            return self.exchange_singly(requests, timeouts).await;
        }
        // Only transfers are limited: a query or a wait must not queue behind them.
        let is_transfer =
            !timeouts.waits_for_fetch && matches!(requests, [Request::Blocks { .. }, ..]);
        let slots = if is_transfer { SLOTS_PER_BATCH } else { 0 };
        self.send(extension::BATCH_PATH, requests, slots, timeouts).await
    }

    async fn exchange_singly(
        &self,
        requests: &[Request],
        timeouts: Timeouts,
    ) -> Result<Exchange, PeerError> {
        let mut sends = Vec::new();
        for request in requests {
            sends.push(self.send(retrieval::PATH, std::slice::from_ref(request), 1, timeouts));
        }
        let singles = try_join_all(sends).await?;
        let took = singles.iter().map(|single| single.took).max().unwrap_or_default();
        let responses = singles.into_iter().flat_map(|single| single.responses).collect();
        Ok(Exchange { responses, is_pending: false, took })
    }

    async fn send(
        &self,
        path: &str,
        requests: &[Request],
        slots: u32,
        timeouts: Timeouts,
    ) -> Result<Exchange, PeerError> {
        let errors_before = self.health().record.errors;
        let _slots = self.slots.acquire_many(slots).await;
        // The requests ahead in the queue have already found out.
        if self.health().record.errors > errors_before {
            return Err(PeerError::Silent);
        }
        let began = Instant::now();
        let body = requests.iter().flat_map(Request::encode).collect();
        let limit = requests.len() * (LENGTH_PREFIX_LEN + retrieval::MAX_RESPONSE_LEN);
        let mut reply = self.post(path, body, limit.min(MAX_BATCH_RESPONSE_LEN), timeouts).await?;
        let mut responses = Vec::with_capacity(requests.len());
        for _ in requests {
            responses.push(Response::take(&mut reply.body)?);
        }
        Ok(Exchange { responses, is_pending: reply.is_pending, took: began.elapsed() })
    }

    /// Posts any message. The reply may have `limit` bytes.
    pub(crate) async fn post(
        &self,
        path: &str,
        body: Vec<u8>,
        limit: usize,
        timeouts: Timeouts,
    ) -> Result<PeerReply, PeerError> {
        let mut post = Post { path, to: None, body: body.into(), limit, timeouts };
        if self.node().is_none() {
            return self.post_once(post).await;
        }
        // With many hosts reading from it, a mount may take seconds to begin an answer. So it counts
        // as silent only if it does not answer a greeting either.
        post.timeouts.idle = timeouts.total;
        tokio::select! {
            reply = self.post_once(post) => reply,
            () = self.until_silent(timeouts.idle) => Err(PeerError::Silent),
        }
    }

    /// Like [`Self::post`], for a message that even a busy mount answers within the idle timeout.
    pub(crate) async fn post_promptly(
        &self,
        path: &str,
        to: Option<NodeId>,
        body: Vec<u8>,
        limit: usize,
        timeouts: Timeouts,
    ) -> Result<PeerReply, PeerError> {
        self.post_once(Post { path, to, body: body.into(), limit, timeouts }).await
    }

    /// Ends once the peer no longer answers even a greeting within `idle_timeout`.
    async fn until_silent(&self, idle_timeout: Duration) {
        let quiet_for = || self.health().last_heard.elapsed();
        loop {
            sleep(idle_timeout / 2).await;
            if quiet_for() < idle_timeout / 2 {
                continue;
            }
            let greeting = Post {
                path: retrieval::PATH,
                to: None,
                body: Request::Negotiate(Versions::OURS).encode().into(),
                limit: retrieval::MAX_RESPONSE_LEN,
                timeouts: Timeouts::of(idle_timeout),
            };
            if self.post_once(greeting).await.is_err() && quiet_for() >= idle_timeout {
                return;
            }
        }
    }

    async fn post_once(&self, post: Post<'_>) -> Result<PeerReply, PeerError> {
        let posted = timeout(post.timeouts.total, self.transport.post(post)).await;
        let reply = posted.map_err(|_| PeerError::Slow)??;
        self.health().record_reply(reply.node, Instant::now());
        Ok(reply)
    }
}

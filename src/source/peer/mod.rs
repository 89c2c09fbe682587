//! A peer: a retrieval server that can cost time but never correctness.

mod client;
mod standing;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::wire::WireError;
use crate::wire::extension::{self, NodeId};
use crate::wire::retrieval::{self, Request, Response, Versions};
use client::Client;
pub(crate) use client::Patience;
pub(crate) use standing::{PeerRecord, Role, Standing};

/// How many standard requests run at once towards one peer.
const SLOTS: u32 = 16;
/// A batch counts as this many.
const SLOTS_PER_BATCH: u32 = 4;
/// The blocks of one batch at their largest, with their framing.
const MAX_BATCH_RESPONSE_LEN: usize = 3 << 20;

/// Each message completes a sentence that names the peer.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum PeerError {
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("answered {0}")]
    Status(hyper::StatusCode),
    #[error("does not answer")]
    Silent,
    #[error("is slower than the origin")]
    Slow,
    #[error("sent a bad message: {0}")]
    Malformed(#[from] WireError),
    #[error("took no offer over HTTPS: it {0}")]
    Offer(String),
    #[error("sent {0} with the wrong hash")]
    WrongBlock(String),
}

pub(crate) struct Peer {
    address: SocketAddr,
    client: Client,
    standing: Mutex<Standing>,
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

/// One request's part of a peer's load.
pub(crate) struct Load<'a>(&'a Peer);

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.0.load.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Peer {
    /// Connections start from `local`, if that is given and of the peer's family.
    pub(crate) fn new(address: SocketAddr, role: Role, local: Option<IpAddr>) -> Self {
        Self {
            address,
            client: Client::new(address, local),
            standing: Mutex::new(Standing::new(role, Instant::now())),
            slots: Semaphore::new(SLOTS as usize),
            load: AtomicUsize::new(0),
        }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn standing(&self) -> MutexGuard<'_, Standing> {
        self.standing.lock()
    }

    /// Its node id, if it is known to be vouchfs.
    pub(crate) fn node(&self) -> Option<NodeId> {
        self.standing().node
    }

    pub(crate) fn load(&self) -> usize {
        self.load.load(Ordering::Relaxed)
    }

    pub(crate) fn add_load(&self) -> Load<'_> {
        self.load.fetch_add(1, Ordering::Relaxed);
        Load(self)
    }

    /// Rests the peer for a while, and logs why.
    pub(crate) fn blame(&self, error: &PeerError) {
        if let Some(rest) = self.standing().failed(error, Instant::now()) {
            let (address, rest) = (self.address, humantime::format_duration(rest));
            tracing::warn!("peer {address} {error}; it is not asked for {rest}");
        }
    }

    /// Sends at most one batch's worth of requests: together to vouchfs, side by side to others.
    pub(crate) async fn exchange(
        &self,
        requests: &[Request],
        patience: Patience,
    ) -> Result<Exchange, PeerError> {
        if self.node().is_none() {
            let singles = try_join_all(
                requests.chunks(1).map(|one| self.send(retrieval::PATH, one, 1, patience)),
            )
            .await?;
            let took = singles.iter().map(|single| single.took).max().unwrap_or_default();
            let responses = singles.into_iter().flat_map(|single| single.responses).collect();
            return Ok(Exchange { responses, is_pending: false, took });
        }
        // Only transfers are limited: a question or a wait must not queue behind them.
        let is_transfer =
            !patience.waits_for_fetch && matches!(requests, [Request::Blocks { .. }, ..]);
        self.send(
            extension::BATCH_PATH,
            requests,
            if is_transfer { SLOTS_PER_BATCH } else { 0 },
            patience,
        )
        .await
    }

    async fn send(
        &self,
        path: &str,
        requests: &[Request],
        slots: u32,
        patience: Patience,
    ) -> Result<Exchange, PeerError> {
        let failures = self.standing().record.errors;
        let _slots = self.slots.acquire_many(slots).await;
        // The requests ahead in the queue have already found out.
        if self.standing().record.errors > failures {
            return Err(PeerError::Silent);
        }
        let (start, body) = (Instant::now(), requests.iter().flat_map(Request::encode).collect());
        let limit =
            (requests.len() * (retrieval::MAX_RESPONSE_LEN + 4)).min(MAX_BATCH_RESPONSE_LEN);
        let (mut body, is_pending) = self.post(path, body, limit, patience).await?;
        let responses =
            requests.iter().map(|_| Response::take(&mut body)).collect::<Result<_, _>>()?;
        Ok(Exchange { responses, is_pending, took: start.elapsed() })
    }

    /// Returns the response's body, and whether it says to ask again.
    pub(crate) async fn post(
        &self,
        path: &str,
        body: Vec<u8>,
        limit: usize,
        patience: Patience,
    ) -> Result<(Bytes, bool), PeerError> {
        if self.node().is_none() {
            return self.post_once(path, body, limit, patience).await;
        }
        // With many hosts reading from it, a mount may take seconds to begin an answer.
        let answer =
            self.post_once(path, body, limit, Patience { silence: patience.total, ..patience });
        tokio::select! {
        answer = answer => answer,
        error = self.watch(patience.silence) => Err(error),
        }
    }

    /// Ends once the peer no longer answers even a greeting within `silence`.
    async fn watch(&self, silence: Duration) -> PeerError {
        loop {
            sleep(silence / 2).await;
            let is_quiet = self.standing().last_heard.elapsed() >= silence / 2;
            if is_quiet {
                let greeting = Request::Negotiate(Versions::OURS).encode();
                let answer = self.post_once(
                    retrieval::PATH,
                    greeting,
                    retrieval::MAX_RESPONSE_LEN,
                    Patience::of(silence),
                );
                if answer.await.is_err() && self.standing().last_heard.elapsed() >= silence {
                    return PeerError::Silent;
                }
            }
        }
    }

    async fn post_once(
        &self,
        path: &str,
        body: Vec<u8>,
        limit: usize,
        patience: Patience,
    ) -> Result<(Bytes, bool), PeerError> {
        let (headers, body) = self.client.post(path, body.into(), limit, patience).await?;
        let node = headers
            .get(extension::NODE_HEADER)
            .and_then(|urn| NodeId::from_urn(urn.to_str().ok()?));
        self.standing().answered(node, Instant::now());
        Ok((body, headers.contains_key(extension::PENDING_HEADER)))
    }
}

//! The hosted cache (MS-PCHC): takes offers, pulls the blocks, and serves them.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tracing::debug;

use super::http::{self, Handler, Request, Response};
use super::redact::segment_id;
use super::retrieval::{HOSTED_CACHE_BLOCKS, Retrieval};
use super::shares::{Limits, Shares};
use super::{Holdings, disk};
use crate::format::pccrc::{OfferedSegment, Segment, Version};
use crate::source::{Need, Peer, PeerError, Role, Timeouts};
use crate::verify::cipher::Sealed;
use crate::verify::{self, SegmentId};
use crate::wire::offer::{self, Body, Entry, Offer};
use crate::wire::push::{blocks_of, parse_push};
use crate::wire::retrieval::{self, MAX_REQUEST_LEN, Response as Reply, is_path};
use crate::wire::{BlockSet, extension};

/// Offers that wait or are being pulled. Further ones are acknowledged and dropped.
const OPEN_OFFERS: Limits = Limits { total: 4096, per_address: 1024 };
/// Offers that are pulled at once. Each has up to 16 blocks in memory.
const PARALLEL_PULLS: usize = 16;
const PULL_TIMEOUT: Timeouts = Timeouts::of(Duration::from_secs(5));
/// The largest block has 128 KiB, and one more covers its padding and its message's other fields.
const MAX_PUSH_LEN: usize = extension::MAX_BATCH_BLOCKS * 129 * 1024;
/// Pushes that are arriving or being stored. Further ones are refused.
const OPEN_PUSHES: Limits = Limits { total: 32, per_address: 4 };
/// How many offerers' connections and health are remembered.
const KNOWN_OFFERERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// The plain HTTP side of a hosted cache: 2.0 offers, pushes, and a retrieval server.
pub(crate) struct HostedCache {
    holdings: Arc<Holdings>,
    retrieval: Retrieval,
    open_offers: Arc<Shares>,
    open_pushes: Arc<Shares>,
    pulls: Semaphore,
    /// One offerer's offers are pulled in turn, over the same connections.
    offerers: Mutex<lru::LruCache<SocketAddr, Arc<tokio::sync::Mutex<Peer>>>>,
}

/// The HTTPS side, which takes 1.0 offers and nothing else.
pub(crate) struct SecureOffers(pub(crate) Arc<HostedCache>);

/// A segment to pull.
#[derive(Clone)]
enum Target {
    /// Its hashes and secret came with a 1.0 offer.
    Verifiable(Arc<Segment>),
    /// Its blocks can only be kept as the ciphertext that they come in.
    Opaque(Entry),
}

/// What became of the blocks that an offerer sent.
#[derive(PartialEq)]
enum Stored {
    /// None was found to be wrong.
    Accepted,
    /// At least one had the wrong hash, or an index outside the segment. The others are kept.
    BadHash,
}

impl Handler for HostedCache {
    async fn handle(self: Arc<Self>, request: Request, client: SocketAddr) -> Response {
        let result = match request.uri().path() {
            path if is_path(path, offer::V2_PATH) => {
                self.take_offer(request, client, Version::V2).await
            }
            extension::PUSH_PATH => self.take_push(request, client).await,
            _ => self.retrieval.route(request, client).await,
        };
        self.retrieval.with_node_id(result)
    }
}

impl Handler for SecureOffers {
    async fn handle(self: Arc<Self>, request: Request, client: SocketAddr) -> Response {
        if !is_path(request.uri().path(), offer::V1_PATH) {
            return http::status(StatusCode::NOT_FOUND);
        }
        self.0.take_offer(request, client, Version::V1).await.unwrap_or_else(http::status)
    }
}

impl HostedCache {
    pub(crate) fn new(holdings: Arc<Holdings>) -> Arc<Self> {
        Arc::new(Self {
            retrieval: Retrieval::new(holdings.clone(), HOSTED_CACHE_BLOCKS),
            holdings,
            open_offers: Shares::new(OPEN_OFFERS),
            open_pushes: Shares::new(OPEN_PUSHES),
            pulls: Semaphore::new(PARALLEL_PULLS),
            offerers: Mutex::new(lru::LruCache::new(KNOWN_OFFERERS)),
        })
    }

    /// Acknowledges an offer at once, and pulls its blocks in the background.
    async fn take_offer(
        self: &Arc<Self>,
        request: Request,
        mut offerer: SocketAddr,
        version: Version,
    ) -> Result<Response, StatusCode> {
        let body = http::posted(request, offerer, MAX_REQUEST_LEN).await?;
        let Offer { port, body } =
            Offer::parse(&body, version).map_err(|_| StatusCode::BAD_REQUEST)?;
        let targets = match body {
            Body::Initial(id) => {
                let known = self.on_disk(move |holdings| holdings.fetcher.segment(&id)).await;
                let Some(indexed) = known.flatten() else {
                    return Ok(Response::new(http::full(&offer::INTERESTED[..])));
                };
                vec![Target::Verifiable(indexed.segment.clone())]
            }
            Body::SegmentInfo(offered) => Vec::from_iter(offered.and_then(Target::of)),
            Body::Batched(entries) => entries.into_iter().map(Target::Opaque).collect(),
        };
        offerer.set_port(port);
        if let Some(share) = self.open_offers.take(offerer.ip(), 1) {
            debug!(%offerer, segments = targets.len(), "accepted an offer");
            let cache = self.clone();
            tokio::spawn(async move {
                let _share = share;
                if let Err(error) = cache.pull_all(targets, offerer).await {
                    tracing::warn!("an offer was not pulled: {offerer} {error}");
                }
            });
        } else {
            debug!(%offerer, "dropped an offer: too many are waiting");
        }
        Ok(Response::new(http::full(&offer::OK[..])))
    }

    /// Pulls the segments of one offer, after the offerer's earlier offers.
    async fn pull_all(&self, targets: Vec<Target>, offerer: SocketAddr) -> Result<(), PeerError> {
        let new = || Arc::new(tokio::sync::Mutex::new(Peer::new(offerer, Role::Named, None)));
        let peer = self.offerers.lock().get_or_insert(offerer, new).clone();
        let peer = peer.lock().await;
        // The offers that queued behind a failed one would each wait for the same failure.
        if !peer.health().is_usable(tokio::time::Instant::now(), Need::Usual) {
            return Ok(());
        }
        let _permit = self.pulls.acquire().await;
        for target in targets {
            if let Err(error) = self.pull(target, &peer).await {
                peer.penalize(&error);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Pulls the blocks of one segment that the offerer has and we lack.
    async fn pull(&self, target: Target, peer: &Peer) -> Result<(), PeerError> {
        let offerer = peer.address();
        let find_lacking = move |holdings: &Holdings| {
            let target = target.verifiable_if_known(holdings);
            let lacking = target.lacking(holdings, offerer);
            (target, lacking)
        };
        let Some((target, mut wanted)) = self.on_disk(find_lacking).await else { return Ok(()) };
        let id = target.id();
        // For a single block, asking whether it is there would cost as much as asking for it.
        if wanted.len() > 1 {
            let request = retrieval::Request::BlockList { segment: id, wanted };
            let listed = peer.exchange(&[request], PULL_TIMEOUT).await?;
            if let [Reply::BlockList { held, .. }] = listed.responses[..] {
                wanted = wanted.iter().filter(|&index| held.contains(index)).collect();
            }
        }
        debug!(%offerer, segment = %segment_id(&id), blocks = wanted.len(), "pulling");
        for indexes in Vec::from_iter(wanted.iter()).chunks(extension::MAX_BATCH_BLOCKS) {
            let requests: Vec<_> =
                indexes.iter().map(|&index| retrieval::Request::block(id, index)).collect();
            let blocks = blocks_of(&id, peer.exchange(&requests, PULL_TIMEOUT).await?.responses);
            let target = target.clone();
            let stored =
                self.on_disk(move |holdings| target.store(holdings, offerer, blocks)).await;
            if stored == Some(Stored::BadHash) {
                return Err(PeerError::WrongBlock("a block".into()));
            }
        }
        Ok(())
    }

    /// Takes an entry and its blocks from a mount that has no retrieval server to be pulled from.
    async fn take_push(
        &self,
        request: Request,
        client: SocketAddr,
    ) -> Result<Response, StatusCode> {
        let _share =
            self.open_pushes.take(client.ip(), 1).ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
        let body = http::posted(request, client, MAX_PUSH_LEN).await?;
        let (entry, blocks) = parse_push(body).map_err(|_| StatusCode::BAD_REQUEST)?;
        debug!(%client, segment = %segment_id(&entry.id), blocks = blocks.len(), "accepted a push");
        // A pusher has no port of its own, so its address alone names it.
        let offerer = SocketAddr::new(client.ip(), 0);
        let store = move |holdings: &Holdings| {
            let target = Target::Opaque(entry).verifiable_if_known(holdings);
            target.store(holdings, offerer, blocks)
        };
        self.on_disk(store).await;
        Ok(Response::new(http::full(&offer::OK[..])))
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Holdings) -> T + Send + 'static,
    ) -> Option<T> {
        let holdings = self.holdings.clone();
        disk::run(move || work(&holdings)).await
    }
}

/// The methods that take [`Holdings`] block on the disk.
impl Target {
    /// Anyone who knows a segment's id could make up a partial list of its hashes.
    fn of(offered: OfferedSegment) -> Option<Self> {
        if offered.segment.is_listed_whole() {
            return Some(Self::Verifiable(offered.segment));
        }
        Entry::of(&offered.segment).map(Self::Opaque)
    }

    fn id(&self) -> SegmentId {
        match self {
            Self::Verifiable(segment) => segment.id(),
            Self::Opaque(entry) => entry.id,
        }
    }

    fn block_count(&self) -> u32 {
        match self {
            Self::Verifiable(segment) => segment.block_count(),
            Self::Opaque(entry) => entry.block_count(),
        }
    }

    /// A segment whose hashes are known is verified, however it is offered.
    fn verifiable_if_known(self, holdings: &Holdings) -> Self {
        if let Self::Opaque(entry) = &self
            && let Some(indexed) = holdings.fetcher.segment(&entry.id)
        {
            return Self::Verifiable(indexed.segment.clone());
        }
        self
    }

    /// The blocks that are worth pulling from this offerer.
    fn lacking(&self, holdings: &Holdings, offerer: SocketAddr) -> BlockSet {
        let id = self.id();
        let held = match self {
            Self::Verifiable(_) => {
                holdings.fetcher.segment(&id).map(|indexed| holdings.fetcher.held(&indexed))
            }
            Self::Opaque(_) => {
                holdings.unverified.as_ref().map(|store| store.held_from(&id, offerer))
            }
        };
        let held = held.unwrap_or_default();
        (0..self.block_count()).filter(|&index| !held.contains(index)).collect()
    }

    fn store(
        &self,
        holdings: &Holdings,
        offerer: SocketAddr,
        blocks: Vec<(u32, Sealed)>,
    ) -> Stored {
        match self {
            Self::Verifiable(segment) => store_verified(holdings, segment, &blocks),
            Self::Opaque(entry) => {
                if let Some(store) = &holdings.unverified {
                    store.keep(entry, offerer, blocks);
                }
                Stored::Accepted
            }
        }
    }
}

/// Decrypts blocks, and keeps those that match their hashes.
fn store_verified(holdings: &Holdings, segment: &Arc<Segment>, blocks: &[(u32, Sealed)]) -> Stored {
    let mut indexes = Vec::new();
    let mut candidates = Vec::new();
    for (index, sealed) in blocks {
        let Some(digest) = segment.block_hash(*index) else { continue };
        let range = segment.block_range(*index);
        let len = (range.end - range.start) as usize;
        indexes.push(*index);
        candidates.push((digest, sealed.open(segment.secret(), Some(len))));
    }
    let checked = indexes.into_iter().zip(verify::check_batch(candidates));
    let right: Vec<_> = checked.filter_map(|(index, block)| Some((index, block?))).collect();
    let outcome = if right.len() == blocks.len() { Stored::Accepted } else { Stored::BadHash };
    holdings.fetcher.keep_pulled(segment, right);
    outcome
}

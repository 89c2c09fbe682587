//! The hosted cache (MS-PCHC): takes offers, pulls the blocks, and serves them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Holdings;
use super::http::{self, Handler, Request, Response};
use super::retrieval::{HOSTED_CACHE_BLOCKS, Retrieval};
use super::shares::{Limits, Shares};
use crate::format::pccrc::{Segment, Version};
use crate::source::{Patience, Peer, PeerError, Role};
use crate::verify::cipher::Sealed;
use crate::verify::{self, SegmentId};
use crate::wire::offer::{self, Body, Entry, Offer};
use crate::wire::push::{blocks_of, parse_push};
use crate::wire::retrieval::{self, MAX_REQUEST_LEN, Response as Reply, is_path};
use crate::wire::{BlockSet, extension};

/// Offers that wait or are being pulled. Further ones are acknowledged and dropped.
const OPEN_OFFERS: Limits = Limits { total: 4096, per_address: 1024 };
/// Each has up to 16 blocks in memory.
const PARALLEL_PULLS: usize = 16;
const PULL_PATIENCE: Patience = Patience::of(Duration::from_secs(5));
const MAX_PUSH_LEN: usize = extension::MAX_BATCH_BLOCKS * 129 * 1024;
const OPEN_PUSHES: Limits = Limits { total: 32, per_address: 4 };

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
    Opaque(Entry),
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
            offerers: Mutex::new(lru::LruCache::new(
                const { std::num::NonZeroUsize::new(64).unwrap() },
            )),
        })
    }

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
                match self.on_disk(move |holdings| holdings.fetcher.segment(&id)).await.flatten() {
                    Some(shelved) => vec![Target::Verifiable(shelved.segment.clone())],
                    None => return Ok(Response::new(http::full(&offer::INTERESTED[..]))),
                }
            }
            Body::SegmentInfo(segment) => Vec::from_iter(segment.map(Target::Verifiable)),
            Body::Batched(entries) => entries.into_iter().map(Target::Opaque).collect(),
        };
        offerer.set_port(port);
        if let Some(share) = self.open_offers.take(offerer.ip(), 1) {
            let cache = self.clone();
            tokio::spawn(async move {
                if let Err(error) = cache.pull_all(targets, offerer).await {
                    tracing::warn!("an offer was not pulled: {offerer} {error}");
                }
                drop(share);
            });
        }
        Ok(Response::new(http::full(&offer::OK[..])))
    }

    async fn pull_all(&self, targets: Vec<Target>, offerer: SocketAddr) -> Result<(), PeerError> {
        let new = || Arc::new(tokio::sync::Mutex::new(Peer::new(offerer, Role::Named, None)));
        let peer = self.offerers.lock().get_or_insert(offerer, new).clone();
        let peer = peer.lock().await;
        // The offers that queued behind a failed one would each wait for the same failure.
        if !peer.standing().is_usable(tokio::time::Instant::now(), false) {
            return Ok(());
        }
        let _permit = self.pulls.acquire().await;
        for target in targets {
            self.pull(target, &peer).await.inspect_err(|error| peer.blame(error))?;
        }
        Ok(())
    }

    async fn pull(&self, target: Target, peer: &Peer) -> Result<(), PeerError> {
        let offerer = peer.address();
        let Some((target, id, mut wanted)) =
            self.on_disk(move |holdings| lacking(holdings, target, offerer)).await
        else {
            return Ok(());
        };
        if wanted.len() > 1 {
            let listed = peer
                .exchange(&[retrieval::Request::BlockList { segment: id, wanted }], PULL_PATIENCE)
                .await?;
            if let [Reply::BlockList { held, .. }] = listed.responses[..] {
                wanted = wanted.iter().filter(|&index| held.contains(index)).collect();
            }
        }
        for indexes in Vec::from_iter(wanted.iter()).chunks(extension::MAX_BATCH_BLOCKS) {
            let requests: Vec<_> =
                indexes.iter().map(|&index| retrieval::Request::block(id, index)).collect();
            let blocks = blocks_of(&id, peer.exchange(&requests, PULL_PATIENCE).await?.responses);
            let target = target.clone();
            if self.on_disk(move |holdings| keep(holdings, &target, offerer, blocks)).await
                == Some(false)
            {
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
        let (entry, blocks) = parse_push(http::posted(request, client, MAX_PUSH_LEN).await?)
            .map_err(|_| StatusCode::BAD_REQUEST)?;
        let offerer = SocketAddr::new(client.ip(), 0);
        self.on_disk(move |holdings| {
            keep(holdings, &best_target(holdings, Target::Opaque(entry)), offerer, blocks)
        })
        .await;
        Ok(Response::new(http::full(&offer::OK[..])))
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Holdings) -> T + Send + 'static,
    ) -> Option<T> {
        let holdings = self.holdings.clone();
        super::disk::in_turn(move || work(&holdings)).await
    }
}

/// A segment whose hashes are known is verified, however it is offered.
fn best_target(holdings: &Holdings, target: Target) -> Target {
    match &target {
        Target::Opaque(entry) => holdings
            .fetcher
            .segment(&entry.id)
            .map_or(target, |s| Target::Verifiable(s.segment.clone())),
        Target::Verifiable(_) => target,
    }
}

fn lacking(
    holdings: &Holdings,
    target: Target,
    offerer: SocketAddr,
) -> (Target, SegmentId, BlockSet) {
    let target = best_target(holdings, target);
    let (id, count, held) = match &target {
        Target::Verifiable(segment) => {
            let held = holdings
                .fetcher
                .segment(&segment.id())
                .map(|shelved| holdings.fetcher.held(&shelved));
            (segment.id(), segment.block_count(), held)
        }
        Target::Opaque(entry) => (
            entry.id,
            entry.block_count(),
            holdings.unverified.as_ref().map(|store| store.held_from(&entry.id, offerer)),
        ),
    };
    (target, id, (0..count).filter(|&index| !held.unwrap_or_default().contains(index)).collect())
}

/// Returns false if a block had the wrong hash.
fn keep(
    holdings: &Holdings,
    target: &Target,
    offerer: SocketAddr,
    blocks: Vec<(u32, Sealed)>,
) -> bool {
    let segment = match target {
        Target::Verifiable(segment) => segment,
        Target::Opaque(entry) => {
            holdings
                .unverified
                .iter()
                .zip([blocks])
                .for_each(|(store, blocks)| store.keep(entry, offerer, blocks));
            return true;
        }
    };
    let open = |(index, sealed): &(u32, Sealed)| {
        let (digest, range) = (segment.block_hash(*index)?, segment.block_range(*index));
        Some((
            *index,
            (digest, sealed.open(segment.secret(), Some((range.end - range.start) as usize))),
        ))
    };
    let (indexes, candidates): (Vec<_>, Vec<_>) = blocks.iter().filter_map(open).unzip();
    let checked = indexes.into_iter().zip(verify::check_batch(candidates));
    let right: Vec<_> = checked.filter_map(|(index, block)| Some((index, block?))).collect();
    let is_all_right = right.len() == blocks.len();
    holdings.fetcher.keep_pulled(segment, right);
    is_all_right
}

//! Tells a hosted cache of the blocks that this process has fetched elsewhere (MS-PCHC).

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use url::Url;

use super::holdings::Load;
use super::{Holdings, disk};
use crate::fetch::PendingOffer;
use crate::format::pccrc::{Segment, Version};
use crate::source::{HttpClient, Peer, PeerError, Timeouts};
use crate::wire::extension;
use crate::wire::offer::{self, Body, Entry, Offer};
use crate::wire::push::encode_push;
use crate::wire::retrieval::Request;

/// Blocks gather for this long, so that a segment is offered a few times and not once for each block.
const INTERVAL: Duration = Duration::from_millis(250);
const OFFER_TIMEOUT: Timeouts = Timeouts::of(Duration::from_secs(10));
/// A command that is done stays until the cache has stopped pulling for this long, within a limit.
const QUIET: Duration = Duration::from_millis(300);
const MAX_LINGER: Duration = Duration::from_secs(30);

/// The client side of the hosted cache protocol.
pub(crate) struct Offerer {
    holdings: Arc<Holdings>,
    /// The cache's HTTPS side, if 1.0 segments are to be offered with their hashes.
    secure: Option<Url>,
    client: HttpClient,
    /// Held while offers are made. It says whether any will be pulled.
    has_offered: Mutex<bool>,
}

impl Offerer {
    /// Starts a task that makes offers for as long as the process runs.
    pub(crate) fn start(holdings: Arc<Holdings>, secure: Option<Url>) -> Arc<Self> {
        holdings.fetcher.collect_offers();
        let offerer = Arc::new(Self {
            holdings,
            secure,
            client: HttpClient::without_proxy(),
            has_offered: Mutex::default(),
        });
        let running = offerer.clone();
        tokio::spawn(async move {
            loop {
                sleep(INTERVAL).await;
                running.flush().await;
            }
        });
        offerer
    }

    /// Makes the last offers, and gives the cache time to pull them.
    pub(crate) async fn finish(&self) {
        let linger = async {
            self.flush().await;
            if *self.has_offered.lock().await {
                self.wait_for_pulls().await;
            }
        };
        let _ = timeout(MAX_LINGER, linger).await;
    }

    /// Returns once no block has been served for [`QUIET`].
    async fn wait_for_pulls(&self) {
        let stats = self.holdings.fetcher.stats();
        loop {
            let served_before = stats.served();
            sleep(QUIET).await;
            // An offer that is being made may still lead to a pull.
            let _no_offer_is_open = self.has_offered.lock().await;
            if stats.served() == served_before {
                return;
            }
        }
    }

    /// Offers or pushes the blocks that were fetched since the last time.
    async fn flush(&self) {
        let mut has_offered = self.has_offered.lock().await;
        // After a silence or a refusal, offers wait. A cache that gave a bad block needs ours at once.
        let is_listening = |cache: &Arc<Peer>| cache.health().takes_offers(Instant::now());
        let Some(cache) =
            self.holdings.fetcher.peers().hosted_caches().into_iter().find(is_listening)
        else {
            return;
        };
        let pending = self.holdings.fetcher.take_offers();
        if pending.is_empty() {
            return;
        }
        let result = match self.holdings.fetcher.peers().server() {
            Some(server) => {
                *has_offered = true;
                self.offer(&cache, server.port(), pending).await
            }
            None if cache.node().is_some() => self.push(&cache, pending).await,
            None => {
                let address = cache.address();
                tracing::warn!(
                    "the hosted cache {address} can pull from us only with --lan or --listen"
                );
                return;
            }
        };
        if let Err(error) = result {
            cache.penalize(&error);
        }
    }

    /// Tells the cache of segments that it can pull from our `port`.
    async fn offer(
        &self,
        cache: &Peer,
        port: u16,
        pending: Vec<PendingOffer>,
    ) -> Result<(), PeerError> {
        tracing::debug!(cache = %cache.address(), segments = pending.len(), "offering");
        let mut entries = Vec::new();
        for PendingOffer { segment, .. } in pending {
            if let Some(url) = &self.secure
                && segment.version() == Version::V1
            {
                self.offer_with_hashes(url, port, segment).await?;
            } else if let Some(entry) = Entry::of(&segment) {
                entries.push(entry);
            }
        }
        for entries in entries.chunks(offer::MAX_ENTRIES) {
            let offer = Offer { port, body: Body::Batched(entries.to_vec()) };
            cache.post(offer::V2_PATH, offer.encode(), offer::OK.len(), OFFER_TIMEOUT).await?;
        }
        Ok(())
    }

    /// A 1.0 offer: the segment's id, and then its hashes if the cache asks for them.
    async fn offer_with_hashes(
        &self,
        url: &Url,
        port: u16,
        segment: Arc<Segment>,
    ) -> Result<(), PeerError> {
        let post = async |body| {
            let request = self.client.post(url, Offer { port, body }.encode());
            let answer =
                timeout(OFFER_TIMEOUT.total, request).await.map_err(|_| PeerError::Silent)?;
            answer.map_err(|error| PeerError::Offer(error.to_string()))
        };
        if *post(Body::Initial(segment.id())).await? == offer::INTERESTED {
            post(Body::SegmentInfo(Some(segment))).await?;
        }
        Ok(())
    }

    /// Without a listener nothing can be pulled, so our own kind of cache is sent the blocks.
    async fn push(&self, cache: &Peer, pending: Vec<PendingOffer>) -> Result<(), PeerError> {
        tracing::debug!(cache = %cache.address(), segments = pending.len(), "pushing");
        for PendingOffer { segment, blocks } in pending {
            let Some(entry) = Entry::of(&segment) else { continue };
            let requests: Vec<_> =
                blocks.iter().map(|index| Request::block(entry.id, index)).collect();
            for requests in requests.chunks(extension::MAX_BATCH_BLOCKS).map(<[_]>::to_vec) {
                let holdings = self.holdings.clone();
                let seal = move || encode_push(&entry, &holdings.answer(&requests, Load::Normal));
                let Some(body) = disk::run(seal).await else { return Ok(()) };
                match cache.post(extension::PUSH_PATH, body, offer::OK.len(), OFFER_TIMEOUT).await {
                    // A busy cache goes without these blocks, and is not penalised for it.
                    Ok(_) | Err(PeerError::Status(hyper::StatusCode::SERVICE_UNAVAILABLE)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }
}

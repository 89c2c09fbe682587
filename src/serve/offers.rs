//! Tells a hosted cache of the blocks that this process has fetched elsewhere (MS-PCHC).

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};
use url::Url;

use super::holdings::Load;
use super::{Holdings, disk};
use crate::fetch::PendingOffer;
use crate::format::pccrc::{OfferedSegment, Version};
use crate::source::{HttpClient, Peer, PeerError, Timeouts};
use crate::wire::extension;
use crate::wire::offer::{self, Body, Entry, Offer};
use crate::wire::push::encode_push;
use crate::wire::retrieval::{Request, Versions};

/// Blocks gather for this long, so that a segment is offered a few times and not once for each block.
const INTERVAL: Duration = Duration::from_millis(250);
const OFFER_TIMEOUT: Timeouts = Timeouts::of(Duration::from_secs(10));
/// A command that is done stays until the cache has stopped pulling for this long, within a limit.
const QUIET: Duration = Duration::from_millis(300);
const MAX_LINGER: Duration = Duration::from_secs(30);
/// The pause after an offer has failed. It doubles with each further failure.
const FIRST_BACKOFF: Duration = Duration::from_secs(5);
const MAX_BACKOFF: Duration = Duration::from_secs(600);

/// The client side of the hosted cache protocol.
pub(crate) struct Offerer {
    holdings: Arc<Holdings>,
    secure: Option<SecureCache>,
    /// Locked while offers are made.
    state: Mutex<State>,
}

/// The HTTPS side of a cache, where 1.0 segments are offered with their hashes.
pub(crate) struct SecureCache {
    pub(crate) url: Url,
    pub(crate) client: HttpClient,
}

#[derive(Default)]
struct State {
    expects_pulls: bool,
    /// Apart from the cache's health, since one that takes no offers may still serve blocks.
    backoff: Option<Backoff>,
}

#[derive(Clone, Copy)]
struct Backoff {
    until: Instant,
    len: Duration,
}

impl Offerer {
    /// Starts a task that makes offers for as long as the process runs.
    pub(crate) fn start(holdings: Arc<Holdings>, secure: Option<SecureCache>) -> Arc<Self> {
        holdings.fetcher.collect_offers();
        let offerer = Arc::new(Self { holdings, secure, state: Mutex::default() });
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
            if self.state.lock().await.expects_pulls {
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
            let _no_offer_is_open = self.state.lock().await;
            if stats.served() == served_before {
                return;
            }
        }
    }

    /// Offers or pushes the blocks that were fetched since the last time.
    async fn flush(&self) {
        let mut state = self.state.lock().await;
        if state.backoff.is_some_and(|backoff| Instant::now() < backoff.until) {
            return;
        }
        // While it does not answer reads, offers wait. A cache that gave a bad block needs ours at once.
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
                state.expects_pulls = true;
                self.offer(&cache, server.port(), pending).await
            }
            None => self.push(&cache, pending).await,
        };
        let Err(error) = result else {
            state.backoff = None;
            return;
        };
        let len = state.backoff.map_or(FIRST_BACKOFF, |last| MAX_BACKOFF.min(last.len * 2));
        state.backoff = Some(Backoff { until: Instant::now() + len, len });
        let pause = humantime::format_duration(len);
        tracing::warn!(
            "the hosted cache {} {error}; it gets no offers for {pause}",
            cache.address()
        );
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
        for PendingOffer { segment, offset, .. } in pending {
            if let Some(secure) = &self.secure
                && segment.version() == Version::V1
            {
                secure.offer(port, OfferedSegment { offset, segment }).await?;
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

    /// Without a listener nothing can be pulled, so our own kind of cache is sent the blocks.
    async fn push(&self, cache: &Peer, pending: Vec<PendingOffer>) -> Result<(), PeerError> {
        // A short command can be done before the cache has answered its greeting.
        if cache.node().is_none() {
            cache.exchange(&[Request::Negotiate(Versions::OURS)], OFFER_TIMEOUT).await?;
        }
        if cache.node().is_none() {
            return Err(PeerError::TakesNoPush);
        }
        tracing::debug!(cache = %cache.address(), segments = pending.len(), "pushing");
        for PendingOffer { segment, blocks, .. } in pending {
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

impl SecureCache {
    /// A 1.0 offer: the segment's id, and then its hashes if the cache asks for them.
    async fn offer(&self, port: u16, offered: OfferedSegment) -> Result<(), PeerError> {
        let post = async |body| {
            let request = self.client.post(&self.url, Offer { port, body }.encode());
            let answer =
                timeout(OFFER_TIMEOUT.total, request).await.map_err(|_| PeerError::Silent)?;
            answer.map_err(|error| PeerError::Offer(error.to_string()))
        };
        if *post(Body::Initial(offered.segment.id())).await? == offer::INTERESTED {
            post(Body::SegmentInfo(Some(offered))).await?;
        }
        Ok(())
    }
}

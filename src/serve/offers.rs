//! Tells a hosted cache of the blocks that this process has fetched elsewhere (MS-PCHC).

use std::sync::Arc;
use std::time::Duration;

use reqwest::Url;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::Holdings;
use crate::fetch::News;
use crate::format::pccrc::{Segment, Version};
use crate::source::{HttpClient, Patience, Peer, PeerError};
use crate::wire::extension;
use crate::wire::offer::{self, Body, Entry, Offer};
use crate::wire::push::encode_push;
use crate::wire::retrieval::Request;

/// News gathers for this long, so that a segment is offered a few times and not once for each block.
const INTERVAL: Duration = Duration::from_millis(250);
const PATIENCE: Patience = Patience::of(Duration::from_secs(10));
/// A command that is done stays until the cache has stopped pulling for this long, within a limit.
const QUIET: Duration = Duration::from_millis(300);
const MAX_LINGER: Duration = Duration::from_secs(30);

pub(crate) struct Offerer {
    holdings: Arc<Holdings>,
    /// The cache's HTTPS side, if 1.0 segments are to be offered with their hashes.
    secure: Option<Url>,
    client: HttpClient,
    /// Held while offers are made. It says whether any will be pulled.
    has_offered: Mutex<bool>,
}

impl Offerer {
    pub(crate) fn start(holdings: Arc<Holdings>, secure: Option<Url>) -> Arc<Self> {
        holdings.fetcher.collect_news();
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
            let mut served = None;
            while *self.has_offered.lock().await
                && served.replace(self.holdings.fetcher.stats().served())
                    != Some(self.holdings.fetcher.stats().served())
            {
                sleep(QUIET).await;
            }
        };
        let _ = timeout(MAX_LINGER, linger).await;
    }

    async fn flush(&self) {
        let mut has_offered = self.has_offered.lock().await;
        // After a silence or a refusal, news waits. A cache that gave a bad block needs ours at once.
        let is_listening = |cache: &Arc<Peer>| cache.standing().takes_offers(Instant::now());
        let Some(cache) =
            self.holdings.fetcher.peers().hosted_caches().into_iter().find(is_listening)
        else {
            return;
        };
        let news = self.holdings.fetcher.take_news();
        let result = match self.holdings.fetcher.peers().server() {
            _ if news.is_empty() => return,
            Some(server) => {
                *has_offered = true;
                self.offer(&cache, server.port(), news).await
            }
            None if cache.node().is_some() => self.push(&cache, news).await,
            None => {
                let address = cache.address();
                return tracing::warn!(
                    "the hosted cache {address} can pull from us only with --lan or --listen"
                );
            }
        };
        if let Err(error) = result {
            cache.blame(&error);
        }
    }

    async fn offer(&self, cache: &Peer, port: u16, news: Vec<News>) -> Result<(), PeerError> {
        let mut entries = Vec::new();
        for (segment, _) in news {
            match self.secure.as_ref().filter(|_| segment.version() == Version::V1) {
                Some(url) => self.offer_with_hashes(url, port, segment).await?,
                None => entries.extend(Entry::of(&segment)),
            }
        }
        for entries in entries.chunks(offer::MAX_ENTRIES) {
            let offer = Offer { port, body: Body::Batched(entries.to_vec()) };
            cache.post(offer::V2_PATH, offer.encode(), offer::OK.len(), PATIENCE).await?;
        }
        Ok(())
    }

    async fn offer_with_hashes(
        &self,
        url: &Url,
        port: u16,
        segment: Arc<Segment>,
    ) -> Result<(), PeerError> {
        let post = async |body| {
            let answer =
                timeout(PATIENCE.total, self.client.post(url, Offer { port, body }.encode())).await;
            answer
                .map_err(|_| PeerError::Silent)?
                .map_err(|error| PeerError::Offer(error.to_string()))
        };
        if *post(Body::Initial(segment.id())).await? == offer::INTERESTED {
            post(Body::SegmentInfo(Some(segment))).await?;
        }
        Ok(())
    }

    /// Without a listener nothing can be pulled, so our own kind of cache is sent the blocks.
    async fn push(&self, cache: &Peer, news: Vec<News>) -> Result<(), PeerError> {
        for (entry, blocks) in
            news.iter().filter_map(|(segment, blocks)| Some((Entry::of(segment)?, blocks)))
        {
            let requests: Vec<_> =
                blocks.iter().map(|index| Request::block(entry.id, index)).collect();
            for requests in requests.chunks(extension::MAX_BATCH_BLOCKS).map(<[_]>::to_vec) {
                let holdings = self.holdings.clone();
                let seal = move || encode_push(&entry, &holdings.answer(&requests, true));
                let Some(body) = super::disk::in_turn(seal).await else { return Ok(()) };
                match cache.post(extension::PUSH_PATH, body, offer::OK.len(), PATIENCE).await {
                    Ok(_) | Err(PeerError::Status(hyper::StatusCode::SERVICE_UNAVAILABLE)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }
}

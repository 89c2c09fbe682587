//! An origin: a server or a folder that has files, read whole or by ranges.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use reqwest::StatusCode;
use reqwest::header::{self, HeaderMap, HeaderValue};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::body::{Body, Stream};
use super::face::Face;
use super::health::Health;
use super::http::{self, Answer, HttpClient};
use super::local::LocalFile;
use super::{Location, SourceError, Transfer};
use crate::format::TreePath;
use crate::wire::peerdist::{self, Wish};
use crate::wire::range;

/// How many whole-file responses are kept open on a server that ignores `Range`.
const PARKED_BODIES: NonZeroUsize = NonZeroUsize::new(8).unwrap();
/// Each small object takes a request, and so a connection, of its own.
const PARALLEL_OBJECTS: usize = 32;

pub(crate) struct Origin {
    location: Location,
    client: Arc<HttpClient>,
    /// Whether it gave Content Information, and so wants to be told that no peer had a range.
    is_branchcache: bool,
    face: Option<Face>,
    object_turns: Semaphore,
    health: Mutex<Health>,
    ignores_ranges: AtomicBool,
    /// Lets the next range go on where the last one ended, instead of from the top of the file.
    parked: Mutex<LruCache<TreePath, Arc<tokio::sync::Mutex<Option<Body>>>>>,
}

/// Whether a proxy may answer from its own copy.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Freshness {
    Any,
    Revalidated,
}

impl Origin {
    pub(crate) fn new(location: Location, client: Arc<HttpClient>) -> Self {
        Self {
            face: if let Location::Forwarder(address) = &location {
                Some(Face::new(address.clone()))
            } else {
                None
            },
            object_turns: Semaphore::new(PARALLEL_OBJECTS),
            location,
            client,
            is_branchcache: false,
            health: Mutex::default(),
            ignores_ranges: AtomicBool::new(false),
            parked: Mutex::new(LruCache::sparse(PARKED_BODIES)),
        }
    }

    pub(crate) fn branchcache(location: Location, client: Arc<HttpClient>) -> Self {
        Self { is_branchcache: true, ..Self::new(location, client) }
    }

    pub(crate) fn location(&self) -> &Location {
        &self.location
    }

    pub(crate) fn ignores_ranges(&self) -> bool {
        self.ignores_ranges.load(Ordering::Relaxed)
    }

    pub(super) fn face(&self) -> Option<&Face> {
        self.face.as_ref()
    }

    pub(super) async fn object_turn(&self) -> impl Sized {
        self.object_turns.acquire().await
    }

    pub(crate) fn health(&self) -> Health {
        *self.health.lock()
    }

    pub(crate) fn succeeded(&self) {
        self.health.lock().succeeded();
    }

    /// `error` is `None` for bytes with the wrong hash.
    pub(crate) fn failed(&self, error: Option<&SourceError>, began: Instant) {
        self.health.lock().failed(error, began, Instant::now());
        if matches!((error, &self.location), (Some(SourceError::Stalled(_)), Location::Http(_))) {
            self.client.met_silence(began);
        }
    }

    /// Opens a whole file. With a `wish`, the server may send its Content Information instead.
    pub(crate) async fn open_whole(
        &self,
        path: &TreePath,
        freshness: Freshness,
        wish: Option<&Wish>,
        patience: Duration,
    ) -> Result<Body, SourceError> {
        let opening = self.open(path, None, freshness, wish.map(Wish::headers).unwrap_or_default());
        timeout(patience, opening).await.map_err(|_| SourceError::stalled(patience))?
    }

    /// Prepares to read `range`, which is not empty. Nothing is sent before the first read.
    pub(crate) fn transfer<'a>(
        &'a self,
        path: &'a TreePath,
        range: Range<u64>,
        freshness: Freshness,
    ) -> Transfer<'a> {
        Transfer::new(self, path, range, freshness)
    }

    pub(super) fn berth(&self, path: &TreePath) -> Arc<tokio::sync::Mutex<Option<Body>>> {
        self.parked.lock().get_or_insert_ref(path, Arc::default).clone()
    }

    pub(super) async fn open(
        &self,
        path: &TreePath,
        wanted: Option<&Range<u64>>,
        freshness: Freshness,
        mut headers: HeaderMap,
    ) -> Result<Body, SourceError> {
        let start = wanted.map_or(0, |range| range.start);
        let url = match self.location.join(path) {
            Location::Http(url) => url,
            Location::Named(_) | Location::Forwarder(_) | Location::Swarm(_) => {
                return Err(SourceError::NotFound);
            }
            Location::Local(path) => {
                return Ok(Body::new(Stream::Local(LocalFile::open(path).await?), start, true));
            }
        };

        headers.extend(wanted.and_then(|r| Some((header::RANGE, range::request(r).parse().ok()?))));
        if freshness == Freshness::Revalidated {
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        }
        if self.is_branchcache {
            headers.insert(peerdist::MAIN, peerdist::MISSING_DATA);
        }
        self.health().standing_refusal(Instant::now()).map_or(Ok(()), Err)?;
        let answer = self.client.get(url, headers).await;
        let Answer { response, is_secure } =
            answer.inspect_err(|error| self.health.lock().refused(error, Instant::now()))?;
        // Some S3 servers send a range with the status 200.
        let is_part = wanted.is_some() && response.headers().contains_key(header::CONTENT_RANGE);
        if is_part || response.status() == StatusCode::PARTIAL_CONTENT {
            let position = http::header_text(&response, header::CONTENT_RANGE)
                .and_then(range::response_start)
                .filter(|&position| position <= start)
                .ok_or(SourceError::Protocol("sent another range than the one asked for"))?;
            self.ignores_ranges.store(false, Ordering::Relaxed);
            return Ok(self.throttled(Body::new(Stream::Part(response), position, is_secure)));
        }
        let body = Body::new(Stream::Whole(response), 0, is_secure);
        // A server may answer 200 to a range that is the whole file.
        let is_more = |range: &Range<u64>| start > 0 || body.declared_len > Some(range.end);
        if wanted.is_some_and(is_more)
            && body.suspicion().is_none()
            && !self.ignores_ranges.swap(true, Ordering::Relaxed)
        {
            let origin = &self.location;
            tracing::warn!(
                "{origin} ignores Range requests, so each seek reads a file from its start"
            );
        }
        Ok(self.throttled(body))
    }

    fn throttled(&self, mut body: Body) -> Body {
        body.throttle.clone_from(&self.client.options.throttle);
        body
    }
}

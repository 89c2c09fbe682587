//! An origin: a server or a folder that has files, read whole or by ranges.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use reqwest::StatusCode;
use reqwest::header::{self, HeaderMap, HeaderValue};
use tokio::sync::{OwnedMutexGuard, Semaphore};
use tokio::time::{Instant, timeout};

use super::body::{Body, Stream};
use super::face::Face;
use super::health::Health;
use super::http::{self, Answer, HttpClient};
use super::local::LocalFile;
use super::{Location, SourceError};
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
#[derive(Clone, Copy, PartialEq)]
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
    pub(crate) async fn transfer<'a>(
        &'a self,
        path: &'a TreePath,
        range: Range<u64>,
        freshness: Freshness,
    ) -> Transfer<'a> {
        let (mut body, mut berth) = (None, None);
        if self.ignores_ranges.load(Ordering::Relaxed) {
            let parked = berth.insert(self.berth(path).lock_owned().await).take();
            body =
                parked.filter(|body| body.position <= range.start && freshness == Freshness::Any);
        }
        Transfer { origin: self, path, asked_from: range.start, range, freshness, body, berth }
    }

    fn berth(&self, path: &TreePath) -> Arc<tokio::sync::Mutex<Option<Body>>> {
        self.parked.lock().get_or_insert_ref(path, Arc::default).clone()
    }

    async fn open(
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
        let Answer { response, is_secure } = self.client.get(url, headers).await?;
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
        // A server may answer 200 to a range that is the whole file.
        let is_more = |range: &Range<u64>| start > 0 || response.content_length() > Some(range.end);
        if wanted.is_some_and(is_more) && !self.ignores_ranges.swap(true, Ordering::Relaxed) {
            let origin = &self.location;
            tracing::warn!(
                "{origin} ignores Range requests, so each seek reads a file from its start"
            );
        }
        Ok(self.throttled(Body::new(Stream::Whole(response), 0, is_secure)))
    }

    fn throttled(&self, mut body: Body) -> Body {
        body.throttle.clone_from(&self.client.options.throttle);
        body
    }
}

/// The bytes of one range, from as many responses as it takes.
pub(crate) struct Transfer<'a> {
    origin: &'a Origin,
    path: &'a TreePath,
    /// What is left to read.
    range: Range<u64>,
    /// Where `range` started when the last request was sent.
    asked_from: u64,
    freshness: Freshness,
    body: Option<Body>,
    berth: Option<OwnedMutexGuard<Option<Body>>>,
}

/// What a transfer brought.
pub(crate) enum Received {
    Bytes(Bytes),
    /// These bytes before the range, which the server sent unasked.
    Skipped(Range<u64>),
}

impl Transfer<'_> {
    /// Returns from 1 to `most` bytes. `most` does not reach past the range.
    pub(crate) async fn next(&mut self, most: usize) -> Result<Received, SourceError> {
        loop {
            let body = match &mut self.body {
                Some(body) => body,
                none => {
                    self.asked_from = self.range.start;
                    none.insert(
                        self.origin
                            .open(self.path, Some(&self.range), self.freshness, HeaderMap::new())
                            .await?,
                    )
                }
            };
            let (at, is_part) = (body.position, matches!(body.stream, Stream::Part(_)));
            let gap = self.range.start - at;
            match body.take(if gap > 0 { gap } else { most as u64 }, self.range.end).await? {
                Some(_) if gap > 0 => return Ok(Received::Skipped(at..body.position)),
                Some(bytes) => {
                    self.range.start += bytes.len() as u64;
                    return Ok(Received::Bytes(bytes));
                }
                // A server may send less than was asked for; the rest takes another request.
                None if is_part
                    && self.range.start > self.asked_from
                    && body.encoding().is_none() =>
                {
                    self.body = None
                }
                None if body.encoding().is_some() || (!is_part && body.declared_len.is_some()) => {
                    return Err(SourceError::TooShort);
                }
                None => return Err(SourceError::Unreachable("the response ended early".into())),
            }
        }
    }

    /// The error to blame if the bytes turn out wrong.
    pub(crate) fn encoding(&self) -> Option<SourceError> {
        self.body.as_ref()?.encoding()
    }

    /// Leaves the connection ready for the next transfer.
    pub(crate) async fn finish(self) {
        let Some(mut body) = self.body else { return };
        if matches!(body.stream, Stream::Whole(_))
            && self.origin.ignores_ranges.load(Ordering::Relaxed)
        {
            let berth = self.berth.or_else(|| self.origin.berth(self.path).try_lock_owned().ok());
            if let Some(mut berth) = berth {
                *berth = Some(body);
            }
        } else if body.declared_len.is_none() {
            // The end of a chunked response is still to come.
            let _ = timeout(Duration::from_millis(5), body.take(1, 0)).await;
        }
    }
}

//! An origin: a server or a folder that has files, read whole or by ranges.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::{Buf, Bytes};
use lru::LruCache;
use parking_lot::Mutex;
use reqwest::StatusCode;
use reqwest::header::{self, HeaderMap, HeaderValue};
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, timeout_at};

use super::health::Health;
use super::http::{self, Answer, HttpClient};
use super::local::LocalFile;
use super::{Location, SourceError};
use crate::format::{Escaped, KIB, TreePath};
use crate::wire::range;

/// How many whole-file responses are kept open on a server that ignores `Range`.
const PARKED_BODIES: NonZeroUsize = NonZeroUsize::new(8).unwrap();
/// A download that brings less than this within the timeout has stalled.
const PROGRESS_STEP: usize = 64 * KIB as usize;

pub(crate) struct Origin {
    location: Location,
    client: Arc<HttpClient>,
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

/// A whole file.
pub(crate) struct Download {
    pub(crate) bytes: Bytes,
    /// Whether nobody on the network could have changed it.
    pub(crate) is_secure: bool,
}

impl Origin {
    pub(crate) fn new(location: Location, client: Arc<HttpClient>) -> Self {
        Self {
            location,
            client,
            health: Mutex::default(),
            ignores_ranges: AtomicBool::new(false),
            parked: Mutex::new(LruCache::new(PARKED_BODIES)),
        }
    }

    pub(crate) fn location(&self) -> &Location {
        &self.location
    }

    pub(crate) fn health(&self) -> Health {
        *self.health.lock()
    }

    pub(crate) fn record(&self, outcome: Result<(), &SourceError>) {
        match outcome {
            Ok(()) => self.health.lock().succeeded(),
            Err(error) => self.health.lock().failed(error, Instant::now()),
        }
    }

    /// Reads a file of at most `limit` bytes, calling `on_progress` every 64 KiB.
    pub(crate) async fn download(
        &self,
        path: &TreePath,
        limit: u64,
        freshness: Freshness,
        patience: Duration,
        on_progress: impl Fn(),
    ) -> Result<Download, SourceError> {
        let stalled = |_| SourceError::stalled(patience);
        let mut deadline = Instant::now() + patience;
        let mut body =
            timeout_at(deadline, self.open(path, None, freshness)).await.map_err(stalled)??;
        if body.declared_len().is_some_and(|len| len > limit) {
            return Err(SourceError::TooLong(limit));
        }
        let mut bytes = Vec::with_capacity(body.declared_len().unwrap_or(0) as usize);
        while let Some(chunk) =
            timeout_at(deadline, body.next(u64::MAX)).await.map_err(stalled)??
        {
            if (bytes.len() + chunk.len()) as u64 > limit {
                return Err(SourceError::TooLong(limit));
            }
            if bytes.len() % PROGRESS_STEP + chunk.len() >= PROGRESS_STEP {
                deadline = Instant::now() + patience;
                on_progress();
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(Download { bytes: bytes.into(), is_secure: body.is_secure })
    }

    /// Prepares to read `range`, which is not empty. Nothing is sent before the first read.
    pub(crate) async fn transfer<'a>(
        &'a self,
        path: &'a TreePath,
        range: Range<u64>,
        freshness: Freshness,
    ) -> Transfer<'a> {
        let mut transfer =
            Transfer { origin: self, path, range, freshness, body: None, berth: None };
        if self.ignores_ranges.load(Ordering::Relaxed) {
            let mut berth = self.berth(path).lock_owned().await;
            let usable = |body: &Body| body.position <= transfer.range.start;
            transfer.body = berth.take().filter(|body| usable(body) && freshness == Freshness::Any);
            transfer.berth = Some(berth);
        }
        transfer
    }

    fn berth(&self, path: &TreePath) -> Arc<tokio::sync::Mutex<Option<Body>>> {
        self.parked.lock().get_or_insert_ref(path, Arc::default).clone()
    }

    async fn open(
        &self,
        path: &TreePath,
        wanted: Option<&Range<u64>>,
        freshness: Freshness,
    ) -> Result<Body, SourceError> {
        let start = wanted.map_or(0, |range| range.start);
        let url = match self.location.join(path) {
            Location::Http(url) => url,
            Location::Local(path) => {
                return Ok(Body::new(Stream::Local(LocalFile::open(path).await?), start, true));
            }
        };

        let mut headers = HeaderMap::new();
        headers.extend(wanted.and_then(|r| Some((header::RANGE, range::request(r).parse().ok()?))));
        if freshness == Freshness::Revalidated {
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        }
        let Answer { response, is_secure } = self.client.get(url, headers).await?;
        if let Some(encoding) = http::header_text(&response, header::CONTENT_ENCODING)
            && !encoding.eq_ignore_ascii_case("identity")
        {
            return Err(SourceError::Encoded(Escaped(encoding.as_bytes()).to_string()));
        }
        if response.status() == StatusCode::PARTIAL_CONTENT {
            let position = http::header_text(&response, header::CONTENT_RANGE)
                .and_then(range::response_start)
                .filter(|&position| position <= start)
                .ok_or(SourceError::Protocol("sent another range than the one asked for"))?;
            self.ignores_ranges.store(false, Ordering::Relaxed);
            return Ok(Body::new(Stream::Part(response), position, is_secure));
        }
        // A server may answer 200 to a range that is the whole file.
        let is_more = |range: &Range<u64>| start > 0 || response.content_length() > Some(range.end);
        if wanted.is_some_and(is_more) && !self.ignores_ranges.swap(true, Ordering::Relaxed) {
            let origin = &self.location;
            tracing::warn!(
                "{origin} ignores Range requests, so each seek reads a file from its start"
            );
        }
        Ok(Body::new(Stream::Whole(response), 0, is_secure))
    }
}

/// The bytes of one range, from as many responses as it takes.
pub(crate) struct Transfer<'a> {
    origin: &'a Origin,
    path: &'a TreePath,
    /// What is left to read.
    range: Range<u64>,
    freshness: Freshness,
    body: Option<Body>,
    berth: Option<OwnedMutexGuard<Option<Body>>>,
}

/// What a transfer brought.
pub(crate) enum Received {
    Bytes(Bytes),
    /// This many bytes before the range, which the server sent unasked.
    Skipped(usize),
}

impl Transfer<'_> {
    /// Returns from 1 to `most` bytes. `most` does not reach past the range.
    pub(crate) async fn next(&mut self, most: usize) -> Result<Received, SourceError> {
        loop {
            let is_new = self.body.is_none();
            let body = match &mut self.body {
                Some(body) => body,
                none => none
                    .insert(self.origin.open(self.path, Some(&self.range), self.freshness).await?),
            };
            let gap = self.range.start - body.position;
            let most = if gap > 0 { gap } else { most as u64 };
            match body.take(most, self.range.end).await? {
                Some(bytes) if gap > 0 => return Ok(Received::Skipped(bytes.len())),
                Some(bytes) => {
                    self.range.start += bytes.len() as u64;
                    body.was_useful = true;
                    return Ok(Received::Bytes(bytes));
                }
                // A server may send less than was asked for; the rest takes another request.
                None if matches!(body.stream, Stream::Part(_)) && body.was_useful => {
                    self.body = None
                }
                None if matches!(body.stream, Stream::Part(_))
                    || (!is_new && body.has_no_length()) =>
                {
                    return Err(SourceError::Unreachable("the response ended early".into()));
                }
                None => return Err(SourceError::TooShort),
            }
        }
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
        } else if body.has_no_length() {
            // The end of a chunked response is still to come.
            let _ = tokio::time::timeout(Duration::from_millis(5), body.next(0)).await;
        }
    }
}

enum Stream {
    Local(LocalFile),
    /// A 206 response.
    Part(reqwest::Response),
    /// A 200 response.
    Whole(reqwest::Response),
}

struct Body {
    stream: Stream,
    /// The offset in the file of the first byte of `unread`.
    position: u64,
    unread: Bytes,
    was_useful: bool,
    is_secure: bool,
}

impl Body {
    fn new(stream: Stream, position: u64, is_secure: bool) -> Self {
        Self { stream, position, unread: Bytes::new(), was_useful: false, is_secure }
    }

    /// Right only before the first read.
    fn declared_len(&self) -> Option<u64> {
        match &self.stream {
            Stream::Local(file) => Some(file.len),
            Stream::Part(response) | Stream::Whole(response) => response.content_length(),
        }
    }

    fn has_no_length(&self) -> bool {
        self.declared_len().is_none()
    }

    async fn next(&mut self, end: u64) -> Result<Option<Bytes>, SourceError> {
        self.take(u64::MAX, end).await
    }

    /// Returns from 1 to `most` bytes, or `None` at the end. A local file is read up to `end`.
    async fn take(&mut self, most: u64, end: u64) -> Result<Option<Bytes>, SourceError> {
        while !self.unread.has_remaining() {
            let chunk = match &mut self.stream {
                Stream::Local(file) => {
                    Some(file.read(self.position, end).await?).filter(|b| !b.is_empty())
                }
                Stream::Part(response) | Stream::Whole(response) => response.chunk().await?,
            };
            let Some(chunk) = chunk else { return Ok(None) };
            self.unread = chunk;
        }
        let len = most.min(self.unread.len() as u64);
        self.position += len;
        Ok(Some(self.unread.split_to(len as usize)))
    }
}

//! An origin: a server or a folder that has files, read whole or by ranges.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tracing::field::debug;
use tracing::{debug, warn};

use super::alias::Aliases;
use super::body::{Body, BodyKind};
use super::early::EarlyResponse;
use super::error::SourceError;
use super::face::Face;
use super::health::{DEMOTION, Health};
use super::http::HttpClient;
use super::local::LocalTransport;
use super::location::Location;
use super::skipped::Skipped;
use super::transport::{FileRequest, Freshness, NoFiles, Transport};
use super::turn::Turn;
use super::web::WebTransport;
use crate::format::TreePath;
use crate::verify::Digest;
use crate::wire::peerdist::PeerDistRequest;

/// How many whole-file responses are kept open on a server that ignores `Range`.
const MAX_PARKED_RESPONSES: NonZeroUsize = NonZeroUsize::new(8).unwrap();
/// Each packet file takes a request, and so a connection, of its own.
const PARALLEL_PACKET_FILES: usize = 32;

/// Where a file's open response waits for the next range. Whoever uses it holds the lock.
pub(super) type ParkedResponse = Arc<tokio::sync::Mutex<Option<Body>>>;

/// How a file is asked for.
#[derive(Clone, Copy)]
pub(super) struct Ask<'a> {
    /// `None` for the whole file.
    pub(super) range: Option<&'a Range<u64>>,
    pub(super) freshness: Freshness,
    /// With this, a BranchCache server may send the file's Content Information instead.
    pub(super) peerdist_request: Option<&'a PeerDistRequest>,
    pub(super) turn: &'a Turn,
}

impl<'a> Ask<'a> {
    pub(super) fn new(range: Option<&'a Range<u64>>, freshness: Freshness, turn: &'a Turn) -> Self {
        Self { range, freshness, peerdist_request: None, turn }
    }
}

/// One mirror: its address, the way to read from it, and what has been learned about it.
pub(crate) struct Origin {
    location: Location,
    transport: Box<dyn Transport>,
    /// The link to a forwarder, which has packets in place of files.
    pub(super) face: Option<Face>,
    pub(super) packet_file_permits: Semaphore,
    health: Mutex<Health>,
    aliases: Mutex<Aliases>,
    ignores_ranges: AtomicBool,
    has_warned_of_ranges: AtomicBool,
    /// Lets the next range go on where the last one ended, instead of from the top of the file.
    parked: Mutex<LruCache<TreePath, ParkedResponse>>,
    pub(super) skipped: Mutex<Skipped>,
    pub(super) early: Mutex<Vec<EarlyResponse>>,
}

impl Origin {
    pub(crate) fn new(location: Location, client: Arc<HttpClient>) -> Self {
        let transport: Box<dyn Transport> = match location {
            Location::Http(_) => Box::new(WebTransport { client, is_branchcache: false }),
            Location::Local(_) => Box::new(LocalTransport),
            Location::Named(_) | Location::Forwarder(_) | Location::Swarm(_) => Box::new(NoFiles),
        };
        Self::with_transport(location, transport)
    }

    /// A server that has given Content Information for the file at `location`.
    pub(crate) fn branchcache(location: Location, client: Arc<HttpClient>) -> Self {
        match location {
            Location::Http(_) => {
                let transport = WebTransport { client, is_branchcache: true };
                Self::with_transport(location, Box::new(transport))
            }
            _ => Self::new(location, client),
        }
    }

    pub(super) fn with_transport(location: Location, transport: Box<dyn Transport>) -> Self {
        let face = match &location {
            Location::Forwarder(address) => Some(Face::new(address.clone())),
            _ => None,
        };
        Self {
            location,
            transport,
            face,
            packet_file_permits: Semaphore::new(PARALLEL_PACKET_FILES),
            health: Mutex::default(),
            aliases: Mutex::default(),
            ignores_ranges: AtomicBool::new(false),
            has_warned_of_ranges: AtomicBool::new(false),
            parked: Mutex::new(LruCache::sparse(MAX_PARKED_RESPONSES)),
            skipped: Mutex::default(),
            early: Mutex::default(),
        }
    }

    /// The same, as a mirror of the revision with this root.
    pub(crate) fn of_revision(self, root: &Digest) -> Self {
        Self { aliases: Mutex::new(Aliases::of_revision(root)), ..self }
    }

    pub(crate) fn location(&self) -> &Location {
        &self.location
    }

    pub(crate) fn ignores_ranges(&self) -> bool {
        self.ignores_ranges.load(Ordering::Relaxed)
    }

    /// Whether a cache on the way stores small files, but only those that are asked for whole.
    pub(crate) fn has_whole_file_cache(&self) -> bool {
        self.transport.has_whole_file_cache()
    }

    pub(super) fn max_requests(&self) -> usize {
        self.transport.max_requests(&self.location)
    }

    /// A request of this kind has brought right bytes, so the rest of the file is asked for alike.
    pub(crate) fn keep_freshness(&self, path: &TreePath, freshness: Freshness) {
        self.aliases.lock().on_success(path, freshness);
    }

    pub(crate) fn health(&self) -> Health {
        *self.health.lock()
    }

    pub(crate) fn record_success(&self) {
        self.health.lock().record_success();
    }

    /// Demotes the origin. `outage` is the error if it is one that may pass.
    pub(crate) fn record_failure(&self, outage: Option<&SourceError>, began: Instant) {
        let now = Instant::now();
        if !self.health().is_demoted(now) {
            debug!(origin = %self.location, period = ?DEMOTION, "demoted: other mirrors are asked first");
        }
        self.health.lock().record_failure(outage, began, now);
        if let Some(SourceError::Stalled(_)) = outage {
            self.transport.on_stall(began);
        }
    }

    pub(crate) async fn open_whole(
        &self,
        path: &TreePath,
        freshness: Freshness,
        idle_timeout: Duration,
    ) -> Result<Body, SourceError> {
        self.open_in_turn(path, freshness, idle_timeout, |_| ()).await
    }

    /// Like [`Self::open_whole`]. `on_excused` is told of time that it has waited for a connection.
    pub(crate) async fn open_in_turn(
        &self,
        path: &TreePath,
        freshness: Freshness,
        idle_timeout: Duration,
        on_excused: impl Fn(Duration),
    ) -> Result<Body, SourceError> {
        let turn = Turn::default();
        self.open_within(path, &Ask::new(None, freshness, &turn), idle_timeout, on_excused).await
    }

    /// Opens the file at the origin's own address as it is now, since no hash will tell an old copy.
    ///
    /// With a `peerdist_request`, the server may send its Content Information instead.
    pub(crate) async fn open_current(
        &self,
        peerdist_request: Option<&PeerDistRequest>,
        idle_timeout: Duration,
    ) -> Result<Body, SourceError> {
        let top = TreePath::default();
        let turn = Turn::default();
        let by_own_url = Ask { peerdist_request, ..Ask::new(None, Freshness::Revalidated, &turn) };
        // A BranchCache server keeps its hashes for that URL.
        if peerdist_request.is_none() && matches!(self.location, Location::Http(_)) {
            match self.open_whole(&top, Freshness::Tagged, idle_timeout).await {
                Err(error) if may_be_due_to_alias(&error) => {}
                other => return other,
            }
        }
        self.open_within(&top, &by_own_url, idle_timeout, |_| ()).await
    }

    /// Asks for the first byte of a file, to learn whether it is served.
    pub(crate) async fn check(&self, path: &TreePath, wait: Duration) -> Result<(), SourceError> {
        let turn = Turn::default();
        let ask = Ask::new(Some(&(0..1)), Freshness::Revalidated, &turn);
        self.open_within(path, &ask, wait, |_| ()).await.map(drop)
    }

    async fn open_within(
        &self,
        path: &TreePath,
        ask: &Ask<'_>,
        idle_timeout: Duration,
        on_excused: impl Fn(Duration),
    ) -> Result<Body, SourceError> {
        let mut deadline = Instant::now() + idle_timeout;
        let extend = |excused| {
            on_excused(excused);
            deadline += excused;
            deadline
        };
        let opened = ask.turn.within(self.open(path, ask), extend).await;
        opened.unwrap_or(Err(SourceError::stalled(idle_timeout)))
    }

    pub(super) fn parked_response(&self, path: &TreePath) -> ParkedResponse {
        self.parked.lock().get_or_insert_ref(path, Arc::default).clone()
    }

    /// Sends one request, unless the origin has asked to be left alone.
    pub(super) async fn open(&self, path: &TreePath, ask: &Ask<'_>) -> Result<Body, SourceError> {
        let Ask { range, freshness, peerdist_request, turn } = *ask;
        let file = self.location.join(path);
        let began = Instant::now();
        if let Some(refusal) = self.health().active_retry_after(began) {
            let left = self.health().not_before().map(|until| debug(until - began));
            debug!(%file, left, "no request, as the origin's Retry-After has not passed");
            return Err(refusal);
        }
        debug!(%file, range = range.map(debug), ?freshness, "request");
        let alias = self.aliases.lock().for_request(path, freshness);
        let range = range.cloned();
        let request = FileRequest { file: &file, range, freshness, alias, turn, peerdist_request };
        match self.transport.open(request).await {
            Ok(body) => {
                debug!(%file, len = body.declared_len, took = ?began.elapsed(), "response");
                Ok(body)
            }
            Err(error) => {
                let retry_after = error.retry_after().map(debug);
                debug!(%file, took = ?began.elapsed(), %error, retry_after, "request failed");
                self.health.lock().record_retry_after(&error, Instant::now());
                Err(error)
            }
        }
    }

    /// Learns from the answer to a range. Returns whether it shows that the server ignores ranges.
    pub(super) fn learn_range_support(&self, body: &Body, asked: &Range<u64>) -> bool {
        if body.kind == BodyKind::Part {
            self.ignores_ranges.store(false, Ordering::Relaxed);
        }
        // A server may answer 200 to a range that is the whole file, and so may a login portal.
        let is_more_than_asked = asked.start > 0 || body.declared_len > Some(asked.end);
        let has_ignored =
            body.kind == BodyKind::Whole && is_more_than_asked && body.likely_cause.is_none();
        if has_ignored {
            self.ignores_ranges.store(true, Ordering::Relaxed);
        }
        has_ignored
    }

    /// Warns once.
    pub(super) fn warn_of_ignored_ranges(&self) {
        if !self.has_warned_of_ranges.swap(true, Ordering::Relaxed) {
            let origin = &self.location;
            warn!("{origin} ignores Range requests, so each seek reads a file from its start");
        }
    }
}

/// Some servers take a query for a part of the name, and some refuse any.
fn may_be_due_to_alias(error: &SourceError) -> bool {
    match error {
        SourceError::Status { status, .. } if status.as_u16() == 500 => true,
        _ => !error.is_transient() && !error.is_about_access(),
    }
}

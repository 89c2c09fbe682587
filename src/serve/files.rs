//! Serves the files of one directory: ranges, validators, and no way out of it (RFC 9110).

use std::fs::{File, Metadata};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use httpdate::HttpDate;
use hyper::body::Frame;
use hyper::header::{self, HeaderMap, HeaderName};
use hyper::{Method, StatusCode};
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::disk;
use super::http::{self, Body, Handler, Request, Response, set};
use super::shares::{Limits, Outgoing, Share, Shares};
use crate::format::{KIB, TreePath};
use crate::wire::range::{self, Selection};

/// Open connections. A whole site may be behind one address, so the limit for each is high too.
pub(crate) const LIMITS: Limits = Limits { total: 4096, per_address: 1024 };
/// A body is read and sent in chunks of this size.
const CHUNK_LEN: u64 = 256 * KIB;
/// Clients that do not read hold a chunk each. Once they hold this many, further ones get one small
/// chunk at a time.
const FULL_CHUNKS: Limits = Limits { total: 128, per_address: 64 };
const SMALL_CHUNK_LEN: u64 = 16 * KIB;

/// A static file server for one directory.
pub(crate) struct Files {
    /// The directory.
    top: File,
    /// Counts the full-sized chunks that clients hold.
    chunks: Arc<Shares>,
}

/// A file that a request names.
#[derive(Clone)]
pub(super) struct Resource {
    pub(super) path: TreePath,
    pub(super) file: Arc<File>,
    pub(super) metadata: Metadata,
    chunks: Arc<Shares>,
    client: IpAddr,
}

impl Handler for Files {
    async fn handle(self: Arc<Self>, request: Request, client: SocketAddr) -> Response {
        match self.find(&request, client).await {
            Ok(resource) => resource.respond(request.method(), request.headers()),
            Err(refusal) => refusal_response(refusal),
        }
    }
}

/// The response for a status that [`Files::find`] gave.
pub(super) fn refusal_response(status: StatusCode) -> Response {
    let mut response = http::status(status);
    // A proxy may otherwise keep a 404 for an object that is about to be published.
    set(&mut response, header::CACHE_CONTROL, "no-cache");
    if status == StatusCode::METHOD_NOT_ALLOWED {
        set(&mut response, header::ALLOW, "GET, HEAD");
    }
    response
}

impl Files {
    pub(crate) fn new(dir: &Path) -> io::Result<Self> {
        Ok(Self {
            top: rustix::fs::open(dir, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into(),
            chunks: Shares::new(FULL_CHUNKS),
        })
    }

    /// Opens the regular file that a GET or HEAD request names, or gives the status that refuses it.
    pub(super) async fn find(
        self: &Arc<Self>,
        request: &Request,
        client: SocketAddr,
    ) -> Result<Resource, StatusCode> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Err(StatusCode::METHOD_NOT_ALLOWED);
        }
        let decoded: Vec<u8> = percent_encoding::percent_decode_str(request.uri().path()).collect();
        let path = TreePath::parse(&decoded).map_err(|_| StatusCode::BAD_REQUEST)?;
        let files = self.clone();
        let open = move || {
            let file = files.open(&path).map_err(status_of)?;
            let metadata =
                file.metadata().ok().filter(Metadata::is_file).ok_or(StatusCode::NOT_FOUND)?;
            Ok(Resource {
                path,
                file: Arc::new(file),
                metadata,
                chunks: files.chunks.clone(),
                client: client.ip(),
            })
        };
        disk::run(open).await.unwrap_or(Err(StatusCode::SERVICE_UNAVAILABLE))
    }

    /// Follows links that stay inside the directory, or none where the kernel cannot ensure that.
    fn open(&self, path: &TreePath) -> Result<File, Errno> {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let inside = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS;
        match rustix::fs::openat2(&self.top, path.as_path(), flags, Mode::empty(), inside) {
            Err(Errno::NOSYS | Errno::PERM) => {
                let mut file = self.top.try_clone().map_err(|_| Errno::MFILE)?;
                for name in path.components() {
                    file =
                        rustix::fs::openat(&file, name, flags | OFlags::NOFOLLOW, Mode::empty())?
                            .into();
                }
                Ok(file)
            }
            opened => opened.map(File::from),
        }
    }
}

/// The status for a file that could not be opened. A link that leads outside counts as missing.
fn status_of(error: Errno) -> StatusCode {
    match error {
        Errno::ACCESS | Errno::PERM => StatusCode::FORBIDDEN,
        Errno::NOENT | Errno::NOTDIR | Errno::XDEV | Errno::LOOP | Errno::NXIO => {
            StatusCode::NOT_FOUND
        }
        _ => StatusCode::SERVICE_UNAVAILABLE,
    }
}

impl Resource {
    /// The plain HTTP response: the file, a range of it, or a status alone.
    pub(super) fn respond(&self, method: &Method, headers: &HeaderMap) -> Response {
        let len = self.metadata.len();
        let range = match self.select(method, headers) {
            Ok(range) => range,
            Err(status) => return self.refuse(status),
        };
        let bytes = range.clone().unwrap_or(0..len);
        let mut response = self.head(range.as_ref());
        set(&mut response, header::CONTENT_LENGTH, bytes.end - bytes.start);
        if method == Method::GET {
            *response.body_mut() = body(self.clone(), bytes);
        }
        response
    }

    /// The range to send, `None` for the whole file, or the status to answer with instead.
    pub(super) fn select(
        &self,
        method: &Method,
        headers: &HeaderMap,
    ) -> Result<Option<Range<u64>>, StatusCode> {
        self.check_preconditions(headers)?;
        let Some(asked) = header_text(headers, header::RANGE) else { return Ok(None) };
        if method != Method::GET || !self.passes_if_range(headers) {
            return Ok(None);
        }
        match range::select(asked, self.metadata.len()) {
            Selection::Whole => Ok(None),
            Selection::Part(range) => Ok(Some(range)),
            Selection::Unsatisfiable => Err(StatusCode::RANGE_NOT_SATISFIABLE),
        }
    }

    /// Evaluates the conditional headers in the order of section 13.2.2. Tags override dates.
    fn check_preconditions(&self, headers: &HeaderMap) -> Result<(), StatusCode> {
        let etag = self.etag();
        let modified = self.modified();

        let has_changed = match header_text(headers, header::IF_MATCH) {
            Some(tags) => !lists_etag(tags, &etag, Comparison::Strong),
            None => header_date(headers, header::IF_UNMODIFIED_SINCE)
                .is_some_and(|since| modified > since),
        };
        if has_changed {
            return Err(StatusCode::PRECONDITION_FAILED);
        }

        let is_unchanged = match header_text(headers, header::IF_NONE_MATCH) {
            Some(tags) => lists_etag(tags, &etag, Comparison::Weak),
            None => header_date(headers, header::IF_MODIFIED_SINCE)
                .is_some_and(|since| modified <= since),
        };
        if is_unchanged {
            return Err(StatusCode::NOT_MODIFIED);
        }
        Ok(())
    }

    /// Whether `If-Range` is absent, or names this version of the file by its tag or its date.
    fn passes_if_range(&self, headers: &HeaderMap) -> bool {
        let Some(validator) = header_text(headers, header::IF_RANGE) else { return true };
        validator == self.etag() || header_date(headers, header::IF_RANGE) == Some(self.modified())
    }

    /// A successful response, still without its length and body.
    pub(super) fn head(&self, range: Option<&Range<u64>>) -> Response {
        let mut response = self.with_validators(StatusCode::OK);
        if let Some(Range { start, end }) = range {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            let value = format!("bytes {start}-{}/{}", end - 1, self.metadata.len());
            set(&mut response, header::CONTENT_RANGE, value);
        }
        let kind = mime_guess::from_path(self.path.as_path()).first_or_octet_stream();
        set(&mut response, header::CONTENT_TYPE, kind);
        set(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        set(&mut response, header::ACCEPT_RANGES, "bytes");
        response
    }

    fn refuse(&self, status: StatusCode) -> Response {
        let mut response = self.with_validators(status);
        if status == StatusCode::RANGE_NOT_SATISFIABLE {
            set(&mut response, header::CONTENT_RANGE, format!("bytes */{}", self.metadata.len()));
        }
        response
    }

    fn with_validators(&self, status: StatusCode) -> Response {
        let mut response = http::status(status);
        set(&mut response, header::ETAG, self.etag());
        set(&mut response, header::LAST_MODIFIED, self.modified());
        response
    }

    /// A hash of the file's fingerprint, which thus stays private.
    fn etag(&self) -> String {
        let fingerprint = crate::publish::fingerprint(&self.metadata).map(u64::to_le_bytes);
        let hash = crate::verify::Algorithm::Sha256.hash(fingerprint.as_flattened());
        format!("\"{}\"", hex::encode(hash.prefix::<12>()))
    }

    fn modified(&self) -> HttpDate {
        // Section 8.8.2.1 forbids a date in the future.
        let modified = self.metadata.modified().unwrap_or(SystemTime::UNIX_EPOCH);
        modified.min(SystemTime::now()).max(SystemTime::UNIX_EPOCH).into()
    }
}

/// How entity tags are compared (section 8.8.3.2).
#[derive(Clone, Copy)]
pub(super) enum Comparison {
    Strong,
    /// A tag also matches with the prefix `W/`.
    Weak,
}

/// Whether a header's list of entity tags has `etag` in it, or is `*`.
pub(super) fn lists_etag(tags: &str, etag: &str, comparison: Comparison) -> bool {
    let is_match = |tag: &str| match comparison {
        Comparison::Strong => tag == etag,
        Comparison::Weak => tag.trim_start_matches("W/") == etag,
    };
    tags == "*" || tags.split(',').map(str::trim).any(is_match)
}

fn header_text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok().map(str::trim)
}

fn header_date(headers: &HeaderMap, name: HeaderName) -> Option<HttpDate> {
    header_text(headers, name)?.parse().ok()
}

/// Streams a range of a file.
///
/// A file that shrinks meanwhile breaks the connection, so that no client takes it for whole.
fn body(resource: Resource, range: Range<u64>) -> Body {
    let reader = ChunkReader { resource, left: range, small_chunk: Arc::new(Semaphore::new(1)) };
    let next = |mut reader: ChunkReader| async move {
        if reader.left.is_empty() {
            return Ok(None);
        }
        let chunk = reader.read().await?;
        Ok(Some((Frame::data(chunk), reader)))
    };
    StreamBody::new(stream::try_unfold(reader, next)).boxed_unsync()
}

/// Reads the body of one response, chunk by chunk.
struct ChunkReader {
    resource: Resource,
    /// The bytes that are still to be read.
    left: Range<u64>,
    /// The one permit for a small chunk.
    small_chunk: Arc<Semaphore>,
}

/// The right to have one chunk in memory until it is sent.
enum Reservation {
    Full { _share: Share },
    Small { _permit: OwnedSemaphorePermit },
}

impl ChunkReader {
    async fn read(&mut self) -> io::Result<Bytes> {
        let reservation = self.reserve().await?;
        let max_len = match reservation {
            Reservation::Full { .. } => CHUNK_LEN,
            Reservation::Small { .. } => SMALL_CHUNK_LEN,
        };
        let offset = self.left.start;
        let len = max_len.min(self.left.end - offset);
        self.left.start += len;
        let file = self.resource.file.clone();
        let read = move || {
            let mut bytes = vec![0; len as usize];
            file.read_exact_at(&mut bytes, offset)?;
            Ok(Bytes::from_owner(Outgoing { bytes, _share: reservation }))
        };
        disk::run(read).await.ok_or(io::ErrorKind::Interrupted)?
    }

    /// Takes a full chunk if the limits allow it, or else waits until the last small one is sent.
    async fn reserve(&self) -> io::Result<Reservation> {
        if let Some(share) = self.resource.chunks.take(self.resource.client, 1) {
            return Ok(Reservation::Full { _share: share });
        }
        let permit = self.small_chunk.clone().acquire_owned().await.map_err(io::Error::other)?;
        Ok(Reservation::Small { _permit: permit })
    }
}

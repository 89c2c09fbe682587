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
use hyper::header::{self, HeaderMap};
use hyper::{Method, StatusCode};
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use tokio::sync::Semaphore;

use super::disk;
use super::http::{self, Body, Handler, Request, Response, set};
use super::shares::{Limits, Outgoing, Shares};
use crate::format::{KIB, TreePath};
use crate::wire::range::{self, Selection};

/// A whole site may be behind one address, so the limit for each is high too.
pub(crate) const LIMITS: Limits = Limits { total: 4096, per_address: 1024 };
const CHUNK_LEN: u64 = 256 * KIB;
/// Clients that do not read hold a chunk each. Once they hold this many, further ones get one small
/// chunk at a time.
const FULL_CHUNKS: Limits = Limits { total: 128, per_address: 64 };
const SMALL_CHUNK_LEN: u64 = 16 * KIB;

pub(crate) struct Files {
    top: File,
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
            let file = files.open(&path).map_err(|error| match error {
                Errno::ACCESS | Errno::PERM => StatusCode::FORBIDDEN,
                Errno::NOENT | Errno::NOTDIR | Errno::XDEV | Errno::LOOP | Errno::NXIO => {
                    StatusCode::NOT_FOUND
                }
                _ => StatusCode::SERVICE_UNAVAILABLE,
            })?;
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
        disk::in_turn(open).await.unwrap_or(Err(StatusCode::SERVICE_UNAVAILABLE))
    }

    /// Follows links that stay inside the directory, or none where the kernel cannot ensure that.
    fn open(&self, path: &TreePath) -> Result<File, Errno> {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let inside = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS;
        match rustix::fs::openat2(&self.top, path.as_path(), flags, Mode::empty(), inside) {
            Err(Errno::NOSYS | Errno::PERM) => {
                let step = |dir: File, name: &[u8]| {
                    rustix::fs::openat(&dir, name, flags | OFlags::NOFOLLOW, Mode::empty())
                        .map(File::from)
                };
                path.components().try_fold(self.top.try_clone().map_err(|_| Errno::MFILE)?, step)
            }
            opened => opened.map(File::from),
        }
    }
}

impl Resource {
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
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).map(str::trim);
        let date = |name| text(name)?.parse::<HttpDate>().ok();
        let (etag, modified) = (self.etag(), self.modified());
        let lists = |tags: &str, weak_prefix: &str| {
            tags == "*"
                || tags.split(',').any(|tag| tag.trim().trim_start_matches(weak_prefix) == etag)
        };
        // The order of the conditions is that of section 13.2.2.
        let is_changed = || date(header::IF_UNMODIFIED_SINCE).is_some_and(|since| modified > since);
        if text(header::IF_MATCH).map_or_else(is_changed, |tags| !lists(tags, "")) {
            return Err(StatusCode::PRECONDITION_FAILED);
        }
        let is_unchanged =
            || date(header::IF_MODIFIED_SINCE).is_some_and(|since| modified <= since);
        if text(header::IF_NONE_MATCH).map_or_else(is_unchanged, |tags| lists(tags, "W/")) {
            return Err(StatusCode::NOT_MODIFIED);
        }
        let is_current = text(header::IF_RANGE)
            .is_none_or(|tag| tag == etag || date(header::IF_RANGE) == Some(modified));
        let asked = text(header::RANGE).filter(|_| is_current && method == Method::GET);
        match asked.map_or(Selection::Whole, |asked| range::select(asked, self.metadata.len())) {
            Selection::Whole => Ok(None),
            Selection::Part(range) => Ok(Some(range)),
            Selection::Unsatisfiable => Err(StatusCode::RANGE_NOT_SATISFIABLE),
        }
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

    fn etag(&self) -> String {
        let hash = crate::verify::Algorithm::Sha256
            .hash(crate::publish::fingerprint(&self.metadata).map(u64::to_le_bytes).as_flattened());
        format!("\"{}\"", hex::encode(hash.prefix::<12>()))
    }

    fn modified(&self) -> HttpDate {
        // Section 8.8.2.1 forbids a date in the future.
        let modified = self.metadata.modified().unwrap_or(SystemTime::UNIX_EPOCH);
        modified.min(SystemTime::now()).max(SystemTime::UNIX_EPOCH).into()
    }
}

/// A file that shrinks meanwhile breaks the connection, so that no client takes it for whole.
fn body(Resource { file, chunks, client, .. }: Resource, range: Range<u64>) -> Body {
    let one_small_chunk = Arc::new(Semaphore::new(1));
    let next = move |left: Range<u64>| {
        let (file, share, turn) = (file.clone(), chunks.take(client, 1), one_small_chunk.clone());
        async move {
            if left.is_empty() {
                return Ok(None);
            }
            let (most, _share) = match share {
                Some(share) => (CHUNK_LEN, Ok(share)),
                None => (SMALL_CHUNK_LEN, Err(turn.acquire_owned().await)),
            };
            let (offset, len) = (left.start, most.min(left.end - left.start));
            let read = move || {
                let mut bytes = vec![0; len as usize];
                file.read_exact_at(&mut bytes, offset)
                    .map(|()| Bytes::from_owner(Outgoing { bytes, _share }))
            };
            Ok(Some((
                Frame::data(disk::in_turn(read).await.ok_or(io::ErrorKind::Interrupted)??),
                offset + len..left.end,
            )))
        }
    };
    StreamBody::new(stream::try_unfold(range, next)).boxed_unsync()
}

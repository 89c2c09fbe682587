//! The transport for HTTP servers and S3 buckets.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream;
use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderValue};
use tokio::time::Instant;

use super::body::{Body, BodyKind, Version};
use super::error::SourceError;
use super::http::{Found, Get, HttpClient, Response};
use super::location::Location;
use super::transport::{FileRequest, Freshness, Transport};
use crate::format::Escaped;
use crate::wire::peerdist::{self, PeerDistRequest, Reply};
use crate::wire::range;

/// A file that is newer may change again without a new date.
const MIN_STRONG_AGE: std::time::Duration = std::time::Duration::from_secs(60);
/// A cache need not ask the origin whether its copy is current, since we check that by its hash.
/// After a day it does, so that an outdated map of bundles does not stay for ever.
const ANY_COPY: &str = "max-stale=86400";

/// Reads files with GET requests.
pub(super) struct WebTransport {
    pub(super) client: Arc<HttpClient>,
    /// Whether the server gave Content Information, and so wants to be told that no peer had a range.
    pub(super) is_branchcache: bool,
}

impl Transport for WebTransport {
    fn open<'a>(&'a self, request: FileRequest<'a>) -> BoxFuture<'a, Result<Body, SourceError>> {
        Box::pin(async move {
            let Location::Http(url) = request.file else { return Err(SourceError::NotFound) };
            let FileRequest { freshness, alias, turn, .. } = request;
            let get = Get { url, headers: self.headers_for(&request), freshness, alias, turn };
            self.body_of(self.client.get(&get).await?, &request)
        })
    }

    fn on_stall(&self, began: Instant) {
        self.client.on_stall(began);
    }

    fn has_whole_file_cache(&self) -> bool {
        self.client.has_met_squid()
    }

    fn max_requests(&self, location: &Location) -> usize {
        let Location::Http(url) = location else { return usize::MAX };
        self.client.max_connections_to(url)
    }
}

impl WebTransport {
    fn headers_for(&self, request: &FileRequest<'_>) -> HeaderMap {
        let mut headers =
            request.peerdist_request.map(PeerDistRequest::headers).unwrap_or_default();
        if let Some(wanted) = &request.range
            && let Ok(value) = range::request(wanted).parse()
        {
            headers.insert(header::RANGE, value);
        }
        let control = if request.freshness == Freshness::Any { ANY_COPY } else { "no-cache" };
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static(control));
        if self.is_branchcache {
            headers.insert(peerdist::MAIN, peerdist::MISSING_DATA);
        }
        headers
    }

    fn body_of(
        &self,
        Found { response, is_secure }: Found,
        request: &FileRequest<'_>,
    ) -> Result<Body, SourceError> {
        // Some S3 servers send a range with the status 200.
        let is_part = response.status == StatusCode::PARTIAL_CONTENT
            || (request.range.is_some() && response.headers.contains_key(header::CONTENT_RANGE));
        let kind = if is_part { BodyKind::Part } else { BodyKind::Whole };
        let position = if is_part { start_of_part(&response, request)? } else { 0 };
        let declared_len = response.len;
        let is_chunked = response.headers.contains_key(header::TRANSFER_ENCODING);
        let reply = Reply::parse(&response.headers);
        let likely_cause = likely_cause(&response, kind, reply);

        let version = version_of(&response, kind);
        let hold = response.hold.clone();
        let chunks = stream::try_unfold(response, next_chunk);
        let mut body = Body::new(chunks, kind, position, declared_len);
        body.has_framing |= is_chunked;
        body.is_secure = is_secure;
        body.version = version;
        body.reply = reply;
        body.hold = Some(hold);
        body.likely_cause = likely_cause;
        body.throttle = self.client.throttle.clone();
        Ok(body)
    }
}

async fn next_chunk(mut response: Response) -> Result<Option<(Bytes, Response)>, SourceError> {
    let chunk = response.chunk().await?;
    Ok(chunk.map(|chunk| (chunk, response)))
}

fn version_of(response: &Response, kind: BodyKind) -> Version {
    let stated_len = || response.header(header::CONTENT_RANGE)?.rsplit_once('/')?.1.parse().ok();
    let date = |name| httpdate::parse_http_date(response.header(name)?).ok();
    let age = || date(header::DATE)?.duration_since(date(header::LAST_MODIFIED)?).ok();
    let has_strong_etag = response.header(header::ETAG).is_some_and(|etag| !etag.starts_with("W/"));
    Version {
        is_strong: has_strong_etag || age().is_some_and(|age| age >= MIN_STRONG_AGE),
        etag: response.header(header::ETAG).map(|etag| etag.trim_start_matches("W/").to_owned()),
        modified: response.header(header::LAST_MODIFIED).map(str::to_owned),
        len: if kind == BodyKind::Part { stated_len() } else { response.len },
    }
}

fn start_of_part(response: &Response, request: &FileRequest<'_>) -> Result<u64, SourceError> {
    let wanted_start = request.range.as_ref().map_or(0, |range| range.start);
    match response.header(header::CONTENT_RANGE).and_then(range::response_start) {
        Some(start) if start <= wanted_start => Ok(start),
        _ => Err(SourceError::Protocol("sent another range than the one asked for")),
    }
}

/// The error to report if the bytes turn out wrong. The labels alone prove nothing: some servers
/// put `Content-Encoding` on `.gz` files, and some call everything HTML.
fn likely_cause(response: &Response, kind: BodyKind, reply: Reply) -> Option<SourceError> {
    let content_type = response.header(header::CONTENT_TYPE).unwrap_or_default();
    if kind == BodyKind::Whole && content_type.to_ascii_lowercase().starts_with("text/html") {
        return Some(SourceError::WebPage);
    }
    let encoding = response.header(header::CONTENT_ENCODING)?;
    if encoding.eq_ignore_ascii_case("identity") || matches!(reply, Reply::Encoded(_)) {
        return None;
    }
    Some(SourceError::Encoded(Escaped(encoding.as_bytes()).to_string()))
}

//! One request to one server, and its response.

use std::error::Error;
use std::io;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{self, AsHeaderName, HeaderMap, HeaderValue};
use hyper::{Method, StatusCode};
use url::{Position, Url};

use super::connect::{add_proxy_login, is_forwarded};
use super::payload::Payload;
use super::pool::{Hold, Lease};
use crate::format::proxy::Proxy;
use crate::source::SourceError;

const USER_AGENT: &str = concat!("vouchfs/", env!("CARGO_PKG_VERSION"));

/// A request with all its credentials. Those in its URL are not sent.
#[derive(Clone)]
pub(in crate::source) struct Request {
    pub(in crate::source) method: Method,
    pub(in crate::source) url: Url,
    pub(in crate::source) headers: HeaderMap,
    pub(in crate::source) body: Payload,
    /// For a service of the machine itself, which no proxy can reach.
    pub(in crate::source) is_direct: bool,
}

/// A response whose body is still to be read. Dropping it before the end closes its connection.
pub(in crate::source) struct Response {
    pub(in crate::source) status: StatusCode,
    pub(in crate::source) headers: HeaderMap,
    /// As its head states it.
    pub(in crate::source) len: Option<u64>,
    pub(in crate::source) hold: Hold,
    /// How many of our other connections the server may have counted, unless there was none.
    pub(super) company: Option<usize>,
    body: Incoming,
}

impl Request {
    pub(in crate::source) fn get(url: Url, headers: HeaderMap) -> Self {
        Self { method: Method::GET, url, headers, body: Payload::default(), is_direct: false }
    }

    /// As it is sent to the server, or to `proxy`.
    pub(super) fn encode(
        &self,
        proxy: Option<&Proxy>,
    ) -> Result<hyper::Request<Payload>, SourceError> {
        const UNUSABLE: SourceError = SourceError::Protocol("has an address that cannot be sent");
        let url = &self.url;
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        let path = &url[Position::BeforePath..Position::AfterQuery];
        let mut headers = HeaderMap::new();
        headers.insert(header::HOST, authority.parse().map_err(|_| UNUSABLE)?);
        headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
        headers.insert(header::ACCEPT, HeaderValue::from_static("*/*"));
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        headers.extend(self.headers.clone());
        let target = match proxy {
            Some(proxy) if is_forwarded(url, proxy) => {
                add_proxy_login(&mut headers, proxy);
                format!("http://{authority}{path}").parse()
            }
            _ => path.parse(),
        };
        let mut request = hyper::Request::new(self.body.clone());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = target.map_err(|_| UNUSABLE)?;
        *request.headers_mut() = headers;
        Ok(request)
    }
}

impl Response {
    pub(super) fn new(
        response: hyper::Response<Incoming>,
        lease: Lease,
        company: Option<usize>,
    ) -> Self {
        let (head, body) = response.into_parts();
        let hold = Hold::new(lease);
        if body.is_end_stream() && !may_be_refused(head.status, company) {
            hold.finish();
        }
        let len = body.size_hint().exact();
        Self { status: head.status, headers: head.headers, len, hold, company, body }
    }

    pub(in crate::source) fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok().map(str::trim)
    }

    /// The next bytes of the body, or `None` at its end.
    pub(in crate::source) async fn chunk(&mut self) -> Result<Option<Bytes>, SourceError> {
        while let Some(frame) = self.body.frame().await {
            let frame = match frame {
                Err(error) if self.ends_with_connection() && is_bare_close(&error) => break,
                other => other.map_err(SourceError::of_network)?,
            };
            let Ok(bytes) = frame.into_data() else { continue };
            self.hold.on_bytes();
            if self.body.is_end_stream() {
                self.finish();
            }
            return Ok(Some(bytes));
        }
        self.finish();
        Ok(None)
    }

    /// The whole body, unless it is longer than `limit`.
    pub(in crate::source) async fn read(&mut self, limit: u64) -> Result<Bytes, SourceError> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() as u64 > limit {
                return Err(SourceError::TooLong(limit));
            }
        }
        Ok(bytes.into())
    }

    fn ends_with_connection(&self) -> bool {
        self.len.is_none() && !self.headers.contains_key(header::TRANSFER_ENCODING)
    }

    fn finish(&self) {
        if !may_be_refused(self.status, self.company) {
            self.hold.finish();
        }
    }
}

/// Many small servers close their socket without ending TLS first.
fn is_bare_close(error: &hyper::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::UnexpectedEof)
}

/// A server that has refused a connection may go on refusing it, so that one is not used again.
fn may_be_refused(status: StatusCode, company: Option<usize>) -> bool {
    company.is_some() && (status == StatusCode::FORBIDDEN || says_busy(status))
}

/// The statuses that a server may give for one connection too many, and for nothing lasting.
pub(super) fn says_busy(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 503 | 509)
}

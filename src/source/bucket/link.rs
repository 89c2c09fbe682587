//! Sends the requests for one prefix, and repeats those whose failure may pass.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use tokio::time::{Instant, timeout_at};
use tracing::debug;
use url::Url;

use crate::format::{KIB, MIB, TreePath};
use crate::source::http::{Payload, Pulse, Request};
use crate::source::patience::Patience;
use crate::source::{HttpClient, Location, SourceError};

/// For the answer to a write.
pub(super) const MAX_ANSWER_LEN: u64 = MIB;
/// The kernel takes up to so much of a body at once, and a slow link drains it at this rate.
const SOCKET_BUFFER_LEN: u64 = 4 * MIB;
const DRAINED_PER_SECOND: u64 = 128 * KIB;

pub(super) struct Link {
    prefix: Url,
    client: Arc<HttpClient>,
    timeout: Duration,
    pulse: Pulse,
}

impl Link {
    pub(super) fn new(prefix: Url, client: Arc<HttpClient>, timeout: Duration) -> Self {
        Self { prefix, client, timeout, pulse: Pulse::new() }
    }

    pub(super) fn location(&self) -> Location {
        Location::Http(self.prefix.clone())
    }

    pub(super) fn url_of(&self, path: &TreePath) -> Url {
        match self.location().join(path) {
            Location::Http(url) => url,
            _ => self.prefix.clone(),
        }
    }

    pub(super) fn key_of(&self, path: &TreePath) -> Vec<u8> {
        percent_decode_str(self.url_of(path).path()).skip(1).collect()
    }

    pub(super) fn request(&self, method: Method, path: &TreePath) -> Request {
        let headers = [(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))];
        Request { method, ..Request::get(self.url_of(path), HeaderMap::from_iter(headers)) }
    }

    pub(super) fn payload(&self, bytes: Bytes) -> Payload {
        Payload::with_pulse(bytes, self.pulse.clone())
    }

    /// Returns a successful answer of up to `limit` bytes.
    pub(super) async fn call(
        &self,
        request: Request,
        limit: u64,
    ) -> Result<hyper::Response<Bytes>, SourceError> {
        let mut patience = Patience::new(self.timeout);
        loop {
            let place = Location::Http(request.url.clone());
            debug!(method = %request.method, %place, len = request.body.bytes().len(), "request");
            match self.unless_stalled(&request, limit).await {
                Ok(answer) => return Ok(answer),
                Err(error @ SourceError::Status { status: StatusCode::NOT_IMPLEMENTED, .. }) => {
                    return Err(error);
                }
                Err(SourceError::Status { detail: Some(detail), .. })
                    if detail.starts_with("OperationAborted") =>
                {
                    patience.outlast(SourceError::Unreachable(detail)).await?;
                }
                Err(error) => patience.outlast(error).await?,
            }
        }
    }

    /// Requests share the link, so one may wait for as long as any other gets on.
    async fn unless_stalled(
        &self,
        request: &Request,
        limit: u64,
    ) -> Result<hyper::Response<Bytes>, SourceError> {
        let buffered = SOCKET_BUFFER_LEN.min(request.body.bytes().len() as u64);
        let wait = self.timeout + Duration::from_secs(buffered / DRAINED_PER_SECOND);
        let began = Instant::now();
        let deadline = || self.pulse.last().max(began) + wait;
        let mut exchange = Box::pin(self.exchange(request, limit));
        while Instant::now() < deadline() {
            if let Ok(result) = timeout_at(deadline(), &mut exchange).await {
                return result;
            }
        }
        self.client.on_stall(began);
        Err(SourceError::stalled(wait))
    }

    async fn exchange(
        &self,
        request: &Request,
        limit: u64,
    ) -> Result<hyper::Response<Bytes>, SourceError> {
        let mut response = self.client.call_bucket(request).await?;
        self.pulse.beat();
        let mut bytes = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            self.pulse.beat();
            bytes.extend_from_slice(&chunk);
            if bytes.len() as u64 > limit {
                return Err(SourceError::TooLong(limit));
            }
        }
        let mut answer = hyper::Response::new(bytes.into());
        *answer.status_mut() = response.status;
        *answer.headers_mut() = response.headers;
        Ok(answer)
    }
}

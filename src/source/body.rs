//! An open file or response, read from front to back.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use super::error::SourceError;
use super::http::Hold;
use super::throttle::{self, Throttle};
use crate::format::KIB;
use crate::wire::peerdist::Reply;

/// A download that brings less than this within its idle timeout has stalled.
pub(super) const PROGRESS_STEP: usize = 64 * KIB as usize;

/// What a body is of its file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BodyKind {
    /// A local file, read from wherever was asked.
    Local,
    /// A range, as in a 206 response. Another request can continue it.
    Part,
    /// The file from its start, as in a 200 response.
    Whole,
}

/// What a response says of the version of its file.
#[derive(Clone, Debug, Default)]
pub(super) struct Version {
    pub(super) etag: Option<String>,
    pub(super) modified: Option<String>,
    /// Whether one of those two changes with any byte (RFC 9110 section 8.8.1).
    pub(super) is_strong: bool,
    /// Of the whole file.
    pub(super) len: Option<u64>,
}

/// Unverified bytes as they arrive, and what their sender said about them.
pub(crate) struct Body {
    chunks: Pin<Box<dyn Stream<Item = Result<Bytes, SourceError>> + Send + Sync>>,
    unread: Bytes,
    pub(super) kind: BodyKind,
    /// The offset in the file of the first byte of `unread`.
    pub(super) position: u64,
    /// As the file or the response states it.
    pub(super) declared_len: Option<u64>,
    /// Whether an early end of the connection would be told from the end of the body.
    pub(super) has_framing: bool,
    /// Whether nobody on the network could have changed it.
    pub(crate) is_secure: bool,
    pub(super) version: Version,
    pub(super) reply: Reply,
    pub(super) likely_cause: Option<SourceError>,
    pub(super) throttle: Option<Arc<Throttle>>,
    /// The connection that it takes, if any.
    pub(super) hold: Option<Hold>,
    is_parked: bool,
    /// How long the rate limit has held it up.
    throttled_for: Duration,
}

impl Body {
    pub(super) fn new(
        chunks: impl Stream<Item = Result<Bytes, SourceError>> + Send + Sync + 'static,
        kind: BodyKind,
        position: u64,
        declared_len: Option<u64>,
    ) -> Self {
        Self {
            chunks: Box::pin(chunks.fuse()),
            unread: Bytes::new(),
            kind,
            position,
            declared_len,
            has_framing: declared_len.is_some(),
            is_secure: false,
            version: Version::default(),
            reply: Reply::Plain,
            likely_cause: None,
            throttle: None,
            hold: None,
            is_parked: false,
            throttled_for: Duration::ZERO,
        }
    }

    /// Says that nobody reads it for now, so that its connection may go to another request.
    pub(super) fn park(&mut self) {
        self.is_parked = self.hold.as_ref().is_some_and(Hold::park);
    }

    /// `None` if it has lost its connection while it was parked.
    pub(super) fn resume(mut self) -> Option<Self> {
        let was_parked = std::mem::take(&mut self.is_parked);
        if was_parked && !self.hold.as_ref().is_some_and(Hold::resume) { None } else { Some(self) }
    }

    /// What a BranchCache server says that it has sent.
    pub(crate) fn reply(&self) -> Reply {
        self.reply
    }

    /// The error to report if the bytes turn out wrong, such as that they look like a login page.
    pub(crate) fn likely_cause(&self) -> Option<SourceError> {
        self.likely_cause.clone()
    }

    /// The next `len` bytes, or all that are left, which are still there to be read afterwards.
    pub(crate) async fn peek(
        &mut self,
        len: usize,
        timeout: Duration,
    ) -> Result<Bytes, SourceError> {
        let deadline = Instant::now() + timeout;
        let mut start = Vec::new();
        while start.len() < len {
            let Some(chunk) = self.take_by(deadline, timeout).await? else { break };
            start.extend_from_slice(&chunk);
        }
        self.position -= start.len() as u64;
        start.extend_from_slice(&self.unread);
        self.unread = start.into();
        Ok(self.unread.clone())
    }

    /// Reads at most `limit` bytes, telling `on_progress` how many there are after each 64 KiB.
    pub(crate) async fn read_to_end(
        mut self,
        limit: u64,
        idle_timeout: Duration,
        on_progress: impl Fn(u64),
    ) -> Result<Bytes, SourceError> {
        let too_long = self.likely_cause.clone().unwrap_or(SourceError::TooLong(limit));
        if self.declared_len.is_some_and(|len| len > limit) {
            return Err(too_long);
        }
        let mut bytes = Vec::with_capacity(self.declared_len.unwrap_or(0) as usize);
        let mut deadline = Instant::now() + idle_timeout;
        while let Some(chunk) = self.take_by(deadline, idle_timeout).await? {
            if self.position > limit {
                return Err(too_long);
            }
            let completes_step = bytes.len() % PROGRESS_STEP + chunk.len() >= PROGRESS_STEP;
            if completes_step {
                deadline = Instant::now() + idle_timeout;
                on_progress(self.position);
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }

    /// Takes the next bytes, or at `deadline` reports a stall of `timeout`.
    async fn take_by(
        &mut self,
        deadline: Instant,
        timeout: Duration,
    ) -> Result<Option<Bytes>, SourceError> {
        let taken = timeout_at(deadline, self.take(u64::MAX)).await;
        taken.map_err(|_| SourceError::stalled(timeout))?
    }

    /// Returns from 1 to `most` bytes, or `None` at the end.
    pub(super) async fn take(&mut self, most: u64) -> Result<Option<Bytes>, SourceError> {
        while self.unread.is_empty() {
            let Some(chunk) = self.chunks.next().await else { return Ok(None) };
            self.unread = chunk?;
        }
        let mut len = most.min(self.unread.len() as u64);
        if let Some(throttle) = &self.throttle {
            len = len.min(throttle::STEP);
            self.throttled_for += throttle.admit(len).await;
        }
        self.position += len;
        Ok(Some(self.unread.split_to(len as usize)))
    }
}

/// The rate limit makes many short waits, which are logged as one.
impl Drop for Body {
    fn drop(&mut self) {
        if !self.throttled_for.is_zero() {
            debug!(took = ?self.throttled_for, "waited for the rate limit");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peek_under_a_rate_limit_loses_nothing() {
        let content = Bytes::from_iter((0..100_000u32).map(|i| i as u8));
        let chunks = futures_util::stream::iter([Ok(content.clone())]);
        let mut body = Body::new(chunks, BodyKind::Whole, 0, None);
        body.throttle = Some(Arc::new(Throttle::new(1 << 20)));
        let timeout = Duration::from_secs(1);
        assert_eq!(body.peek(10, timeout).await.unwrap()[..10], content[..10]);
        assert!(body.read_to_end(1 << 20, timeout, |_| ()).await.unwrap() == content);
    }
}

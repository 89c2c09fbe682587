//! An open file or response, read from front to back.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use reqwest::header;
use tokio::time::{Instant, timeout_at};

use super::local::LocalFile;
use super::{SourceError, Throttle, http, throttle};
use crate::format::{Escaped, KIB};
use crate::wire::peerdist::Reply;

/// A download that brings less than this within its patience has stalled.
pub(super) const PROGRESS_STEP: usize = 64 * KIB as usize;

pub(super) enum Stream {
    Local(LocalFile),
    /// A 206 response.
    Part(reqwest::Response),
    /// A 200 response.
    Whole(reqwest::Response),
}

pub(crate) struct Body {
    pub(super) stream: Stream,
    /// The offset in the file of the first byte of `unread`.
    pub(super) position: u64,
    unread: Bytes,
    pub(super) throttle: Option<Arc<Throttle>>,
    /// As the file or the response states it.
    pub(super) declared_len: Option<u64>,
    /// Whether nobody on the network could have changed it.
    pub(crate) is_secure: bool,
}

impl Body {
    pub(super) fn new(stream: Stream, position: u64, is_secure: bool) -> Self {
        let declared_len = match &stream {
            Stream::Local(file) => Some(file.len),
            Stream::Part(response) | Stream::Whole(response) => response.content_length(),
        };
        Self { stream, position, unread: Bytes::new(), throttle: None, declared_len, is_secure }
    }

    /// What a BranchCache server says that it has sent.
    pub(crate) fn reply(&self) -> Reply {
        self.response().map_or(Reply::Plain, |response| Reply::parse(response.headers()))
    }

    /// The error to blame if the bytes turn out wrong. The labels alone prove nothing: some servers
    /// put `Content-Encoding` on `.gz` files, and some call everything HTML.
    pub(crate) fn suspicion(&self) -> Option<SourceError> {
        let response = self.response()?;
        let is_page = matches!(self.stream, Stream::Whole(_))
            && http::header_text(response, header::CONTENT_TYPE)
                .is_some_and(|kind| kind.to_ascii_lowercase().starts_with("text/html"));
        let encoding = http::header_text(response, header::CONTENT_ENCODING).filter(|name| {
            !name.eq_ignore_ascii_case("identity") && !matches!(self.reply(), Reply::Encoded(_))
        });
        match encoding {
            _ if is_page => Some(SourceError::WebPage),
            encoding => {
                encoding.map(|name| SourceError::Encoded(Escaped(name.as_bytes()).to_string()))
            }
        }
    }

    /// The next `len` bytes, or all that are left, which are still there to be read afterwards.
    pub(crate) async fn peek(
        &mut self,
        len: usize,
        patience: Duration,
    ) -> Result<Bytes, SourceError> {
        let (mut start, deadline) = (Vec::new(), Instant::now() + patience);
        while start.len() < len
            && let Some(more) = timeout_at(deadline, self.take(u64::MAX, u64::MAX))
                .await
                .map_err(|_| SourceError::stalled(patience))??
        {
            start.extend_from_slice(&more);
        }
        (self.position, self.unread) = (self.position - start.len() as u64, start.into());
        Ok(self.unread.clone())
    }

    /// Reads at most `limit` bytes, telling `on_progress` how many there are after each 64 KiB.
    pub(crate) async fn read_to_end(
        mut self,
        limit: u64,
        patience: Duration,
        on_progress: impl Fn(u64),
    ) -> Result<Bytes, SourceError> {
        let too_long = self.suspicion().unwrap_or(SourceError::TooLong(limit));
        if self.declared_len.is_some_and(|len| len > limit) {
            return Err(too_long);
        }
        let mut bytes = Vec::with_capacity(self.declared_len.unwrap_or(0) as usize);
        let (mut deadline, stalled) =
            (Instant::now() + patience, |_| SourceError::stalled(patience));
        while let Some(chunk) =
            timeout_at(deadline, self.take(u64::MAX, u64::MAX)).await.map_err(stalled)??
        {
            if self.position > limit {
                return Err(too_long);
            }
            if bytes.len() % PROGRESS_STEP + chunk.len() >= PROGRESS_STEP {
                deadline = Instant::now() + patience;
                on_progress(self.position);
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }

    /// Returns from 1 to `most` bytes, or `None` at the end. A local file is read up to `end`.
    pub(super) async fn take(&mut self, most: u64, end: u64) -> Result<Option<Bytes>, SourceError> {
        while self.unread.is_empty() {
            let chunk = match &mut self.stream {
                Stream::Local(file) => {
                    Some(file.read(self.position, end).await?).filter(|bytes| !bytes.is_empty())
                }
                Stream::Part(response) | Stream::Whole(response) => response.chunk().await?,
            };
            let Some(chunk) = chunk else { return Ok(None) };
            self.unread = chunk;
        }
        let mut len = most.min(self.unread.len() as u64);
        if let Some(throttle) = &self.throttle {
            len = len.min(throttle::STEP);
            throttle.admit(len).await;
        }
        self.position += len;
        Ok(Some(self.unread.split_to(len as usize)))
    }

    /// Whether an early end of the connection would be told from the end of the body.
    pub(super) fn has_framing(&self) -> bool {
        self.declared_len.is_some()
            || self
                .response()
                .is_some_and(|response| response.headers().contains_key(header::TRANSFER_ENCODING))
    }

    fn response(&self) -> Option<&reqwest::Response> {
        match &self.stream {
            Stream::Local(_) => None,
            Stream::Part(response) | Stream::Whole(response) => Some(response),
        }
    }
}

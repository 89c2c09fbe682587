//! The bytes of one range of a file, from as many responses as it takes.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;
use tracing::debug;

use super::body::{Body, BodyKind, PROGRESS_STEP};
use super::error::SourceError;
use super::origin::Origin;
use super::transport::Freshness;
use crate::format::{KIB, MIB, TreePath};

/// A response that breaks off after this much is resumed at once. An earlier break is an outage.
const WORTH_RESUMING: u64 = 16 * KIB;
/// Rather than read this much in vain, we try whether the server has learned about ranges.
const MAX_PARKED_GAP: u64 = 64 * MIB;
/// How long the end of a chunked response is waited for, so that its connection can be reused.
const LAST_CHUNK_WAIT: Duration = Duration::from_millis(5);

/// A range that is being read.
pub(crate) struct Transfer<'a> {
    origin: &'a Origin,
    path: &'a TreePath,
    /// What is left to read.
    range: Range<u64>,
    /// Where `range` started when the last request was sent.
    asked_from: u64,
    freshness: Freshness,
    body: Option<Body>,
    /// Held on a server that ignores ranges, so that transfers of one file share one response in turn.
    parking: Option<OwnedMutexGuard<Option<Body>>>,
    /// That of the last response.
    likely_cause: Option<SourceError>,
    is_of_hint: bool,
}

/// What a transfer brought.
pub(crate) enum Received {
    Bytes(Bytes),
    /// These bytes before the range, which the server sent unasked. They are enough to count as progress.
    Skipped(Range<u64>),
}

impl Origin {
    /// Prepares to read `range`, which is not empty. Nothing is sent before the first read.
    pub(crate) fn transfer<'a>(
        &'a self,
        path: &'a TreePath,
        range: Range<u64>,
        freshness: Freshness,
    ) -> Transfer<'a> {
        Transfer {
            origin: self,
            path,
            asked_from: range.start,
            range,
            freshness,
            body: None,
            parking: None,
            likely_cause: None,
            is_of_hint: false,
        }
    }
}

impl Transfer<'_> {
    /// For a bundle, which is short. A server that ignores the range then costs neither a warning
    /// nor a parked response.
    pub(crate) fn of_hint(self) -> Self {
        Self { is_of_hint: true, ..self }
    }

    /// The offset in the file of the next byte.
    pub(crate) fn position(&self) -> u64 {
        self.range.start
    }

    pub(crate) fn origin(&self) -> &Origin {
        self.origin
    }

    /// Returns from 1 to `most` bytes. `most` does not reach past the range.
    pub(crate) async fn next(&mut self, most: usize) -> Result<Received, SourceError> {
        let mut skipped = 0;
        loop {
            let body = match self.body.take() {
                Some(body) => body,
                None => self.open().await?,
            };
            let body = self.body.insert(body);
            let gap = self.range.start - body.position;
            let received = self.range.start - self.asked_from;
            let is_part = body.kind == BodyKind::Part;
            match body.take(if gap > 0 { gap } else { most as u64 }).await {
                Ok(Some(bytes)) if gap > 0 => {
                    skipped += bytes.len() as u64;
                    if skipped >= PROGRESS_STEP as u64 || body.position == self.range.start {
                        return Ok(Received::Skipped(body.position - skipped..body.position));
                    }
                }
                Ok(Some(bytes)) => {
                    self.range.start += bytes.len() as u64;
                    return Ok(Received::Bytes(bytes));
                }
                // A server may send less than was asked for; the rest takes another request.
                Ok(None) if is_part && received > 0 => self.body = None,
                // Without a length, the end of the connection looks like the end of the file.
                Ok(None) if self.likely_cause.is_none() && (is_part || !body.has_framing) => {
                    return Err(SourceError::Unreachable("the response ended early".into()));
                }
                Ok(None) => return Err(SourceError::TooShort),
                Err(error) if error.is_transient() && is_part && received >= WORTH_RESUMING => {
                    debug!(received, %error, "the response broke off; asking for the rest");
                    self.body = None;
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn open(&mut self) -> Result<Body, SourceError> {
        self.asked_from = self.range.start;
        let body = match self.take_parked().await {
            Some(body) => body,
            None => self.request().await?,
        };
        if body.position < self.range.start {
            let unwanted = self.range.start - body.position;
            let origin = self.origin.location();
            debug!(%origin, unwanted, "the origin ignored the range; reading up to its start");
        }
        self.likely_cause.clone_from(&body.likely_cause);
        Ok(body)
    }

    async fn request(&self) -> Result<Body, SourceError> {
        let origin = self.origin;
        let body = origin.open(self.path, Some(self.range.clone()), self.freshness, None).await?;
        if origin.learn_range_support(&body, &self.range) && !self.is_of_hint {
            origin.warn_of_ignored_ranges();
        }
        Ok(body)
    }

    /// The response that an earlier transfer left open, if that is the quickest way to the range.
    async fn take_parked(&mut self) -> Option<Body> {
        if !self.origin.ignores_ranges() || self.parking.is_some() || self.is_of_hint {
            return None;
        }
        let parking = self.origin.parked_response(self.path).lock_owned().await;
        let body = self.parking.insert(parking).take()?;
        let gap = self.range.start.checked_sub(body.position)?;
        if gap > MAX_PARKED_GAP || self.freshness != Freshness::Any {
            return None;
        }
        debug!(range = ?self.range, gap, "continuing the parked response");
        Some(body)
    }

    /// The error to report if the bytes turn out wrong.
    pub(crate) fn likely_cause(&self) -> Option<SourceError> {
        match &self.likely_cause {
            Some(SourceError::WebPage) if is_html(self.path) => None,
            other => other.clone(),
        }
    }

    /// Leaves the connection ready for the next transfer.
    pub(crate) async fn finish(self) {
        let Some(mut body) = self.body else { return };
        if body.kind == BodyKind::Whole && self.origin.ignores_ranges() && !self.is_of_hint {
            let try_lock = || self.origin.parked_response(self.path).try_lock_owned().ok();
            if let Some(mut parking) = self.parking.or_else(try_lock) {
                *parking = Some(body);
            }
        } else if body.declared_len.is_none() {
            let _ = timeout(LAST_CHUNK_WAIT, body.take(1)).await;
        }
    }
}

fn is_html(path: &TreePath) -> bool {
    path.as_path().extension().is_some_and(|extension| extension == "html" || extension == "htm")
}

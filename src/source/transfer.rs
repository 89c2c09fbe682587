//! The bytes of one range of a file, from as many responses as it takes.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;

use super::body::{Body, PROGRESS_STEP, Stream};
use super::{Freshness, Origin, SourceError};
use crate::format::{KIB, MIB, TreePath};

/// A response that breaks off after this much is resumed at once. An earlier break is an outage.
const WORTH_RESUMING: u64 = 16 * KIB;
/// Rather than read this much in vain, we try whether the server has learned about ranges.
const MAX_PARKED_GAP: u64 = 64 * MIB;

pub(crate) struct Transfer<'a> {
    origin: &'a Origin,
    path: &'a TreePath,
    /// What is left to read.
    range: Range<u64>,
    /// Where `range` started when the last request was sent.
    asked_from: u64,
    freshness: Freshness,
    body: Option<Body>,
    berth: Option<OwnedMutexGuard<Option<Body>>>,
    /// That of the last response.
    suspicion: Option<SourceError>,
}

/// What a transfer brought.
pub(crate) enum Received {
    Bytes(Bytes),
    /// These bytes before the range, which the server sent unasked. They are enough to count as progress.
    Skipped(Range<u64>),
}

impl<'a> Transfer<'a> {
    pub(super) fn new(
        origin: &'a Origin,
        path: &'a TreePath,
        range: Range<u64>,
        freshness: Freshness,
    ) -> Self {
        Self {
            origin,
            path,
            asked_from: range.start,
            range,
            freshness,
            body: None,
            berth: None,
            suspicion: None,
        }
    }

    /// Returns from 1 to `most` bytes. `most` does not reach past the range.
    pub(crate) async fn next(&mut self, most: usize) -> Result<Received, SourceError> {
        let mut skipped = 0;
        loop {
            let body = match self.body.take() {
                Some(body) => body,
                None => self.open().await.inspect(|body| self.suspicion = body.suspicion())?,
            };
            let body = self.body.insert(body);
            let (gap, got) = (self.range.start - body.position, self.range.start - self.asked_from);
            let is_part = matches!(body.stream, Stream::Part(_));
            match body.take(if gap > 0 { gap } else { most as u64 }, self.range.end).await {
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
                Ok(None) if is_part && got > 0 => self.body = None,
                // Without a length, the end of the connection looks like the end of the file.
                Ok(None) if self.suspicion.is_none() && (is_part || !body.has_framing()) => {
                    return Err(SourceError::Unreachable("the response ended early".into()));
                }
                Ok(None) => return Err(SourceError::TooShort),
                Err(error) if error.is_transient() && is_part && got >= WORTH_RESUMING => {
                    self.body = None
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn open(&mut self) -> Result<Body, SourceError> {
        self.asked_from = self.range.start;
        if self.origin.ignores_ranges() && self.berth.is_none() {
            let parked = self.berth.insert(self.origin.berth(self.path).lock_owned().await).take();
            let is_near = |body: &Body| {
                self.range.start.checked_sub(body.position).is_some_and(|gap| gap <= MAX_PARKED_GAP)
            };
            if let Some(body) =
                parked.filter(|body| is_near(body) && self.freshness == Freshness::Any)
            {
                return Ok(body);
            }
        }
        self.origin.open(self.path, Some(&self.range), self.freshness, Default::default()).await
    }

    /// The error to blame if the bytes turn out wrong.
    pub(crate) fn suspicion(&self) -> Option<SourceError> {
        let is_html = self
            .path
            .as_path()
            .extension()
            .is_some_and(|ending| ending == "html" || ending == "htm");
        self.suspicion.clone().filter(|error| !is_html || !matches!(error, SourceError::WebPage))
    }

    /// Leaves the connection ready for the next transfer.
    pub(crate) async fn finish(self) {
        let Some(mut body) = self.body else { return };
        if matches!(body.stream, Stream::Whole(_)) && self.origin.ignores_ranges() {
            let berth = self.berth.or_else(|| self.origin.berth(self.path).try_lock_owned().ok());
            if let Some(mut berth) = berth {
                *berth = Some(body);
            }
        } else if body.declared_len.is_none() {
            // The end of a chunked response is still to come.
            let _ = timeout(Duration::from_millis(5), body.take(1, 0)).await;
        }
    }
}

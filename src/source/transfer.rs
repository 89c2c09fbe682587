//! The bytes of one range of a file, from as many responses as it takes.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;
use tracing::debug;

use super::body::{Body, BodyKind, PROGRESS_STEP};
use super::error::SourceError;
use super::origin::{Ask, Origin};
use super::skipped::MAX_KEPT_LEN;
use super::transport::Freshness;
use super::turn::Turn;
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
    /// Whether `range` was all of the file at the start.
    is_whole_file: bool,
    file_len: Option<u64>,
    /// Whether `path` is the publisher's choice, and not a hash.
    is_named: bool,
    turn: Turn,
    has_sent_request: bool,
}

/// What a transfer brought.
pub(crate) enum Received {
    Bytes(Bytes),
    /// Bytes of the range that another transfer has skipped. They have crossed the link before.
    Kept(Bytes),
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
            file_len: None,
            is_whole_file: false,
            is_named: false,
            turn: Turn::default(),
            has_sent_request: false,
        }
    }
}

impl Transfer<'_> {
    /// For a bundle, which is short. A server that ignores the range then costs neither a warning
    /// nor a parked response.
    pub(crate) fn of_hint(self) -> Self {
        Self { is_of_hint: true, ..self }
    }

    /// Says how long the file is. If the range is all of it, no range is asked for, since some
    /// caches store only such answers.
    pub(crate) fn of_len(self, len: Option<u64>) -> Self {
        Self {
            is_whole_file: self.range.start == 0 && Some(self.range.end) == len,
            file_len: len,
            ..self
        }
    }

    /// For a file whose name a server may refuse.
    pub(crate) fn of_named_file(self) -> Self {
        Self { is_named: true, ..self }
    }

    pub(crate) fn turn(&self) -> Turn {
        self.turn.clone()
    }

    /// The offset in the file of the next byte.
    pub(crate) fn position(&self) -> u64 {
        self.range.start
    }

    /// Whether its time so far is that of the link. It is not if the response was there before.
    pub(crate) fn shows_link(&self) -> bool {
        self.has_sent_request && (self.is_whole_file || !self.origin.ignores_ranges())
    }

    pub(crate) fn origin(&self) -> &Origin {
        self.origin
    }

    /// Returns from 1 to `most` bytes. `most` does not reach past the range.
    pub(crate) async fn next(&mut self, most: usize) -> Result<Received, SourceError> {
        if self.body.is_none() {
            self.wait_for_turn().await;
            if let Some(bytes) = self.take_skipped(most) {
                return Ok(Received::Kept(bytes));
            }
        }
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
            let can_resume = is_part || self.is_whole_file && !self.origin.ignores_ranges();
            match body.take(if gap > 0 { gap } else { most as u64 }).await {
                Ok(Some(bytes)) if gap > 0 => {
                    skipped += bytes.len() as u64;
                    if self.parking.is_some() && gap <= MAX_KEPT_LEN {
                        let offset = body.position - bytes.len() as u64;
                        self.origin.skipped.lock().keep(self.path, offset, bytes);
                    }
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
                Err(error) if error.is_transient() && can_resume && received >= WORTH_RESUMING => {
                    debug!(received, %error, "the response broke off; asking for the rest");
                    self.body = None;
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn open(&mut self) -> Result<Body, SourceError> {
        self.asked_from = self.range.start;
        let body = match self.take_parked() {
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

    async fn request(&mut self) -> Result<Body, SourceError> {
        let origin = self.origin;
        let early = origin.take_early(self.path, &self.range);
        let early = match early {
            Some(early) if self.freshness == Freshness::Any => early.body().await,
            _ => None,
        };
        let is_whole = self.is_whole_file && self.range.start == 0;
        let ask =
            Ask::new(if is_whole { None } else { Some(&self.range) }, self.freshness, &self.turn);
        self.has_sent_request |= early.is_none();
        let body = match early {
            Some(body) => body,
            None if self.is_named => origin.open_named(self.path, &ask).await?,
            None => origin.open(self.path, &ask).await?,
        };
        // Squid sends all of an old copy that the range does not fit into.
        let is_other_file = body.kind == BodyKind::Whole
            && body.declared_len.is_some_and(|len| {
                len <= self.range.start || self.file_len.is_some_and(|published| published != len)
            });
        if !is_whole
            && !is_other_file
            && origin.learn_range_support(&body, &self.range)
            && !self.is_of_hint
        {
            origin.warn_of_ignored_ranges();
        }
        Ok(body)
    }

    /// On a server that ignores ranges, waits until no other transfer reads this file.
    async fn wait_for_turn(&mut self) {
        if self.shares_response() && self.parking.is_none() {
            self.parking = Some(self.origin.parked_response(self.path).lock_owned().await);
        }
    }

    fn shares_response(&self) -> bool {
        self.origin.ignores_ranges() && !self.is_of_hint && !self.is_whole_file
    }

    fn take_skipped(&mut self, most: usize) -> Option<Bytes> {
        if self.parking.is_none() || self.freshness != Freshness::Any {
            return None;
        }
        let bytes = self.origin.skipped.lock().take(self.path, self.range.start, most)?;
        self.range.start += bytes.len() as u64;
        Some(bytes)
    }

    /// The response that an earlier transfer left open, if that is the quickest way to the range.
    fn take_parked(&mut self) -> Option<Body> {
        let body = self.parking.as_mut()?.take()?.resume()?;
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
        let shares_response = self.shares_response();
        let Some(mut body) = self.body else { return };
        if body.kind == BodyKind::Whole && shares_response {
            let try_lock = || self.origin.parked_response(self.path).try_lock_owned().ok();
            if let Some(mut parking) = self.parking.or_else(try_lock) {
                body.park();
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::fake::{FakeOrigin, Serve};

    async fn read(origin: &Origin, range: Range<u64>) -> Vec<u8> {
        let path = TreePath::default();
        let len = (range.end - range.start) as usize;
        let mut transfer = origin.transfer(&path, range, Freshness::Any);
        let mut all = Vec::new();
        while all.len() < len {
            match transfer.next(len - all.len()).await.unwrap() {
                Received::Bytes(bytes) | Received::Kept(bytes) => all.extend(bytes),
                Received::Skipped(_) => {}
            }
        }
        transfer.finish().await;
        all
    }

    #[tokio::test]
    async fn ranges_in_any_order_share_one_response_of_a_server_that_ignores_them() {
        const LEN: usize = 2500;
        let mut rng = fastrand::Rng::with_seed(1);
        let content = Bytes::from_iter((0..40 * LEN).map(|_| rng.u8(..)));
        for _ in 0..20 {
            let fake = FakeOrigin::new("http://h/", content.clone(), &[Serve::IgnoreRange]);
            let mut order = Vec::from_iter(0..40);
            rng.shuffle(&mut order[1..]);
            for start in order.into_iter().map(|number| number * LEN) {
                let bytes = read(&fake.origin, start as u64..(start + LEN) as u64).await;
                assert!(bytes == content[start..start + LEN]);
            }
            assert_eq!(fake.requests().len(), 1);
        }
    }
}

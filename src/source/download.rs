//! One whole file from one origin, front to back, across broken connections.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout};

use super::body::{Body, BodyKind, Version};
use super::origin::{Ask, Origin};
use super::patience::Patience;
use super::turn::Turn;
use super::{Freshness, SourceError};
use crate::format::{MAX_FILE_LEN, TreePath};

/// A connection counts as broken once it has been silent for this part of the timeout.
const SILENCES_PER_TIMEOUT: u32 = 3;

/// How the bytes of several responses are known to be of one version of the file.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Checked {
    /// The caller has their hashes.
    ByCaller,
    /// By what the responses say. Where that is not enough, the file is read again from its start, and compared.
    ByVersion,
}

/// A file that is being read.
pub(crate) struct Download<'a> {
    origin: &'a Origin,
    path: TreePath,
    checked: Checked,
    silence: Duration,
    patience: Patience,
    body: Option<Body>,
    /// That of the first response that brought bytes.
    version: Version,
    /// How many bytes have been returned, and their checksum.
    position: u64,
    checksum: crc32fast::Hasher,
    likely_cause: Option<SourceError>,
    /// Where a response last ended without showing that the file ends there too.
    doubted_end: Option<u64>,
}

impl Version {
    fn differs_from(&self, other: &Self) -> bool {
        let has_other_stamp = match (&self.etag, &other.etag) {
            (Some(own), Some(others)) => own != others,
            _ => self.modified != other.modified,
        };
        has_other_stamp || self.len.zip(other.len).is_some_and(|(own, others)| own != others)
    }
}

impl Origin {
    /// Nothing is sent before the first read. No cache on the way may answer from an old copy.
    pub(crate) fn download(
        &self,
        path: TreePath,
        checked: Checked,
        timeout: Duration,
    ) -> Download<'_> {
        Download {
            origin: self,
            path,
            checked,
            silence: timeout / SILENCES_PER_TIMEOUT,
            patience: Patience::new(timeout),
            body: None,
            version: Version::default(),
            position: 0,
            checksum: crc32fast::Hasher::new(),
            likely_cause: None,
            doubted_end: None,
        }
    }
}

impl Download<'_> {
    /// Starts at this offset, by asking for a range. It is for [`Checked::ByCaller`].
    pub(crate) fn starting_at(self, position: u64) -> Self {
        Self { position, ..self }
    }

    /// As the server states it, once a read has returned.
    pub(crate) fn len(&self) -> Option<u64> {
        self.version.len
    }

    /// What the response's labels suggest, should the bytes be wrong.
    pub(crate) fn likely_cause(&self) -> Option<SourceError> {
        self.likely_cause.clone()
    }

    /// The next bytes, or `None` at the end.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, SourceError> {
        loop {
            let began = Instant::now();
            match self.try_next().await {
                Ok(bytes) => return Ok(bytes),
                Err(error) => {
                    self.body = None;
                    if matches!(error, SourceError::Stalled(_)) {
                        self.origin.record_failure(Some(&error), began);
                    }
                    self.patience.outlast(error).await?;
                }
            }
        }
    }

    /// Lets another request have its connection, should one have to wait.
    pub(crate) fn pause(&mut self) {
        if let Some(mut body) = self.body.take().and_then(Body::resume) {
            body.park();
            self.body = Some(body);
        }
    }

    /// All of it, unless that is more than `limit`.
    pub(crate) async fn read_to_end(&mut self, limit: u64) -> Result<Bytes, SourceError> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.next().await? {
            if self.position > limit {
                return Err(SourceError::TooLong(limit));
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }

    /// Asks again after the end, since a server may send a file that is being overwritten.
    pub(crate) async fn confirm(mut self) -> Result<(), SourceError> {
        self.body = None;
        self.version.len = Some(self.position);
        let range = if self.position > 0 { Some(0..1) } else { None };
        loop {
            match self.open(range.clone()).await {
                Ok(body) if self.version.differs_from(&body.version) => break,
                Ok(_) => return Ok(()),
                Err(SourceError::NotFound | SourceError::TooShort) => break,
                Err(error) => self.patience.outlast(error).await?,
            }
        }
        Err(SourceError::Changed)
    }

    async fn try_next(&mut self) -> Result<Option<Bytes>, SourceError> {
        self.body = self.body.take().and_then(Body::resume);
        if self.body.is_none() && self.position > 0 && Some(self.position) == self.version.len {
            return Ok(None);
        }
        let mut body = match self.body.take() {
            Some(body) => body,
            None => match self.resume().await {
                Err(SourceError::TooShort) if self.doubted_end == Some(self.position) => {
                    return Ok(None);
                }
                Err(SourceError::TooShort) if self.checked == Checked::ByVersion => {
                    return Err(SourceError::Changed);
                }
                other => other?,
            },
        };
        let Some(bytes) = self.take(&mut body, u64::MAX).await? else {
            if self.version.len.is_some_and(|len| self.position < len) {
                return Err(SourceError::Unreachable("the response ended early".into()));
            }
            let is_sure =
                self.version.len.is_some() || (body.kind == BodyKind::Whole && body.has_framing);
            if !is_sure
                && self.checked == Checked::ByVersion
                && self.doubted_end != Some(self.position)
            {
                self.doubted_end = Some(self.position);
                return Err(SourceError::Unreachable("the response may have ended early".into()));
            }
            self.version.len = Some(self.position);
            return Ok(None);
        };
        self.body = Some(body);
        self.position += bytes.len() as u64;
        if self.checked == Checked::ByVersion {
            self.checksum.update(&bytes);
        }
        self.patience.on_progress();
        Ok(Some(bytes))
    }

    /// A response whose next byte is the one at `position`.
    async fn resume(&mut self) -> Result<Body, SourceError> {
        if self.position == 0 {
            let body = self.open(None).await?;
            self.version = body.version.clone();
            self.likely_cause = body.likely_cause();
            return Ok(body);
        }
        let rest = self.position..self.version.len.unwrap_or(MAX_FILE_LEN);
        if self.checked == Checked::ByCaller {
            let mut body = self.open(Some(rest)).await?;
            self.skip(&mut body).await?;
            return Ok(body);
        }
        let mut body = match self.open(self.version.is_strong.then_some(rest)).await {
            Err(SourceError::NotFound) => return Err(SourceError::Changed),
            other => other?,
        };
        if self.version.differs_from(&body.version) {
            return Err(SourceError::Changed);
        }
        let skipped = self.skip(&mut body).await?;
        if body.kind == BodyKind::Whole && skipped != self.checksum.clone().finalize() {
            return Err(SourceError::Changed);
        }
        Ok(body)
    }

    /// Reads up to `position`, and returns the checksum of that.
    async fn skip(&self, body: &mut Body) -> Result<u32, SourceError> {
        let mut checksum = crc32fast::Hasher::new();
        while body.position < self.position {
            match self.take(body, self.position - body.position).await? {
                Some(bytes) => checksum.update(&bytes),
                None if body.kind == BodyKind::Whole && body.has_framing => {
                    return Err(SourceError::Changed);
                }
                None => return Err(SourceError::Unreachable("the response ended early".into())),
            }
        }
        Ok(checksum.finalize())
    }

    async fn take(&self, body: &mut Body, most: u64) -> Result<Option<Bytes>, SourceError> {
        let taken = timeout(self.silence, body.take(most)).await;
        taken.unwrap_or(Err(SourceError::stalled(self.silence)))
    }

    async fn open(&self, range: Option<std::ops::Range<u64>>) -> Result<Body, SourceError> {
        let turn = Turn::default();
        let ask = Ask::new(range.as_ref(), Freshness::Revalidated, &turn);
        let mut deadline = Instant::now() + self.silence;
        let extend = |excused| {
            deadline += excused;
            deadline
        };
        let opened = turn.within(self.origin.open_named(&self.path, &ask), extend).await;
        opened.unwrap_or(Err(SourceError::stalled(self.silence)))
    }
}

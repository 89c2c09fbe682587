//! Finds out what is at an address. Nothing that it returns is trusted yet.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::address::{self, DESCRIPTOR_EXTENSION};
use super::trust::Channel;
use super::{Opener, SourceSpec};
use crate::content::{ContentError, OpenError};
use crate::format::index::{Head, IndexError};
use crate::format::pccrc::{self, Descriptor, Version};
use crate::format::{Root, TreePath, list};
use crate::source::{Body, Location, Origin, SourceError};
use crate::verify::{Digest, Verified};
use crate::wire::peerdist::{PeerDistRequest, Reply};

/// IIS answers the first request for a file with the file, and may not say that hashes will follow.
const SILENT_SERVER_PAUSES: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(400), Duration::from_secs(1)];
const LONGEST_HASH_PAUSE: Duration = Duration::from_secs(2);
/// Enough of a file to tell whether it is a descriptor.
const SNIFF_LEN: usize = 6;

/// What is at an address.
pub(super) enum Found {
    Tree {
        head: Box<Head>,
        root: Digest,
        folder: Location,
    },
    /// A descriptor or a list.
    File(Verified),
    /// The descriptor that a BranchCache server gave for the file at the address.
    Served(Verified),
    Flic(Digest),
}

/// What was found, and by which way.
pub(super) struct Finding {
    pub(super) found: Found,
    pub(super) channel: Channel,
}

/// Something that has no hash yet, with the way that it came.
pub(super) struct Download<T> {
    pub(super) value: T,
    pub(super) channel: Channel,
}

/// What one request for the file at the address showed.
enum Reading {
    Found(Finding),
    /// An ordinary file, with what its server said about hashes.
    Other(Reply),
}

/// Asks one address what it has.
pub(super) struct Probe<'a> {
    opener: &'a Opener,
    spec: &'a SourceSpec,
    source: &'a Location,
}

impl Found {
    pub(super) fn root(&self) -> Root {
        match self {
            Self::Tree { root, .. } => Root::Tree(*root),
            Self::Flic(root) => Root::Flic(*root),
            Self::File(file) | Self::Served(file) => Root::File(*file.digest()),
        }
    }
}

/// The way that an answer came from `origin`. `is_secure` covers each redirect too.
pub(super) fn channel_of(origin: &Origin, is_secure: bool) -> Channel {
    if origin.location().as_local().is_some() {
        Channel::LocalFile
    } else if is_secure {
        Channel::Tls
    } else {
        Channel::Plain
    }
}

impl<'a> Probe<'a> {
    pub(super) fn new(opener: &'a Opener, spec: &'a SourceSpec) -> Self {
        Self { opener, spec, source: &spec.location }
    }

    pub(super) async fn identify(&self) -> Result<Finding, OpenError> {
        if let Some(name) = self.source.icn_name() {
            return self.opener.find_named(self.spec, &name).await;
        }
        if address::is_link(self.source) {
            return self.opener.follow_link(self.source).await;
        }
        if self.source.is_folder() {
            return self.tree().await;
        }
        let is_stated_file = matches!(self.spec.root, Some(Root::File(_)));
        if !address::may_be_served(self.source) || is_stated_file {
            return self.file().await;
        }
        self.tree_or_file().await
    }

    /// A URL without a final slash may be either.
    async fn tree_or_file(&self) -> Result<Finding, OpenError> {
        match self.tree().await {
            // A portal answers every address with its page, and so does many a site for what it lacks.
            Err(page @ OpenError::Source(_, SourceError::WebPage)) => match self.file().await {
                Err(OpenError::NotDescribed(_) | OpenError::Unrecognised(_)) => Err(page),
                other => other,
            },
            Err(error) if !error.is_outage() => self.file().await,
            other => other,
        }
    }

    /// Looks for a head, or else for FLIC objects in a local folder.
    pub(super) async fn tree(&self) -> Result<Finding, OpenError> {
        let mut refusal = None;
        for folder in address::index_folders(self.source) {
            let location = folder.join(&TreePath::fixed(Head::FILE_NAME));
            let Download { value, channel } = match self.download_head(&location).await {
                Ok(download) => download,
                Err(SourceError::NotFound | SourceError::TooLong(_)) => continue,
                Err(error) if error.is_transient() => return Err(self.failure(error)),
                // A bucket that cannot be listed answers 403 for what it does not have.
                Err(error) => {
                    refusal.get_or_insert(error);
                    continue;
                }
            };
            let Some(parsed) = value else { continue };
            let head = parsed.map_err(|error| ContentError::Index(location.to_string(), error))?;
            let found = match head.root {
                Root::Tree(root) => Found::Tree { head: head.into(), root, folder },
                Root::Flic(root) => Found::Flic(root),
                _ => continue,
            };
            return Ok(Finding { found, channel });
        }
        if let Some(dir) = self.source.as_local()
            && let Some(root) = self.opener.search_folder(self.spec, dir).await?
        {
            return Ok(Finding { found: Found::Flic(root), channel: Channel::LocalFile });
        }
        match refusal {
            Some(error) => Err(self.failure(error)),
            None => Err(OpenError::not_published(self.source)),
        }
    }

    /// The value is that of [`Head::parse`].
    async fn download_head(
        &self,
        location: &Location,
    ) -> Result<Download<Option<Result<Head, IndexError>>>, SourceError> {
        let origin = &self.opener.origin(location);
        let download = |idle_timeout| async move {
            let body = origin.open_current(None, idle_timeout).await?;
            let channel = channel_of(origin, body.is_secure);
            let likely_cause = body.likely_cause();
            let value = Head::parse(&self.read(origin, body, Head::MAX_LEN).await?);
            match likely_cause {
                Some(cause) if value.is_none() => Err(cause),
                _ => Ok(Download { value, channel }),
            }
        };
        self.opener.retrying(origin, download).await
    }

    async fn file(&self) -> Result<Finding, OpenError> {
        // With `--origin` the address is most likely a descriptor, whose own hashes are of no use.
        let may_be_descriptor =
            !address::may_be_served(self.source) || !self.spec.origins.is_empty();
        if may_be_descriptor && let Reading::Found(finding) = self.ask(None).await? {
            return Ok(finding);
        }
        let first = self.served(Version::V1..=Version::V2).await?;
        let (Found::Served(descriptor), Some(stated)) = (&first.found, self.spec.root) else {
            return Ok(first);
        };
        if first.found.root() == stated {
            return Ok(first);
        }
        // A root names one version, and the server may prefer the other.
        let other = match Version::sniff(descriptor) {
            Some(Version::V1) => Version::V2,
            _ => Version::V1,
        };
        match self.served(other..=other).await {
            Ok(second) if second.found.root() == stated => Ok(second),
            _ => Ok(first),
        }
    }

    /// Asks a BranchCache server for Content Information, until it has some or plainly never will.
    async fn served(&self, versions: RangeInclusive<Version>) -> Result<Finding, OpenError> {
        let start = Instant::now();
        let mut peerdist_request = PeerDistRequest { minor: 1, versions, is_hash_request: false };
        let mut pauses = SILENT_SERVER_PAUSES.into_iter();
        loop {
            let pause = match self.ask(Some(&peerdist_request)).await? {
                Reading::Found(finding) => return Ok(finding),
                Reading::Other(Reply::Plain) if !peerdist_request.is_hash_request => {
                    pauses.next().ok_or_else(|| OpenError::NotDescribed(self.source.to_string()))?
                }
                Reading::Other(_) => {
                    peerdist_request.is_hash_request = true;
                    hashing_pause(start.elapsed())
                }
            };
            if peerdist_request.is_hash_request
                && start.elapsed() + pause > self.opener.fetcher.timeout()
            {
                return Err(OpenError::StillHashing(self.source.to_string()));
            }
            sleep(pause).await;
        }
    }

    /// Reads the file at the address if it is a descriptor or a list, or what the server sends for it.
    async fn ask(&self, peerdist_request: Option<&PeerDistRequest>) -> Result<Reading, OpenError> {
        let origin = &self.opener.origin(self.source);
        let download = |idle_timeout| self.download_file(origin, peerdist_request, idle_timeout);
        let answer = self.opener.retrying(origin, download).await;
        let (reply, download) = answer.map_err(|error| self.failure(error))?;
        let Some(Download { value: file, channel }) = download else {
            if address::may_be_served(self.source) {
                return Ok(Reading::Other(reply));
            }
            return Err(OpenError::Unrecognised(self.source.to_string()));
        };
        let found = match reply {
            Reply::Encoded(len) if peerdist_request.is_some() => {
                self.check_extent(&file, len)?;
                Found::Served(file)
            }
            _ => Found::File(file),
        };
        Ok(Reading::Found(Finding { found, channel }))
    }

    /// An ordinary file may be huge, so only its start is read, and there is no download.
    async fn download_file(
        &self,
        origin: &Origin,
        peerdist_request: Option<&PeerDistRequest>,
        idle_timeout: Duration,
    ) -> Result<(Reply, Option<Download<Verified>>), SourceError> {
        let mut body = origin.open_current(peerdist_request, idle_timeout).await?;
        let reply = body.reply();
        let channel = channel_of(origin, body.is_secure);
        let likely_cause = body.likely_cause();

        let is_list = address::is_list(self.source);
        let is_named = is_list || address::has_extension(self.source, DESCRIPTOR_EXTENSION);
        let is_encoded = peerdist_request.is_some() && matches!(reply, Reply::Encoded(_));
        let is_descriptor = Version::sniff(&body.peek(SNIFF_LEN, idle_timeout).await?).is_some();
        if !is_named && !is_encoded && !is_descriptor {
            return Ok((reply, None));
        }
        let limit = if is_list { list::MAX_LEN } else { pccrc::MAX_LEN };
        let bytes = self.read(origin, body, limit).await?;
        if let Some(cause) = likely_cause
            && !is_descriptor
            && list::parse(&bytes).is_err()
        {
            return Err(cause);
        }
        Ok((reply, Some(Download { value: Verified::trusted_root(bytes), channel })))
    }

    fn check_extent(&self, descriptor: &[u8], declared_len: Option<u64>) -> Result<(), OpenError> {
        let invalid = |error| ContentError::Descriptor(self.source.to_string(), error);
        let range = Descriptor::parse(descriptor).map_err(invalid)?.range();
        if range != (0..declared_len.unwrap_or(range.end)) {
            let partial = "sent Content Information for only a part of the file";
            return Err(self.failure(SourceError::Protocol(partial)));
        }
        Ok(())
    }

    async fn read(&self, origin: &Origin, body: Body, limit: u64) -> Result<Bytes, SourceError> {
        let fetcher = &self.opener.fetcher;
        let bytes = body.read_to_end(limit, fetcher.timeout(), |_| ()).await?;
        fetcher.stats().count_from_origin(origin, bytes.len() as u64);
        Ok(bytes)
    }

    fn failure(&self, error: SourceError) -> OpenError {
        match error {
            SourceError::NotFound => OpenError::Missing(self.source.to_string()),
            error => OpenError::Source(self.source.to_string(), error),
        }
    }
}

/// How long to leave a server that has been hashing for `elapsed`. Half of that finds the end of a
/// short job soon, and asks seldom during a long one.
fn hashing_pause(elapsed: Duration) -> Duration {
    (elapsed / 2).clamp(SILENT_SERVER_PAUSES[0], LONGEST_HASH_PAUSE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hashing_server_is_asked_ever_less_often_up_to_a_limit() {
        let pauses =
            [0, 1000, 60_000].map(|ms| hashing_pause(Duration::from_millis(ms)).as_millis());
        assert_eq!(pauses, [100, 500, 2000]);
    }
}

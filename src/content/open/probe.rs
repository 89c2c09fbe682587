//! Finds out what is at an address. Nothing that it returns is trusted yet.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use super::{Opener, SourceSpec};
use crate::content::{ContentError, OpenError};
use crate::format::index::{self, Head};
use crate::format::pccrc::{self, Descriptor, Version};
use crate::format::{Name, Root, TreePath, list};
use crate::source::{Body, Freshness, Location, Origin, SourceError};
use crate::verify::{Digest, Verified};
use crate::wire::peerdist::{Reply, Wish};

/// The pauses before trying again, for a user who is waiting.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(300)];
/// IIS answers the first request for a file with the file, and may not say that hashes will follow.
const SILENT_SERVER_PAUSES: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(400), Duration::from_secs(1)];
const LONGEST_HASH_PAUSE: Duration = Duration::from_secs(2);
/// Enough of a file to tell whether it is a descriptor.
const SNIFF_LEN: usize = 6;

pub(super) enum Found {
    /// A head with its root, in this index folder.
    Tree(Box<Head>, Digest, Location),
    /// A descriptor or a list.
    File(Verified),
    /// The descriptor that a BranchCache server gave for the file at the address.
    Served(Verified),
    Flic(Digest),
}

impl Found {
    pub(super) fn root(&self) -> Root {
        match self {
            Self::Tree(_, root, _) => Root::Tree(*root),
            Self::Flic(root) => Root::Flic(*root),
            Self::File(file) | Self::Served(file) => Root::File(*file.digest()),
        }
    }
}

/// What was found, and whether it came by a way that the network cannot tamper with.
type Finding = Result<(Found, bool), OpenError>;

pub(super) struct Probe<'a> {
    opener: &'a Opener,
    spec: &'a SourceSpec,
    source: &'a Location,
}

pub(super) fn path_of(name: &str) -> TreePath {
    Name::new(name.as_bytes()).expect("our own names are valid").into()
}

/// The index folder of a published directory.
pub(super) fn index_folder(files: &Location) -> Location {
    files.join(&path_of(index::FOLDER))
}

/// Whether the address is an index folder under its usual name, inside the published directory.
pub(super) fn is_index_folder(source: &Location) -> bool {
    source.name().is_some_and(|name| name.as_bytes() == index::FOLDER.as_bytes())
}

/// Where the index of a tree may be: inside the source, or the source itself (`publish -o`).
pub(super) fn index_folders(source: &Location) -> Vec<Location> {
    match is_index_folder(source) {
        true => vec![source.clone()],
        false => vec![index_folder(source), source.clone()],
    }
}

pub(super) fn has_extension(source: &Location, extension: &str) -> bool {
    let name = source.name().map(|name| name.as_bytes().to_ascii_lowercase());
    name.is_some_and(|name| name.ends_with(extension.as_bytes()))
}

/// Whether the address might be that of a file on a BranchCache server.
pub(super) fn may_be_served(source: &Location) -> bool {
    source.as_local().is_none() && !has_extension(source, ".toml") && !has_extension(source, ".ci")
}

impl<'a> Probe<'a> {
    pub(super) fn new(opener: &'a Opener, spec: &'a SourceSpec) -> Self {
        Self { opener, spec, source: &spec.location }
    }

    pub(super) async fn identify(&self) -> Finding {
        if let Some(name) = self.source.icn_name() {
            return self
                .opener
                .find_named(self.spec, &name)
                .await
                .map(|(root, is_secure)| (Found::Flic(root), is_secure));
        }
        if super::flic::is_link(self.source) {
            return self
                .opener
                .follow_link(self.source)
                .await
                .map(|(root, is_secure)| (Found::Flic(root), is_secure));
        }
        let is_folder = self.source.is_folder();
        if is_folder
            || (may_be_served(self.source) && !matches!(self.spec.root, Some(Root::File(_))))
        {
            match self.tree().await {
                Err(error) if !is_folder && !error.is_outage() => {}
                found => return found,
            }
        }
        // With `--origin` the address is most likely a descriptor, whose own hashes are of no use.
        if !may_be_served(self.source) || !self.spec.origins.is_empty() {
            let mut body = self.open(self.source, None).await.map_err(|e| self.failure(e))?;
            if !may_be_served(self.source) || self.is_descriptor(&mut body).await? {
                return self.file(body).await;
            }
        }
        let first = self.served(Version::V1..=Version::V2).await?;
        // A pin names one version, and the server may prefer the other.
        if let (Found::Served(descriptor), Some(pin)) = (&first.0, self.spec.root)
            && first.0.root() != pin
            && let Some(other) = [Version::V1, Version::V2]
                .into_iter()
                .find(|v| Version::sniff(descriptor) != Some(*v))
            && let Ok(second) = self.served(other..=other).await
            && second.0.root() == pin
        {
            return Ok(second);
        }
        Ok(first)
    }

    pub(super) async fn tree(&self) -> Finding {
        let mut refusal = None;
        for folder in index_folders(self.source) {
            let head = folder.join(&path_of(Head::FILE_NAME));
            let download = async {
                let body = self.open(&head, None).await?;
                let is_secure = body.is_secure;
                self.read(&head, body, Head::MAX_LEN)
                    .await
                    .map(|bytes| (Head::parse(&bytes), is_secure))
            };
            match download.await {
                Ok((Some(Ok(head @ Head { root: Root::Tree(root), .. })), is_secure)) => {
                    return Ok((Found::Tree(head.into(), root, folder), is_secure));
                }
                Ok((Some(Ok(Head { root: Root::Flic(root), .. })), is_secure)) => {
                    return Ok((Found::Flic(root), is_secure));
                }
                Ok((Some(Err(error)), _)) => {
                    return Err(ContentError::Index(head.to_string(), error).into());
                }
                Ok(_) | Err(SourceError::NotFound | SourceError::TooLong(_)) => {}
                // A bucket that cannot be listed answers 403 for what it does not have.
                Err(error) if !error.is_transient() => drop(refusal.get_or_insert(error)),
                Err(error) => return Err(self.failure(error)),
            }
        }
        if let Some(dir) = self.source.as_local()
            && let Some(root) = self.opener.search_folder(self.spec, dir).await?
        {
            return Ok((Found::Flic(root), true));
        }
        Err(refusal
            .map_or_else(|| OpenError::NotPublished(self.source.to_string()), |e| self.failure(e)))
    }

    async fn file(&self, mut body: Body) -> Finding {
        let is_list = has_extension(self.source, ".toml");
        if !is_list && !has_extension(self.source, ".ci") && !self.is_descriptor(&mut body).await? {
            return Err(OpenError::Unrecognised(self.source.to_string()));
        }
        let (is_secure, limit) =
            (body.is_secure, if is_list { list::MAX_LEN } else { pccrc::MAX_LEN });
        let bytes = self.read(self.source, body, limit).await.map_err(|e| self.failure(e))?;
        Ok((Found::File(Verified::trusted_root(bytes)), is_secure))
    }

    /// Asks a BranchCache server for Content Information, until it has some or plainly never will.
    async fn served(&self, versions: RangeInclusive<Version>) -> Finding {
        let (start, patience) = (Instant::now(), self.opener.fetcher.timeout());
        let (mut wish, mut pauses) =
            (Wish { minor: 1, versions, is_hash_request: false }, SILENT_SERVER_PAUSES.into_iter());
        loop {
            let mut body =
                self.open(self.source, Some(&wish)).await.map_err(|e| self.failure(e))?;
            let pause = match body.reply() {
                Reply::Encoded(len) => return self.encoded(body, len).await,
                _ if self.is_descriptor(&mut body).await? => return self.file(body).await,
                Reply::Plain if !wish.is_hash_request => {
                    pauses.next().ok_or_else(|| OpenError::NotDescribed(self.source.to_string()))?
                }
                _ => {
                    wish.is_hash_request = true;
                    (start.elapsed() / 2).clamp(SILENT_SERVER_PAUSES[0], LONGEST_HASH_PAUSE)
                }
            };
            drop(body);
            if wish.is_hash_request && start.elapsed() + pause > patience {
                return Err(OpenError::StillHashing(self.source.to_string()));
            }
            sleep(pause).await;
        }
    }

    async fn encoded(&self, body: Body, declared_len: Option<u64>) -> Finding {
        let is_secure = body.is_secure;
        let bytes =
            self.read(self.source, body, pccrc::MAX_LEN).await.map_err(|e| self.failure(e))?;
        let range = Descriptor::parse(&bytes)
            .map_err(|e| ContentError::Descriptor(self.source.to_string(), e))?
            .range();
        if range != (0..declared_len.unwrap_or(range.end)) {
            return Err(self.failure(SourceError::Protocol(
                "sent Content Information for only a part of the file",
            )));
        }
        Ok((Found::Served(Verified::trusted_root(bytes)), is_secure))
    }

    async fn is_descriptor(&self, body: &mut Body) -> Result<bool, OpenError> {
        let patience = self.opener.fetcher.timeout();
        let start = timeout(patience, body.peek(SNIFF_LEN))
            .await
            .unwrap_or(Err(SourceError::stalled(patience)));
        Ok(Version::sniff(&start.map_err(|e| self.failure(e))?).is_some())
    }

    async fn open(&self, location: &Location, wish: Option<&Wish>) -> Result<Body, SourceError> {
        let origin = self.opener.origin(location);
        let (deadline, mut pauses) =
            (Instant::now() + self.opener.fetcher.timeout(), RETRY_PAUSES.into_iter());
        loop {
            let error = match origin
                .open_whole(
                    &TreePath::default(),
                    Freshness::Revalidated,
                    wish,
                    deadline - Instant::now(),
                )
                .await
            {
                Ok(body) => return Ok(body),
                Err(error) => error,
            };
            let asked = match error {
                SourceError::Status { retry_after: Some(wait), .. } => wait,
                _ => Duration::ZERO,
            };
            match pauses.next().map(|pause| pause.max(asked)) {
                Some(pause) if error.is_transient() && pause < deadline - Instant::now() => {
                    sleep(pause).await
                }
                _ => return Err(error),
            }
        }
    }

    async fn read(
        &self,
        location: &Location,
        body: Body,
        limit: u64,
    ) -> Result<Bytes, SourceError> {
        let (fetcher, origin): (_, Origin) = (&self.opener.fetcher, self.opener.origin(location));
        let bytes = body.read_to_end(limit, fetcher.timeout(), |_| ()).await?;
        fetcher.stats().count_from_origin(&origin, bytes.len() as u64);
        Ok(bytes)
    }

    fn failure(&self, error: SourceError) -> OpenError {
        match error {
            SourceError::NotFound => OpenError::Missing(self.source.to_string()),
            error => OpenError::Source(self.source.to_string(), error),
        }
    }
}

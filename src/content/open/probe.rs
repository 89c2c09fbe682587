//! Finds out what is at an address. Nothing that it returns is trusted yet.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::{Opener, SourceSpec};
use crate::content::{ContentError, OpenError};
use crate::format::index::{self, Head};
use crate::format::pccrc::{self, Descriptor, Version};
use crate::format::{Root, TreePath, list};
use crate::source::{Body, Freshness, Location, Origin, SourceError};
use crate::verify::{Digest, Verified};
use crate::wire::peerdist::{Reply, Wish};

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

enum Reading {
    Found((Found, bool)),
    /// An ordinary file, with what its server said about hashes.
    Other(Reply),
}

pub(super) struct Probe<'a> {
    opener: &'a Opener,
    spec: &'a SourceSpec,
    source: &'a Location,
}

/// The index folder of a published directory.
pub(super) fn index_folder(files: &Location) -> Location {
    files.join(&TreePath::fixed(index::FOLDER))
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
                // A portal answers every address with its page, and so does many a site for what it lacks.
                Err(error @ OpenError::Source(_, SourceError::WebPage)) if !is_folder => {
                    return self.file().await.map_err(|other| match other {
                        OpenError::NotDescribed(_) | OpenError::Unrecognised(_) => error,
                        other => other,
                    });
                }
                Err(error) if !is_folder && !error.is_outage() => {}
                found => return found,
            }
        }
        self.file().await
    }

    async fn file(&self) -> Finding {
        // With `--origin` the address is most likely a descriptor, whose own hashes are of no use.
        if (!may_be_served(self.source) || !self.spec.origins.is_empty())
            && let Reading::Found(found) = self.ask(None).await?
        {
            return Ok(found);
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
            let head = folder.join(&TreePath::fixed(Head::FILE_NAME));
            let origin = &self.opener.origin(&head);
            let download = |patience| async move {
                let body = Self::open(origin, None, patience).await?;
                let (is_secure, suspicion) = (body.is_secure, body.suspicion());
                let parsed = Head::parse(&self.read(origin, body, Head::MAX_LEN).await?);
                suspicion.filter(|_| parsed.is_none()).map_or(Ok((parsed, is_secure)), Err)
            };
            match self.opener.retrying(origin, download).await {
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

    /// Asks a BranchCache server for Content Information, until it has some or plainly never will.
    async fn served(&self, versions: RangeInclusive<Version>) -> Finding {
        let (start, patience) = (Instant::now(), self.opener.fetcher.timeout());
        let (mut wish, mut pauses) =
            (Wish { minor: 1, versions, is_hash_request: false }, SILENT_SERVER_PAUSES.into_iter());
        loop {
            let pause = match self.ask(Some(&wish)).await? {
                Reading::Found(found) => return Ok(found),
                Reading::Other(Reply::Plain) if !wish.is_hash_request => {
                    pauses.next().ok_or_else(|| OpenError::NotDescribed(self.source.to_string()))?
                }
                _ => {
                    wish.is_hash_request = true;
                    (start.elapsed() / 2).clamp(SILENT_SERVER_PAUSES[0], LONGEST_HASH_PAUSE)
                }
            };
            if wish.is_hash_request && start.elapsed() + pause > patience {
                return Err(OpenError::StillHashing(self.source.to_string()));
            }
            sleep(pause).await;
        }
    }

    /// Reads the file at the address if it is a descriptor or a list, or what the server sends for it.
    async fn ask(&self, wish: Option<&Wish>) -> Result<Reading, OpenError> {
        let (origin, is_list) =
            (&self.opener.origin(self.source), has_extension(self.source, ".toml"));
        let is_named = is_list || has_extension(self.source, ".ci");
        let download = |patience| async move {
            let mut body = Self::open(origin, wish, patience).await?;
            let (reply, is_secure, suspicion) = (body.reply(), body.is_secure, body.suspicion());
            let is_encoded = wish.is_some() && matches!(reply, Reply::Encoded(_));
            let is_descriptor = Version::sniff(&body.peek(SNIFF_LEN, patience).await?).is_some();
            if !is_named && !is_encoded && !is_descriptor {
                return Ok((reply, None));
            }
            let bytes = self
                .read(origin, body, if is_list { list::MAX_LEN } else { pccrc::MAX_LEN })
                .await?;
            let suspicion = suspicion.filter(|_| !is_descriptor && list::parse(&bytes).is_err());
            suspicion.map_or(Ok((reply, Some((Verified::trusted_root(bytes), is_secure)))), Err)
        };
        match self.opener.retrying(origin, download).await.map_err(|e| self.failure(e))? {
            (Reply::Encoded(len), Some((descriptor, is_secure))) if wish.is_some() => {
                self.check_extent(&descriptor, len)?;
                Ok(Reading::Found((Found::Served(descriptor), is_secure)))
            }
            (_, Some((file, is_secure))) => Ok(Reading::Found((Found::File(file), is_secure))),
            (reply, None) if may_be_served(self.source) => Ok(Reading::Other(reply)),
            (_, None) => Err(OpenError::Unrecognised(self.source.to_string())),
        }
    }

    fn check_extent(&self, descriptor: &[u8], declared_len: Option<u64>) -> Result<(), OpenError> {
        let range = Descriptor::parse(descriptor)
            .map_err(|e| ContentError::Descriptor(self.source.to_string(), e))?
            .range();
        match range == (0..declared_len.unwrap_or(range.end)) {
            true => Ok(()),
            false => Err(self.failure(SourceError::Protocol(
                "sent Content Information for only a part of the file",
            ))),
        }
    }

    async fn open(
        origin: &Origin,
        wish: Option<&Wish>,
        patience: Duration,
    ) -> Result<Body, SourceError> {
        origin.open_whole(&TreePath::default(), Freshness::Revalidated, wish, patience).await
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

//! Finds out what is at an address. Nothing that it returns is trusted yet.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{ContentError, OpenError};
use crate::fetch::Fetcher;
use crate::format::index::{self, Head};
use crate::format::{Name, Root, TreePath, list, pccrc};
use crate::source::{Download, Freshness, HttpClient, Location, Origin, SourceError};
use crate::verify::Verified;

/// The pauses before trying again, for a user who is waiting.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(300)];

pub(super) enum Found {
    /// A head, in this index folder.
    Tree(Root, Location),
    /// A descriptor or a list.
    File(Verified),
}

impl Found {
    pub(super) fn root(&self) -> Root {
        match self {
            Self::Tree(root, _) => *root,
            Self::File(file) => Root::File(*file.digest()),
        }
    }
}

pub(super) struct Probe<'a> {
    pub(super) fetcher: &'a Fetcher,
    pub(super) client: &'a Arc<HttpClient>,
    pub(super) source: &'a Location,
}

fn path_of(name: &str) -> TreePath {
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

impl Probe<'_> {
    /// Also says whether what was found came by a way that the network cannot tamper with.
    pub(super) async fn identify(&self) -> Result<(Found, bool), OpenError> {
        let is_folder = self.source.is_folder();
        let is_named_file = [".toml", ".ci"].iter().any(|end| has_extension(self.source, end));
        if is_folder || (self.source.as_local().is_none() && !is_named_file) {
            match self.tree().await {
                Err(error) if !is_folder && !error.is_outage() => {}
                found => return found,
            }
        }
        self.file().await
    }

    pub(super) async fn tree(&self) -> Result<(Found, bool), OpenError> {
        let mut refusal = None;
        for folder in index_folders(self.source) {
            let head = folder.join(&path_of(Head::FILE_NAME));
            match self.download(&head, Head::MAX_LEN).await {
                Ok(download) => match Head::parse(&download.bytes) {
                    Some(Ok(Head { root })) => {
                        return Ok((Found::Tree(root, folder), download.is_secure));
                    }
                    Some(Err(error)) => {
                        return Err(ContentError::Index(head.to_string(), error).into());
                    }
                    None => {}
                },
                Err(SourceError::NotFound | SourceError::TooLong(_)) => {}
                // A bucket that cannot be listed answers 403 for what it does not have.
                Err(error) if !error.is_transient() => drop(refusal.get_or_insert(error)),
                Err(error) => return Err(self.failure(error)),
            }
        }
        Err(refusal
            .map_or_else(|| OpenError::NotPublished(self.source.to_string()), |e| self.failure(e)))
    }

    pub(super) async fn file(&self) -> Result<(Found, bool), OpenError> {
        let is_list = has_extension(self.source, ".toml");
        match self.download(self.source, if is_list { list::MAX_LEN } else { pccrc::MAX_LEN }).await
        {
            Ok(file) => Ok((Found::File(Verified::trusted_root(file.bytes)), file.is_secure)),
            Err(SourceError::NotFound) => Err(OpenError::Missing(self.source.to_string())),
            Err(error) => Err(self.failure(error)),
        }
    }

    async fn download(&self, location: &Location, limit: u64) -> Result<Download, SourceError> {
        let origin = Origin::new(location.clone(), self.client.clone());
        let deadline = Instant::now() + self.fetcher.timeout();
        let mut pauses = RETRY_PAUSES.into_iter();
        loop {
            let (top, patience) = (TreePath::default(), deadline - Instant::now());
            let error = match origin
                .download(&top, limit, Freshness::Revalidated, patience, || ())
                .await
            {
                Ok(download) => {
                    self.fetcher.stats().count_from_origin(&origin, download.bytes.len() as u64);
                    return Ok(download);
                }
                Err(error) => error,
            };
            let asked = match error {
                SourceError::Status { retry_after: Some(wait), .. } => wait,
                _ => Duration::ZERO,
            };
            match pauses.next().map(|pause| pause.max(asked)) {
                Some(pause) if error.is_transient() && pause < deadline - Instant::now() => {
                    tokio::time::sleep(pause).await;
                }
                _ => return Err(error),
            }
        }
    }

    fn failure(&self, error: SourceError) -> OpenError {
        OpenError::Source(self.source.to_string(), error)
    }
}

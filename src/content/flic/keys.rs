//! The keys that reading takes: those that the user gave, and those that a manifest's KeyLink leads to.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::Mutex;

use super::{FlicError, FlicFile, Frame, Graph};
use crate::content::{ContentError, FileContent, Reader};
use crate::fetch::{Block, BlockKind, Persistence, RemoteFile};
use crate::format::flic::{Keyring, Manifest, ManifestError, SecurityError};
use crate::format::icn::{Link, Object, ObjectKind};
use crate::format::{KIB, TreePath, text};
use crate::source::{Route, SourceError};
use crate::verify::keys::UnwrappingKey;
use crate::verify::{MetadataSecret, Verified};

/// Ten times the PEM file of the largest RSA key.
const MAX_KEY_FILE_LEN: u64 = 64 * KIB;
/// So many fetched keys are kept. The oldest makes room.
const MAX_LINKED_KEYS: usize = 64;

/// The keys that reading FLIC files may take.
#[derive(Default)]
pub(crate) struct FlicKeys {
    keyring: Keyring,
    /// Vouches for sizes in the cache. A wrong size would put right bytes at the wrong offset.
    pub(in crate::content) metadata_secret: Option<MetadataSecret>,
    /// Locked while one is fetched, so that the files of a tree fetch their key once.
    linked: Mutex<Vec<Arc<UnwrappingKey>>>,
}

/// Whether a graph fetches a key that it lacks. That of a key file does not, so links cannot go in a circle.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::content) enum KeyLinks {
    Follow,
    Ignore,
}

/// Why a KeyLink gave no key.
#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error("the origin {0}")]
    Source(#[from] SourceError),
    #[error(transparent)]
    Content(#[from] ContentError),
    #[error("it leads to something other than that private key")]
    OtherContent,
}

impl FlicKeys {
    pub(crate) fn new(keyring: Keyring, metadata_secret: Option<MetadataSecret>) -> Self {
        Self { keyring, metadata_secret, linked: Mutex::default() }
    }
}

impl Graph {
    /// Parses and decrypts the manifest at `frame`.
    pub(super) async fn parse_manifest(
        &self,
        frame: &Frame,
        object: &Object<'_>,
    ) -> Result<Manifest, FlicError> {
        let result = Manifest::parse(object, &self.keys.keyring, frame.inherited());
        let Err(ManifestError::Security(SecurityError::MissingRsaKey {
            id, link: Some(link), ..
        })) = &result
        else {
            return Ok(result?);
        };
        if self.key_links == KeyLinks::Ignore {
            return Ok(result?);
        }
        let key = self.linked_key(id, link).await.map_err(|error| FlicError::KeyLink {
            id: id.clone(),
            name: link.name.clone(),
            cause: error.to_string(),
        })?;
        let keyring = Keyring { rsa: vec![key], ..self.keys.keyring.clone() };
        Ok(Manifest::parse(object, &keyring, frame.inherited())?)
    }

    /// The id proves the key, so the way by which it comes need not be trusted.
    async fn linked_key(&self, id: &str, link: &Link) -> Result<Arc<UnwrappingKey>, LinkError> {
        let mut linked = self.keys.linked.lock().await;
        if let Some(key) = linked.iter().find(|key| key.id().to_hex() == id) {
            return Ok(key.clone());
        }
        let bytes = self.read_linked(link).await?;
        let from_pem = || UnwrappingKey::from_pem(&text::decode_pem(&bytes).ok()?).ok();
        let key = UnwrappingKey::from_der(&bytes).or_else(from_pem);
        let key =
            Arc::new(key.filter(|key| key.id().to_hex() == id).ok_or(LinkError::OtherContent)?);
        if linked.len() == MAX_LINKED_KEYS {
            linked.remove(0);
        }
        linked.push(key.clone());
        Ok(key)
    }

    /// The payload of the object that `link` names, or the file whose root that is.
    fn read_linked<'a>(&'a self, link: &'a Link) -> BoxFuture<'a, Result<Vec<u8>, LinkError>> {
        async move {
            let remote = RemoteFile::plain(
                "the key".into(),
                self.remote.mirrors.clone(),
                TreePath::default(),
            );
            let found = self.resolve(link, Arc::new(remote.clone())).await?;
            let object = Object::parse(&found).map_err(|_| LinkError::OtherContent)?;
            if object.kind != ObjectKind::Manifest {
                return Ok(object.payload.to_vec());
            }
            let graph =
                Graph::new(self.fetcher.clone(), self.decoded.clone(), self.keys.clone(), remote);
            let graph = Graph { key_links: KeyLinks::Ignore, ..graph };
            let root = Frame::root(*found.digest(), Some(link.name.clone()));
            let content = FileContent::of_blocks(FlicFile::open(graph, root).await?);
            if content.len() > MAX_KEY_FILE_LEN {
                return Err(LinkError::OtherContent);
            }
            Ok(Reader::new(content, self.fetcher.clone()).read(0, MAX_KEY_FILE_LEN).await?.concat())
        }
        .boxed()
    }

    /// The object that `link` names, past a link object.
    async fn resolve(&self, link: &Link, file: Arc<RemoteFile>) -> Result<Verified, LinkError> {
        let digest = match link.digest {
            Some(digest) => digest,
            None => {
                let found = self.ask_by_name(link).await?;
                let Some(target) =
                    Object::parse(&found).ok().and_then(|object| object.link_target())
                else {
                    return Ok(found);
                };
                target
            }
        };
        let route =
            Route { key_id: link.key_id.map(Box::new), ..Route::to(Some(link.name.clone())) };
        let block = Block { digest, file, kind: BlockKind::Packet(route.into()) };
        Ok(self.fetcher.get_one(block, Persistence::Brief).await.map_err(ContentError::from)?)
    }

    async fn ask_by_name(&self, link: &Link) -> Result<Verified, SourceError> {
        let mut failure = SourceError::NotFound;
        for origin in self.remote.mirrors.iter() {
            match origin.packet_by_name(&link.name, link.key_id, self.fetcher.timeout()).await {
                Ok(file) => return Ok(Verified::trusted_root(file.packet)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

//! Decides whether a source is trusted, and opens it.

mod flic;
mod kinds;
mod probe;
mod retry;
mod signed;
mod swarm;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::flic::{FlicKeys, OnMeasure};
use super::objects::Decoded;
use super::tree::PublishedRecord;
use super::{ContentError, Entry, Node, OpenError, Pinner, fixed};
use crate::cache::RememberedRoots;
use crate::fetch::swarm::Swarmed;
use crate::fetch::{Block, Fetcher, Mirrors, Persistence, Place, RemoteFile};
use crate::format::icn::IcnName;
use crate::format::index::{Head, Totals};
use crate::format::pccrc::{self, Descriptor};
use crate::format::{Name, Root, TreePath};
use crate::source::{HttpClient, Location, Origin};
use crate::verify::Digest;
use crate::verify::keys::PublicKey;
use probe::{Found, Probe};
pub(crate) use signed::HeadError;
pub(crate) use swarm::SwarmOptions;

/// What the user said about a source.
#[derive(Clone)]
pub(crate) struct SourceSpec {
    pub(crate) location: Location,
    pub(crate) root: Option<Root>,
    /// Where the bytes are, if not at `location`.
    pub(crate) origins: Vec<Location>,
    /// What to call a single file.
    pub(crate) name: Option<Name>,
    /// Whether to accept a root that came over plain HTTP.
    pub(crate) trust_origin: bool,
    /// If there are any, a root that is not pinned must be signed by one of them.
    pub(crate) trusted: Vec<PublicKey>,
    /// The name that a signed tree must have.
    pub(crate) tree: Option<String>,
}

impl SourceSpec {
    pub(crate) fn at(location: Location) -> Self {
        Self {
            location,
            root: None,
            origins: Vec::new(),
            name: None,
            trust_origin: false,
            trusted: Vec::new(),
            tree: None,
        }
    }

    /// Trust in a root that is neither pinned nor signed.
    fn trust_by_way(&self, root: Root, is_secure: bool) -> Result<Trust, OpenError> {
        match () {
            _ if self.location.as_local().is_some() => Ok(Trust::Local),
            _ if is_secure => Ok(Trust::Https),
            _ if self.trust_origin => Ok(Trust::Unchecked),
            _ => Err(OpenError::Untrusted(self.location.to_string(), root)),
        }
    }
}

/// Why a root is trusted. The names are part of the JSON output.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Trust {
    Pinned,
    Signed,
    Local,
    Https,
    /// The source is unreachable, and this is the root that it last gave.
    Remembered,
    /// By `--trust-origin`.
    Unchecked,
}

#[derive(Clone)]
pub(crate) struct Opened {
    /// Of a signed tree, which later revisions may follow.
    pub(crate) head: Option<Head>,
    pub(crate) root: Root,
    pub(crate) trust: Trust,
    pub(crate) kind: Kind,
    /// The file or the top directory.
    pub(crate) entry: Entry,
    pub(crate) totals: Totals,
}

#[derive(Clone)]
pub(crate) enum Kind {
    Tree(Arc<PublishedRecord>),
    Descriptor(Arc<Descriptor>),
    /// With the name of its root.
    Flic(Option<IcnName>),
    Swarm(Arc<Swarmed>),
    List(Vec<(TreePath, Location, Opened)>),
}

impl Opened {
    pub(crate) fn is_live(&self) -> bool {
        matches!(&self.kind, Kind::Swarm(swarm) if swarm.as_live().is_some())
    }

    /// What a mountpoint shows: a single file gets a directory around it.
    pub(crate) fn top_directory(&self) -> Entry {
        let name = &self.entry.name;
        match self.entry.node {
            Node::Directory(_) => self.entry.clone(),
            _ => fixed::entry(
                name.clone(),
                fixed::directory(&[(std::slice::from_ref(name), &self.entry)]),
            ),
        }
    }
}

pub(crate) struct Opener {
    fetcher: Arc<Fetcher>,
    client: Arc<HttpClient>,
    decoded: Arc<Decoded>,
    remembered: Option<RememberedRoots>,
    /// False where a descriptor is only to be looked at.
    needs_bytes: bool,
    local_origins: Mutex<BTreeSet<PathBuf>>,
    descriptor_bytes: AtomicU64,
    flic_keys: Arc<FlicKeys>,
    on_measure: Option<OnMeasure>,
    swarm: SwarmOptions,
}

impl Opener {
    pub(crate) fn new(
        fetcher: Arc<Fetcher>,
        client: HttpClient,
        remembered: Option<RememberedRoots>,
    ) -> Self {
        let (decoded, local_origins, descriptor_bytes, flic_keys) = Default::default();
        Self {
            fetcher,
            client: client.into(),
            decoded,
            remembered,
            needs_bytes: true,
            local_origins,
            descriptor_bytes,
            flic_keys,
            on_measure: None,
            swarm: SwarmOptions::default(),
        }
    }

    pub(crate) fn with_flic_keys(self, keys: FlicKeys) -> Self {
        Self { flic_keys: keys.into(), ..self }
    }

    pub(crate) fn with_swarm_options(self, swarm: SwarmOptions) -> Self {
        Self { swarm, ..self }
    }

    pub(crate) fn with_progress(self, on_measure: OnMeasure) -> Self {
        Self { on_measure: Some(on_measure), ..self }
    }

    /// Makes a descriptor open without an origin.
    pub(crate) fn for_inspection(self) -> Self {
        Self { needs_bytes: false, ..self }
    }

    pub(crate) fn fetcher(&self) -> &Arc<Fetcher> {
        &self.fetcher
    }

    pub(crate) fn pinner(&self, source: &Location) -> Pinner {
        Pinner {
            fetcher: self.fetcher.clone(),
            decoded: self.decoded.clone(),
            address: source.expose().to_vec(),
        }
    }

    /// The paths on this machine that the sources opened so far will be read from.
    pub(crate) fn local_origins(&self) -> Vec<PathBuf> {
        self.local_origins.lock().iter().cloned().collect()
    }

    /// Stores the index objects in use again if they were evicted. Nothing rereads them from the
    /// cache, so they age faster than the files that cannot be reached offline without them.
    pub(crate) async fn renew_index(&self) {
        self.fetcher.keep(self.decoded.in_use()).await;
    }

    pub(crate) async fn open(&self, spec: &SourceSpec) -> Result<Opened, OpenError> {
        match spec.root {
            _ if spec.is_swarm() => self.open_swarm(spec).await,
            Some(Root::Tree(digest)) => self.open_pinned_tree(spec, digest).await,
            Some(Root::File(digest)) => self.open_pinned_file(spec, digest).await,
            Some(Root::Flic(digest)) => self.open_pinned_flic(spec, digest).await,
            _ if spec.is_signed_tree() => self.open_signed(spec).await,
            _ => self.open_unpinned(spec).await,
        }
    }

    async fn open_unpinned(&self, spec: &SourceSpec) -> Result<Opened, OpenError> {
        let source = &spec.location;
        let is_acceptable = source.is_secure() || spec.trust_origin || !spec.trusted.is_empty();
        let remembered =
            self.remembered.as_ref().filter(|_| source.as_local().is_none() && is_acceptable);
        let (found, is_secure) = match Probe::new(self, spec).identify().await {
            Ok(found) => found,
            Err(error) => {
                let last = remembered
                    .filter(|_| error.may_be_offline())
                    .and_then(|r| r.recall(source.expose(), false));
                let Some(Head { root, .. }) = last else { return Err(error) };
                if !spec.trusted.is_empty() && self.check_signature(spec, root).await.is_err() {
                    return Err(error);
                }
                let Ok(opened) =
                    Box::pin(self.open(&SourceSpec { root: Some(root), ..spec.clone() })).await
                else {
                    return Err(error);
                };
                tracing::warn!("{error}; using the root that it last gave");
                return Ok(Opened { trust: Trust::Remembered, ..opened });
            }
        };
        let trust = match () {
            // A list is not signed; the keys are for its entries.
            _ if !spec.trusted.is_empty() && !probe::has_extension(source, ".toml") => {
                self.check_signature(spec, found.root()).await.map(|()| Trust::Signed)?
            }
            _ if is_secure
                && spec.origins.iter().all(|origin| origin.as_local().is_some())
                && source.icn_name().is_some() =>
            {
                Trust::Local
            }
            _ => spec.trust_by_way(found.root(), is_secure)?,
        };
        let opened = self.open_found(spec, found, trust).await?;
        // A root that was waved through must not be trusted later as if it had come over HTTPS.
        if let Some(remembered) = remembered.filter(|_| is_secure == source.is_secure()) {
            remembered.remember(source.expose(), &Head::unsigned(opened.root));
        }
        Ok(opened)
    }

    /// Opens by hash alone, so that the cache or a peer is enough while the origin is down.
    async fn open_pinned_tree(
        &self,
        spec: &SourceSpec,
        digest: Digest,
    ) -> Result<Opened, OpenError> {
        let (source, root) = (&spec.location, Root::Tree(digest));
        let error = match self.open_tree(spec, digest, probe::index_folders(source)).await {
            Ok((kind, entry, totals)) => {
                return Ok(Opened { root, trust: Trust::Pinned, kind, entry, totals, head: None });
            }
            Err(OpenError::Content(ContentError::Fetch(error))) if !error.is_outage() => error,
            Err(other) => return Err(other),
        };
        // The source answers, so it can say what it has instead.
        match Probe::new(self, spec).identify().await {
            Ok((found, _)) if found.root() != root => {
                Err(OpenError::WrongRoot(source.to_string(), found.root()))
            }
            Err(cause) if !error.is_verification_failure() => Err(cause),
            _ => Err(error.into()),
        }
    }

    async fn check_signature(&self, spec: &SourceSpec, root: Root) -> Result<(), OpenError> {
        let source = spec.location.to_string();
        match root {
            Root::Flic(digest) if self.is_flic_signed(spec, digest).await? => Ok(()),
            Root::Swarm(_) => Err(OpenError::Inapplicable(source, "--trust", "is a hash tree")),
            Root::Flic(digest) | Root::Tree(digest) | Root::File(digest) | Root::Live(digest) => {
                Err(OpenError::Unsigned(source, digest))
            }
        }
    }

    async fn open_pinned_flic(
        &self,
        spec: &SourceSpec,
        digest: Digest,
    ) -> Result<Opened, OpenError> {
        let error = match self.open_found(spec, Found::Flic(digest), Trust::Pinned).await {
            Err(OpenError::Content(ContentError::Fetch(error))) if error.is_missing() => error,
            other => return other,
        };
        match Probe::new(self, spec).identify().await {
            Ok((found, _)) if found.root() != Root::Flic(digest) => {
                Err(OpenError::WrongRoot(spec.location.to_string(), found.root()))
            }
            _ => Err(error.into()),
        }
    }

    async fn open_pinned_file(
        &self,
        spec: &SourceSpec,
        digest: Digest,
    ) -> Result<Opened, OpenError> {
        let source = &spec.location;
        // A block without mirrors comes from the cache or a peer, or not at all.
        let file = Arc::new(RemoteFile {
            label: "the root".into(),
            mirrors: [].into(),
            path: TreePath::default(),
        });
        let block = Block { digest, file, place: Place::Whole { max_len: pccrc::MAX_LEN } };
        let found = match self.fetcher.get_one(block, Persistence::Brief).await {
            Ok(file) if probe::may_be_served(source) && spec.origins.is_empty() => {
                Found::Served(file)
            }
            Ok(file) => Found::File(file),
            Err(_) => Probe::new(self, spec).identify().await?.0,
        };
        if found.root() != Root::File(digest) {
            return Err(OpenError::WrongRoot(source.to_string(), found.root()));
        }
        self.open_found(spec, found, Trust::Pinned).await
    }

    fn mirrors(&self, locations: impl IntoIterator<Item = Location>) -> Mirrors {
        let mut mirrors: Vec<Arc<Origin>> = Vec::new();
        for location in locations {
            if mirrors.iter().all(|mirror| *mirror.location() != location) {
                self.local_origins.lock().extend(location.as_local().map(Path::to_owned));
                mirrors.push(Arc::new(self.origin(&location)));
            }
        }
        mirrors.into()
    }

    fn origin(&self, location: &Location) -> Origin {
        Origin::new(location.clone(), self.client.clone())
    }
}

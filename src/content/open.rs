//! Decides whether a source is trusted, and opens it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::objects::{Decoded, Objects};
use super::pccrc::DescribedFile;
use super::probe::{self, Found, Probe};
use super::{ContentError, Entry, Node, OpenError, fixed, tree};
use crate::cache::RememberedRoots;
use crate::fetch::{Block, Fetcher, Mirrors, Persistence, Place, RemoteFile};
use crate::format::index::Totals;
use crate::format::pccrc::{self, Descriptor, Version};
use crate::format::{Name, Root, TreePath, list};
use crate::source::{HttpClient, Location, Origin};
use crate::verify::{Digest, Verified};

/// How many sources of a list are opened at a time.
const PARALLEL_ITEMS: usize = 8;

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
}

/// Why a root is trusted. The names are part of the JSON output.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Trust {
    Pinned,
    Local,
    Https,
    /// The source is unreachable, and this is the root that it last gave.
    Remembered,
    /// By `--trust-origin`.
    Unchecked,
}

pub(crate) struct Opened {
    pub(crate) root: Root,
    pub(crate) trust: Trust,
    pub(crate) kind: Kind,
    /// The file or the top directory.
    pub(crate) entry: Entry,
    pub(crate) totals: Totals,
}

pub(crate) enum Kind {
    Tree,
    Descriptor(Arc<Descriptor>),
    List(Vec<(TreePath, Location, Opened)>),
}

impl Opened {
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
    local_origins: Mutex<Vec<PathBuf>>,
}

impl Opener {
    pub(crate) fn new(fetcher: Arc<Fetcher>, remembered: Option<RememberedRoots>) -> Self {
        let (client, decoded, local_origins) = Default::default();
        Self { fetcher, client, decoded, remembered, needs_bytes: true, local_origins }
    }

    /// Makes a descriptor open without an origin.
    pub(crate) fn for_inspection(self) -> Self {
        Self { needs_bytes: false, ..self }
    }

    pub(crate) fn fetcher(&self) -> &Arc<Fetcher> {
        &self.fetcher
    }

    /// The paths on this machine that the sources opened so far will be read from.
    pub(crate) fn local_origins(&self) -> Vec<PathBuf> {
        self.local_origins.lock().clone()
    }

    pub(crate) async fn open(&self, spec: &SourceSpec) -> Result<Opened, OpenError> {
        if let Some(root) = spec.root {
            return self.open_root(spec, root, Trust::Pinned).await;
        }
        let source = &spec.location;
        let is_acceptable = source.is_secure() || spec.trust_origin;
        let remembered =
            self.remembered.as_ref().filter(|_| source.as_local().is_none() && is_acceptable);
        let (found, is_secure) = match self.probe(source).identify().await {
            Ok(found) => found,
            Err(error) => {
                let last = remembered
                    .filter(|_| error.is_outage())
                    .and_then(|r| r.recall(source.expose()));
                let Some(root) = last else { return Err(error) };
                let Ok(opened) = self.open_root(spec, root, Trust::Remembered).await else {
                    return Err(error);
                };
                tracing::warn!("{error}; using the root that it last gave");
                return Ok(opened);
            }
        };

        let root = found.root();
        if let Found::File(file) = &found {
            file_kind(source, file)?;
        }
        let trust = match () {
            _ if source.as_local().is_some() => Trust::Local,
            _ if is_secure => Trust::Https,
            _ if spec.trust_origin => Trust::Unchecked,
            _ => return Err(OpenError::Untrusted(source.to_string(), root)),
        };
        let opened = match (found, root) {
            (Found::File(file), _) => {
                if remembered.is_some() {
                    self.fetcher.keep(file.clone()).await;
                }
                self.open_file(spec, &file, trust).await?
            }
            (Found::Tree(_, folder), Root::Tree(digest)) => {
                self.open_tree(spec, digest, vec![folder], trust).await?
            }
            (Found::Tree(..), _) => return Err(OpenError::NotPublished(source.to_string())),
        };
        // A root that was waved through must not be trusted later as if it had come over HTTPS.
        if let Some(remembered) = remembered.filter(|_| is_secure == source.is_secure()) {
            remembered.remember(source.expose(), root);
        }
        Ok(opened)
    }

    /// Opens by hash alone, so that the cache is enough while the origin is down.
    async fn open_root(
        &self,
        spec: &SourceSpec,
        root: Root,
        trust: Trust,
    ) -> Result<Opened, OpenError> {
        let source = &spec.location;
        let opened = match root {
            Root::Tree(digest) => {
                self.open_tree(spec, digest, probe::index_folders(source), trust).await
            }
            Root::File(digest) => {
                let (label, mirrors) = ("the source".into(), self.mirrors([source.clone()]));
                let file = Arc::new(RemoteFile { label, mirrors, path: TreePath::default() });
                let block = Block { digest, file, place: Place::Whole { max_len: pccrc::MAX_LEN } };
                match self.fetcher.get_one(block, Persistence::Brief).await {
                    Ok(file) => return self.open_file(spec, &file, trust).await,
                    Err(error) => Err(error.into()),
                }
            }
        };
        let Err(OpenError::Content(ContentError::Fetch(error))) = &opened else { return opened };
        if error.is_outage() {
            return opened;
        }
        // The source answers, so it can say what it has instead.
        match self.probe(source).identify().await {
            Ok((found, _)) if found.root() != root => {
                Err(OpenError::WrongRoot(source.to_string(), found.root()))
            }
            Err(cause) if !error.is_verification_failure() || matches!(root, Root::File(_)) => {
                Err(cause)
            }
            _ => opened,
        }
    }

    async fn open_tree(
        &self,
        spec: &SourceSpec,
        root: Digest,
        mut index_folders: Vec<Location>,
        trust: Trust,
    ) -> Result<Opened, OpenError> {
        let source = &spec.location;
        if spec.name.is_some() {
            return Err(OpenError::Inapplicable(source.to_string(), "--name", "is a tree"));
        }
        let own_files =
            if probe::is_index_folder(source) { source.parent() } else { source.clone() };
        let files = match &spec.origins[..] {
            [] => vec![own_files],
            origins => origins.to_vec(),
        };
        index_folders.extend(spec.origins.iter().map(probe::index_folder));
        let (fetcher, decoded) = (self.fetcher.clone(), self.decoded.clone());
        let objects = Objects { fetcher, decoded, mirrors: self.mirrors(index_folders) };
        let (object, node) = tree::open(objects, self.mirrors(files), root).await?;
        let entry = Entry { name: name_of(source), mode: object.mode, mtime: object.mtime, node };
        Ok(Opened { root: Root::Tree(root), trust, kind: Kind::Tree, entry, totals: object.totals })
    }

    async fn open_file(
        &self,
        spec: &SourceSpec,
        file: &Verified,
        trust: Trust,
    ) -> Result<Opened, OpenError> {
        let (kind, entry, totals) = match file_kind(&spec.location, file)? {
            FileKind::Descriptor => self.open_descriptor(spec, file)?,
            FileKind::List => self.open_list(spec, file).await?,
        };
        Ok(Opened { root: Root::File(*file.digest()), trust, kind, entry, totals })
    }

    fn open_descriptor(
        &self,
        spec: &SourceSpec,
        file: &[u8],
    ) -> Result<(Kind, Entry, Totals), OpenError> {
        let source = &spec.location;
        let invalid = |error| ContentError::Descriptor(source.to_string(), error);
        let descriptor = Arc::new(Descriptor::parse(file).map_err(invalid)?);
        if spec.origins.is_empty() && self.needs_bytes {
            return Err(OpenError::NoOrigin(source.to_string()));
        }
        // In an origin that is a folder, the file is named as its descriptor, less the extension.
        let stem = name_of(source);
        let stem = stem
            .as_bytes()
            .strip_suffix(b".ci")
            .and_then(|s| Name::new(s).ok())
            .unwrap_or(stem.clone());
        let in_folder = |origin: &Location| match origin.is_folder() {
            true => origin.join(&stem.clone().into()),
            false => origin.clone(),
        };
        let origins: Vec<_> = spec.origins.iter().map(in_folder).collect();
        let name = spec.name.clone().or_else(|| origins.first()?.name()).unwrap_or(stem);
        let (label, mirrors) = (name.to_string(), self.mirrors(origins));
        let remote = Arc::new(RemoteFile { label, mirrors, path: TreePath::default() });
        let totals = Totals { entries: 1, bytes: descriptor.len() };
        let layout = DescribedFile { descriptor: descriptor.clone(), remote };
        Ok((Kind::Descriptor(descriptor), fixed::entry(name, Node::File(Arc::new(layout))), totals))
    }

    async fn open_list(
        &self,
        spec: &SourceSpec,
        file: &[u8],
    ) -> Result<(Kind, Entry, Totals), OpenError> {
        let source = &spec.location;
        for (option, is_given) in
            [("--name", spec.name.is_some()), ("--origin", !spec.origins.is_empty())]
        {
            if is_given {
                return Err(OpenError::Inapplicable(source.to_string(), option, "is a list"));
            }
        }
        let items =
            list::parse(file).map_err(|error| OpenError::List(source.to_string(), error))?;
        let opening = stream::iter(items).map(|item| self.open_item(spec, item));
        let sources: Vec<_> = opening.buffered(PARALLEL_ITEMS).try_collect().await?;

        let mut totals = Totals::default();
        let paths: Vec<Vec<Name>> =
            sources.iter().map(|(path, ..)| path.names().collect()).collect();
        let mut placed = Vec::new();
        for (path, (.., opened)) in paths.iter().zip(&sources) {
            totals += opened.totals;
            totals.entries += path.len() as u64;
            placed.push((&path[..], &opened.entry));
        }
        let entry = fixed::entry(name_of(source), fixed::directory(&placed));
        Ok((Kind::List(sources), entry, totals))
    }

    fn open_item<'a>(
        &'a self,
        list: &'a SourceSpec,
        item: list::Item,
    ) -> BoxFuture<'a, Result<(TreePath, Location, Opened), OpenError>> {
        let path = item.path.clone();
        let open = async move {
            let resolve = |reference: &String| list.location.resolve(reference);
            let location = resolve(&item.source)?;
            if probe::has_extension(&location, ".toml") {
                return Err(OpenError::NestedList(location.to_string()));
            }
            let origins = item.origins.iter().map(resolve).collect::<Result<_, _>>()?;
            let spec = SourceSpec { location, root: item.root, origins, name: None, ..*list };
            let opened = self.open(&spec).await?;
            Ok((item.path, spec.location, opened))
        };
        open.map(|result| result.map_err(|error| OpenError::Item(path, Box::new(error)))).boxed()
    }

    fn mirrors(&self, locations: impl IntoIterator<Item = Location>) -> Mirrors {
        let mut mirrors: Vec<Arc<Origin>> = Vec::new();
        for location in locations {
            if mirrors.iter().all(|mirror| *mirror.location() != location) {
                self.local_origins.lock().extend(location.as_local().map(Path::to_owned));
                mirrors.push(Arc::new(Origin::new(location, self.client.clone())));
            }
        }
        mirrors.into()
    }

    fn probe<'a>(&'a self, source: &'a Location) -> Probe<'a> {
        Probe { fetcher: &self.fetcher, client: &self.client, source }
    }
}

enum FileKind {
    Descriptor,
    List,
}

fn file_kind(source: &Location, bytes: &[u8]) -> Result<FileKind, OpenError> {
    match () {
        _ if probe::has_extension(source, ".toml") => Ok(FileKind::List),
        _ if Version::sniff(bytes).is_some() || probe::has_extension(source, ".ci") => {
            Ok(FileKind::Descriptor)
        }
        _ => Err(OpenError::Unrecognised(source.to_string())),
    }
}

fn name_of(source: &Location) -> Name {
    source.name().unwrap_or_else(|| Name::new(b"data").expect("this name is valid"))
}

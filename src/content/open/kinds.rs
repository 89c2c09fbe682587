//! Opens each kind of source, once its root is trusted.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::probe::{self, Found};
use super::{Kind, Opened, Opener, SourceSpec, Trust};
use crate::content::objects::Objects;
use crate::content::pccrc::DescribedFile;
use crate::content::{ContentError, Entry, Node, OpenError, fixed, tree};
use crate::fetch::RemoteFile;
use crate::format::index::{self, Totals};
use crate::format::pccrc::{self, Descriptor};
use crate::format::{Name, TreePath, list};
use crate::source::{Location, Origin};
use crate::verify::Digest;

/// How many sources of a list are opened at a time.
const PARALLEL_ITEMS: usize = 8;

/// What a source holds.
pub(super) type Contents = (Kind, Entry, Totals);

impl Opener {
    pub(super) async fn open_found(
        &self,
        spec: &SourceSpec,
        found: Found,
        trust: Trust,
    ) -> Result<Opened, OpenError> {
        let root = found.root();
        let (kind, entry, totals) = match &found {
            Found::Tree(_, digest, folder) => {
                self.open_tree(spec, *digest, vec![folder.clone()]).await?
            }
            Found::File(file) if probe::has_extension(&spec.location, ".toml") => {
                self.open_list(spec, file).await?
            }
            Found::File(file) => self.open_descriptor(spec, file, false)?,
            Found::Flic(digest) => self.open_flic(spec, *digest).await?,
            Found::Served(file) => self.open_descriptor(spec, file, true)?,
        };
        if let Found::File(file) | Found::Served(file) = found
            && spec.location.as_local().is_none()
        {
            self.fetcher.keep(vec![file.clone()]).await;
            self.decoded.hold(file);
        }
        Ok(Opened { root, trust, kind, entry, totals, head: None })
    }

    pub(super) async fn open_tree(
        &self,
        spec: &SourceSpec,
        root: Digest,
        mut index_folders: Vec<Location>,
    ) -> Result<Contents, OpenError> {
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
        // A forwarder has FLIC objects and nothing else, so it is asked for those first.
        let forwarders = Vec::from_iter(
            index_folders.extract_if(.., |folder| matches!(folder, Location::Forwarder(_))),
        );
        let flic_folders =
            index_folders.iter().map(|folder| folder.join(&TreePath::fixed(index::FLIC_FOLDER)));
        let flic = tree::FlicStore {
            mirrors: self.mirrors(forwarders.into_iter().chain(flic_folders)),
            keys: self.flic_keys.clone(),
        };
        let (fetcher, decoded) = (self.fetcher.clone(), self.decoded.clone());
        let objects = Objects { fetcher, decoded, mirrors: self.mirrors(index_folders) };
        let (object, node) = tree::open(objects.clone(), self.mirrors(files), flic, root).await?;
        let version = tree::version_of(
            &index::Body::Directory(object.listing),
            object.snapshot == Some(true),
        );
        let entry =
            Entry { name: name_of(source), mode: object.mode, mtime: object.mtime, node, version };
        let record = tree::PublishedRecord(objects, object.record.unwrap_or_default());
        Ok((Kind::Tree(Arc::new(record)), entry, object.totals))
    }

    /// If `is_served`, the source is the described file itself, and the last of its origins.
    fn open_descriptor(
        &self,
        spec: &SourceSpec,
        file: &[u8],
        is_served: bool,
    ) -> Result<Contents, OpenError> {
        let source = &spec.location;
        // Descriptors stay in memory whole, and a list could name thousands.
        if self.descriptor_bytes.fetch_add(file.len() as u64, Ordering::Relaxed) + file.len() as u64
            > pccrc::MAX_LEN
        {
            return Err(OpenError::TooManyDescriptors);
        }
        let invalid = |error| ContentError::Descriptor(source.to_string(), error);
        let descriptor = Arc::new(Descriptor::parse(file).map_err(invalid)?);
        if spec.origins.is_empty() && self.needs_bytes && !is_served {
            return Err(OpenError::NoOrigin(source.to_string()));
        }
        let origins = file_origins(spec, ".ci");
        let own_name = origins.first().filter(|_| !is_served).and_then(Location::name);
        let name = spec.name.clone().or(own_name).unwrap_or_else(|| stem(source, ".ci"));
        let server =
            is_served.then(|| Arc::new(Origin::branchcache(source.clone(), self.client.clone())));
        let mirrors = self.mirrors(origins).iter().cloned().chain(server).collect();
        let remote =
            Arc::new(RemoteFile { label: name.to_string(), mirrors, path: TreePath::default() });
        let totals = Totals { entries: 1, bytes: descriptor.len() };
        let layout = DescribedFile { descriptor: descriptor.clone(), remote };
        Ok((Kind::Descriptor(descriptor), fixed::entry(name, Node::File(Arc::new(layout))), totals))
    }

    async fn open_list(&self, spec: &SourceSpec, file: &[u8]) -> Result<Contents, OpenError> {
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
            let spec = SourceSpec {
                location,
                root: item.root,
                origins,
                name: None,
                tree: None,
                ..list.clone()
            };
            let opened = self.open(&spec).await?;
            if opened.is_live() {
                return Err(OpenError::Inapplicable(
                    spec.location.to_string(),
                    "a list",
                    "is a live stream",
                ));
            }
            Ok((item.path, spec.location, opened))
        };
        open.map(|result| result.map_err(|error| OpenError::Item(path, Box::new(error)))).boxed()
    }
}

/// In an origin that is a folder, a single file is named as its descriptor, less the extension.
pub(super) fn file_origins(spec: &SourceSpec, extension: &str) -> Vec<Location> {
    let in_folder = |origin: &Location| match origin.is_folder() {
        true => origin.join(&stem(&spec.location, extension).into()),
        false => origin.clone(),
    };
    spec.origins.iter().map(in_folder).collect()
}

pub(super) fn stem(source: &Location, extension: &str) -> Name {
    let name = name_of(source);
    name.as_bytes()
        .strip_suffix(extension.as_bytes())
        .and_then(|stem| Name::new(stem).ok())
        .unwrap_or(name.clone())
}

pub(super) fn name_of(source: &Location) -> Name {
    source.name().unwrap_or_else(default_name)
}

pub(super) fn default_name() -> Name {
    Name::new(b"data").expect("this name is valid")
}

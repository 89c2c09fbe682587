//! Finds the root of a FLIC file, and loads it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::opened::Contents;
use super::probe::{self, Finding, Found};
use super::{Kind, Opener, SourceSpec, address};
use crate::content::flic::{FlicFile, Frame, Graph, Visited};
use crate::content::{FileContent, Layout, Node, OpenError, fixed};
use crate::fetch::{Block, BlockKind, Mirrors, Persistence, RemoteFile};
use crate::format::icn::{IcnName, Object, ObjectKind};
use crate::format::index::Totals;
use crate::format::{Name, TreePath};
use crate::source::{self, Freshness, Location, Origin, PacketFile, Route, SourceError};
use crate::verify::{Algorithm, Digest, Verified};

/// A folder without link files is searched for its root only up to this size.
const MAX_SEARCHED_FILES: usize = 200_000;

/// A named manifest in a folder, which may be the root.
struct Candidate {
    digest: Digest,
    /// Roots usually say how the objects below them are named.
    defines_names: bool,
}

impl Opener {
    pub(super) async fn load_flic(
        &self,
        spec: &SourceSpec,
        digest: Digest,
    ) -> Result<Contents, OpenError> {
        let source = &spec.location;
        let mirrors = self.flic_stores(spec);
        let root = self.flic_root(spec, digest, &mirrors).await?;
        let own_name = Object::parse(&root).ok().and_then(|object| object.parsed_name().ok()?);
        let last_segment =
            own_name.as_ref().and_then(|name| Name::new(name.split_last()?.1.value).ok());
        let name = spec.name.clone().or(last_segment).unwrap_or_else(|| address::name_of(source));

        let graph =
            Graph { on_measure: self.on_measure.clone(), ..self.graph(name.to_string(), mirrors) };
        let file = FlicFile::open(graph, Frame::root(digest, source.icn_name())).await?;
        Ok(Contents {
            kind: Kind::Flic(own_name),
            totals: Totals { entries: 1, bytes: file.len() },
            entry: fixed::entry(name, Node::File(FileContent::of_blocks(file))),
            root_objects: vec![root],
        })
    }

    /// Folders of objects, or forwarders.
    pub(super) fn flic_stores(&self, spec: &SourceSpec) -> Mirrors {
        let own = match &spec.location {
            Location::Named(_) if !spec.origins.is_empty() => None,
            Location::Named(_) => spec.location.forwarder(),
            link if address::is_link(link) => Some(link.parent()),
            folder => Some(folder.clone()),
        };
        self.mirrors(own.into_iter().chain(spec.origins.iter().cloned()))
    }

    /// The root manifest with this hash.
    pub(super) async fn flic_root(
        &self,
        spec: &SourceSpec,
        digest: Digest,
        mirrors: &Mirrors,
    ) -> Result<Verified, OpenError> {
        let file =
            Arc::new(RemoteFile::plain("the root".into(), mirrors.clone(), TreePath::default()));
        let route = Arc::new(Route::to(spec.location.icn_name()));
        let block = Block { digest, file, kind: BlockKind::Packet(route) };
        Ok(self.fetcher.get_one(block, Persistence::Brief).await?)
    }

    /// Asks each store in turn for the root with this name.
    pub(super) async fn find_named(
        &self,
        spec: &SourceSpec,
        name: &IcnName,
    ) -> Result<Finding, OpenError> {
        let mut failure = OpenError::Missing(spec.location.to_string());
        for origin in self.flic_stores(spec).iter() {
            match self.ask_by_name(origin, name).await {
                Ok(finding) => return Ok(finding),
                Err(SourceError::NotFound) => {}
                Err(error) => failure = OpenError::Source(origin.location().to_string(), error),
            }
        }
        Err(failure)
    }

    /// The answer is the root itself, or a link to it.
    async fn ask_by_name(&self, origin: &Origin, name: &IcnName) -> Result<Finding, SourceError> {
        let file = self.download_named(origin, name).await?;
        let channel = probe::channel_of(origin, file.is_secure);
        let object = Verified::trusted_root(file.packet);
        let target = Object::parse(&object).ok().and_then(|link| link.link_target());
        let digest = target.unwrap_or(*object.digest());
        if digest == *object.digest() {
            self.fetcher.keep(vec![object]).await;
        }
        Ok(Finding { found: Found::Flic(digest), channel })
    }

    async fn download_named(
        &self,
        origin: &Origin,
        name: &IcnName,
    ) -> Result<PacketFile, SourceError> {
        let download = |idle_timeout| origin.packet_by_name(name, None, idle_timeout);
        // An Interest is repeated by itself.
        if origin.is_forwarder() {
            return download(self.fetcher.timeout()).await;
        }
        self.retrying(origin, download).await
    }

    /// The root that a link file names.
    pub(super) async fn follow_link(&self, link: &Location) -> Result<Finding, OpenError> {
        let origin = self.origin(link);
        let top = TreePath::default();
        let download =
            |idle_timeout| origin.packet_file(&top, Freshness::Revalidated, idle_timeout);
        let file = self.retrying(&origin, download).await;
        let file = file.map_err(|error| OpenError::Source(link.to_string(), error))?;
        let channel = probe::channel_of(&origin, file.is_secure);
        let target = Object::parse(&file.packet).ok().and_then(|link| link.link_target());
        let digest = target.ok_or_else(|| OpenError::Unrecognised(link.to_string()))?;
        Ok(Finding { found: Found::Flic(digest), channel })
    }

    /// The one named manifest in a local folder that no other points to. `None` if it has no manifests.
    pub(super) async fn search_folder(
        &self,
        spec: &SourceSpec,
        dir: &Path,
    ) -> Result<Option<Digest>, OpenError> {
        let dir = dir.to_owned();
        let manifests = spawn_blocking(move || named_manifests(&dir)).await.unwrap_or_default();
        let graph = self.graph(spec.location.to_string(), self.flic_stores(spec));
        let mut candidates = Vec::new();
        let mut pointed_to = HashSet::new();
        let mut failure = None;
        for digest in manifests {
            // Only a root can be decrypted on its own, if it carries the key for those below it.
            match graph.visit(&Frame::root(digest, None)).await {
                Ok(Visited::Manifest(loaded)) => {
                    let node = &loaded.manifest.node;
                    pointed_to.extend(node.pointers.iter().map(|pointer| pointer.digest));
                    let defines_names = !node.definitions.is_empty();
                    candidates.push(Candidate { digest, defines_names });
                }
                Ok(_) => {}
                Err(error) => failure = Some(error),
            }
        }
        candidates.retain(|candidate| !pointed_to.contains(&candidate.digest));
        if candidates.iter().any(|candidate| candidate.defines_names) {
            candidates.retain(|candidate| candidate.defines_names);
        }
        match (&candidates[..], failure) {
            ([], None) => Ok(None),
            ([], Some(error)) => Err(error.into()),
            ([only], _) => Ok(Some(only.digest)),
            _ => Err(OpenError::SeveralRoots(spec.location.to_string(), candidates.len())),
        }
    }

    fn graph(&self, label: String, mirrors: Mirrors) -> Graph {
        let fetcher = self.fetcher.clone();
        let remote = RemoteFile::plain(label, mirrors, TreePath::default());
        Graph::new(fetcher, self.decoded.clone(), self.flic_keys.clone(), remote)
    }
}

/// The manifests that link files name, or all named manifests if there are no link files.
fn named_manifests(dir: &Path) -> HashSet<Digest> {
    let mut manifests = HashSet::new();
    for name in files_to_search(dir) {
        let Ok(bytes) = source::read_packet(&dir.join(name)) else { continue };
        let Ok(object) = Object::parse(&bytes) else { continue };
        if object.kind == ObjectKind::Manifest && matches!(object.parsed_name(), Ok(Some(_))) {
            manifests.insert(Algorithm::Sha256.hash(&bytes));
        }
    }
    manifests
}

fn files_to_search(dir: &Path) -> Vec<OsString> {
    let mut links = Vec::new();
    let mut objects = Vec::new();
    for entry in std::fs::read_dir(dir).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if address::is_link_name(name.as_bytes()) {
            links.push(name);
        } else if is_hash(name.as_bytes()) {
            objects.push(name);
        }
        if links.len() + objects.len() == MAX_SEARCHED_FILES {
            break;
        }
    }
    if links.is_empty() {
        return objects;
    }
    let target_of = |link: &OsString| {
        let bytes = source::read_packet(&dir.join(link)).ok()?;
        Some(Object::parse(&bytes).ok()?.link_target()?.to_hex().into())
    };
    links.iter().filter_map(target_of).collect()
}

/// Whether a name is a SHA-256 in hexadecimal.
fn is_hash(name: &[u8]) -> bool {
    name.len() == 64 && name.iter().all(u8::is_ascii_hexdigit)
}

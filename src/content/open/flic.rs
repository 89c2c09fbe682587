//! Finds the root of a FLIC file, and opens it.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::spawn_blocking;

use super::kinds::{self, Contents};
use super::{Kind, Opener, SourceSpec};
use crate::content::flic::{FlicFile, Frame, Graph, Visited};
use crate::content::{Layout, Node, OpenError, fixed};
use crate::fetch::{Block, Mirrors, Persistence, Place, RemoteFile};
use crate::format::icn::{IcnName, Object, ObjectKind};
use crate::format::index::Totals;
use crate::format::{Name, TreePath};
use crate::source::{self, Freshness, Location, Origin, Route, SourceError};
use crate::verify::keys::KeyKind;
use crate::verify::{Digest, Verified};
use crate::wire::icn::Interest;

/// A folder without link files is searched for its root only up to this size.
const MAX_SEARCHED_FILES: usize = 200_000;

/// Whether the address is that of one of ccnpy's link files.
pub(super) fn is_link(source: &Location) -> bool {
    source.name().is_some_and(|name| is_link_name(name.as_bytes()))
}

fn is_link_name(name: &[u8]) -> bool {
    name.ends_with(b".link") || name.starts_with(b"link_0000")
}

/// Folders of objects, or forwarders.
fn stores(spec: &SourceSpec) -> Vec<Location> {
    let own = match &spec.location {
        Location::Named(_) if !spec.origins.is_empty() => None,
        Location::Named(_) => spec.location.forwarder(),
        link if is_link(link) => Some(link.parent()),
        folder => Some(folder.clone()),
    };
    own.into_iter().chain(spec.origins.iter().cloned()).collect()
}

impl Opener {
    pub(super) async fn open_flic(
        &self,
        spec: &SourceSpec,
        digest: Digest,
    ) -> Result<Contents, OpenError> {
        let (source, mirrors) = (&spec.location, self.mirrors(stores(spec)));
        let root = self.flic_root(spec, digest, &mirrors).await?;
        let own_name = Object::parse(&root).ok().and_then(|object| object.parsed_name().ok()?);
        let last_segment =
            own_name.as_ref().and_then(|name| Name::new(name.split_last()?.1.value).ok());
        let name = spec.name.clone().or(last_segment).unwrap_or_else(|| kinds::name_of(source));
        self.decoded.hold(root);

        let graph =
            Graph { on_measure: self.on_measure.clone(), ..self.graph(name.to_string(), mirrors) };
        let file = FlicFile::open(graph, Frame::root(digest, source.icn_name())).await?;
        let totals = Totals { entries: 1, bytes: file.len() };
        Ok((Kind::Flic(own_name), fixed::entry(name, Node::File(Arc::new(file))), totals))
    }

    /// Whether one of the trusted keys has signed this root, under the name that was asked for.
    pub(super) async fn is_flic_signed(
        &self,
        spec: &SourceSpec,
        digest: Digest,
    ) -> Result<bool, OpenError> {
        let root = self.flic_root(spec, digest, &self.mirrors(stores(spec))).await?;
        let Ok(object) = Object::parse(&root) else { return Ok(false) };
        let has_name =
            spec.location.icn_name().is_none_or(|asked| object.parsed_name() == Ok(Some(asked)));
        let mut keys = spec.trusted.iter().filter(|key| key.kind() == KeyKind::Rsa);
        Ok(has_name
            && object.rsa_signature.is_some_and(|(signed, signature)| {
                keys.any(|key| key.has_signed(signed, signature))
            }))
    }

    /// Asks for the root by its name. Also says whether the answer came by a secure way.
    pub(super) async fn find_named(
        &self,
        spec: &SourceSpec,
        name: &IcnName,
    ) -> Result<(Digest, bool), OpenError> {
        let mut failure = OpenError::Missing(spec.location.to_string());
        for origin in self.mirrors(stores(spec)).iter() {
            match self.ask_by_name(origin, name).await {
                Ok(found) => return Ok(found),
                Err(SourceError::NotFound) => {}
                Err(error) => failure = OpenError::Source(origin.location().to_string(), error),
            }
        }
        Err(failure)
    }

    async fn ask_by_name(
        &self,
        origin: &Origin,
        name: &IcnName,
    ) -> Result<(Digest, bool), SourceError> {
        let patience = self.fetcher.timeout();
        let mut answer = origin
            .express_any(
                vec![Interest { name: name.clone(), digest: None, hints: Vec::new() }],
                patience,
            )
            .await
            .map(|bytes| (bytes, false));
        for file in name.link_file_names().iter().flat_map(|file| Name::new(file)) {
            if matches!(answer, Err(SourceError::NotFound)) {
                answer = self.link_file(origin, &file.into()).await;
            }
        }
        let (bytes, is_secure) = answer?;
        let object = Verified::trusted_root(bytes);
        let digest = Object::parse(&object)
            .ok()
            .and_then(|link| link.link_target())
            .unwrap_or(*object.digest());
        if digest == *object.digest() {
            self.fetcher.keep(vec![object]).await;
        }
        Ok((digest, is_secure))
    }

    async fn link_file(
        &self,
        origin: &Origin,
        path: &TreePath,
    ) -> Result<(Bytes, bool), SourceError> {
        self.retrying(origin, |patience| origin.packet_file(path, Freshness::Revalidated, patience))
            .await
    }

    /// The root that a link file names.
    pub(super) async fn follow_link(&self, link: &Location) -> Result<(Digest, bool), OpenError> {
        let bytes = self.link_file(&self.origin(link), &TreePath::default()).await;
        let (bytes, is_secure) =
            bytes.map_err(|error| OpenError::Source(link.to_string(), error))?;
        let target = Object::parse(&bytes).ok().and_then(|link| link.link_target());
        Ok((target.ok_or_else(|| OpenError::Unrecognised(link.to_string()))?, is_secure))
    }

    /// The one named manifest in a local folder that no other points to. `None` if it has no manifests.
    pub(super) async fn search_folder(
        &self,
        spec: &SourceSpec,
        dir: &Path,
    ) -> Result<Option<Digest>, OpenError> {
        let dir = dir.to_owned();
        let candidates = spawn_blocking(move || candidates(&dir)).await.unwrap_or_default();
        let (graph, mut failure) =
            (self.graph(spec.location.to_string(), self.mirrors(stores(spec))), None);
        let (mut roots, mut pointed_to) = (Vec::new(), HashSet::new());
        for digest in candidates {
            // Only a root can be decrypted on its own, if it carries the key for those below it.
            match graph.visit(&Frame::root(digest, None)).await {
                Ok(Visited::Manifest(loaded)) => {
                    pointed_to
                        .extend(loaded.manifest.node.pointers.iter().map(|pointer| pointer.digest));
                    roots.push((digest, !loaded.manifest.node.definitions.is_empty()));
                }
                Ok(Visited::Data(..)) => {}
                Err(error) => failure = Some(error),
            }
        }
        roots.retain(|(digest, _)| !pointed_to.contains(digest));
        if roots.iter().any(|(_, defines_names)| *defines_names) {
            roots.retain(|(_, defines_names)| *defines_names);
        }
        match roots[..] {
            [] => failure.map_or(Ok(None), |error| Err(error.into())),
            [(only, _)] => Ok(Some(only)),
            _ => Err(OpenError::SeveralRoots(spec.location.to_string(), roots.len())),
        }
    }

    async fn flic_root(
        &self,
        spec: &SourceSpec,
        digest: Digest,
        mirrors: &Mirrors,
    ) -> Result<Verified, OpenError> {
        let file = Arc::new(RemoteFile {
            label: "the root".into(),
            mirrors: mirrors.clone(),
            path: TreePath::default(),
        });
        let route = Arc::new(Route { name: spec.location.icn_name(), locators: [].into() });
        Ok(self
            .fetcher
            .get_one(Block { digest, file, place: Place::Packet(route) }, Persistence::Brief)
            .await?)
    }

    fn graph(&self, label: String, mirrors: Mirrors) -> Graph {
        Graph::new(
            self.fetcher.clone(),
            self.decoded.clone(),
            self.flic_keys.clone(),
            label,
            mirrors,
        )
    }
}

/// The manifests that link files name, or all named manifests if there are no link files.
fn candidates(dir: &Path) -> Vec<Digest> {
    let names =
        std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let is_hash = |name: &[u8]| name.len() == 64 && name.iter().all(u8::is_ascii_hexdigit);
    let (links, objects): (Vec<_>, Vec<_>) = names
        .filter(|n| is_link_name(n.as_bytes()) || is_hash(n.as_bytes()))
        .take(MAX_SEARCHED_FILES)
        .partition(|n| is_link_name(n.as_bytes()));
    let read = |name: &std::ffi::OsStr| source::read_packet(&dir.join(name)).ok();
    let targets = links
        .iter()
        .filter_map(|link| Object::parse(&read(link)?).ok()?.link_target())
        .map(|digest| digest.to_hex().into());
    let files = if links.is_empty() { objects } else { targets.collect() };
    let is_candidate = |bytes: &Bytes| {
        Object::parse(bytes)
            .is_ok_and(|o| o.kind == ObjectKind::Manifest && matches!(o.parsed_name(), Ok(Some(_))))
    };
    let found: HashSet<_> = files
        .iter()
        .filter_map(|name| read(name).filter(is_candidate))
        .map(|bytes| *Verified::trusted_root(bytes).digest())
        .collect();
    found.into_iter().collect()
}

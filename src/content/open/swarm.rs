//! Opens a PPSPP file or live stream.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Kind, Opened, Opener, SourceSpec, Trust, kinds, probe};
use crate::content::{ContentError, Extent, Layout, Node, OpenError, fixed};
use crate::fetch::swarm::{self, Contacts, LiveStream, SwarmFile, Swarmed, TreeOrigin};
use crate::format::hash_tree::{self, EXTENSION};
use crate::format::index::Totals;
use crate::format::swarm::{DEFAULT_CHUNK_LEN, SwarmRoot, SwarmTextError, SwarmUrl, check_shape};
use crate::format::{Name, Root};
use crate::source::{Freshness, Location, LocationError};
use crate::verify::Algorithm;
use crate::verify::live::LiveKey;
use crate::verify::merkle::{Hash, Tree, TreeHash};
use crate::wire::ppspp::{Addressing, LiveTerms, Method};

/// What the user said about swarms.
#[derive(Default)]
pub(crate) struct SwarmOptions {
    pub(crate) contacts: Contacts,
    /// How many bytes of a live stream to keep.
    pub(crate) window: u64,
    pub(crate) max_age: Duration,
    pub(crate) takes_libswift: bool,
}

impl Layout for Swarmed {
    fn len(&self) -> u64 {
        Swarmed::len(self)
    }

    fn extents(&self, _: std::ops::Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
        Box::pin(std::future::ready(Ok(Vec::new())))
    }

    fn as_swarm(&self) -> Option<&Swarmed> {
        Some(self)
    }
}

impl SourceSpec {
    pub(crate) fn is_swarm(&self) -> bool {
        matches!(self.root, Some(Root::Swarm(_) | Root::Live(_)))
            || matches!(self.location, Location::Swarm(_))
            || probe::has_extension(&self.location, EXTENSION)
    }
}

fn unusable(error: SwarmTextError) -> OpenError {
    LocationError::from(error).into()
}

fn opened(root: Root, trust: Trust, name: Name, swarmed: Swarmed) -> Opened {
    let totals = Totals { entries: 1, bytes: swarmed.len() };
    let swarmed = Arc::new(swarmed);
    let entry = fixed::entry(name, Node::File(swarmed.clone()));
    Opened { root, trust, kind: Kind::Swarm(swarmed), entry, totals, head: None }
}

impl Opener {
    pub(super) async fn open_swarm(&self, spec: &SourceSpec) -> Result<Opened, OpenError> {
        let (source, mut contacts) = (&spec.location, self.swarm.contacts.clone());
        let url = match source {
            Location::Swarm(url) => {
                contacts.peers.extend(url.authority().parse());
                Some(SwarmUrl::parse(url).map_err(unusable)?)
            }
            _ => None,
        };
        let own_name = match &url {
            Some(url) if !url.has_name => spec.origins.first().and_then(Location::name),
            _ => Some(kinds::stem(source, EXTENSION)),
        };
        let name = spec.name.clone().or(own_name).unwrap_or_else(kinds::default_name);
        let addressing = url.as_ref().and_then(|url| url.addressing).map_or(
            Ok(Addressing::default()),
            |code| {
                Addressing::ALL
                    .get(code as usize)
                    .copied()
                    .ok_or(unusable(SwarmTextError::Value("ca")))
            },
        )?;
        if let Some(url) = &url
            && Hash::from_bytes(&url.id).is_none()
        {
            return self.open_live(spec, url, addressing, name, &contacts).await;
        }

        let (root, trust) = self.swarm_root(spec, url.as_ref()).await?;
        if root.hash.function() == TreeHash::Sha1 {
            tracing::warn!(
                "{name} is named by SHA-1, for which a publisher can make two contents with one root"
            );
        }
        let chunk_len = url.as_ref().map_or(DEFAULT_CHUNK_LEN, |url| url.chunk_len);
        let origins = self.tree_origins(spec);
        if contacts.peers.is_empty()
            && (root.shape.is_none()
                || (origins.is_empty() && self.needs_bytes && contacts.listen.is_none()))
        {
            return Err(OpenError::NoPeer(if root.shape.is_none() {
                "the root with its size"
            } else {
                "--origin"
            }));
        }
        let shape = match root.shape {
            Some(shape) => shape,
            None => {
                swarm::learn_shape(
                    &self.fetcher,
                    &name.to_string(),
                    (root.hash, chunk_len, addressing),
                    &contacts,
                )
                .await?
            }
        };
        let tree = Tree { root: root.hash, shape };
        let file = SwarmFile::open(
            &self.fetcher,
            name.to_string(),
            (tree, addressing),
            &contacts,
            origins,
        )?;
        // Both ends in the cache prove the size to the next mount.
        if root.shape.is_none() {
            tokio::try_join!(file.read(0..1), file.read(shape.len - 1..shape.len))?;
        }
        Ok(opened(Root::Swarm(tree.into()), trust, name, Swarmed::File(file)))
    }

    async fn swarm_root(
        &self,
        spec: &SourceSpec,
        url: Option<&SwarmUrl>,
    ) -> Result<(SwarmRoot, Trust), OpenError> {
        let source = &spec.location;
        if let Some((url, hash)) = url.and_then(|url| Some((url, Hash::from_bytes(&url.id)?))) {
            if url.method.is_some_and(|method| method != Method::MerkleTree as u64) {
                return Err(unusable(SwarmTextError::Value("cp")));
            }
            let shape = url
                .len
                .map(|len| check_shape(len, url.chunk_len.into()))
                .transpose()
                .map_err(unusable)?;
            return match spec.root {
                None => Ok((SwarmRoot { hash, shape }, Trust::Pinned)),
                Some(Root::Swarm(root)) if root.hash == hash => {
                    Ok((SwarmRoot { hash, shape: root.shape.or(shape) }, Trust::Pinned))
                }
                Some(_) => Err(OpenError::WrongRoot(
                    source.to_string(),
                    Root::Swarm(SwarmRoot { hash, shape }),
                )),
            };
        }
        if let Some(Root::Swarm(root)) = spec.root {
            return Ok((root, Trust::Pinned));
        }
        let (origin, top) = (&self.origin(source), &Default::default());
        let ask = |patience| async move {
            let mut body = origin.open_whole(top, Freshness::Revalidated, None, patience).await?;
            Ok((body.peek(hash_tree::HEADER_LEN as usize, patience).await?, body.is_secure))
        };
        let answer = self.retrying(origin, ask).await;
        let (start, is_secure) =
            answer.map_err(|error| OpenError::Source(source.to_string(), error))?;
        let tree = start.get(..hash_tree::HEADER_LEN as usize).and_then(hash_tree::parse_header);
        let root =
            SwarmRoot::from(tree.ok_or_else(|| OpenError::Unrecognised(source.to_string()))?);
        match () {
            _ if spec.root.is_some() => {
                Err(OpenError::WrongRoot(source.to_string(), Root::Swarm(root)))
            }
            _ if !spec.trusted.is_empty() => {
                Err(OpenError::Inapplicable(source.to_string(), "--trust", "is a hash tree"))
            }
            _ => Ok((root, spec.trust_by_way(Root::Swarm(root), is_secure)?)),
        }
    }

    /// A file's hash tree is SOURCE if that is one, and otherwise lies beside the file.
    fn tree_origins(&self, spec: &SourceSpec) -> Vec<TreeOrigin> {
        let source = &spec.location;
        let beside = |place: &Location, name: Name| place.parent().join(&name.into());
        let is_tree = probe::has_extension(source, EXTENSION);
        let mut files = kinds::file_origins(spec, EXTENSION);
        match source {
            Location::Swarm(_) => {}
            _ if is_tree => files
                .extend(files.is_empty().then(|| beside(source, kinds::stem(source, EXTENSION)))),
            _ => files.push(source.clone()),
        }
        let pair = |file: &Arc<crate::source::Origin>| {
            let name =
                Name::new(&[file.location().name()?.as_bytes(), EXTENSION.as_bytes()].concat())
                    .ok()?;
            let hashes = if is_tree { source.clone() } else { beside(file.location(), name) };
            Some(TreeOrigin::new(file.clone(), self.mirrors([hashes]).first()?.clone()))
        };
        self.mirrors(files).iter().filter_map(pair).collect()
    }

    async fn open_live(
        &self,
        spec: &SourceSpec,
        url: &SwarmUrl,
        addressing: Addressing,
        name: Name,
        contacts: &Contacts,
    ) -> Result<Opened, OpenError> {
        let key = LiveKey::parse(&url.id).ok_or(unusable(SwarmTextError::UnknownId))?;
        let (source, root) =
            (spec.location.to_string(), Root::Live(Algorithm::Sha256.hash(key.id())));
        let method = match url.method {
            None | Some(3) => Method::UnifiedTree,
            Some(2) if !self.swarm.takes_libswift => Method::SignAll,
            Some(_) => return Err(unusable(SwarmTextError::Value("cp"))),
        };
        match () {
            _ if spec.root.is_some_and(|pinned| pinned != root) => {
                return Err(OpenError::WrongRoot(source, root));
            }
            _ if !spec.origins.is_empty() => {
                return Err(OpenError::Inapplicable(source, "--origin", "is a live stream"));
            }
            _ if contacts.peers.is_empty() => {
                return Err(OpenError::NoPeer("an address with a host"));
            }
            _ if key.uses_sha1() => tracing::warn!("{name} is signed with SHA-1, which is weak"),
            _ => {}
        }
        let terms = LiveTerms {
            key,
            method,
            addressing,
            chunk_len: url.chunk_len,
            window: self.swarm.window / u64::from(url.chunk_len),
            max_age: self.swarm.max_age,
            is_libswift: self.swarm.takes_libswift,
        };
        let stream = LiveStream::tune_in(&self.fetcher, name.to_string(), terms, contacts).await?;
        Ok(opened(root, Trust::Signed, name, Swarmed::Live(stream)))
    }
}

//! Opens a PPSPP file or live stream.

use std::sync::Arc;
use std::time::Duration;

use super::opened::Contents;
use super::probe::{self, Download};
use super::trust::{Channel, Offer};
use super::{Intent, Kind, Opened, Opener, SourceSpec, Trust, accept, address};
use crate::content::{FileContent, Node, OpenError, fixed};
use crate::fetch::swarm::{self, Contacts, LiveStream, Spool, SwarmFile, Swarmed, TreeOrigin};
use crate::format::hash_tree::{self, EXTENSION};
use crate::format::index::Totals;
use crate::format::swarm::{
    DEFAULT_CHUNK_LEN, SwarmRoot, SwarmTextError, SwarmUrl, VARIABLE_CHUNK_LEN, check_shape,
    nominal_chunk_len,
};
use crate::format::{Name, Root};
use crate::request_log::HARMLESS;
use crate::source::{Location, LocationError, Origin};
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

impl Opener {
    pub(super) async fn open_swarm(&self, spec: &SourceSpec) -> Result<Opened, OpenError> {
        let mut contacts = self.swarm.contacts.clone();
        let mut url = None;
        if let Location::Swarm(address) = &spec.location {
            contacts.peers.extend(address.authority().parse());
            url = Some(SwarmUrl::parse(address).map_err(unusable)?);
        }
        let name = file_name(spec, url.as_ref());
        let addressing = addressing(url.as_ref())?;
        match &url {
            Some(url) if Hash::from_bytes(&url.id).is_none() => {
                self.open_live(spec, url, addressing, name, &contacts).await
            }
            _ => self.open_swarm_file(spec, url.as_ref(), addressing, name, &contacts).await,
        }
    }

    async fn open_swarm_file(
        &self,
        spec: &SourceSpec,
        url: Option<&SwarmUrl>,
        addressing: Addressing,
        name: Name,
        contacts: &Contacts,
    ) -> Result<Opened, OpenError> {
        let (root, channel) = self.swarm_root(spec, url).await?;
        let trust = accept(spec, &Offer::unsigned(Root::Swarm(root), channel))?;
        if root.hash.function() == TreeHash::Sha1 {
            tracing::warn!(
                "{name} is named by SHA-1, for which a publisher can make two contents with one root"
            );
        }
        if let Some(url) = url.filter(|url| url.chunk_len == VARIABLE_CHUNK_LEN) {
            let spool = self.fetch_variable(spec, &name, (root.hash, addressing), contacts).await?;
            let spooled = Swarmed::Spooled(spool);
            if url.len.is_some_and(|len| len != spooled.len()) {
                return Err(unusable(SwarmTextError::Value("cl")));
            }
            return Ok(opened(Root::Swarm(root), trust, name, spooled));
        }
        let origins = self.tree_origins(spec);
        if contacts.peers.is_empty() {
            if root.shape.is_none() {
                return Err(OpenError::NoPeer("the root with its size"));
            }
            if origins.is_empty() && self.intent != Intent::Inspect && contacts.listen.is_none() {
                return Err(OpenError::NoPeer("--origin"));
            }
        }
        let label = name.to_string();
        let shape = match root.shape {
            Some(shape) => shape,
            None => {
                let chunk_len = url.map_or(DEFAULT_CHUNK_LEN, |url| url.chunk_len);
                let terms = (root.hash, chunk_len, addressing);
                swarm::learn_shape(&self.fetcher, &label, terms, contacts).await?
            }
        };
        let tree = Tree { root: root.hash, shape };
        let file =
            SwarmFile::open(&self.fetcher, label, (tree, addressing), contacts, origins).await?;
        // Both ends in the cache prove the size to the next mount.
        if root.shape.is_none() {
            tokio::try_join!(file.read(0..1), file.read(shape.len - 1..shape.len))?;
        }
        Ok(opened(Root::Swarm(tree.into()), trust, name, Swarmed::File(file)))
    }

    async fn fetch_variable(
        &self,
        spec: &SourceSpec,
        name: &Name,
        terms: (Hash, Addressing),
        contacts: &Contacts,
    ) -> Result<Arc<Spool>, OpenError> {
        const KIND: &str = "has chunks of variable size";
        if !spec.origins.is_empty() {
            return Err(OpenError::inapplicable(&spec.location, "--origin", KIND));
        }
        if contacts.peers.is_empty() {
            return Err(OpenError::NoPeer("an address with a host"));
        }
        if contacts.listen.is_some() {
            tracing::warn!(target: HARMLESS, "{name} {KIND}, so --listen does not seed it");
        }
        Ok(Spool::fetch(&self.fetcher, name.to_string(), terms, contacts).await?)
    }

    /// The root that the address or `--root` states, or else the one in the hash tree file.
    async fn swarm_root(
        &self,
        spec: &SourceSpec,
        url: Option<&SwarmUrl>,
    ) -> Result<(SwarmRoot, Channel), OpenError> {
        let stated = match spec.root {
            Some(Root::Swarm(root)) => Some(root),
            _ => None,
        };
        if let Some(url) = url
            && let Some(hash) = Hash::from_bytes(&url.id)
        {
            if url.method.is_some_and(|method| method != Method::MerkleTree as u64) {
                return Err(unusable(SwarmTextError::Value("cp")));
            }
            if url.chunk_len == VARIABLE_CHUNK_LEN {
                return Ok((SwarmRoot { hash, shape: None }, Channel::Stated));
            }
            let own_shape = url.len.map(|len| check_shape(len, url.chunk_len.into()));
            let own_shape = own_shape.transpose().map_err(unusable)?;
            let stated_shape = stated.filter(|root| root.hash == hash).and_then(|root| root.shape);
            return Ok((SwarmRoot { hash, shape: stated_shape.or(own_shape) }, Channel::Stated));
        }
        match stated {
            Some(root) => Ok((root, Channel::Stated)),
            None => self.root_of_hash_tree(&spec.location).await,
        }
    }

    async fn root_of_hash_tree(
        &self,
        source: &Location,
    ) -> Result<(SwarmRoot, Channel), OpenError> {
        const HEADER_LEN: usize = hash_tree::HEADER_LEN as usize;
        let origin = &self.origin(source);
        let download = |idle_timeout| async move {
            let mut body = origin.open_current(None, idle_timeout).await?;
            let value = body.peek(HEADER_LEN, idle_timeout).await?;
            Ok(Download { value, channel: probe::channel_of(origin, body.is_secure) })
        };
        let answer = self.retrying(origin, download).await;
        let Download { value, channel } =
            answer.map_err(|error| OpenError::Source(source.to_string(), error))?;
        let tree = value.get(..HEADER_LEN).and_then(hash_tree::parse_header);
        let tree = tree.ok_or_else(|| OpenError::Unrecognised(source.to_string()))?;
        Ok((tree.into(), channel))
    }

    /// A file's hash tree is SOURCE if that is one, and otherwise lies beside the file.
    fn tree_origins(&self, spec: &SourceSpec) -> Vec<TreeOrigin> {
        let source = &spec.location;
        let beside = |location: &Location, name: Name| location.parent().join(&name.into());
        let is_hash_tree = address::has_extension(source, EXTENSION);
        let mut files = address::file_origins(source, &spec.origins, EXTENSION);
        if !matches!(source, Location::Swarm(_)) {
            if !is_hash_tree {
                files.push(source.clone());
            } else if files.is_empty() {
                files.push(beside(source, address::stem(source, EXTENSION)));
            }
        }
        let with_hashes = |file: &Arc<Origin>| {
            let name = [file.location().name()?.as_bytes(), EXTENSION.as_bytes()].concat();
            let name = Name::new(&name).ok()?;
            let hashes = if is_hash_tree { source.clone() } else { beside(file.location(), name) };
            Some(TreeOrigin::new(file.clone(), self.mirrors([hashes]).first()?.clone()))
        };
        self.mirrors(files).iter().filter_map(with_hashes).collect()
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
        let root = Root::Live(Algorithm::Sha256.hash(key.id()));
        let method = match url.method {
            None => Method::UnifiedTree,
            Some(code) if code == Method::UnifiedTree as u64 => Method::UnifiedTree,
            Some(code) if code == Method::SignAll as u64 && !self.swarm.takes_libswift => {
                Method::SignAll
            }
            Some(_) => return Err(unusable(SwarmTextError::Value("cp"))),
        };
        let trust = accept(spec, &Offer::unsigned(root, Channel::Stated))?;
        if !spec.origins.is_empty() {
            return Err(OpenError::inapplicable(&spec.location, "--origin", "is a live stream"));
        }
        if contacts.peers.is_empty() {
            return Err(OpenError::NoPeer("an address with a host"));
        }
        if key.uses_sha1() {
            tracing::warn!("{name} is signed with SHA-1, which is weak");
        }
        let terms = LiveTerms {
            key,
            method,
            addressing,
            chunk_len: url.chunk_len,
            window: self.swarm.window / nominal_chunk_len(url.chunk_len),
            max_age: self.swarm.max_age,
            is_libswift: self.swarm.takes_libswift,
        };
        let stream = LiveStream::tune_in(&self.fetcher, name.to_string(), terms, contacts).await?;
        Ok(opened(root, trust, name, Swarmed::Live(stream)))
    }
}

fn file_name(spec: &SourceSpec, url: Option<&SwarmUrl>) -> Name {
    let own_name = match url {
        Some(url) if !url.has_name => spec.origins.first().and_then(Location::name),
        _ => Some(address::stem(&spec.location, EXTENSION)),
    };
    spec.name.clone().or(own_name).unwrap_or_else(address::default_name)
}

fn addressing(url: Option<&SwarmUrl>) -> Result<Addressing, OpenError> {
    let Some(code) = url.and_then(|url| url.addressing) else { return Ok(Addressing::default()) };
    let is_variable = url.is_some_and(|url| url.chunk_len == VARIABLE_CHUNK_LEN);
    match Addressing::ALL.get(code as usize) {
        Some(&addressing) if addressing != Addressing::Bytes64 || !is_variable => Ok(addressing),
        _ => Err(unusable(SwarmTextError::Value("ca"))),
    }
}

fn unusable(error: SwarmTextError) -> OpenError {
    LocationError::from(error).into()
}

fn opened(root: Root, trust: Trust, name: Name, swarmed: Swarmed) -> Opened {
    let swarmed = Arc::new(swarmed);
    let contents = Contents {
        totals: Totals { entries: 1, bytes: swarmed.len() },
        entry: fixed::entry(name, Node::File(FileContent::Swarm(swarmed.clone()))),
        kind: Kind::Swarm(swarmed),
        root_objects: Vec::new(),
    };
    Opened::new(root, trust, contents)
}

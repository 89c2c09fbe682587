//! Writes the index of all objects below a prefix in a bucket.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use rayon::prelude::*;
use tracing::warn;

use super::RemoteSource;
use crate::format::index::{
    self, Body, Content, Entry, Listing, Pointer, RootObject, Timestamp, Totals,
};
use crate::format::{Escaped, Name, Root, TreePath};
use crate::publish::PublishError;
use crate::publish::bundles::{self, BundleReport, NewRevision};
use crate::publish::exclude::{ExcludeChoice, Excludes};
use crate::publish::memo::{Memo, Rehash};
use crate::publish::pages::ContentWriter;
use crate::publish::previous::Entries;
use crate::publish::state::{SigningChoice, TreeState};
use crate::publish::store::{IndexFolder, Store};
use crate::publish::tree::{PublishedTree, STACK_LEN, put_record};
use crate::publish::walk::{GIT_FOLDER, Summary, SummaryWriter, warn_of_git};
use crate::source::{Bucket, Listed};
use crate::verify::{Algorithm, Digest};

/// Each thread reads one object at a time.
const THREADS: usize = 32;
const FILE_MODE: u16 = 0o644;
const DIRECTORY_MODE: u16 = 0o755;
const MAX_NAMED_KEYS: u64 = 10;

/// One run of `publish` on a prefix.
pub(crate) struct PrefixJob<'a> {
    pub(crate) bucket: &'a Bucket,
    pub(crate) source: RemoteSource<'a>,
    pub(crate) index_folder: &'a Path,
    pub(crate) signing: &'a SigningChoice,
    pub(crate) rehash: Rehash,
    pub(crate) exclude: ExcludeChoice<'a>,
    /// The access record to publish for prefetching, or nothing.
    pub(crate) record: &'a [u8],
}

/// The keys as a tree.
#[derive(Default)]
struct Folder(BTreeMap<Name, Node>);

enum Node {
    Object(Object),
    Folder(Folder),
}

struct Object {
    len: u64,
    mtime: Timestamp,
    /// Differs whenever the content may.
    version: Digest,
}

/// What all threads of one pass over the keys share.
struct Indexer<'a> {
    source: &'a RemoteSource<'a>,
    store: &'a Store,
    memo: &'a Memo,
}

impl PrefixJob<'_> {
    /// `on_len` is told how many bytes the objects have.
    pub(crate) fn run(&self, on_len: impl Fn(u64)) -> Result<PublishedTree, PublishError> {
        let location = IndexFolder::Named(self.index_folder);
        let store = Store::open(location)?;
        let name = self.bucket.location().name().map(|name| name.to_string()).unwrap_or_default();
        let name = index::check_tree_name(&name).unwrap_or_else(|_| "tree".into());
        let state = TreeState::load(&store, location, self.signing, name)?;
        let excludes = store.excludes(self.exclude)?;
        let (top, len) = self.list(&excludes)?;
        on_len(len);

        let memo = Memo::load(&store, self.source.hasher.secret, self.rehash);
        let previous = state.history.roots.last().and_then(|root| store.root_object(*root));
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(THREADS).stack_size(STACK_LEN).build();
        let pool = pool.map_err(|error| store.write_error("")(io::Error::other(error)))?;
        let indexer = Indexer { source: &self.source, store: &store, memo: &memo };
        let previous = previous.map(|root| root.listing);
        let summary = pool.install(|| indexer.folder(&top, &TreePath::default(), previous))?;

        let mut object =
            RootObject::new(DIRECTORY_MODE, summary.newest, summary.listing, summary.totals);
        object.record = put_record(&store, self.record)?;
        let root_bytes = object.encode();
        let root = Pointer::to(&root_bytes).digest();
        bundles::write_groups(&store, &memo, &NewRevision { root, object: &object, record: &[] })?;
        memo.save(&store)?;
        store.save_patterns(&excludes.patterns)?;
        store.put(&root_bytes)?;
        let head = state.commit(&store, Root::Tree(root), self.signing)?;
        Ok(PublishedTree { head, totals: summary.totals, bundles: BundleReport::Nothing })
    }

    fn list(&self, excludes: &Excludes) -> Result<(Folder, u64), PublishError> {
        let mut top = Folder::default();
        let mut total_len = 0;
        let mut has_keys = false;
        let mut unusable = 0;
        let add = |listed: Listed| {
            has_keys = true;
            match top.add(&listed, excludes) {
                Some(len) => total_len += len,
                None if unusable < MAX_NAMED_KEYS => {
                    unusable += 1;
                    warn!(
                        "the key \"{}\" cannot be a path in this tree, and is left out",
                        Escaped(&listed.key)
                    );
                }
                None => unusable += 1,
            }
        };
        self.source.runtime.block_on(self.bucket.list(&TreePath::default(), add))?;
        if unusable > MAX_NAMED_KEYS {
            warn!("{} more keys are left out", unusable - MAX_NAMED_KEYS);
        }
        if !has_keys {
            return Err(PublishError::NoKeys(self.bucket.location().to_string()));
        }
        Ok((top, total_len))
    }
}

impl Folder {
    /// Returns how many bytes that adds, or `None` if the key has no place in the tree.
    fn add(&mut self, listed: &Listed, excludes: &Excludes) -> Option<u64> {
        // Consoles make an empty object whose key ends in a slash for a folder.
        let is_marker = listed.len == 0 && listed.key.last().is_none_or(|last| *last == b'/');
        let key =
            if is_marker { listed.key.strip_suffix(b"/").unwrap_or_default() } else { &listed.key };
        let path = TreePath::parse(key).ok().filter(|path| path.as_bytes() == key)?;
        if path.is_within(&TreePath::fixed(index::FOLDER)) {
            return Some(0);
        }
        let mut folder = self;
        let mut so_far = TreePath::default();
        for name in path.names() {
            so_far = so_far.join(&name).ok()?;
            let is_dir = is_marker || so_far != path;
            if excludes.has(&so_far, is_dir) {
                return Some(0);
            }
            let is_new = !folder.0.contains_key(&name);
            if !is_dir {
                folder.0.entry(name).or_insert_with(|| Node::Object(Object::of(listed)));
                return is_new.then_some(listed.len);
            }
            if is_new && name.as_bytes() == GIT_FOLDER {
                warn_of_git(so_far.as_path());
            }
            match folder.0.entry(name).or_insert_with(|| Node::Folder(Self::default())) {
                Node::Folder(below) => folder = below,
                Node::Object(_) => return None,
            }
        }
        is_marker.then_some(0)
    }
}

impl Object {
    fn of(listed: &Listed) -> Self {
        let age = listed.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let version = format!("{} {age:?} {}", listed.len, listed.etag);
        Self {
            len: listed.len,
            mtime: Timestamp { seconds: age.as_secs() as i64, nanos: age.subsec_nanos() },
            version: Algorithm::Sha256.hash(version.as_bytes()),
        }
    }
}

impl Indexer<'_> {
    /// `previous` is its listing in the last revision.
    fn folder(
        &self,
        folder: &Folder,
        path: &TreePath,
        previous: Option<Listing>,
    ) -> Result<Summary, PublishError> {
        let mut previous = previous.map(|listing| Entries::new(self.store, listing));
        let mut nodes = Vec::new();
        for (name, node) in &folder.0 {
            nodes.push((
                name,
                node,
                previous.as_mut().and_then(|entries| entries.advance_to(name)),
            ));
        }
        let described: Vec<_> = nodes
            .into_par_iter()
            .with_max_len(1)
            .map(|(name, node, before)| {
                self.entry(path, name, node, before.map(|entry| entry.body))
            })
            .collect::<Result<_, _>>()?;
        let mut writer = SummaryWriter::new(self.store);
        for (entry, holds) in described {
            writer.push(entry, holds)?;
        }
        writer.finish()
    }

    /// Also returns the totals of what it holds.
    fn entry(
        &self,
        dir: &TreePath,
        name: &Name,
        node: &Node,
        before: Option<Body>,
    ) -> Result<(Entry, Totals), PublishError> {
        let path =
            dir.join(name).map_err(|error| PublishError::Name(dir.as_path().into(), error))?;
        let name = name.clone();
        match node {
            Node::Folder(folder) => {
                let previous = before.and_then(|before| before.listing());
                let Summary { listing, totals, newest } = self.folder(folder, &path, previous)?;
                let body = Body::Directory(listing);
                Ok((Entry { name, mode: DIRECTORY_MODE, mtime: newest, body }, totals))
            }
            Node::Object(object) => {
                let body =
                    Body::File { len: object.len, content: self.content(&path, object, before)? };
                let holds = Totals { entries: 0, bytes: object.len };
                Ok((Entry { name, mode: FILE_MODE, mtime: object.mtime, body }, holds))
            }
        }
    }

    fn content(
        &self,
        path: &TreePath,
        object: &Object,
        before: Option<Body>,
    ) -> Result<Content, PublishError> {
        let content = match before {
            _ if object.len == 0 => return Ok(Content::Empty),
            Some(Body::File { content, .. })
                if self.memo.vouches_object(&object.version, &content.id())
                    && self.store.check_parts(&content, |_| true).is_ok() =>
            {
                (self.source.hasher.on_progress)(object.len);
                content
            }
            _ => self.hash(path, object.len)?,
        };
        self.memo.remember_object(&object.version, &content.id());
        Ok(content)
    }

    /// S3 sends one version of an object in one response, so it need not be asked again afterwards.
    fn hash(&self, path: &TreePath, len: u64) -> Result<Content, PublishError> {
        let mut writer = ContentWriter::new(self.store, self.source.hasher.secret.algorithm());
        let download = self.source.cut(path, |_| Ok(()), |segment| writer.push(segment))?;
        if download.len() != Some(len) {
            return Err(self.source.error_at(path)(crate::source::SourceError::Changed));
        }
        writer.finish()
    }
}

//! A source whose root is trusted and loaded.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use super::{SourceSpec, Trust};
use crate::content::tree::TreeIndex;
use crate::content::{ContentError, Entry, Node, fixed};
use crate::fetch::swarm::Swarmed;
use crate::fetch::{Bundles, Mirrors};
use crate::format::icn::IcnName;
use crate::format::index::{self, Head, Totals};
use crate::format::pccrc::Descriptor;
use crate::format::{Root, TreePath};
use crate::source::{Location, SourceId};
use crate::verify::Verified;

/// One revision of a source, ready to be read.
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
    /// The objects that opening it again would need, such as the root of an index.
    pub(in crate::content) root_objects: Vec<Verified>,
    /// The descriptors and lists that were read from this machine, and so are kept in no cache.
    pub(super) local_files: Vec<Verified>,
}

/// The format of a source, with what only that format has.
#[derive(Clone)]
pub(crate) enum Kind {
    Tree(Arc<TreeIndex>),
    Descriptor(Arc<Descriptor>),
    /// With the name of its root.
    Flic(Option<IcnName>),
    Swarm(Arc<Swarmed>),
    List(Vec<(TreePath, SourceSpec, Opened)>),
}

/// What a root stands for.
pub(super) struct Contents {
    pub(super) kind: Kind,
    pub(super) entry: Entry,
    pub(super) totals: Totals,
    pub(super) root_objects: Vec<Verified>,
}

impl Opened {
    pub(super) fn new(root: Root, trust: Trust, contents: Contents) -> Self {
        let Contents { kind, mut entry, totals, root_objects } = contents;
        // So a single file has the same inode number in each process of a mount.
        if matches!(entry.node, Node::File(_)) {
            entry.version = BuildHasherDefault::<DefaultHasher>::new().hash_one(root.to_string());
        }
        let local_files = match &kind {
            Kind::List(entries) => {
                entries.iter().flat_map(|(.., entry)| entry.local_files.clone()).collect()
            }
            _ => Vec::new(),
        };
        Self { head: None, root, trust, kind, entry, totals, root_objects, local_files }
    }

    pub(crate) fn is_live(&self) -> bool {
        matches!(&self.kind, Kind::Swarm(swarm) if swarm.as_live().is_some())
    }

    /// Whether an earlier revision of a signed tree stands in for the newest, here or in a list.
    pub(crate) fn has_stand_in(&self) -> bool {
        match &self.kind {
            Kind::List(entries) => entries.iter().any(|(.., opened)| opened.has_stand_in()),
            _ => self.head.is_some() && self.trust == Trust::Remembered,
        }
    }

    /// Files that a right source has, each with the mirrors of which one must have it.
    pub(crate) fn needed_files(&self) -> Vec<(Mirrors, TreePath)> {
        match (&self.kind, self.root, &self.entry.node) {
            (Kind::Tree(index), Root::Tree(root), _) => {
                vec![(index.objects.mirrors.clone(), index::object_path(&root))]
            }
            (Kind::Descriptor(_), _, Node::File(content)) => {
                let file = content.remote_file();
                Vec::from_iter(file.map(|file| (file.mirrors.clone(), file.path.clone())))
            }
            (Kind::List(entries), ..) => {
                entries.iter().flat_map(|(.., opened)| opened.needed_files()).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Those of a tree, or of each tree in a list.
    pub(crate) fn bundles(&self) -> Vec<&Arc<Bundles>> {
        match &self.kind {
            Kind::Tree(index) => vec![&index.objects.bundles],
            Kind::List(entries) => {
                entries.iter().flat_map(|(.., opened)| opened.bundles()).collect()
            }
            _ => Vec::new(),
        }
    }

    /// What a mountpoint shows: a single file gets a directory around it.
    pub(crate) fn top_directory(&self) -> Entry {
        if let Node::Directory(_) = self.entry.node {
            return self.entry.clone();
        }
        let name = &self.entry.name;
        fixed::entry(name.clone(), fixed::directory(&[(std::slice::from_ref(name), &self.entry)]))
    }

    /// What a mountpoint shows with `--subdir`. Links on the way are followed.
    pub(crate) async fn directory_at(&self, path: &TreePath) -> Result<Entry, ContentError> {
        match self.top_directory().resolve(path).await {
            Ok(entry) if entry.directory().is_some() => Ok(entry),
            Ok(_) => Err(ContentError::NoSubdir(path.clone(), "it is a file")),
            Err(ContentError::Path(_, why)) => Err(ContentError::NoSubdir(path.clone(), why)),
            Err(error) => Err(error),
        }
    }

    /// Whether it is a signed tree, or a list that has one.
    pub(crate) fn has_revisions(&self) -> bool {
        match &self.kind {
            Kind::List(entries) => entries.iter().any(|(.., opened)| opened.head.is_some()),
            _ => self.head.is_some(),
        }
    }

    pub(crate) fn has_same_heads(&self, other: &Self) -> bool {
        self.head == other.head && self.entry_heads() == other.entry_heads()
    }

    /// The key that its pins and records are stored under.
    pub(crate) fn source_key(&self, id: &SourceId) -> String {
        match self.head.as_ref().and_then(Head::tree) {
            Some(tree) => id.signed_key(tree),
            None => id.unsigned_key(),
        }
    }

    /// A root that was waved through must not be trusted later as if it had come over HTTPS.
    pub(in crate::content) fn may_be_remembered(&self, location: &Location) -> bool {
        if self.trust == Trust::Unchecked && location.is_secure() {
            return false;
        }
        let Kind::List(entries) = &self.kind else { return true };
        entries.iter().all(|(_, spec, opened)| opened.may_be_remembered(&spec.location))
    }

    /// Its signed head, or else one that only names its root.
    pub(in crate::content) fn head_or_root(&self) -> Head {
        self.head.clone().unwrap_or(Head::unsigned(self.root))
    }

    /// For a list: the head of each entry whose root the list does not state.
    pub(in crate::content) fn entry_heads(&self) -> BTreeMap<String, Head> {
        let Kind::List(entries) = &self.kind else { return BTreeMap::new() };
        let mut heads = BTreeMap::new();
        for (_, spec, opened) in entries {
            if opened.trust != Trust::Pinned {
                heads.insert(spec.id().unsigned_key(), opened.head_or_root());
            }
        }
        heads
    }
}

//! What the guessers know of a tree, and the work that they hand out.

use super::key::Key;
use crate::format::{Name, TreePath};

/// The most entries that one piece of work lists.
pub(crate) const PAGE: usize = 1024;

/// A file, directory or link. Only the caller can fetch it.
pub(crate) trait Node: Clone {
    fn kind(&self) -> Kind;
}

/// What a node is.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Directory {
        count: u64,
    },
    File {
        len: u64,
        /// Whether its start can be fetched without the rest.
        is_divisible: bool,
    },
    Other,
}

/// A directory.
pub(crate) struct Place<N> {
    pub(super) key: Key,
    pub(super) node: N,
}

/// One page of a directory.
pub(crate) struct Listing<N> {
    pub(super) dir: Key,
    pub(crate) node: N,
    /// The position of its first entry.
    pub(crate) from: u64,
}

/// One thing to fetch.
pub(crate) enum Work<N> {
    List(Listing<N>),
    /// The first `len` bytes of a file.
    Read {
        key: Key,
        node: N,
        len: u64,
    },
}

impl<N: Node> Place<N> {
    pub(crate) fn new(path: &TreePath, node: N) -> Self {
        Self { key: Key::of(path), node }
    }
}

impl<N: Node> Listing<N> {
    pub(super) fn first_of(dir: Key, node: N) -> Self {
        Self { dir, node, from: 0 }
    }

    /// The page after this one, which has brought `entries`.
    pub(super) fn next(&self, entries: &[(Name, N)]) -> Option<Self> {
        let from = self.from + entries.len() as u64;
        let has_more = !entries.is_empty() && from < entry_count(&self.node);
        has_more.then(|| Self { dir: self.dir.clone(), node: self.node.clone(), from })
    }
}

impl<N> Work<N> {
    pub(crate) fn key(&self) -> &Key {
        match self {
            Self::List(listing) => &listing.dir,
            Self::Read { key, .. } => key,
        }
    }

    pub(super) fn is_listing(&self) -> bool {
        matches!(self, Self::List(_))
    }
}

pub(super) fn entry_count(node: &impl Node) -> u64 {
    match node.kind() {
        Kind::Directory { count } => count,
        Kind::File { .. } | Kind::Other => 0,
    }
}

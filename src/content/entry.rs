//! The entries of a tree, in the same form for every format.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::{ContentError, FileContent};
use crate::format::index::Timestamp;
use crate::format::{Name, TreePath};

/// How many links one path may lead through, as on Linux.
const MAX_LINKS: u32 = 40;

/// A file, directory or link, with its name and attributes.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) name: Name,
    pub(crate) mode: u16,
    pub(crate) mtime: Timestamp,
    pub(crate) node: Node,
    /// Within one process, entries with the same content have the same, and others almost never.
    pub(crate) version: u64,
}

/// What an entry holds.
#[derive(Clone)]
pub(crate) enum Node {
    File(FileContent),
    Directory(Arc<dyn Directory>),
    Link(Arc<[u8]>),
}

/// A directory that never changes. Its entries are in name order, and have positions from 0.
pub(crate) trait Directory: Send + Sync {
    fn count(&self) -> u64;

    /// The entry of this name, with its position.
    fn find<'a>(
        &'a self,
        name: &'a Name,
    ) -> BoxFuture<'a, Result<Option<(u64, Entry)>, ContentError>>;

    /// From 1 to `most` entries from position `from` on, or none at the end.
    fn list(&self, from: u64, most: usize) -> BoxFuture<'_, Result<Vec<Entry>, ContentError>>;

    /// Fetches the listing, or the start of a very large one.
    fn prefetch(&self) -> BoxFuture<'_, Result<(), ContentError>> {
        Box::pin(std::future::ready(Ok(())))
    }
}

impl Node {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::File(file) => file.len(),
            Self::Directory(_) => 0,
            Self::Link(target) => target.len() as u64,
        }
    }
}

impl Entry {
    pub(crate) fn directory(&self) -> Option<Arc<dyn Directory>> {
        match &self.node {
            Node::Directory(directory) => Some(directory.clone()),
            _ => None,
        }
    }

    /// Whether both have the same content and attributes.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.version == other.version && self.mode == other.mode && self.mtime == other.mtime
    }

    pub(crate) fn len(&self) -> u64 {
        self.node.len()
    }

    /// The entry at `path` below this one. Links are followed while they stay within it.
    pub(crate) async fn resolve(&self, path: &TreePath) -> Result<Entry, ContentError> {
        let refuse = |why| ContentError::Path(path.clone(), why);
        // The next name is the last, so that a link can put its own in front.
        let mut names: Vec<Vec<u8>> = path.components().map(<[u8]>::to_vec).collect();
        names.reverse();
        let mut parents = Vec::new();
        let mut current = self.clone();
        let mut link_count = 0;
        while let Some(name) = names.pop() {
            let Node::Directory(directory) = &current.node else {
                return Err(refuse("a part of the path is not a directory"));
            };
            if name.is_empty() || name == b"." {
                continue;
            }
            if name == b".." {
                current = parents.pop().ok_or_else(|| refuse("a link leads out of the tree"))?;
                continue;
            }
            let name = Name::new(&name).map_err(|_| refuse("no such file or directory"))?;
            let found = directory.find(&name).await?;
            let (_, entry) = found.ok_or_else(|| refuse("no such file or directory"))?;
            let Node::Link(target) = &entry.node else {
                parents.push(current);
                current = entry;
                continue;
            };
            if target.starts_with(b"/") {
                return Err(refuse("a link leads out of the tree"));
            }
            if link_count == MAX_LINKS {
                return Err(refuse("too many links"));
            }
            link_count += 1;
            names.extend(target.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec));
        }
        Ok(current)
    }
}

#[cfg(test)]
mod tests {
    use crate::content::fixed::samples::tree;
    use crate::format::TreePath;

    /// The name that the path leads to, or the error.
    async fn resolve(path: &str) -> String {
        let top = tree(&[
            "a/b/file",
            "a/b/up -> ../../other",
            "a/near -> ./b//file",
            "absolute -> /etc",
            "dir -> a/b",
            "loop -> loop",
            "other",
            "out -> ..",
        ]);
        match top.resolve(&TreePath::parse(path.as_bytes()).unwrap()).await {
            Ok(entry) => entry.name.to_string(),
            Err(error) => error.to_string(),
        }
    }

    #[tokio::test]
    async fn links_are_followed_from_their_own_directory() {
        assert_eq!(resolve("a/near").await, "file");
        assert_eq!(resolve("dir/file").await, "file");
        assert_eq!(resolve("dir/up").await, "other");
    }

    #[tokio::test]
    async fn each_dead_end_is_named() {
        assert_eq!(resolve("a/none").await, "a/none: no such file or directory");
        assert_eq!(resolve("other/x").await, "other/x: a part of the path is not a directory");
        assert_eq!(resolve("absolute").await, "absolute: a link leads out of the tree");
        assert_eq!(resolve("out").await, "out: a link leads out of the tree");
        assert_eq!(resolve("loop").await, "loop: too many links");
    }
}

//! The inodes that the kernel knows.
//!
//! The kernel may hold millions, so an inode is only a position in a directory; its details are read
//! from the listing when needed. Its number is a hash of its path, and so survives being forgotten.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::FsError;
use crate::content::{Directory, Entry, Node};
use crate::format::index::Timestamp;

/// FUSE fixes the number of the top directory.
const TOP: u64 = 1;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    File,
    Directory,
    Link,
}

#[derive(Clone, Copy)]
pub(super) struct Attributes {
    pub(super) ino: u64,
    pub(super) kind: Kind,
    pub(super) len: u64,
    pub(super) mode: u16,
    pub(super) mtime: Timestamp,
}

impl Attributes {
    pub(super) fn of(ino: u64, entry: &Entry) -> Self {
        let (kind, mode) = match entry.node {
            Node::File(_) => (Kind::File, entry.mode),
            Node::Directory(_) => (Kind::Directory, entry.mode),
            Node::Link(_) => (Kind::Link, 0o777),
        };
        Self { ino, kind, len: entry.len(), mode, mtime: entry.mtime }
    }
}

pub(super) struct Dir {
    pub(super) attributes: Attributes,
    pub(super) parent: u64,
    pub(super) content: Arc<dyn Directory>,
}

struct Inode {
    within: Arc<Dir>,
    position: u32,
    /// Sticks at its maximum, so that an overflow can leak an inode but never free one early.
    references: u32,
}

#[derive(Default)]
pub(super) struct Inodes {
    inodes: HashMap<u64, Inode>,
    directories: HashMap<u64, Arc<Dir>>,
}

impl Inodes {
    pub(super) fn new(top: &Entry) -> Self {
        let mut inodes = Self::default();
        inodes.add_directory(Attributes::of(TOP, top), TOP, top);
        inodes
    }

    pub(super) fn directory(&self, ino: u64) -> Result<Arc<Dir>, FsError> {
        self.directories.get(&ino).cloned().ok_or(FsError::Stale)
    }

    pub(super) fn place(&self, ino: u64) -> Result<(Arc<Dir>, u64), FsError> {
        let inode = self.inodes.get(&ino).ok_or(FsError::Stale)?;
        Ok((inode.within.clone(), inode.position.into()))
    }

    /// The attributes of an entry, without a reference being counted.
    pub(super) fn describe(&self, dir: &Dir, position: u64, entry: &Entry) -> Attributes {
        let mut hasher = DefaultHasher::new();
        (dir.attributes.ino, &entry.name).hash(&mut hasher);
        // The top bit stays clear for programs that keep inode numbers in signed integers.
        let mut ino = (hasher.finish() >> 2).max(TOP + 1);
        let is_other = |inode: &Inode| {
            (inode.within.attributes.ino, u64::from(inode.position))
                != (dir.attributes.ino, position)
        };
        while self.inodes.get(&ino).is_some_and(is_other) {
            ino += 1;
        }
        Attributes::of(ino, entry)
    }

    /// Counts one reference of the kernel's to an entry.
    pub(super) fn remember(&mut self, dir: &Arc<Dir>, position: u64, entry: &Entry) -> Attributes {
        let attributes = self.describe(dir, position, entry);
        let new = || Inode { within: dir.clone(), position: position as u32, references: 0 };
        let inode = self.inodes.entry(attributes.ino).or_insert_with(new);
        inode.references = inode.references.saturating_add(1);
        self.add_directory(attributes, dir.attributes.ino, entry);
        attributes
    }

    /// Returns whether that was the last reference.
    pub(super) fn forget(&mut self, ino: u64, references: u64) -> bool {
        let Some(inode) = self.inodes.get_mut(&ino).filter(|inode| inode.references < u32::MAX)
        else {
            return false;
        };
        inode.references = u64::from(inode.references).saturating_sub(references) as u32;
        if inode.references > 0 {
            return false;
        }
        self.inodes.remove(&ino);
        self.directories.remove(&ino);
        true
    }

    fn add_directory(&mut self, attributes: Attributes, parent: u64, entry: &Entry) {
        if let Node::Directory(content) = &entry.node {
            let new = || Arc::new(Dir { attributes, parent, content: content.clone() });
            self.directories.entry(attributes.ino).or_insert_with(new);
        }
    }
}

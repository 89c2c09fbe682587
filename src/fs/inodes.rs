//! The inodes that the kernel knows.
//!
//! The kernel may hold millions, so an inode is only a position in a directory; its details are read
//! from the listing when needed. Its number is a hash of its path and, unless it is a directory, of its
//! content. So it survives being forgotten, and a new revision changes it only where the file changes.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::FsError;
use crate::content::{Directory, Entry, Node};
use crate::format::TreePath;
use crate::format::index::Timestamp;
use crate::speculation::tree::Place;

/// FUSE fixes the number of the top directory.
pub(super) const TOP: u64 = 1;
/// Generations wrap here, to fit in a directory offset above the position.
const GENERATIONS: u32 = 1 << 30;

/// What went when the kernel gave up references.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Forgotten {
    /// The inode is unknown, or stays for ever.
    Nothing,
    /// Others remain.
    References,
    /// Those were the last.
    Inode,
}

/// Whether the kernel may keep an answer.
#[derive(Clone, Copy)]
pub(super) enum Caching {
    Allowed,
    /// The revision is changing, or the answer is of an old one.
    Forbidden,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    File,
    Directory,
    Link,
}

/// What `stat` shows of an entry, apart from what all entries share.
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

/// A directory that the kernel knows, as one revision has it.
pub(super) struct Dir {
    pub(super) attributes: Attributes,
    pub(super) parent: u64,
    pub(super) path: TreePath,
    pub(super) content: Arc<dyn Directory>,
    version: u64,
    /// How often it has been renewed.
    pub(super) generation: u32,
    pub(super) is_looked_into: AtomicBool,
}

impl Dir {
    pub(super) fn place(&self) -> Place<Node> {
        Place::new(&self.path, Node::Directory(self.content.clone()))
    }

    /// Whether `entry` has the same content, mode and time.
    pub(super) fn matches(&self, entry: &Entry) -> bool {
        self.version == entry.version
            && self.attributes.mode == entry.mode
            && self.attributes.mtime == entry.mtime
    }
}

/// What a directory becomes in a new revision.
pub(super) struct Renewal {
    pub(super) ino: u64,
    pub(super) entry: Entry,
    pub(super) kept: Vec<KeptInode>,
}

/// An inode that stays in a renewed directory.
pub(super) struct KeptInode {
    pub(super) ino: u64,
    pub(super) new_position: u64,
}

/// Whether two entries of one name and directory share an inode.
pub(super) fn has_one_inode(old: &Entry, new: &Entry) -> bool {
    old.is_same(new) || matches!((&old.node, &new.node), (Node::Directory(_), Node::Directory(_)))
}

/// An entry that the kernel holds references to.
struct Inode {
    within: Arc<Dir>,
    position: u32,
    /// A second hash, which tells entries apart whose numbers collide.
    check: u64,
    /// Sticks at its maximum, so that an overflow can leak an inode but never free one early.
    references: u32,
}

/// The inode number that an entry has or would get, and its [`Inode::check`].
struct Number {
    ino: u64,
    check: u64,
}

/// The table of all inodes of a mount.
#[derive(Default)]
pub(super) struct Inodes {
    inodes: HashMap<u64, Inode>,
    directories: HashMap<u64, Arc<Dir>>,
    /// What renewed directories were before, for programs that are in the middle of listing them.
    earlier: HashMap<u64, Arc<Dir>>,
    pub(super) is_switching: bool,
}

impl Inodes {
    pub(super) fn new(top: &Entry) -> Self {
        let mut inodes = Self::default();
        inodes.add_directory(TOP, TOP, TreePath::default(), top);
        inodes
    }

    pub(super) fn directory(&self, ino: u64) -> Result<Arc<Dir>, FsError> {
        self.directories.get(&ino).cloned().ok_or(FsError::Stale)
    }

    /// The directory that holds an inode, and its position there.
    pub(super) fn locate(&self, ino: u64) -> Result<(Arc<Dir>, u64), FsError> {
        let inode = self.inodes.get(&ino).ok_or(FsError::Stale)?;
        Ok((inode.within.clone(), inode.position.into()))
    }

    /// The directory as it was when a listing began.
    pub(super) fn listed(&self, ino: u64, generation: u32) -> Result<Arc<Dir>, FsError> {
        let versions = [self.directories.get(&ino), self.earlier.get(&ino)];
        versions
            .into_iter()
            .flatten()
            .find(|dir| dir.generation == generation)
            .cloned()
            .ok_or(FsError::Stale)
    }

    pub(super) fn directories(&self) -> impl Iterator<Item = &Arc<Dir>> {
        self.directories.values()
    }

    pub(super) fn is_current(&self, dir: &Arc<Dir>) -> bool {
        self.directories.get(&dir.attributes.ino).is_some_and(|current| Arc::ptr_eq(current, dir))
    }

    /// Whether the kernel may keep what it is told about the entries of `dir`.
    pub(super) fn caching(&self, dir: &Arc<Dir>) -> Caching {
        if self.is_switching || !self.is_current(dir) {
            Caching::Forbidden
        } else {
            Caching::Allowed
        }
    }

    fn number(&self, dir: u64, entry: &Entry) -> Number {
        let mut hasher = DefaultHasher::new();
        (dir, &entry.name).hash(&mut hasher);
        if !matches!(entry.node, Node::Directory(_)) {
            (entry.version, entry.mode, entry.mtime).hash(&mut hasher);
        }
        // The top bit stays clear for programs that keep inode numbers in signed integers.
        let mut ino = (hasher.finish() >> 2).max(TOP + 1);
        hasher.write_u8(0);
        let check = hasher.finish();
        while self.inodes.get(&ino).is_some_and(|inode| inode.check != check) {
            ino += 1;
        }
        Number { ino, check }
    }

    /// The inode of an entry of `dir`, if the kernel holds one.
    pub(super) fn known(&self, dir: u64, entry: &Entry) -> Option<u64> {
        let ino = self.number(dir, entry).ino;
        self.inodes.contains_key(&ino).then_some(ino)
    }

    /// The attributes of an entry, without a reference being counted.
    pub(super) fn describe(&self, dir: &Dir, entry: &Entry) -> Attributes {
        Attributes::of(self.number(dir.attributes.ino, entry).ino, entry)
    }

    /// Counts one reference of the kernel's to an entry.
    pub(super) fn remember(&mut self, dir: &Arc<Dir>, position: u64, entry: &Entry) -> Attributes {
        let Number { ino, check } = self.number(dir.attributes.ino, entry);
        let is_current = self.is_current(dir);
        let new = || Inode { within: dir.clone(), position: position as u32, check, references: 0 };
        let inode = self.inodes.entry(ino).or_insert_with(new);
        inode.references = inode.references.saturating_add(1);
        if is_current {
            inode.within = dir.clone();
            inode.position = position as u32;
        }
        if matches!(entry.node, Node::Directory(_))
            && self.directories.get(&ino).is_none_or(|known| is_current && !known.matches(entry))
        {
            let path = dir.path.join(&entry.name).unwrap_or_default();
            self.add_directory(ino, dir.attributes.ino, path, entry);
        }
        Attributes::of(ino, entry)
    }

    /// Returns the directory's number, unless the kernel has forgotten it meanwhile.
    pub(super) fn renew(&mut self, Renewal { ino, entry, kept }: Renewal) -> Option<u64> {
        let old = self.directories.get(&ino)?.clone();
        self.add_directory(ino, old.parent, old.path.clone(), &entry);
        let new = self.directories.get(&ino)?;
        for child in kept {
            if let Some(inode) = self.inodes.get_mut(&child.ino) {
                inode.within = new.clone();
                inode.position = child.new_position as u32;
            }
        }
        Some(ino)
    }

    /// Gives up so many of the kernel's references.
    pub(super) fn forget(&mut self, ino: u64, references: u64) -> Forgotten {
        let Some(inode) = self.inodes.get_mut(&ino) else { return Forgotten::Nothing };
        if inode.references == u32::MAX {
            return Forgotten::Nothing;
        }
        inode.references = u64::from(inode.references).saturating_sub(references) as u32;
        if inode.references > 0 {
            return Forgotten::References;
        }
        self.inodes.remove(&ino);
        self.directories.remove(&ino);
        self.earlier.remove(&ino);
        Forgotten::Inode
    }

    fn add_directory(&mut self, ino: u64, parent: u64, path: TreePath, entry: &Entry) {
        let Some(content) = entry.directory() else { return };
        let generation =
            self.directories.get(&ino).map_or(0, |old| (old.generation + 1) % GENERATIONS);
        let dir = Dir {
            attributes: Attributes::of(ino, entry),
            parent,
            path,
            content,
            version: entry.version,
            generation,
            is_looked_into: AtomicBool::new(false),
        };
        if let Some(old) = self.directories.insert(ino, Arc::new(dir)) {
            self.earlier.insert(ino, old);
        }
    }
}

//! The inodes that the kernel knows.
//!
//! The kernel may hold millions, so an inode is only a position in a directory; its details are read
//! from the listing when needed. Its number is a hash of its path and, unless it is a directory, of its
//! content. So it survives being forgotten, and a new revision changes it only where the file changes.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::FsError;
use super::ledger::{Dir, InodeTable, Journal, Restored, Revision, Standing};
use crate::content::{Entry, Node};
use crate::format::TreePath;
use crate::format::index::Timestamp;

/// FUSE fixes the number of the top directory.
pub(super) const TOP: u64 = 1;
/// Generations wrap here, to fit in a directory offset above the position.
const GENERATIONS: u32 = 1 << 30;

/// What went when the kernel gave up references.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Forgotten {
    /// The inode is unknown.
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

/// The inode number that an entry has or would get, and a second hash of it.
struct Number {
    ino: u64,
    check: u64,
}

/// The table of all inodes of a mount.
pub(super) struct Inodes {
    pub(super) journal: Journal,
    inodes: InodeTable,
    directories: HashMap<u64, Arc<Dir>>,
    /// What renewed directories were before, for programs that are in the middle of listing them.
    earlier: HashMap<u64, Arc<Dir>>,
    last_serial: u64,
    pub(super) is_switching: bool,
}

impl Inodes {
    /// Goes on with what the ledger has. `top` is of the revision that it shows.
    pub(super) fn new(Restored { journal, inodes, dirs }: Restored, top: &Entry) -> Self {
        let mut all = Self {
            is_switching: journal.is_switching(),
            journal,
            inodes,
            directories: HashMap::new(),
            earlier: HashMap::new(),
            last_serial: 0,
        };
        for dir in dirs {
            all.last_serial = dir.serial;
            if dir.attributes.ino == TOP || all.inodes.get(dir.attributes.ino).is_some() {
                all.make_current(dir);
            }
        }
        if !all.directories.contains_key(&TOP) {
            all.add_directory(TOP, TOP, TreePath::default(), top, all.journal.shown().clone());
        }
        all
    }

    pub(super) fn directory(&self, ino: u64) -> Result<Arc<Dir>, FsError> {
        self.directories.get(&ino).cloned().ok_or(FsError::Stale)
    }

    /// The directory that holds an inode, and its position there.
    pub(super) fn locate(&self, ino: u64) -> Result<(Arc<Dir>, u64), FsError> {
        let inode = self.inodes.get(ino).ok_or(FsError::Stale)?;
        Ok((self.inodes.within(inode).ok_or(FsError::Stale)?.clone(), inode.position()))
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
        while self.inodes.get(ino).is_some_and(|inode| inode.check() != check) {
            ino += 1;
        }
        Number { ino, check }
    }

    /// The inode of an entry of `dir`, if the kernel holds one.
    pub(super) fn known(&self, dir: u64, entry: &Entry) -> Option<u64> {
        let ino = self.number(dir, entry).ino;
        self.inodes.get(ino).map(|_| ino)
    }

    /// The attributes of an entry, without a reference being counted.
    pub(super) fn describe(&self, dir: &Dir, entry: &Entry) -> Attributes {
        Attributes::of(self.number(dir.attributes.ino, entry).ino, entry)
    }

    /// Counts one reference of the kernel's to an entry.
    pub(super) fn remember(&mut self, dir: &Arc<Dir>, position: u64, entry: &Entry) -> Attributes {
        let Number { ino, check } = self.number(dir.attributes.ino, entry);
        let is_current = self.is_current(dir);
        match self.inodes.get(ino) {
            None => self.inodes.insert(ino, check, dir, position),
            Some(inode) => {
                inode.set_references(inode.references() + 1);
                if is_current {
                    self.inodes.move_to(inode, dir, position);
                }
            }
        }
        if matches!(entry.node, Node::Directory(_))
            && self.directories.get(&ino).is_none_or(|known| is_current && !known.matches(entry))
        {
            let path = dir.path.join(&entry.name).unwrap_or_default();
            self.add_directory(ino, dir.attributes.ino, path, entry, dir.revision());
        }
        Attributes::of(ino, entry)
    }

    /// Renews a directory as the revision that is shown has it. Returns its number, unless the kernel
    /// has forgotten it meanwhile.
    pub(super) fn renew(&mut self, Renewal { ino, entry, kept }: Renewal) -> Option<u64> {
        let old = self.directories.get(&ino)?.clone();
        self.add_directory(ino, old.parent, old.path.clone(), &entry, self.journal.shown().clone());
        let new = self.directories.get(&ino)?;
        for child in kept {
            if let Some(inode) = self.inodes.get(child.ino) {
                self.inodes.move_to(inode, new, child.new_position);
            }
        }
        Some(ino)
    }

    /// Gives up so many of the kernel's references.
    pub(super) fn forget(&mut self, ino: u64, references: u64) -> Forgotten {
        let Some(inode) = self.inodes.get(ino) else { return Forgotten::Nothing };
        if inode.references() > references {
            inode.set_references(inode.references() - references);
            return Forgotten::References;
        }
        self.inodes.remove(inode);
        self.directories.remove(&ino);
        self.earlier.remove(&ino);
        Forgotten::Inode
    }

    fn add_directory(
        &mut self,
        ino: u64,
        parent: u64,
        path: TreePath,
        entry: &Entry,
        revision: Arc<Revision>,
    ) {
        let generation =
            self.directories.get(&ino).map_or(0, |old| (old.generation + 1) % GENERATIONS);
        let standing =
            Standing { ino, parent, path, generation, serial: self.last_serial + 1, revision };
        if let Some(dir) = Dir::new(&self.journal.notes, entry, standing) {
            self.make_current(Arc::new(dir));
        }
    }

    fn make_current(&mut self, dir: Arc<Dir>) {
        let ino = dir.attributes.ino;
        self.last_serial = dir.serial;
        if let Some(old) = self.directories.insert(ino, dir) {
            self.earlier.insert(ino, old);
        }
    }
}

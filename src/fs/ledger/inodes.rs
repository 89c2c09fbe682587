//! The table of inodes, whose rows are cells of the ledger.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;

use hashbrown::HashTable;

use super::cells::{Cell, Cells, Memory};
use super::dirs::Dir;

const WORDS: usize = 4;
/// The words of a cell.
const INO: usize = 0;
const CHECK: usize = 1;
const REFERENCES: usize = 2;
/// The note of its directory above its position, so that both change in one store.
const PLACE: usize = 3;

/// The entries that the kernel holds references to.
pub(in crate::fs) struct InodeTable {
    cells: Cells<WORDS>,
    /// For each cell.
    within: Vec<Option<Arc<Dir>>>,
    /// The numbers of the cells in use, by their inode.
    index: HashTable<u32>,
    hasher: RandomState,
}

/// One row of the table, until that row is removed.
#[derive(Clone, Copy)]
pub(in crate::fs) struct Inode {
    number: u32,
    cell: Cell,
}

impl Inode {
    /// A second hash, which tells entries apart whose inode numbers collide.
    pub(in crate::fs) fn check(self) -> u64 {
        self.cell.get(CHECK)
    }

    pub(in crate::fs) fn references(self) -> u64 {
        self.cell.get(REFERENCES)
    }

    pub(in crate::fs) fn set_references(self, references: u64) {
        self.cell.set(REFERENCES, references);
    }

    pub(in crate::fs) fn position(self) -> u64 {
        self.cell.get(PLACE) & u64::from(u32::MAX)
    }
}

impl InodeTable {
    /// `dir_of` gives the directory that has the note of this number.
    pub(super) fn open(
        memory: &Memory,
        dir_of: impl Fn(u32) -> Option<Arc<Dir>>,
    ) -> io::Result<Self> {
        let cells = Cells::open(memory)?;
        let found = Vec::from_iter(cells.in_use());
        let index = HashTable::with_capacity(found.len());
        let mut table = Self { cells, within: Vec::new(), index, hasher: RandomState::new() };
        for number in found {
            match dir_of((table.cells.at(number).get(PLACE) >> u32::BITS) as u32) {
                Some(dir) => table.add_to_index(number, dir),
                None => table.cells.release(number),
            }
        }
        Ok(table)
    }

    pub(in crate::fs) fn get(&self, ino: u64) -> Option<Inode> {
        let is_wanted = |number: &u32| self.cells.at(*number).get(INO) == ino;
        let number = *self.index.find(self.hasher.hash_one(ino), is_wanted)?;
        Some(Inode { number, cell: self.cells.at(number) })
    }

    pub(in crate::fs) fn within(&self, inode: Inode) -> Option<&Arc<Dir>> {
        self.within[inode.number as usize].as_ref()
    }

    /// The new inode has one reference.
    pub(in crate::fs) fn insert(&mut self, ino: u64, check: u64, dir: &Arc<Dir>, position: u64) {
        let number = self.cells.allocate();
        let cell = self.cells.at(number);
        cell.set(CHECK, check);
        cell.set(REFERENCES, 1);
        cell.set(PLACE, place(dir, position));
        cell.set(INO, ino);
        self.add_to_index(number, dir.clone());
    }

    pub(in crate::fs) fn move_to(&mut self, inode: Inode, dir: &Arc<Dir>, position: u64) {
        inode.cell.set(PLACE, place(dir, position));
        self.within[inode.number as usize] = Some(dir.clone());
    }

    pub(in crate::fs) fn remove(&mut self, inode: Inode) {
        let hash = self.hasher.hash_one(inode.cell.get(INO));
        if let Ok(entry) = self.index.find_entry(hash, |number| *number == inode.number) {
            entry.remove();
        }
        self.cells.release(inode.number);
        self.within[inode.number as usize] = None;
    }

    fn add_to_index(&mut self, number: u32, dir: Arc<Dir>) {
        let hash_of = |number: &u32| self.hasher.hash_one(self.cells.at(*number).get(INO));
        self.index.insert_unique(hash_of(&number), number, hash_of);
        if self.within.len() <= number as usize {
            self.within.resize(number as usize + 1, None);
        }
        self.within[number as usize] = Some(dir);
    }
}

fn place(dir: &Dir, position: u64) -> u64 {
    u64::from(dir.note_number()) << u32::BITS | position
}

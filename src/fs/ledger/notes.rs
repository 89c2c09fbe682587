//! Strings of bytes in the ledger, each a chain of cells.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::cells::{Cell, Cells, Memory};

const WORDS: usize = 8;
/// The first word of a cell has one of these, and in its lower half the number of the next cell.
const IS_FIRST: u64 = 1 << 32;
const IS_FURTHER: u64 = 1 << 33;
/// The first cell has no bytes, but these words.
const LINK: usize = 1;
const LEN: usize = 2;
const BYTES_PER_CELL: usize = (WORDS - 1) * size_of::<u64>();

/// Where notes are written.
#[derive(Clone)]
pub(in crate::fs) struct Notes(Arc<Mutex<Cells<WORDS>>>);

/// Bytes that never change, and one word that may. It is removed when this is dropped.
pub(in crate::fs) struct Note {
    notes: Notes,
    number: u32,
    first: Cell,
}

impl Notes {
    /// Also returns the notes that are whole, by their numbers.
    pub(super) fn open(memory: &Memory) -> io::Result<(Self, HashMap<u32, Note>)> {
        let mut cells = Cells::open(memory)?;
        let firsts = cells.in_use().filter(|number| cells.at(*number).get(0) & IS_FIRST != 0);
        let chains = Vec::from_iter(firsts.filter_map(|first| chain(&cells, first)));
        let chained = HashSet::<&u32>::from_iter(chains.iter().flatten());
        for stray in Vec::from_iter(cells.in_use().filter(|number| !chained.contains(number))) {
            cells.release(stray);
        }
        let notes = Self(Arc::new(Mutex::new(cells)));
        let found = chains.iter().map(|chain| (chain[0], notes.note_at(chain[0]))).collect();
        Ok((notes, found))
    }

    pub(in crate::fs) fn add(&self, bytes: &[u8], link: u64) -> Note {
        let mut cells = self.0.lock();
        let mut next = 0;
        for part in bytes.chunks(BYTES_PER_CELL).rev() {
            let number = cells.allocate();
            let cell = cells.at(number);
            for (word, bytes) in (1..).zip(part.chunks(size_of::<u64>())) {
                let mut whole = [0; size_of::<u64>()];
                whole[..bytes.len()].copy_from_slice(bytes);
                cell.set(word, u64::from_ne_bytes(whole));
            }
            cell.set(0, IS_FURTHER | u64::from(next));
            next = number;
        }
        let number = cells.allocate();
        let first = cells.at(number);
        first.set(LINK, link);
        first.set(LEN, bytes.len() as u64);
        first.set(0, IS_FIRST | u64::from(next));
        Note { notes: self.clone(), number, first }
    }

    fn note_at(&self, number: u32) -> Note {
        Note { notes: self.clone(), number, first: self.0.lock().at(number) }
    }
}

/// The cells of a note. `None` if some did not outlive their process.
fn chain(cells: &Cells<WORDS>, first: u32) -> Option<Vec<u32>> {
    let mut cell = cells.at(first);
    let mut numbers = vec![first];
    for _ in 0..(cell.get(LEN) as usize).div_ceil(BYTES_PER_CELL) {
        let next = cell.get(0) as u32;
        cell = cells.get(next).filter(|cell| cell.get(0) & IS_FURTHER != 0)?;
        numbers.push(next);
    }
    Some(numbers)
}

impl Note {
    pub(in crate::fs) fn number(&self) -> u32 {
        self.number
    }

    pub(in crate::fs) fn bytes(&self) -> Vec<u8> {
        let cells = self.notes.0.lock();
        let further = chain(&cells, self.number).into_iter().flatten().skip(1);
        let words = further.flat_map(|number| {
            let cell = cells.at(number);
            (1..WORDS).map(move |word| cell.get(word))
        });
        words.flat_map(u64::to_ne_bytes).take(self.first.get(LEN) as usize).collect()
    }

    /// The note has to have one.
    pub(super) fn first_byte(&self) -> u8 {
        self.notes.0.lock().at(self.first.get(0) as u32).get(1).to_ne_bytes()[0]
    }

    pub(in crate::fs) fn link(&self) -> u64 {
        self.first.get(LINK)
    }

    pub(in crate::fs) fn set_link(&self, link: u64) {
        self.first.set(LINK, link);
    }
}

impl Drop for Note {
    fn drop(&mut self) {
        let mut cells = self.notes.0.lock();
        for number in chain(&cells, self.number).into_iter().flatten() {
            cells.release(number);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_process_finds_just_the_notes_that_were_kept() {
        let memory = Memory::new().unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut expected = HashMap::new();
        for _ in 0..5 {
            let (notes, mut found) = Notes::open(&memory).unwrap();
            let contents =
                found.iter().map(|(number, note)| (*number, (note.bytes(), note.link())));
            assert_eq!(HashMap::from_iter(contents), expected);
            for number in Vec::from_iter(expected.keys().copied().filter(|number| number % 3 == 0))
            {
                found.remove(&number);
                expected.remove(&number);
            }
            for link in 0..1000 {
                let bytes = Vec::from_iter((0..rng.usize(..300)).map(|_| rng.u8(..)));
                let note = notes.add(&bytes, link);
                expected.insert(note.number(), (bytes, link));
                found.insert(note.number(), note);
            }
            // The process is killed in the middle of another note.
            let mut cells = notes.0.lock();
            let half_written = cells.allocate();
            cells.at(half_written).set(0, IS_FURTHER);
            std::mem::forget(found);
        }
    }
}

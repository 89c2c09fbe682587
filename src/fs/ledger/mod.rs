//! What the kernel's inodes stand for, kept where the next process finds it after a crash.
//!
//! An inode is a position in a directory, a directory is a path in a revision, and a revision is what
//! the caller needs to open it again. The mount works on this very memory, so nothing is ever saved.
//! Whatever is referred to is written before its reference, and removed after it.
//!
//! Only forks of one process read it, so its format has no version.

mod cells;
mod dirs;
mod inodes;
mod notes;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::content::{ContentError, Entry};
use cells::Memory;
pub(super) use dirs::{Dir, Revision, Standing};
pub(super) use inodes::InodeTable;
use notes::{Note, Notes};

/// The link of the summary has this beside the note of the revision that is shown.
const IS_SWITCHING: u64 = 1 << 32;

/// Gives the top directory of the revision that the bytes describe.
pub(crate) type Reopen =
    Arc<dyn Fn(Vec<u8>) -> BoxFuture<'static, Result<Entry, ContentError>> + Send + Sync>;

/// The memory, which the supervisor makes before it forks.
pub(crate) struct LedgerMemory {
    inodes: Memory,
    notes: Memory,
}

/// The ledger as a process finds it at its start.
pub(crate) struct Ledger {
    inodes: Memory,
    notes: Notes,
    found: HashMap<u32, Note>,
    summary: Option<Note>,
}

/// The ledger in use.
pub(super) struct Restored {
    pub(super) journal: Journal,
    pub(super) inodes: InodeTable,
    /// Those of all revisions, the oldest first.
    pub(super) dirs: Vec<Arc<Dir>>,
}

/// Writes the notes, and says which revision is shown.
pub(super) struct Journal {
    pub(super) notes: Notes,
    summary: Note,
    shown: Arc<Revision>,
}

/// The first byte of a note.
#[derive(Clone, Copy)]
enum Kind {
    Summary,
    Revision,
    Dir,
}

impl Kind {
    fn before(self, bytes: &[u8]) -> Vec<u8> {
        [&[self as u8], bytes].concat()
    }

    fn is_of(self, note: &Note) -> bool {
        note.first_byte() == self as u8
    }
}

impl LedgerMemory {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { inodes: Memory::new()?, notes: Memory::new()? })
    }

    /// No other process may be using it.
    pub(crate) fn open(&self) -> io::Result<Ledger> {
        let (notes, mut found) = Notes::open(&self.notes)?;
        let summary = found.extract_if(|_, note| Kind::Summary.is_of(note)).next();
        let summary = summary.map(|(_, note)| note);
        Ok(Ledger { inodes: self.inodes.clone(), notes, found, summary })
    }
}

impl Ledger {
    /// The description of the revision that the last process showed.
    pub(crate) fn shown(&self) -> Option<Vec<u8>> {
        Some(self.found.get(&self.shown_number()?)?.bytes().split_off(1))
    }

    fn shown_number(&self) -> Option<u32> {
        Some(self.summary.as_ref()?.link() as u32)
    }

    /// `top` is of the revision that `description` describes, which is [`Self::shown`] if there is one.
    pub(super) fn restore(
        mut self,
        description: &[u8],
        top: &Entry,
        reopen: &Reopen,
    ) -> io::Result<Restored> {
        let shown = match self.shown_number().and_then(|number| self.found.remove(&number)) {
            Some(note) => Revision::restore(note, Some(top.clone())),
            None => Revision::new(&self.notes, description, top.clone()),
        };
        let older = self.found.extract_if(|_, note| Kind::Revision.is_of(note));
        let mut revisions: HashMap<_, _> =
            older.map(|(number, note)| (number, Revision::restore(note, None))).collect();
        revisions.insert(shown.note_number(), shown.clone());

        let mut dirs = HashMap::new();
        for (number, note) in self.found.drain() {
            if let Some(revision) = revisions.get(&(note.link() as u32))
                && let Some(dir) = Dir::restore(note, revision.clone(), reopen.clone())
            {
                dirs.insert(number, Arc::new(dir));
            }
        }
        let inodes = InodeTable::open(&self.inodes, |number| dirs.get(&number).cloned())?;
        let mut dirs = Vec::from_iter(dirs.into_values());
        dirs.sort_by_key(|dir| dir.serial);

        let new_summary = || self.notes.add(&Kind::Summary.before(&[]), shown.note_number().into());
        let summary = self.summary.take().unwrap_or_else(new_summary);
        Ok(Restored {
            journal: Journal { notes: self.notes.clone(), summary, shown },
            inodes,
            dirs,
        })
    }
}

/// A process that cannot take over leaves the notes to the next.
impl Drop for Ledger {
    fn drop(&mut self) {
        std::mem::forget(std::mem::take(&mut self.found));
        std::mem::forget(self.summary.take());
    }
}

impl Journal {
    pub(super) fn shown(&self) -> &Arc<Revision> {
        &self.shown
    }

    /// From now on, the next process starts with this revision, and finishes the switch to it.
    pub(super) fn begin_switch(&mut self, description: &[u8], top: Entry) {
        let next = Revision::new(&self.notes, description, top);
        self.summary.set_link(u64::from(next.note_number()) | IS_SWITCHING);
        self.shown = next;
    }

    pub(super) fn end_switch(&self) {
        self.summary.set_link(self.shown.note_number().into());
    }

    pub(super) fn is_switching(&self) -> bool {
        self.summary.link() & IS_SWITCHING != 0
    }
}

//! Opens the files of a tree again after its walk, and says who can read each.

use std::fs::File;
use std::io;

use super::access::{Access, Audience, Readers};
use super::folder;
use crate::format::{Name, TreePath};

/// Opens files by their path in the tree, and never through a link.
pub(super) struct TreeFiles<'a> {
    top: &'a File,
    top_readers: &'a Readers,
    access: &'a Access,
    /// The directories down to the last file, which the next one mostly shares.
    open: Vec<OpenDirectory>,
}

struct OpenDirectory {
    name: Name,
    file: File,
    /// Who can pass it and those above it.
    readers: Readers,
}

/// A file, and who can read it by the path that it was opened at.
pub(super) struct OpenFile {
    pub(super) file: File,
    pub(super) audience: Audience,
}

impl<'a> TreeFiles<'a> {
    pub(super) fn new(top: &'a File, top_readers: &'a Readers, access: &'a Access) -> Self {
        Self { top, top_readers, access, open: Vec::new() }
    }

    pub(super) fn open(&mut self, path: &TreePath) -> io::Result<OpenFile> {
        let mut names = Vec::from_iter(path.names());
        let last = names.pop().ok_or(io::ErrorKind::IsADirectory)?;
        let shared = self.open.iter().zip(&names).take_while(|(dir, name)| dir.name == **name);
        let shared = shared.count();
        self.open.truncate(shared);
        for name in names.into_iter().skip(shared) {
            let (parent, above) = self.innermost();
            let file =
                folder::subfolder(parent, name.as_bytes())?.ok_or(io::ErrorKind::NotFound)?;
            let readers = above.and(&Readers::of(&file)?);
            self.open.push(OpenDirectory { name, file, readers });
        }
        let (parent, above) = self.innermost();
        let file = folder::open_entry(parent, last.as_bytes())?;
        let audience = self.access.audience(&file, above)?;
        Ok(OpenFile { file, audience })
    }

    fn innermost(&self) -> (&File, &Readers) {
        match self.open.last() {
            Some(dir) => (&dir.file, &dir.readers),
            None => (self.top, self.top_readers),
        }
    }
}

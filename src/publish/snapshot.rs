//! Keeps the copy of a file that a snapshot serves, and mends it if it is damaged.

use std::fs::{File, Metadata};
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::access::{Audience, PRIVATE_MODE};
use super::memo::Memo;
use super::replace::Staged;
use super::store::Store;
use super::{PublishError, fingerprint};
use crate::format::index::{self, Content};

/// How much of a file and of its copy are compared at a time.
const COMPARE_LEN: u64 = 256 * 1024;

/// The copies of a snapshot. The memo vouches for them as it does for files.
pub(super) struct Snapshot<'a> {
    pub(super) store: &'a Store,
    pub(super) memo: &'a Memo,
}

/// A file that has been hashed.
pub(super) struct Original<'a> {
    pub(super) file: &'a File,
    pub(super) path: &'a Path,
    /// The state that `content` and `audience` are true of.
    pub(super) state: &'a Metadata,
    pub(super) content: &'a Content,
    pub(super) audience: Audience,
}

impl Snapshot<'_> {
    /// Whether the copy of `content` is as the last run left it.
    pub(super) fn is_unchanged(&self, content: &Content) -> bool {
        let copy = self.store.file(&index::content_path(content));
        copy.and_then(|copy| copy.metadata())
            .is_ok_and(|copy| self.memo.vouches(&copy, &content.id()))
    }

    /// Makes sure that there is a copy with the original's bytes.
    pub(super) fn keep(&self, original: &Original) -> Result<(), PublishError> {
        if self.store.access.creation_mode(original.audience).is_none() {
            return Ok(());
        }
        let state = match self.sound_copy(original) {
            Some(state) => state,
            None => self.write_copy(original)?,
        };
        self.memo.remember(&state, &original.content.id());
        Ok(())
    }

    /// The state of the copy, if there is one and it is right.
    fn sound_copy(&self, original: &Original) -> Option<Metadata> {
        let copy = self.store.file(&index::content_path(original.content)).ok()?;
        let state = copy.metadata().ok()?;
        let len = original.state.len();
        let is_sound = state.len() == len
            && (self.memo.vouches(&state, &original.content.id())
                || have_same_bytes(original.file, &copy, len).ok()?);
        if is_sound { Some(state) } else { None }
    }

    fn write_copy(&self, original: &Original) -> Result<Metadata, PublishError> {
        let path = index::content_path(original.content);
        let unwritable = self.store.write_error(path.as_path());
        let (folder, name) = self.store.make_parent(&path).map_err(&unwritable)?;
        // It is private until we know that the file was not closed while we copied it.
        let mut copy = Staged::create(&folder, PRIVATE_MODE).map_err(&unwritable)?;
        let mut file = original.file;
        // Looking for holes has moved the position.
        file.rewind().map_err(&unwritable)?;
        io::copy(&mut file.take(original.state.len()), &mut copy.file).map_err(&unwritable)?;
        if fingerprint(&file.metadata().map_err(&unwritable)?) != fingerprint(original.state) {
            return Err(PublishError::Changed(original.path.to_owned()));
        }
        self.store.access.grant(&copy.file, original.audience).map_err(&unwritable)?;
        copy.rename(name).map_err(&unwritable)?;
        copy.file.metadata().map_err(&unwritable)
    }
}

fn have_same_bytes(file: &File, copy: &File, len: u64) -> io::Result<bool> {
    let mut expected = Vec::new();
    let mut found = Vec::new();
    for offset in (0..len).step_by(COMPARE_LEN as usize) {
        let step = COMPARE_LEN.min(len - offset) as usize;
        expected.resize(step, 0);
        found.resize(step, 0);
        file.read_exact_at(&mut expected, offset)?;
        copy.read_exact_at(&mut found, offset)?;
        if expected != found {
            return Ok(false);
        }
    }
    Ok(true)
}

//! Puts a file in place in one step, so that nobody sees half of it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use rustix::fs::AtFlags;

use super::folder;

const STAGED_PREFIX: &str = ".vouchfs-";
const STAGED_SUFFIX: &str = ".tmp";
const STAGED_DIGITS: usize = 16;

/// A new file under a temporary name. It is removed unless it gets its final name.
pub(super) struct Staged<'a> {
    pub(super) file: File,
    folder: &'a File,
    /// `None` once it has been renamed.
    name: Option<String>,
}

impl<'a> Staged<'a> {
    /// The umask applies to `mode`.
    pub(super) fn create(folder: &'a File, mode: u32) -> io::Result<Self> {
        let name = staged_name();
        let file = folder::create(folder, name.as_bytes(), mode)?;
        Ok(Self { file, folder, name: Some(name) })
    }

    pub(super) fn with_bytes(folder: &'a File, mode: u32, bytes: &[u8]) -> io::Result<Self> {
        let mut staged = Self::create(folder, mode)?;
        staged.file.write_all(bytes)?;
        Ok(staged)
    }

    pub(super) fn rename(&mut self, name: &[u8]) -> io::Result<()> {
        self.move_to(self.folder, name)
    }

    /// Gives it its name in another folder.
    pub(super) fn move_to(&mut self, folder: &File, name: &[u8]) -> io::Result<()> {
        if let Some(staged) = &self.name {
            rustix::fs::renameat(self.folder, staged, folder, name)?;
        }
        self.name = None;
        Ok(())
    }

    /// Renames it in a way that survives a crash.
    pub(super) fn sync_and_rename(mut self, name: &[u8]) -> io::Result<()> {
        self.file.sync_all()?;
        self.rename(name)?;
        self.folder.sync_all()
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            // In an index folder, the next run removes what stays.
            let _ = rustix::fs::unlinkat(self.folder, name, AtFlags::empty());
        }
    }
}

pub(super) fn staged_name() -> String {
    format!("{STAGED_PREFIX}{:0STAGED_DIGITS$x}{STAGED_SUFFIX}", fastrand::u64(..))
}

/// Whether this is the temporary name of a [`Staged`] file.
pub(super) fn is_staged_name(name: &[u8]) -> bool {
    let Some(rest) = name.strip_prefix(STAGED_PREFIX.as_bytes()) else { return false };
    let Some(digits) = rest.strip_suffix(STAGED_SUFFIX.as_bytes()) else { return false };
    digits.len() == STAGED_DIGITS && digits.iter().all(u8::is_ascii_hexdigit)
}

/// Puts a file that the user named in place, in one step that survives a crash.
pub(crate) fn replace_file(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    write_or_replace(path, bytes, |folder, name| {
        Staged::with_bytes(&File::open(folder)?, mode, bytes)?.sync_and_rename(name)
    })
}

/// Writes `bytes` to a pipe or device at `path`. Otherwise calls `replace` with the folder and name.
pub(super) fn write_or_replace(
    path: &Path,
    bytes: &[u8],
    replace: impl FnOnce(&Path, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    // Renaming over `/dev/stdout` or a pipe would replace it and not write to it.
    if fs::metadata(path).is_ok_and(|present| !present.is_file()) {
        return fs::write(path, bytes);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(io::ErrorKind::InvalidFilename.into());
    };
    replace(folder, name.as_encoded_bytes())
}

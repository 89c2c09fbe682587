//! A log file that may be rotated, by another program or by us.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::cli::files;
use crate::format::MIB;
use crate::publish::is_same_file;

/// The default log is started afresh past this size; the old one is kept beside it.
const MAX_DEFAULT_LEN: u64 = 8 * MIB;

/// Whatever file has this path. Several mounts may share it.
pub(super) struct LogFile {
    path: PathBuf,
    file: File,
    max_len: u64,
}

impl LogFile {
    /// One that the user has named, and looks after.
    pub(super) fn named(path: PathBuf) -> io::Result<Self> {
        Ok(Self { file: open(&path)?, path, max_len: u64::MAX })
    }

    /// Also makes the file's folder.
    pub(super) fn bounded(path: PathBuf) -> io::Result<Self> {
        files::create_private_parent(&path)?;
        Ok(Self { max_len: MAX_DEFAULT_LEN, ..Self::named(path)? })
    }

    pub(super) fn append(&mut self, text: &str) -> io::Result<()> {
        // If no new file can be had, the old one is better than none.
        let _ = self.follow_path();
        self.file.write_all(text.as_bytes())
    }

    fn follow_path(&mut self) -> io::Result<()> {
        let own = self.file.metadata()?;
        // A descriptor's number may stand for another file by now.
        if !own.is_file() || ["/dev", "/proc"].iter().any(|at| self.path.starts_with(at)) {
            return Ok(());
        }
        if self.path.metadata().is_ok_and(|named| is_same_file(&named, &own)) {
            if own.len() <= self.max_len {
                return Ok(());
            }
            fs::rename(&self.path, self.path.with_added_extension("old"))?;
        }
        self.file = open(&self.path)?;
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_log_that_two_mounts_share_stays_bounded() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("mount.log");
        let mut logs = [(); 2].map(|()| LogFile::bounded(path.clone()).unwrap());
        let batch = "x".repeat(MIB as usize);
        for turn in 0..40 {
            logs[turn % 2].append(&batch).unwrap();
        }
        let lens = [path.clone(), path.with_added_extension("old")]
            .map(|one| one.metadata().unwrap().len());
        assert_eq!(lens, [4 * MIB, 9 * MIB]);
    }
}

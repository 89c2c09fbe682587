//! Remembers the head that an address last gave: to mount it offline, and to refuse an older one.
//!
//! These are trust decisions, so they live in the user's state folder and not among the blocks.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::format::Escaped;
use crate::format::index::Head;
use crate::verify::Algorithm;

pub(crate) struct RememberedRoots(PathBuf);

/// The name of a file or folder that belongs to a source.
pub(crate) fn file_name_for(address: &[u8]) -> String {
    Algorithm::Sha256.hash(address).to_hex()
}

impl RememberedRoots {
    pub(crate) fn new(state_dir: &Path) -> Self {
        Self(state_dir.join("roots"))
    }

    pub(crate) fn recall(&self, address: &[u8], is_signed: bool) -> Option<Head> {
        Head::parse(&fs::read(self.path(address, is_signed)).ok()?)?.ok()
    }

    /// A signed head never replaces a higher revision of its tree, which another mount may have seen.
    pub(crate) fn remember(&self, address: &[u8], head: &Head) {
        let is_signed = head.signed.is_some();
        let is_covered = |known: Head| {
            let revisions = known.signed.as_ref().zip(head.signed.as_ref());
            known == *head
                || revisions.is_some_and(|(known, new)| {
                    known.tree == new.tree && known.revision > new.revision
                })
        };
        let write = || -> io::Result<()> {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            let folder = super::folder::lock(&self.0, super::folder::LOCK_WAIT)?;
            if self.recall(address, is_signed).is_some_and(is_covered) {
                return Ok(());
            }
            let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
            file.write_all(&head.encode())?;
            file.as_file().sync_all()?;
            file.persist(self.path(address, is_signed))?;
            folder.sync_all()
        };
        if let Err(error) = write() {
            let dir = Escaped::path(&self.0);
            tracing::warn!(
                "cannot write to {dir}: {error}; the next mount will not know this root or revision"
            );
        }
    }

    fn path(&self, address: &[u8], is_signed: bool) -> PathBuf {
        self.0.join(file_name_for(address)).with_extension(if is_signed { "signed" } else { "" })
    }
}

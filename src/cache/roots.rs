//! Remembers the root that an address last gave, so that it can be mounted offline.
//!
//! These are trust decisions, so they live in the user's state folder and not among the blocks.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::format::index::Head;
use crate::format::{Escaped, Root};
use crate::verify::Algorithm;

pub(crate) struct RememberedRoots(PathBuf);

impl RememberedRoots {
    pub(crate) fn new(state_dir: &Path) -> Self {
        Self(state_dir.join("roots"))
    }

    pub(crate) fn recall(&self, address: &[u8]) -> Option<Root> {
        Some(Head::parse(&fs::read(self.path(address)).ok()?)?.ok()?.root)
    }

    pub(crate) fn remember(&self, address: &[u8], root: Root) {
        let write = || -> io::Result<()> {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            let mut file = tempfile::NamedTempFile::new_in(&self.0)?;
            file.write_all(&Head { root }.encode())?;
            file.persist(self.path(address))?;
            Ok(())
        };
        if self.recall(address) != Some(root)
            && let Err(error) = write()
        {
            let dir = Escaped::path(&self.0);
            tracing::warn!("cannot write to {dir}: {error}; mounting offline will need --root");
        }
    }

    fn path(&self, address: &[u8]) -> PathBuf {
        self.0.join(Algorithm::Sha256.hash(address).to_hex())
    }
}

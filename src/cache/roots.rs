//! The `roots` folder: what each source last gave, to mount it offline and to refuse an older revision.
//!
//! These are trust decisions, so they live in the user's state folder and not among the blocks.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::folder::{self, LOCK_WAIT};
use crate::format::index::Head;
use crate::format::state::{self, SignedSource, StateError};
use crate::format::{Escaped, Root};
use crate::verify::Algorithm;

/// Every method may block on the disk.
pub(crate) struct RememberedRoots {
    dir: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RootsError {
    #[error("cannot use {}: {cause}", Escaped::path(path))]
    Disk { path: PathBuf, cause: io::Error },
    #[error(
        "{}, which lists the revisions seen before, {cause}; restore it, or delete it to accept \
         whichever revision the source has now",
        Escaped::path(path)
    )]
    Unreadable { path: PathBuf, cause: StateError },
}

/// What release 0.1.0 remembered for one spelling of an address. Its files are read and never changed.
#[derive(Clone, Default)]
pub(crate) struct LegacyHeads {
    pub(crate) unsigned: Option<Head>,
    pub(crate) highest: Option<Head>,
    /// The signed head that a mount showed last.
    pub(crate) mounted: Option<Head>,
}

impl RememberedRoots {
    pub(crate) fn new(state_dir: &Path) -> Self {
        Self { dir: state_dir.join("roots") }
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// The root that the unsigned source with this key gave last.
    pub(crate) fn last_root(&self, key: &str) -> Option<Root> {
        Some(self.head(key)?.root)
    }

    pub(crate) fn set_last_root(&self, key: &str, root: Root) -> Result<(), RootsError> {
        if self.last_root(key) == Some(root) {
            return Ok(());
        }
        let _lock = self.lock()?;
        self.replace(&self.dir.join(key), &Head::unsigned(root).encode())
    }

    /// What has been seen at the address with this key.
    pub(crate) fn signed(&self, address_key: &str) -> Result<SignedSource, RootsError> {
        let path = self.signed_path(address_key);
        match read(&path, state::MAX_LEN) {
            Ok(bytes) => {
                SignedSource::parse(&bytes).map_err(|cause| RootsError::Unreadable { path, cause })
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(SignedSource::default()),
            Err(cause) => Err(RootsError::Disk { path, cause }),
        }
    }

    /// Applies `change` to what is stored at that moment, so that no process undoes another's.
    pub(crate) fn update_signed(
        &self,
        address_key: &str,
        change: impl Fn(&mut SignedSource),
    ) -> Result<(), RootsError> {
        let stored = self.signed(address_key)?;
        let mut changed = stored.clone();
        change(&mut changed);
        if changed == stored {
            return Ok(());
        }
        let _lock = self.lock()?;
        let mut latest = self.signed(address_key)?;
        change(&mut latest);
        self.replace(&self.signed_path(address_key), &latest.encode())
    }

    /// `spelling` is the whole address, with its password and query.
    pub(crate) fn legacy(&self, spelling: &[u8]) -> LegacyHeads {
        let name = Algorithm::Sha256.hash(spelling).to_hex();
        let mounted_name = Algorithm::Sha256.hash(&[spelling, b"\0pinned"].concat()).to_hex();
        LegacyHeads {
            unsigned: self.head(&name),
            highest: self.head(&format!("{name}.signed")),
            mounted: self.head(&format!("{mounted_name}.signed")),
        }
    }

    fn head(&self, name: &str) -> Option<Head> {
        let bytes = read(&self.dir.join(name), Head::MAX_LEN).ok()?;
        Head::parse(&bytes)?.ok()
    }

    fn signed_path(&self, address_key: &str) -> PathBuf {
        self.dir.join(format!("{address_key}.revisions"))
    }

    fn lock(&self) -> Result<File, RootsError> {
        let created = folder::create_private_dir(&self.dir);
        let locked = created.and_then(|()| folder::lock(&self.dir, LOCK_WAIT));
        locked.map_err(|cause| RootsError::Disk { path: self.dir.clone(), cause })
    }

    fn replace(&self, path: &Path, bytes: &[u8]) -> Result<(), RootsError> {
        replace_durably(path, bytes)
            .map_err(|cause| RootsError::Disk { path: self.dir.clone(), cause })
    }
}

fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Replaces a file in one step that outlasts a loss of power.
pub(super) fn replace_durably(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let dir = path.parent().unwrap_or(path);
    let mut staged = tempfile::NamedTempFile::new_in(dir)?;
    staged.write_all(bytes)?;
    staged.as_file().sync_all()?;
    staged.persist(path)?;
    File::open(dir)?.sync_all()
}

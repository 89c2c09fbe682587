//! The file that holds the server secret key.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::files::{create_private_parent, read_limited};
use super::{Failure, dirs};
use crate::format::exported_key::MAX_KEY_LEN;
use crate::verify;

#[derive(clap::Args)]
pub(super) struct SecretArgs {
    /// The server secret key, as raw bytes [default: ~/.local/state/vouchfs/secret-key, made once]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

impl SecretArgs {
    pub(super) fn is_given(&self) -> bool {
        self.secret_file.is_some()
    }

    pub(super) fn path(&self) -> Result<PathBuf, Failure> {
        if let Some(path) = &self.secret_file {
            return Ok(path.clone());
        }
        match dirs::state() {
            Some(state) => Ok(state.join("secret-key")),
            None => Err(Failure::usage(
                "there is no home folder for the secret key; pass --secret-file",
            )),
        }
    }

    /// Reads the key. The default one is made if it is missing.
    pub(super) fn load(&self) -> Result<Vec<u8>, Failure> {
        let path = self.path()?;
        if self.secret_file.is_none() && !path.exists() {
            create(&path).map_err(Failure::at("create the secret key", &path))?;
        }
        let key = read_limited(&path, MAX_KEY_LEN)?;
        if key.is_empty() {
            return Err(Failure::at("use the secret key", &path)("the file is empty"));
        }
        Ok(key)
    }
}

/// If two commands make the key at once, both go on with the first.
pub(super) fn create(path: &Path) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(create_private_parent(path)?)?;
    file.write_all(&verify::random::<32>())?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(path) {
        Err(lost) if lost.error.kind() != io::ErrorKind::AlreadyExists => Err(lost.error),
        _ => Ok(()),
    }
}

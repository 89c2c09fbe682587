//! The file that holds the server secret key.

use std::fs::{DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::{Failure, dirs, output};
use crate::format::key_file::MAX_KEY_LEN;
use crate::verify;

#[derive(clap::Args)]
pub(super) struct SecretArgs {
    /// The server secret key, as raw bytes [default: ~/.local/state/vouchfs/secret-key, made once]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

impl SecretArgs {
    pub(super) fn path(&self) -> Result<PathBuf, Failure> {
        let path = self.secret_file.clone().or_else(|| Some(dirs::state()?.join("secret-key")));
        path.ok_or_else(|| {
            Failure::usage("there is no home folder for the secret key; pass --secret-file")
        })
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

pub(super) fn create_private_parent(path: &Path) -> io::Result<&Path> {
    let dir = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(dir).map(|()| dir)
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

/// Reads a small file, which may also be a pipe.
pub(super) fn read_limited(path: &Path, limit: u64) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    if read.map_err(Failure::at("read", path))? as u64 > limit {
        return Err(Failure::at("use", path)(format!(
            "it is larger than the limit of {}",
            output::size(limit)
        )));
    }
    Ok(bytes)
}

//! Keeps the publisher's secret keys out of what is published.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{PublishError, files_under, is_same_file};

/// The files of the secret keys that a run uses.
pub(crate) struct SecretFiles(Vec<(PathBuf, Metadata)>);

impl SecretFiles {
    pub(crate) fn at(paths: Vec<PathBuf>) -> Result<Self, PublishError> {
        let mut files = Vec::new();
        for path in paths {
            let metadata =
                fs::metadata(&path).map_err(|error| PublishError::Read(path.clone(), error))?;
            files.push((path, metadata));
        }
        Ok(Self(files))
    }

    /// Fails if the file at `path` is one of the keys, under whatever name.
    pub(crate) fn refuse_file(&self, path: &Path, file: &Metadata) -> Result<(), PublishError> {
        if self.0.iter().any(|(_, secret)| is_same_file(secret, file)) {
            return Err(PublishError::SecretInside(path.to_owned()));
        }
        Ok(())
    }

    /// Fails if a key lies in a folder that will be served, and that the walk does not enter.
    pub(crate) fn refuse_folder(&self, folder: &Path) -> Result<(), PublishError> {
        let Ok(folder) = folder.canonicalize() else { return Ok(()) };
        let is_inside = |path: &Path| path.canonicalize().is_ok_and(|at| at.starts_with(&folder));
        for (path, _) in &self.0 {
            // The second test finds a link to the key, which a web server would follow.
            if is_inside(path) || path.parent().is_some_and(is_inside) {
                return Err(PublishError::SecretInside(path.clone()));
            }
        }
        if self.0.iter().any(|(_, secret)| secret.nlink() > 1) {
            for (path, _) in files_under(&folder) {
                if let Ok(file) = path.metadata() {
                    self.refuse_file(&path, &file)?;
                }
            }
        }
        Ok(())
    }
}

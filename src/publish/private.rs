//! Finds the files that a bucket would show to more people than their modes do.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::PublishError;
use super::access::Readers;
use crate::format::Escaped;

const MAX_NAMED: usize = 10;

/// The files of a walk that not everyone may read.
#[derive(Default)]
pub(super) struct PrivateFiles(Mutex<Found>);

#[derive(Default)]
struct Found {
    /// The first by name.
    named: Vec<PathBuf>,
    count: usize,
}

impl PrivateFiles {
    /// `above` can reach the file.
    pub(super) fn check(&self, file: &File, path: &Path, above: &Readers) -> io::Result<()> {
        if above.and(&Readers::of(file)?) != Readers::Everyone {
            let mut found = self.0.lock();
            found.count += 1;
            found.named.push(path.to_owned());
            found.named.sort();
            found.named.truncate(MAX_NAMED);
        }
        Ok(())
    }

    /// `top_readers` can pass the published folder, `top`.
    pub(super) fn refuse(&self, top: &Path, top_readers: &Readers) -> Result<(), PublishError> {
        let Found { named, count } = &*self.0.lock();
        if *count == 0 {
            return Ok(());
        }
        let names = named.iter().map(|path| Escaped::path(path).to_string());
        let mut names = Vec::from_iter(names).join(", ");
        if *count > named.len() {
            names += &format!(" and {} more", count - named.len());
        }
        if *top_readers != Readers::Everyone {
            names += &format!(", since not everyone may enter {}", Escaped::path(top));
        }
        Err(PublishError::Private(names))
    }
}

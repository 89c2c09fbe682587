//! Whether the files of a tree are bundled. An index folder keeps the choice for later runs.

use std::io;

use serde::Deserialize;
use tracing::warn;

use crate::format::{Escaped, KIB, TreePath, text};
use crate::publish::store::Store;
use crate::publish::{PublishError, folder};

pub(in crate::publish) const FILE_NAME: &str = "publish-options";
pub(in crate::publish) const BUNDLED: &str = "vouchfs = 1\nbundle = true\n";
const MAX_LEN: u64 = 64 * KIB;

/// What the user said about bundles.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BundleChoice {
    Bundle,
    NoBundle,
    AsBefore,
}

/// What a run does with the files.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::publish) enum Bundling {
    On,
    Off,
    /// Off, but the run says what bundles would save.
    Suggested,
}

/// The stored choices. Unknown keys are ignored.
#[derive(Deserialize)]
struct Options {
    vouchfs: u32,
    #[serde(default)]
    bundle: bool,
}

impl Store {
    /// Stores a new choice, or reads the last one.
    pub(in crate::publish) fn settle_bundling(
        &self,
        choice: BundleChoice,
    ) -> Result<Bundling, PublishError> {
        match choice {
            BundleChoice::Bundle => {
                self.put_at(&TreePath::fixed(FILE_NAME), BUNDLED.as_bytes())?;
                Ok(Bundling::On)
            }
            BundleChoice::NoBundle => match folder::remove(&self.folder, FILE_NAME.as_bytes()) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    Err(self.write_error(FILE_NAME)(error))
                }
                _ => Ok(Bundling::Off),
            },
            BundleChoice::AsBefore => self.stored_bundling(),
        }
    }

    /// Copies are made only on a choice that can be read.
    fn stored_bundling(&self) -> Result<Bundling, PublishError> {
        if folder::stat(&self.folder, FILE_NAME.as_bytes()).is_err() {
            return Ok(Bundling::Suggested);
        }
        let bytes = self.get(&TreePath::fixed(FILE_NAME), MAX_LEN).unwrap_or_default();
        match text::from_toml(&bytes) {
            Ok(Options { vouchfs: 1, bundle: true }) => Ok(Bundling::On),
            Ok(Options { vouchfs: 1, bundle: false }) => Ok(Bundling::Off),
            _ => {
                warn!(
                    "{} is damaged or of a newer vouchfs, so this run keeps no bundles; \
                     pass --bundle or --no-bundle",
                    Escaped::path(&self.path.join(FILE_NAME))
                );
                Ok(Bundling::Off)
            }
        }
    }
}

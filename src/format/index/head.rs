//! The one file of an index that changes: it names the current root.

use super::{IndexError, VERSION};
use crate::format::{KIB, Root, text};

#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
pub(crate) struct Head {
    pub(crate) root: Root,
}

impl Head {
    pub(crate) const FILE_NAME: &str = "head";
    pub(crate) const MAX_LEN: u64 = 64 * KIB;

    /// Returns `None` for something that is no head at all, such as a server's error page.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Result<Self, IndexError>> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            vouchfs: u32,
        }

        let damaged = |error: text::TextError| IndexError::Encoding(error.to_string());
        match text::from_toml(bytes) {
            Ok(Versioned { vouchfs: VERSION }) => Some(text::from_toml(bytes).map_err(damaged)),
            Ok(Versioned { vouchfs }) => Some(Err(IndexError::Newer("index version", vouchfs))),
            Err(error) => bytes.starts_with(b"vouchfs =").then(|| Err(damaged(error))),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        format!("vouchfs = {VERSION}\nroot = \"{}\"\n", self.root).into_bytes()
    }
}

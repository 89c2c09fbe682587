//! The short text that names trusted content.

use std::fmt;
use std::str::FromStr;

use super::swarm::{SwarmRoot, SwarmTextError};
use crate::verify::{Algorithm, Digest};

/// A hash that vouches for content, with the kind of thing that it is the hash of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Root {
    /// The SHA-256 of the root object of a tree index.
    Tree(Digest),
    /// The SHA-256 of a Content Information file or of a list of sources.
    File(Digest),
    /// The hash of the root manifest of a FLIC file.
    Flic(Digest),
    /// The root hash of the Merkle tree of a PPSPP file.
    Swarm(SwarmRoot),
    /// The SHA-256 of the ID of a live stream, which is its public key.
    Live(Digest),
}

/// Why a text is no root.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RootError {
    #[error(
        "a root starts with \"tree:\", \"sha256:\", \"flic:\" or \"ppspp:\", as \"vouchfs publish\" printed it"
    )]
    UnknownKind,
    #[error("a root has 64 hexadecimal digits after the colon")]
    BadHash,
    #[error(transparent)]
    Swarm(#[from] SwarmTextError),
}

impl FromStr for Root {
    type Err = RootError;

    /// Letter case and white space do not matter, since roots get pasted.
    fn from_str(text: &str) -> Result<Self, RootError> {
        let mut text = text.to_ascii_lowercase();
        text.retain(|c| !c.is_whitespace() && c != '\u{feff}');
        let (kind, value) = text.split_once(':').ok_or(RootError::UnknownKind)?;
        let digest = || {
            let bytes = hex::decode(value).map_err(|_| RootError::BadHash)?;
            Digest::new(Algorithm::Sha256, &bytes).ok_or(RootError::BadHash)
        };
        match kind {
            "tree" => Ok(Self::Tree(digest()?)),
            "sha256" => Ok(Self::File(digest()?)),
            "flic" => Ok(Self::Flic(digest()?)),
            "ppspp" => Ok(Self::Swarm(value.parse()?)),
            "live" => Ok(Self::Live(digest()?)),
            _ => Err(RootError::UnknownKind),
        }
    }
}

impl fmt::Display for Root {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tree(digest) => write!(f, "tree:{}", digest.to_hex()),
            Self::Flic(digest) => write!(f, "flic:{}", digest.to_hex()),
            Self::Swarm(root) => write!(f, "ppspp:{root}"),
            Self::Live(digest) => write!(f, "live:{}", digest.to_hex()),
            Self::File(digest) => write!(f, "sha256:{}", digest.to_hex()),
        }
    }
}

impl<'de> serde::Deserialize<'de> for Root {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pasted_root_equals_the_printed_one() {
        let root = Root::Tree(Algorithm::Sha256.hash(b"x"));
        let pasted = format!("\u{feff} {}\r\n", root.to_string().to_uppercase().replace(':', ": "));
        assert_eq!(pasted.parse::<Root>().unwrap(), root);
        for bad in ["", "tree:", "tree:abc", "md5:00", &root.to_string()[5..]] {
            assert!(bad.parse::<Root>().is_err(), "{bad}");
        }
    }
}

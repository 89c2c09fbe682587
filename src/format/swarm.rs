//! The texts that name a PPSPP swarm: our root, and libswift's URL.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use url::Url;

use crate::verify::merkle::{Hash, Shape, Tree, TreeHash};

pub(crate) const DEFAULT_CHUNK_LEN: u32 = 1024;
/// More than two hashes, which could pass for a chunk, and well within a datagram.
const CHUNK_LENS: RangeInclusive<u32> = 256..=32 * 1024;
/// What 32-bit bin numbers can address.
const MAX_CHUNKS: u64 = 1 << 31;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SwarmTextError {
    #[error("a PPSPP root is ppspp:FUNCTION:HEX:SIZE:CHUNK-SIZE, or ppspp:HEX")]
    Root,
    #[error("a tswift address has the swarm's ID in hexadecimal as its path")]
    Id,
    #[error("the swarm's ID is neither a root hash nor a supported public key")]
    UnknownId,
    #[error("the chunk size must be from 256 to 32768 bytes")]
    ChunkLen,
    #[error("a PPSPP file has from 1 to 2147483648 chunks")]
    Size,
    #[error("the value of \"{0}\" in the address does not fit the swarm")]
    Value(&'static str),
}

pub(crate) fn check_chunk_len(len: u64) -> Result<u32, SwarmTextError> {
    len.try_into().ok().filter(|len| CHUNK_LENS.contains(len)).ok_or(SwarmTextError::ChunkLen)
}

pub(crate) fn check_shape(len: u64, chunk_len: u64) -> Result<Shape, SwarmTextError> {
    let shape = Shape { len, chunk_len: check_chunk_len(chunk_len)? };
    Some(shape)
        .filter(|shape| (1..=MAX_CHUNKS).contains(&shape.chunks()))
        .ok_or(SwarmTextError::Size)
}

/// A root hash, which is bare if no shape comes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SwarmRoot {
    pub(crate) hash: Hash,
    pub(crate) shape: Option<Shape>,
}

impl From<Tree> for SwarmRoot {
    fn from(tree: Tree) -> Self {
        Self { hash: tree.root, shape: Some(tree.shape) }
    }
}

/// Without the leading `ppspp:`.
impl FromStr for SwarmRoot {
    type Err = SwarmTextError;

    fn from_str(text: &str) -> Result<Self, SwarmTextError> {
        let hash = |text: &str| {
            hex::decode(text)
                .ok()
                .and_then(|bytes| Hash::from_bytes(&bytes))
                .ok_or(SwarmTextError::Root)
        };
        let number = |text: &str| text.parse().map_err(|_| SwarmTextError::Root);
        match Vec::from_iter(text.split(':'))[..] {
            [bare] => Ok(Self { hash: hash(bare)?, shape: None }),
            [function, hex, len, chunk_len] if hash(hex)?.function().name() == function => {
                Ok(Self {
                    hash: hash(hex)?,
                    shape: Some(check_shape(number(len)?, number(chunk_len)?)?),
                })
            }
            _ => Err(SwarmTextError::Root),
        }
    }
}

impl fmt::Display for SwarmRoot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (function, hex) = (self.hash.function().name(), hex::encode(self.hash.as_bytes()));
        match self.shape {
            Some(Shape { len, chunk_len }) => write!(f, "{function}:{hex}:{len}:{chunk_len}"),
            None => f.write_str(&hex),
        }
    }
}

/// `tswift://host:port/ID$CHUNK-SIZE`, or `tswift://host:port/ID/NAME?key=value&…`.
pub(crate) struct SwarmUrl {
    pub(crate) id: Vec<u8>,
    pub(crate) chunk_len: u32,
    pub(crate) len: Option<u64>,
    /// These two are values of the handshake's options.
    pub(crate) method: Option<u64>,
    pub(crate) addressing: Option<u64>,
    pub(crate) has_name: bool,
}

impl SwarmUrl {
    pub(crate) fn parse(url: &Url) -> Result<Self, SwarmTextError> {
        let path = url.path().trim_matches('/');
        let (first, name) = path.split_once('/').unwrap_or((path, ""));
        let (id, suffix) = first.split_once('$').map_or((first, None), |(id, len)| (id, Some(len)));
        let id = hex::decode(id).ok().filter(|id| !id.is_empty()).ok_or(SwarmTextError::Id)?;
        let value = |key: &'static str| {
            let found = url.query_pairs().find(|(name, _)| name.eq_ignore_ascii_case(key));
            found
                .map(|(_, value)| value.parse::<u64>().map_err(|_| SwarmTextError::Value(key)))
                .transpose()
        };
        let suffix =
            suffix.map(|len| len.parse().map_err(|_| SwarmTextError::ChunkLen)).transpose()?;
        let chunk_len = value("cs")?.or(suffix).map_or(Ok(DEFAULT_CHUNK_LEN), check_chunk_len)?;
        let function = Hash::from_bytes(&id).map(|hash| hash.function());
        if function
            .zip(value("hf")?)
            .is_some_and(|(function, named): (TreeHash, _)| function as u64 != named)
        {
            return Err(SwarmTextError::Value("hf"));
        }
        let (len, method, addressing) = (value("cl")?, value("cp")?, value("ca")?);
        Ok(Self { id, chunk_len, len, method, addressing, has_name: !name.is_empty() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_url_forms_say_the_same() {
        let id = "Ab".repeat(20);
        let parse = |text: String| SwarmUrl::parse(&text.parse().unwrap());
        for text in [format!("tswift:/{id}$8192"), format!("tswift://h:1/{id}/f?v=1&CS=8192&hf=0")]
        {
            let url = parse(text).unwrap();
            assert_eq!((url.id, url.chunk_len), (vec![0xab; 20], 8192));
        }
        for tail in ["$40", "?hf=2", "?cl=x", "0"] {
            assert!(parse(format!("tswift:/{id}{tail}")).is_err(), "{tail}");
        }
    }

    #[test]
    fn a_root_keeps_its_shape() {
        let text = format!("sha224:{}:7162:1024", "0f".repeat(28));
        assert_eq!(text.parse::<SwarmRoot>().unwrap().to_string(), text);
        for (from, to) in [("sha224", "sha256"), (":7162", ":0"), (":1024", ":56"), (":7162", "")] {
            assert!(text.replace(from, to).parse::<SwarmRoot>().is_err(), "{from}");
        }
    }
}

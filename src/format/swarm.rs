//! The texts that name a PPSPP swarm: our root, and libswift's URL.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use url::Url;

use crate::verify::merkle::{Hash, Shape, Tree};

/// The chunk size that RFC 7574 recommends.
pub(crate) const DEFAULT_CHUNK_LEN: u32 = 1024;
/// What the handshake and a URL give as the chunk size if that varies.
pub(crate) const VARIABLE_CHUNK_LEN: u32 = u32::MAX;
/// More than two hashes, which could pass for a chunk, and well within a datagram.
const CHUNK_LENS: RangeInclusive<u32> = 256..=32 * 1024;
/// What 32-bit bin numbers can address.
const MAX_CHUNKS: u64 = 1 << 31;

/// Why a text names no swarm.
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

/// Accepts a chunk size from outside if it is within our limits.
pub(crate) fn check_chunk_len(len: u64) -> Result<u32, SwarmTextError> {
    match u32::try_from(len) {
        Ok(len) if CHUNK_LENS.contains(&len) => Ok(len),
        _ => Err(SwarmTextError::ChunkLen),
    }
}

/// What a chunk counts as in windows and pipelines, which are measured in chunks.
pub(crate) fn nominal_chunk_len(chunk_len: u32) -> u64 {
    if chunk_len == VARIABLE_CHUNK_LEN { DEFAULT_CHUNK_LEN.into() } else { chunk_len.into() }
}

/// Accepts a file size and a chunk size from outside if they are within our limits.
pub(crate) fn check_shape(len: u64, chunk_len: u64) -> Result<Shape, SwarmTextError> {
    let shape = Shape { len, chunk_len: check_chunk_len(chunk_len)? };
    if !(1..=MAX_CHUNKS).contains(&shape.chunks()) {
        return Err(SwarmTextError::Size);
    }
    Ok(shape)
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
        let parse_hash = |digits: &str| {
            let bytes = hex::decode(digits).map_err(|_| SwarmTextError::Root)?;
            Hash::from_bytes(&bytes).ok_or(SwarmTextError::Root)
        };
        let parse_number = |digits: &str| digits.parse().map_err(|_| SwarmTextError::Root);
        let fields: Vec<&str> = text.split(':').collect();
        match fields[..] {
            [digits] => Ok(Self { hash: parse_hash(digits)?, shape: None }),
            [function, digits, len, chunk_len] => {
                let hash = parse_hash(digits)?;
                if hash.function().name() != function {
                    return Err(SwarmTextError::Root);
                }
                let shape = check_shape(parse_number(len)?, parse_number(chunk_len)?)?;
                Ok(Self { hash, shape: Some(shape) })
            }
            _ => Err(SwarmTextError::Root),
        }
    }
}

impl fmt::Display for SwarmRoot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let function = self.hash.function().name();
        let hex = hex::encode(self.hash.as_bytes());
        match self.shape {
            Some(Shape { len, chunk_len }) => write!(f, "{function}:{hex}:{len}:{chunk_len}"),
            None => f.write_str(&hex),
        }
    }
}

/// What libswift's URL says of a swarm.
///
/// It is `tswift://host:port/ID$CHUNK-SIZE`, or `tswift://host:port/ID/NAME?key=value&…`.
pub(crate) struct SwarmUrl {
    /// A root hash, or the public key of a live stream.
    pub(crate) id: Vec<u8>,
    /// From `cs`, or from after the `$`. It may be [`VARIABLE_CHUNK_LEN`].
    pub(crate) chunk_len: u32,
    /// From `cl`: the size of the content.
    pub(crate) len: Option<u64>,
    /// From `cp`: the content integrity protection method, numbered as in the handshake.
    pub(crate) method: Option<u64>,
    /// From `ca`: the chunk addressing method, numbered as in the handshake.
    pub(crate) addressing: Option<u64>,
    /// Whether a file name follows the ID.
    pub(crate) has_name: bool,
}

impl SwarmUrl {
    pub(crate) fn parse(url: &Url) -> Result<Self, SwarmTextError> {
        let path = url.path().trim_matches('/');
        let (first, name) = path.split_once('/').unwrap_or((path, ""));
        let (digits, suffix) = match first.split_once('$') {
            Some((digits, suffix)) => (digits, Some(suffix)),
            None => (first, None),
        };
        let id = match hex::decode(digits) {
            Ok(id) if !id.is_empty() => id,
            _ => return Err(SwarmTextError::Id),
        };
        let suffix = suffix.map(str::parse).transpose().map_err(|_| SwarmTextError::ChunkLen)?;
        let chunk_len = match query_number(url, "cs")?.or(suffix) {
            Some(len) if len == u64::from(VARIABLE_CHUNK_LEN) => VARIABLE_CHUNK_LEN,
            Some(len) => check_chunk_len(len)?,
            None => DEFAULT_CHUNK_LEN,
        };
        // The length of a root hash already tells its function, so `hf` can only agree.
        if let Some(function) = query_number(url, "hf")?
            && let Some(root) = Hash::from_bytes(&id)
            && root.function() as u64 != function
        {
            return Err(SwarmTextError::Value("hf"));
        }
        Ok(Self {
            id,
            chunk_len,
            len: query_number(url, "cl")?,
            method: query_number(url, "cp")?,
            addressing: query_number(url, "ca")?,
            has_name: !name.is_empty(),
        })
    }
}

/// The number that the query gives for `key`, in any letter case.
fn query_number(url: &Url, key: &'static str) -> Result<Option<u64>, SwarmTextError> {
    let Some((_, value)) = url.query_pairs().find(|(name, _)| name.eq_ignore_ascii_case(key))
    else {
        return Ok(None);
    };
    value.parse().map(Some).map_err(|_| SwarmTextError::Value(key))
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

//! What a client stores about its sources, as `docs/internals/client-storage.md` describes, and a publisher for its later runs.
//!
//! Each file is one line with its kind, version and CRC-32, and then JSON.

mod pinned;
mod publisher;
mod signed;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::MIB;
pub(crate) use pinned::PinnedRevision;
pub(crate) use publisher::{Journal, Patterns, Stamp, UploadState, Written};
pub(crate) use signed::SignedSource;

/// Enough for a head of the largest size from each of hundreds of keys.
pub(crate) const MAX_LEN: u64 = 32 * MIB;
const VERSION: &str = "1";

/// Each message follows the name of the file.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum StateError {
    #[error("is damaged")]
    Damaged,
    #[error("was written by a newer vouchfs")]
    Newer,
}

fn encode(kind: &str, value: &impl Serialize) -> Vec<u8> {
    let body = serde_json::to_string(value).expect("every key of these maps is a string");
    let checksum = crc32fast::hash(body.as_bytes());
    format!("vouchfs {kind} {VERSION} {checksum:08x}\n{body}").into_bytes()
}

fn parse<T: DeserializeOwned>(kind: &str, bytes: &[u8]) -> Result<T, StateError> {
    let text = str::from_utf8(bytes).map_err(|_| StateError::Damaged)?;
    let (header, body) = text.split_once('\n').ok_or(StateError::Damaged)?;
    let words: Vec<&str> = header.split(' ').collect();
    let ["vouchfs", found_kind, version, checksum] = words[..] else {
        return Err(StateError::Damaged);
    };
    if found_kind != kind {
        return Err(StateError::Damaged);
    }
    if version != VERSION {
        return Err(StateError::Newer);
    }
    if u32::from_str_radix(checksum, 16) != Ok(crc32fast::hash(body.as_bytes())) {
        return Err(StateError::Damaged);
    }
    serde_json::from_str(body).map_err(|_| StateError::Damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_damage_is_noticed() {
        let stored = encode("numbers", &[1_u32, 20, 300]);
        assert_eq!(parse("numbers", &stored), Ok([1_u32, 20, 300]));
        for index in 0..stored.len() {
            let mut flipped = stored.clone();
            flipped[index] ^= 1;
            assert!(parse::<[u32; 3]>("numbers", &flipped).is_err(), "byte {index}");
            assert!(parse::<[u32; 3]>("numbers", &stored[..index]).is_err(), "cut at {index}");
        }
    }

    #[test]
    fn a_later_version_is_told_from_damage() {
        assert_eq!(parse::<u32>("number", b"vouchfs number 2 0\n"), Err(StateError::Newer));
    }
}

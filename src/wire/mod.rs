//! Protocol messages, from bytes to values and back. Nothing here does I/O.

mod block_set;
pub(crate) mod crowd;
pub(crate) mod discovery;
pub(crate) mod extension;
pub(crate) mod icn;
pub(crate) mod offer;
pub(crate) mod peerdist;
pub(crate) mod ppspp;
pub(crate) mod push;
pub(crate) mod range;
pub(crate) mod retrieval;
mod round_trip;

use crate::format::Truncated;
pub(crate) use block_set::BlockSet;
pub(crate) use round_trip::RoundTrip;

/// Why a message cannot be read. Its text completes a sentence that names the message.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum WireError {
    #[error(transparent)]
    Truncated(#[from] Truncated),
    #[error("it has {0}")]
    Malformed(&'static str),
    #[error("it has an unsupported version")]
    Version,
}

/// Fails with "it has `otherwise`" unless the condition holds.
fn ensure(holds: bool, otherwise: &'static str) -> Result<(), WireError> {
    if holds { Ok(()) } else { Err(WireError::Malformed(otherwise)) }
}

/// Changes a few bytes of a message, for property tests.
#[cfg(test)]
pub(crate) fn mutate(rng: &mut fastrand::Rng, message: &[u8]) -> Vec<u8> {
    let mut bytes = message.to_vec();
    for _ in 0..rng.usize(1..4) {
        let values = [0, 1, 0xff, rng.u8(..)];
        let value = values[rng.usize(..values.len())];
        bytes[rng.usize(..message.len())] = value;
    }
    if rng.u8(..8) == 0 {
        bytes.truncate(rng.usize(..message.len()));
    }
    bytes
}

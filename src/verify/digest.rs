//! The hash functions that name blocks, and their results.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest as _, Sha256, Sha384, Sha512};

use super::lanes;

/// The length of the longest digest, that of SHA-512.
pub(super) const MAX_WIDTH: usize = 64;

/// A hash function that can name a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Algorithm {
    Sha256,
    Sha384,
    Sha512,
    /// The first 32 bytes of SHA-512, which differ from SHA-512/256.
    Sha512Cut,
}

impl Algorithm {
    pub(crate) const ALL: [Self; 4] = [Self::Sha256, Self::Sha384, Self::Sha512, Self::Sha512Cut];

    /// The length of a digest in bytes.
    pub(crate) const fn width(self) -> usize {
        match self {
            Self::Sha256 | Self::Sha512Cut => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
            Self::Sha512Cut => "sha512-truncated",
        }
    }

    pub(crate) fn hash(self, message: &[u8]) -> Digest {
        match self {
            Self::Sha256 => self.cut(&Sha256::digest(message)),
            Self::Sha384 => self.cut(&Sha384::digest(message)),
            Self::Sha512 | Self::Sha512Cut => self.cut(&Sha512::digest(message)),
        }
    }

    /// Hashes each message, side by side in vector lanes where this processor gains by it.
    pub(crate) fn hash_batch(self, messages: &[&[u8]]) -> Vec<Digest> {
        lanes::hash_batch(self, messages)
            .unwrap_or_else(|| messages.iter().map(|message| self.hash(message)).collect())
    }

    /// The HMAC of `parts`, joined.
    pub(super) fn hmac(self, key: &[u8], parts: &[&[u8]]) -> Digest {
        fn run<M: Mac + KeyInit>(algorithm: Algorithm, key: &[u8], parts: &[&[u8]]) -> Digest {
            let mut mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
            for part in parts {
                mac.update(part);
            }
            algorithm.cut(&mac.finalize().into_bytes())
        }
        match self {
            Self::Sha256 => run::<Hmac<Sha256>>(self, key, parts),
            Self::Sha384 => run::<Hmac<Sha384>>(self, key, parts),
            Self::Sha512 | Self::Sha512Cut => run::<Hmac<Sha512>>(self, key, parts),
        }
    }

    /// Keeps the first [`Self::width`] bytes of `output`, which has at least that many.
    pub(crate) fn cut(self, output: &[u8]) -> Digest {
        let mut bytes = [0; MAX_WIDTH];
        bytes[..self.width()].copy_from_slice(&output[..self.width()]);
        Digest { algorithm: self, bytes }
    }
}

/// The hash of bytes that come in pieces.
pub(crate) struct RunningHash {
    algorithm: Algorithm,
    state: Box<dyn sha2::digest::DynDigest + Send>,
}

impl RunningHash {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        let state: Box<dyn sha2::digest::DynDigest + Send> = match algorithm {
            Algorithm::Sha256 => Box::new(Sha256::new()),
            Algorithm::Sha384 => Box::new(Sha384::new()),
            Algorithm::Sha512 | Algorithm::Sha512Cut => Box::new(Sha512::new()),
        };
        Self { algorithm, state }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.state.update(bytes);
    }

    pub(crate) fn finish(mut self) -> Digest {
        let mut output = vec![0; self.state.output_size()];
        self.state.finalize_into_reset(&mut output).expect("the buffer has the hash's size");
        self.algorithm.cut(&output)
    }
}

/// A hash together with the function that made it: the name of a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Digest {
    algorithm: Algorithm,
    /// Zeros past the algorithm's width.
    bytes: [u8; MAX_WIDTH],
}

impl Digest {
    /// Returns `None` unless `bytes` has the algorithm's width.
    pub(crate) fn new(algorithm: Algorithm, bytes: &[u8]) -> Option<Self> {
        if bytes.len() != algorithm.width() {
            return None;
        }
        Some(algorithm.cut(bytes))
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.algorithm.width()]
    }

    pub(crate) fn to_hex(self) -> String {
        hex::encode(self.as_bytes())
    }

    /// The first `N` bytes, padded with zeros past the width, for `N` up to 64.
    pub(crate) fn prefix<const N: usize>(&self) -> [u8; N] {
        std::array::from_fn(|i| self.bytes[i])
    }
}

/// Feeds only the bytes that every algorithm has.
impl std::hash::Hash for Digest {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.bytes[..32]);
    }
}

/// Shows a prefix only: the whole hash of an index object is enough to read it from a peer.
impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}…", hex::encode(self.prefix::<8>()))
    }
}

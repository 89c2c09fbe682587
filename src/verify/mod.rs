//! Hashes, ciphers, and the only way to make verified bytes.

pub(crate) mod aead;
pub(crate) mod cipher;
mod digest;
mod item;
pub(crate) mod keys;
mod lanes;
pub(crate) mod live;
pub(crate) mod merkle;
mod secret;

use std::ops::Deref;

use bytes::Bytes;

pub(crate) use digest::{Algorithm, Digest, RunningHash};
pub(crate) use item::{ItemId, ItemKey, SEAL_LEN};
pub(crate) use secret::{MetadataSecret, SegmentId, SegmentSecret, ServerSecret, random};

/// Bytes that matched their hash. Only this module can make one, so holding one is the proof.
#[derive(Clone, Debug)]
pub(crate) struct Verified {
    digest: Digest,
    bytes: Bytes,
}

impl Verified {
    /// Names bytes by their own SHA-256, for a root that is trusted because of where it came from.
    pub(crate) fn trusted_root(bytes: Bytes) -> Self {
        Self { digest: Algorithm::Sha256.hash(&bytes), bytes }
    }

    pub(crate) fn digest(&self) -> &Digest {
        &self.digest
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

impl Deref for Verified {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Names each of these by its own hash, for the cache. There, only one who trusts that hash finds it.
pub(crate) fn name_batch(algorithm: Algorithm, blocks: Vec<Bytes>) -> Vec<Verified> {
    let digests = algorithm.hash_batch(&Vec::from_iter(blocks.iter().map(|bytes| &bytes[..])));
    digests.into_iter().zip(blocks).map(|(digest, bytes)| Verified { digest, bytes }).collect()
}

/// Checks many blocks at once, and answers in their order with `None` for each mismatch.
pub(crate) fn check_batch(candidates: Vec<(Digest, Bytes)>) -> Vec<Option<Verified>> {
    let mut results = vec![None; candidates.len()];
    // Only messages of one hash function can be hashed side by side.
    for algorithm in Algorithm::ALL {
        let indexes: Vec<usize> = (0..candidates.len())
            .filter(|&index| candidates[index].0.algorithm() == algorithm)
            .collect();
        let messages: Vec<&[u8]> = indexes.iter().map(|&index| &candidates[index].1[..]).collect();
        for (index, found) in indexes.into_iter().zip(algorithm.hash_batch(&messages)) {
            let (expected, bytes) = &candidates[index];
            if found == *expected {
                results[index] = Some(Verified { digest: found, bytes: bytes.clone() });
            }
        }
    }
    results
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_refuses_exactly_the_changed_blocks() {
        let candidates = (0..80usize).map(|i| {
            let mut bytes = vec![i as u8; 1000 + i];
            let digest = Algorithm::ALL[i % 4].hash(&bytes);
            if i % 7 == 0 {
                bytes[i] ^= 1;
            }
            (digest, Bytes::from(bytes))
        });
        let results = check_batch(candidates.collect());
        assert_eq!(results.len(), 80);
        for (i, result) in results.iter().enumerate() {
            assert_eq!(result.as_ref().map(|block| block.len()), (i % 7 != 0).then_some(1000 + i));
        }
    }
}

//! The keys and identifiers of MS-PCCRC section 2.2, derived as Windows derives them.

use std::fmt;

use super::{Algorithm, Digest};

/// C2. The specification calls it ASCII; Windows uses UTF-16LE with a terminator.
const SEGMENT_ID_SUFFIX: &[u8] = b"M\0S\0_\0P\x002\0P\0_\0C\0A\0C\0H\0I\0N\0G\0\0\0";

/// Ks: the hash of a server's secret key.
#[derive(Clone, Copy)]
pub(crate) struct ServerSecret(Digest);

impl ServerSecret {
    pub(crate) fn new(algorithm: Algorithm, secret_key: &[u8]) -> Self {
        Self(algorithm.hash(secret_key))
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.0.algorithm()
    }

    /// Kp is an HMAC, although the specification's field descriptions call it a hash.
    pub(crate) fn segment_secret(&self, hash_of_data: &Digest) -> SegmentSecret {
        SegmentSecret(self.algorithm().hmac(self.0.as_bytes(), &[hash_of_data.as_bytes()]))
    }
}

/// Kp: whoever holds it can read the segment from any peer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SegmentSecret(Digest);

impl SegmentSecret {
    pub(crate) fn new(value: Digest) -> Self {
        Self(value)
    }

    /// For an object that has no descriptor: knowing its hash is what entitles to read it.
    pub(crate) fn for_object(digest: &Digest) -> Self {
        Self(digest.algorithm().hmac(digest.as_bytes(), &[b"vouchfs object secret"]))
    }

    pub(crate) fn expose(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(crate) fn segment_id(&self, hash_of_data: &Digest) -> SegmentId {
        let parts = [hash_of_data.as_bytes(), SEGMENT_ID_SUFFIX];
        let id = self.0.algorithm().hmac(self.expose(), &parts);
        SegmentId { len: id.as_bytes().len() as u8, bytes: id.prefix() }
    }
}

impl fmt::Debug for SegmentSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SegmentSecret(..)")
    }
}

/// HoHoDk: the public name of a segment, which reveals neither its hash nor its secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SegmentId {
    len: u8,
    bytes: [u8; 64],
}

impl SegmentId {
    /// Returns `None` for a length that no hash function has.
    pub(crate) fn new(id: &[u8]) -> Option<Self> {
        let mut bytes = [0; 64];
        [32, 48, 64].contains(&id.len()).then(|| {
            bytes[..id.len()].copy_from_slice(id);
            Self { len: id.len() as u8, bytes }
        })
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.as_bytes()))
    }
}

/// Vouches for what this user's processes have worked out, when it is kept on an untrusted disk.
pub(crate) struct NoteSecret([u8; 32]);

impl NoteSecret {
    pub(crate) fn new(key: [u8; 32]) -> Self {
        Self(key)
    }

    /// `name` has a fixed length.
    pub(crate) fn seal(&self, name: &[u8], mut value: Vec<u8>) -> Vec<u8> {
        value.extend(Algorithm::Sha256.hmac(&self.0, &[name, &value]).as_bytes());
        value
    }

    pub(crate) fn open<'a>(&self, name: &[u8], sealed: &'a [u8]) -> Option<&'a [u8]> {
        let (value, tag) = sealed.split_last_chunk::<32>()?;
        let expected = Algorithm::Sha256.hmac(&self.0, &[name, value]);
        aws_lc_rs::constant_time::verify_slices_are_equal(expected.as_bytes(), tag)
            .ok()
            .map(|()| value)
    }
}

/// Unguessable bytes from the kernel.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux supplies random bytes once it has booted");
    bytes
}

//! The keys and identifiers of MS-PCCRC section 2.2, derived as Windows derives them.

use std::fmt;

use super::digest::MAX_WIDTH;
use super::{Algorithm, Digest};

/// C2, "MS_P2P_CACHING". The specification calls it ASCII; Windows uses UTF-16LE with a terminator.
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

    /// The secret of a segment. It is an HMAC, although the specification's field descriptions say
    /// hash.
    pub(crate) fn segment_secret(&self, hash_of_data: &Digest) -> SegmentSecret {
        SegmentSecret(self.algorithm().hmac(self.0.as_bytes(), &[hash_of_data.as_bytes()]))
    }
}

/// Kp: the secret of one segment. Whoever holds it can read the segment from any peer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SegmentSecret(Digest);

impl SegmentSecret {
    pub(crate) fn new(value: Digest) -> Self {
        Self(value)
    }

    /// The secret of an object that has no descriptor. Knowing its hash is what entitles one to
    /// read it.
    pub(crate) fn for_object(digest: &Digest) -> Self {
        Self(digest.algorithm().hmac(digest.as_bytes(), &[b"vouchfs object secret"]))
    }

    /// The secret itself, which must reach no log.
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
    bytes: [u8; MAX_WIDTH],
}

impl SegmentId {
    /// Returns `None` for a length that no hash function has.
    pub(crate) fn new(id: &[u8]) -> Option<Self> {
        if !Algorithm::ALL.iter().any(|algorithm| algorithm.width() == id.len()) {
            return None;
        }
        let mut bytes = [0; MAX_WIDTH];
        bytes[..id.len()].copy_from_slice(id);
        Some(Self { len: id.len() as u8, bytes })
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

/// This user's key for authenticating metadata records, which are kept on an untrusted disk.
///
/// It is for records that no hash can prove, such as a size that was measured.
pub(crate) struct MetadataSecret([u8; 32]);

impl MetadataSecret {
    pub(crate) fn new(key: [u8; 32]) -> Self {
        Self(key)
    }

    /// Appends a tag that ties `value` to `name`. All names have one length, so joining them is safe.
    pub(crate) fn seal(&self, name: &[u8], mut value: Vec<u8>) -> Vec<u8> {
        let tag = self.tag(name, &value);
        value.extend(tag.as_bytes());
        value
    }

    /// The value that [`Self::seal`] was given. `None` unless the tag is right for this name.
    pub(crate) fn open<'a>(&self, name: &[u8], sealed: &'a [u8]) -> Option<&'a [u8]> {
        let (value, tag) = sealed.split_last_chunk::<{ Algorithm::Sha256.width() }>()?;
        let expected = self.tag(name, value);
        aws_lc_rs::constant_time::verify_slices_are_equal(expected.as_bytes(), tag).ok()?;
        Some(value)
    }

    fn tag(&self, name: &[u8], value: &[u8]) -> Digest {
        Algorithm::Sha256.hmac(&self.0, &[name, value])
    }
}

/// Unguessable bytes from the kernel.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux supplies random bytes once it has booted");
    bytes
}

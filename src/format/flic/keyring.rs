//! The keys that decrypt manifests, and where in a manifest graph each of them holds.

use std::sync::Arc;

use crate::format::icn::Object;
use crate::verify::Digest;
use crate::verify::keys::{PublicKey, UnwrappingKey};

pub(super) const SALT_LEN: usize = 4;

/// A symmetric key for manifests.
#[derive(Clone, PartialEq)]
pub(crate) struct AesKey {
    /// What manifests call it.
    pub(crate) number: u64,
    pub(crate) key: Vec<u8>,
    /// The first bytes of each IV.
    pub(crate) salt: Option<[u8; SALT_LEN]>,
    /// The salt for HKDF, which may be empty.
    pub(crate) kdf_salt: Vec<u8>,
}

/// A shared key that holds only in and below a manifest that its publisher has signed.
#[derive(Clone)]
pub(crate) struct BoundKey {
    pub(crate) key: AesKey,
    pub(crate) publisher: PublicKey,
}

/// The keys that the user has given.
#[derive(Clone, Default)]
pub(crate) struct Keyring {
    pub(crate) aes: Vec<AesKey>,
    pub(crate) bound: Vec<BoundKey>,
    pub(crate) rsa: Vec<Arc<UnwrappingKey>>,
}

/// What the manifests above an object give it for decryption.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Inherited {
    /// The keys that they carried, outermost first.
    pub(crate) keys: Vec<AesKey>,
    /// The key ids of those publishers in the keyring who have signed one of them.
    pub(crate) publishers: Vec<Digest>,
}

impl Keyring {
    /// The same keys, for a publisher who reads manifests of their own in any order.
    pub(crate) fn without_bindings(mut self) -> Self {
        self.aes.extend(self.bound.drain(..).map(|bound| bound.key));
        self
    }

    /// The key ids of the publishers of bound keys who have signed `object`.
    pub(super) fn publishers_of(&self, object: &Object) -> Vec<Digest> {
        let mut ids = Vec::new();
        for BoundKey { publisher, .. } in &self.bound {
            if object.is_signed_by(publisher) && !ids.contains(&publisher.id()) {
                ids.push(publisher.id());
            }
        }
        ids
    }
}

//! Decrypts manifests: AES with a shared key, or with one that a root carries under RSA-OAEP.

use super::codes::scheme;
use super::context::{Context, associated_data};
use super::{Codec, Form, ManifestError};
use crate::format::icn::{Tlv, TlvError, required};
use crate::verify::Algorithm;
use crate::verify::aead::{self, IV_LEN};
use crate::verify::keys::UnwrappingKey;

const SALT_LEN: usize = 4;
/// A nonce of this length needs the key's salt to make an IV.
const SHORT_NONCE_LEN: usize = IV_LEN - SALT_LEN;

/// Why a well-formed manifest cannot be decrypted.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SecurityError {
    #[error("it is encrypted with AES key number {0}; give that key with --keys")]
    MissingKey(u64),
    #[error(
        "it is encrypted with key number {0}, wrapped for the RSA key with id {1}; give that private key with --keys"
    )]
    MissingRsaKey(u64, String),
    #[error("key number {0} does not decrypt it; check the key and its salt")]
    WrongKey(u64),
    #[error("key number {0} needs its salt, which --keys does not give")]
    MissingSalt(u64),
}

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

/// The keys that the user has given.
#[derive(Default)]
pub(crate) struct Keyring {
    pub(crate) aes: Vec<AesKey>,
    pub(crate) rsa: Vec<UnwrappingKey>,
}

/// An encrypted node, with all else in its object that decryption needs.
pub(super) struct Sealed<'a> {
    pub(super) codec: Codec,
    pub(super) form: Form,
    pub(super) context: Tlv<'a>,
    pub(super) ciphertext: &'a [u8],
    pub(super) tag: &'a [u8],
    /// The Name TLV.
    pub(super) object_name: Option<&'a [u8]>,
}

/// A decrypted node.
pub(super) struct Opened {
    pub(super) plaintext: Vec<u8>,
    /// The name of the cipher mode.
    pub(super) cipher: &'static str,
    /// The key that the manifest carried, if we could unwrap it.
    pub(super) unwrapped: Option<AesKey>,
}

impl Sealed<'_> {
    /// Decrypts with the key that the manifest carries, or else an inherited or a shared one.
    pub(super) fn open(
        &self,
        keyring: &Keyring,
        inherited: &[AesKey],
    ) -> Result<Opened, ManifestError> {
        let inner = required(self.codec.fields(self.context.value).next(), "a security context")??;
        let inherited = match inner.kind {
            scheme::SHARED_KEY => &[],
            scheme::RSA_OAEP => inherited,
            _ => return Err(self.codec.unknown("a security context", &inner).into()),
        };
        let context = Context::parse(self.codec, inner.value)?;
        let number = context.key_number()?;
        let mode = context.mode()?;
        let nonce = context.nonce()?;

        // A tree's own key numbers mean nothing outside it, so a shared key is only the last resort.
        let mut candidates = inherited.iter().rev().chain(&keyring.aes);
        let known = candidates.find(|key| key.number == number);
        let unwrapped = self.unwrap_key(&context, number, keyring);
        let key = match &unwrapped {
            Ok(key) => key,
            Err(error) => known.ok_or_else(|| error.clone())?,
        };

        let iv = iv(key, nonce)?;
        let derived = context.derive(key, mode, self.object_name)?;
        let data =
            associated_data(self.codec, self.form, self.context.whole, self.ciphertext.len());
        let open_with = |key: &[u8]| aead::open(mode, key, &iv, &data, self.ciphertext, self.tag);
        // ccnpy announces a KDF and never applies it. Nothing says so, and the tag decides.
        let plaintext = derived
            .and_then(|derived| open_with(&derived))
            .or_else(|| open_with(&key.key))
            .ok_or(SecurityError::WrongKey(number))?;
        Ok(Opened { plaintext, cipher: mode.name(), unwrapped: unwrapped.ok() })
    }

    /// The key that the manifest carries. The error is the one to report if no other key is known.
    fn unwrap_key(
        &self,
        context: &Context,
        number: u64,
        keyring: &Keyring,
    ) -> Result<AesKey, SecurityError> {
        let wrapped = context.wrapped_key().ok_or(SecurityError::MissingKey(number))?;
        let id = context.rsa_key_id(self.codec).unwrap_or_default();
        let Some(rsa_key) = keyring.rsa.iter().find(|key| key.id().as_bytes() == id) else {
            let shown = &id[..id.len().min(Algorithm::Sha256.width())];
            return Err(SecurityError::MissingRsaKey(number, hex::encode(shown)));
        };
        let secret = rsa_key
            .unwrap(context.oaep_hash(), &context.oaep_label(self.form), wrapped)
            .ok_or(SecurityError::WrongKey(number))?;
        let (salt, key) = secret.split_first_chunk().ok_or(SecurityError::WrongKey(number))?;
        Ok(AesKey { number, key: key.to_vec(), salt: Some(*salt), kdf_salt: Vec::new() })
    }
}

/// The IV: a whole nonce, or the key's salt and a short one.
fn iv(key: &AesKey, nonce: &[u8]) -> Result<Vec<u8>, ManifestError> {
    match nonce.len() {
        IV_LEN => Ok(nonce.to_vec()),
        SHORT_NONCE_LEN => {
            let salt = key.salt.ok_or(SecurityError::MissingSalt(key.number))?;
            Ok([&salt, nonce].concat())
        }
        _ => Err(TlvError::Invalid("a nonce that is neither 8 nor 12 bytes long").into()),
    }
}

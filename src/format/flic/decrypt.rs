//! Decrypts manifests: AES with a shared key, or with one that a root carries under RSA-OAEP.

use super::codes::scheme;
use super::context::{Context, associated_data};
use super::keyring::SALT_LEN;
use super::{AesKey, Codec, Form, Inherited, Keyring, ManifestError};
use crate::format::icn::{Link, Tlv, TlvError, required};
use crate::verify::aead::{self, IV_LEN};
use crate::verify::{Algorithm, Digest};

/// A nonce of this length needs the key's salt to make an IV.
const SHORT_NONCE_LEN: usize = IV_LEN - SALT_LEN;

/// Why a well-formed manifest cannot be decrypted.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SecurityError {
    #[error("it is encrypted with AES key number {0}; give that key with --keys")]
    MissingKey(u64),
    #[error(
        "it is encrypted with key number {number}, wrapped for the RSA key with id {id}; give that private key with --keys"
    )]
    MissingRsaKey {
        number: u64,
        id: String,
        /// Where the publisher says that the key can be had.
        link: Option<Box<Link>>,
    },
    #[error(
        "--keys has key number {0} only for a publisher who has not signed it, nor a manifest above it"
    )]
    OtherPublisher(u64),
    #[error("key number {0} does not decrypt it; check the key and its salt")]
    WrongKey(u64),
    #[error("key number {0} needs its salt, which --keys does not give")]
    MissingSalt(u64),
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
    /// Those of the keyring's publishers who have signed the object.
    pub(super) publishers: &'a [Digest],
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
        inherited: &Inherited,
    ) -> Result<Opened, ManifestError> {
        let inner = required(self.codec.fields(self.context.value).next(), "a security context")??;
        let carried: &[AesKey] = match inner.kind {
            scheme::SHARED_KEY => &[],
            scheme::RSA_OAEP => &inherited.keys,
            _ => return Err(self.codec.unknown("a security context", &inner).into()),
        };
        let context = Context::parse(self.codec, inner.value)?;
        let number = context.key_number()?;
        let mode = context.mode()?;
        let opened = |plaintext, unwrapped| Opened { plaintext, cipher: mode.name(), unwrapped };

        let mut failure = match self.unwrap_key(&context, number, keyring) {
            Ok(key) => return Ok(opened(self.decrypt(&context, &key)?, Some(key))),
            Err(error) => ManifestError::from(error),
        };
        // A tree's own key numbers mean nothing outside it, so a shared key is only the last resort.
        let mut candidates = Vec::from_iter(carried.iter().rev());
        for bound in keyring.bound.iter().filter(|bound| bound.key.number == number) {
            let id = bound.publisher.id();
            if self.publishers.contains(&id) || inherited.publishers.contains(&id) {
                candidates.push(&bound.key);
            } else if inner.kind == scheme::SHARED_KEY {
                failure = SecurityError::OtherPublisher(number).into();
            }
        }
        candidates.extend(&keyring.aes);
        for key in candidates.into_iter().filter(|key| key.number == number) {
            match self.decrypt(&context, key) {
                Ok(plaintext) => return Ok(opened(plaintext, None)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn decrypt(&self, context: &Context, key: &AesKey) -> Result<Vec<u8>, ManifestError> {
        let mode = context.mode()?;
        let iv = iv(key, context.nonce()?)?;
        let derived = context.derive(key, mode, self.object_name)?;
        let data =
            associated_data(self.codec, self.form, self.context.whole, self.ciphertext.len());
        let open_with = |key: &[u8]| aead::open(mode, key, &iv, &data, self.ciphertext, self.tag);
        let plaintext = match derived {
            // ccnpy announces a KDF and never applies it. Nothing says so, and the tag decides.
            Some(derived) if self.form == Form::Ccnpy => {
                open_with(&derived).or_else(|| open_with(&key.key))
            }
            Some(derived) => open_with(&derived),
            None => open_with(&key.key),
        };
        Ok(plaintext.ok_or(SecurityError::WrongKey(key.number))?)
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
            let link = context.key_link(self.codec).map(Box::new);
            return Err(SecurityError::MissingRsaKey { number, id: hex::encode(shown), link });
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

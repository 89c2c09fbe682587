//! Public and private keys, in the PEM files that OpenSSL writes.

use std::sync::Arc;

use aws_lc_rs::encoding::{AsBigEndian, AsDer, Curve25519SeedBin, Pkcs8V1Der, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{
    self, OaepPrivateDecryptingKey, OaepPublicEncryptingKey, PrivateDecryptingKey,
    PublicEncryptingKey,
};
use aws_lc_rs::signature::{self, Ed25519KeyPair, KeyPair, ParsedPublicKey, VerificationAlgorithm};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer};

use super::{Algorithm, Digest};

/// Why a PEM file gave no usable key.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("it holds no \"BEGIN PUBLIC KEY\" block; make one with \"openssl pkey -pubout\"")]
    NoPublicKey,
    #[error("it holds no unencrypted PEM private key; remove a passphrase with \"openssl pkey\"")]
    NoPrivateKey,
    #[error("it is not {0}")]
    Unsupported(&'static str),
}

// What a key should have been, for `KeyError::Unsupported`.
const EXPECTED_RSA: &str = "an RSA key of 2048 to 8192 bits";
const EXPECTED_ANY: &str = "an Ed25519 key, or an RSA key of 2048 to 8192 bits";

/// The signature scheme of a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum KeyKind {
    /// Signs with PKCS#1 v1.5 and SHA-256.
    Rsa,
    Ed25519,
}

impl KeyKind {
    const ALL: [Self; 2] = [Self::Rsa, Self::Ed25519];

    fn verification(self) -> &'static dyn VerificationAlgorithm {
        match self {
            Self::Rsa => &signature::RSA_PKCS1_2048_8192_SHA256,
            Self::Ed25519 => &signature::ED25519,
        }
    }
}

/// A key that checks signatures. An RSA key can also have an AES key wrapped for it.
#[derive(Clone)]
pub(crate) struct PublicKey {
    kind: KeyKind,
    /// The SubjectPublicKeyInfo.
    der: Arc<[u8]>,
}

impl PublicKey {
    pub(crate) fn from_pem(text: &str) -> Result<Self, KeyError> {
        let der = SubjectPublicKeyInfoDer::from_pem_slice(text.as_bytes())
            .map_err(|_| KeyError::NoPublicKey)?;
        Self::from_der(&der)
    }

    fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        let fits = |kind: &KeyKind| match kind {
            KeyKind::Rsa => PublicEncryptingKey::from_der(der).is_ok(),
            KeyKind::Ed25519 => ParsedPublicKey::new(kind.verification(), der).is_ok(),
        };
        let kind =
            KeyKind::ALL.into_iter().find(fits).ok_or(KeyError::Unsupported(EXPECTED_ANY))?;
        Ok(Self { kind, der: der.into() })
    }

    pub(crate) fn kind(&self) -> KeyKind {
        self.kind
    }

    /// The SHA-256 of its DER form, which is the KeyId of RFC 8609.
    pub(crate) fn id(&self) -> Digest {
        Algorithm::Sha256.hash(&self.der)
    }

    /// Whether `signature` is this key's for `message`.
    pub(crate) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        ParsedPublicKey::new(self.kind.verification(), &self.der)
            .is_ok_and(|key| key.verify_sig(message, signature).is_ok())
    }

    /// Encrypts an AES key with RSA-OAEP and SHA-256. This must be an RSA key.
    pub(crate) fn wrap(&self, label: &[u8], secret: &[u8]) -> Vec<u8> {
        self.try_wrap(label, secret)
            .expect("an RSA key of 2048 bits or more has room for an AES key")
    }

    fn try_wrap(&self, label: &[u8], secret: &[u8]) -> Option<Vec<u8>> {
        let key = PublicEncryptingKey::from_der(&self.der).ok()?;
        let key = OaepPublicEncryptingKey::new(key).ok()?;
        let mut out = vec![0; key.ciphertext_size()];
        let wrapped = key.encrypt(&rsa::OAEP_SHA256_MGF1SHA256, secret, &mut out, Some(label));
        Some(wrapped.ok()?.to_vec())
    }
}

/// A private key that signs heads or FLIC roots.
pub(crate) struct SigningKey {
    pair: Pair,
    public: PublicKey,
}

/// The library's form of a private key.
enum Pair {
    Rsa(rsa::KeyPair),
    Ed25519(Ed25519KeyPair),
}

impl SigningKey {
    pub(crate) fn from_pem(text: &str) -> Result<Self, KeyError> {
        let der = private_der(text)?;
        Self::rsa_from_der(der.secret_der())
            .or_else(|| Self::ed25519_from_der(der.secret_der()))
            .ok_or(KeyError::Unsupported(EXPECTED_ANY))
    }

    fn rsa_from_der(der: &[u8]) -> Option<Self> {
        let pair = rsa_pair(der)?;
        let public = public_of(pair.public_key())?;
        Some(Self { pair: Pair::Rsa(pair), public })
    }

    fn ed25519_from_der(der: &[u8]) -> Option<Self> {
        // OpenSSL writes PKCS#8 version 1, which has no public key to check against.
        let pair = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).ok()?;
        let public = public_of(pair.public_key())?;
        Some(Self { pair: Pair::Ed25519(pair), public })
    }

    /// A new Ed25519 key: the private and the public PEM file.
    pub(crate) fn generate() -> [String; 2] {
        const MADE: &str = "a key can be made";
        let pair = Ed25519KeyPair::generate().expect(MADE);
        let private = pair.to_pkcs8v1().expect(MADE);
        let public = public_of(pair.public_key()).expect(MADE);
        [pem("PRIVATE", private.as_ref()), pem("PUBLIC", &public.der)]
    }

    pub(crate) fn public(&self) -> &PublicKey {
        &self.public
    }

    /// A server secret key that follows from this key, and tells nothing of it. `None` for RSA.
    pub(crate) fn derived_secret(&self) -> Option<Vec<u8>> {
        let Pair::Ed25519(pair) = &self.pair else { return None };
        let seed: Curve25519SeedBin = pair.seed().ok()?.as_be_bytes().ok()?;
        Some(Algorithm::Sha256.hmac(seed.as_ref(), &[b"vouchfs secret key 1"]).as_bytes().to_vec())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        const SOUND: &str = "a key that was accepted can sign";
        match &self.pair {
            Pair::Ed25519(pair) => pair.sign(message).as_ref().to_vec(),
            Pair::Rsa(pair) => {
                let mut out = vec![0; pair.public_modulus_len()];
                pair.sign(&signature::RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut out)
                    .expect(SOUND);
                out
            }
        }
    }
}

/// An RSA private key that opens what [`PublicKey::wrap`] made.
pub(crate) struct UnwrappingKey {
    key: OaepPrivateDecryptingKey,
    id: Digest,
}

impl UnwrappingKey {
    pub(crate) fn from_pem(text: &str) -> Result<Self, KeyError> {
        let der = private_der(text)?;
        Self::from_der(der.secret_der()).ok_or(KeyError::Unsupported(EXPECTED_RSA))
    }

    pub(crate) fn from_der(der: &[u8]) -> Option<Self> {
        let pair = rsa_pair(der)?;
        let key = PrivateDecryptingKey::from_pkcs8(&pkcs8(&pair)?).ok()?;
        let key = OaepPrivateDecryptingKey::new(key).ok()?;
        let id = public_of(pair.public_key())?.id();
        Some(Self { key, id })
    }

    /// The [`PublicKey::id`] of its public half.
    pub(crate) fn id(&self) -> &Digest {
        &self.id
    }

    /// Decrypts with RSA-OAEP and SHA-512 if `hash` is that, and otherwise SHA-256.
    pub(crate) fn unwrap(&self, hash: Algorithm, label: &[u8], wrapped: &[u8]) -> Option<Vec<u8>> {
        let algorithm = if hash == Algorithm::Sha512 {
            &rsa::OAEP_SHA512_MGF1SHA512
        } else {
            &rsa::OAEP_SHA256_MGF1SHA256
        };
        let mut out = vec![0; self.key.min_output_size()];
        Some(self.key.decrypt(algorithm, wrapped, &mut out, Some(label)).ok()?.to_vec())
    }
}

/// The first private key in a PEM file.
pub(super) fn private_der(text: &str) -> Result<PrivateKeyDer<'static>, KeyError> {
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| KeyError::NoPrivateKey)
}

/// An RSA key in PKCS#8.
pub(super) fn pkcs8(pair: &rsa::KeyPair) -> Option<Vec<u8>> {
    AsDer::<Pkcs8V1Der>::as_der(pair).ok().map(|der| der.as_ref().to_vec())
}

/// Reads an RSA key in PKCS#8 or PKCS#1.
pub(super) fn rsa_pair(der: &[u8]) -> Option<rsa::KeyPair> {
    rsa::KeyPair::from_pkcs8(der).or_else(|_| rsa::KeyPair::from_der(der)).ok()
}

/// Our form of one of the library's public keys.
fn public_of<K: AsDer<PublicKeyX509Der<'static>>>(key: &K) -> Option<PublicKey> {
    PublicKey::from_der(key.as_der().ok()?.as_ref()).ok()
}

/// A PEM file with its Base64 on one line, which is enough for an Ed25519 key.
fn pem(kind: &str, der: &[u8]) -> String {
    let base64 = BASE64_STANDARD.encode(der);
    format!("-----BEGIN {kind} KEY-----\n{base64}\n-----END {kind} KEY-----\n")
}

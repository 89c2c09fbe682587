//! The keys of live streams, in the encodings of DNSSEC (RFC 3110, 5702 and 6605).

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{
    self, EcdsaKeyPair, KeyPair, RsaPublicKeyComponents, UnparsedPublicKey,
};

use super::keys::{self, KeyError};

const RSA_SHA1: u8 = 5;
const RSA_SHA256: u8 = 8;
const P256: u8 = 13;
const P384: u8 = 14;
const MODULUS_LEN: std::ops::RangeInclusive<usize> = 128..=512;

/// A public key as a swarm ID: the algorithm's number, then the key.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LiveKey(Vec<u8>);

impl LiveKey {
    pub(crate) fn parse(id: &[u8]) -> Option<Self> {
        let is_sound = match id.split_first()? {
            (&RSA_SHA1 | &RSA_SHA256, key) => MODULUS_LEN.contains(&rsa_parts(key)?.n.len()),
            (&P256, key) => key.len() == 64,
            (&P384, key) => key.len() == 96,
            _ => false,
        };
        is_sound.then(|| Self(id.to_vec()))
    }

    pub(crate) fn id(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn algorithm(&self) -> u8 {
        self.0[0]
    }

    pub(crate) fn uses_sha1(&self) -> bool {
        self.algorithm() == RSA_SHA1
    }

    pub(crate) fn signature_len(&self) -> usize {
        match self.algorithm() {
            P256 | P384 => self.0.len() - 1,
            _ => rsa_parts(&self.0[1..]).map_or(0, |key| key.n.len()),
        }
    }

    pub(crate) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let key = &self.0[1..];
        let by_rsa = |scheme| {
            rsa_parts(key).is_some_and(|key| key.verify(scheme, message, signature).is_ok())
        };
        let by_curve = |scheme: &'static signature::EcdsaVerificationAlgorithm| {
            UnparsedPublicKey::new(scheme, [&[4], key].concat()).verify(message, signature).is_ok()
        };
        match self.algorithm() {
            RSA_SHA1 => by_rsa(&signature::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY),
            RSA_SHA256 => by_rsa(&signature::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY),
            P256 => by_curve(&signature::ECDSA_P256_SHA256_FIXED),
            _ => by_curve(&signature::ECDSA_P384_SHA384_FIXED),
        }
    }
}

fn rsa_parts(key: &[u8]) -> Option<RsaPublicKeyComponents<&[u8]>> {
    let (e, n) = match key {
        [0, high, low, rest @ ..] => {
            rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())
        }
        [len, rest @ ..] => rest.split_at_checked((*len).into()),
        [] => None,
    }?;
    Some(RsaPublicKeyComponents { n, e })
}

pub(crate) struct LiveSigner {
    pair: Pair,
    public: LiveKey,
}

enum Pair {
    Rsa(rsa::KeyPair),
    /// In PKCS#8.
    RsaSha1(Vec<u8>),
    Curve(EcdsaKeyPair),
}

impl LiveSigner {
    /// A new P-256 key.
    pub(crate) fn generate() -> Self {
        let pair = EcdsaKeyPair::generate(&signature::ECDSA_P256_SHA256_FIXED_SIGNING);
        pair.ok().and_then(|pair| Self::of_curve(P256, pair)).expect("a key can be made")
    }

    /// `sha1` chooses that hash for an RSA key.
    pub(crate) fn from_pem(text: &str, sha1: bool) -> Result<Self, KeyError> {
        let der = keys::private_der(text)?;
        let on_curve = |(number, scheme)| {
            Self::of_curve(
                number,
                EcdsaKeyPair::from_private_key_der(scheme, der.secret_der()).ok()?,
            )
        };
        let curves = [
            (P256, &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            (P384, &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
        ];
        let rsa = || Self::of_rsa(keys::rsa_pair(der.secret_der())?, sha1);
        let signer = curves.into_iter().find_map(on_curve).or_else(rsa);
        signer.ok_or(KeyError::Unsupported(
            "a P-256 or P-384 key, or an RSA key of 2048 to 4096 bits",
        ))
    }

    fn of_curve(number: u8, pair: EcdsaKeyPair) -> Option<Self> {
        let public = LiveKey::parse(&[&[number], &pair.public_key().as_ref()[1..]].concat())?;
        Some(Self { pair: Pair::Curve(pair), public })
    }

    fn of_rsa(pair: rsa::KeyPair, sha1: bool) -> Option<Self> {
        let RsaPublicKeyComponents::<Vec<u8>> { n, e } = pair.public_key().into();
        let head = [if sha1 { RSA_SHA1 } else { RSA_SHA256 }, e.len().try_into().ok()?];
        let public = LiveKey::parse(&[&head[..], &e, &n].concat())?;
        let pair = if sha1 { Pair::RsaSha1(keys::pkcs8(&pair)?) } else { Pair::Rsa(pair) };
        Some(Self { pair, public })
    }

    pub(crate) fn public(&self) -> &LiveKey {
        &self.public
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        let (random, mut out) = (SystemRandom::new(), vec![0; self.public.signature_len()]);
        let done = match &self.pair {
            Pair::Rsa(pair) => {
                pair.sign(&signature::RSA_PKCS1_SHA256, &random, message, &mut out).ok()
            }
            Pair::RsaSha1(key) => sign_rsa_sha1(key, message, &mut out),
            Pair::Curve(pair) => {
                pair.sign(&random, message).ok().map(|made| out.copy_from_slice(made.as_ref()))
            }
        };
        done.expect("a key that was accepted can sign");
        out
    }
}

/// RFC 7574 demands this algorithm, and `aws-lc-rs` only verifies it.
#[allow(unsafe_code)]
fn sign_rsa_sha1(pkcs8: &[u8], message: &[u8], out: &mut [u8]) -> Option<()> {
    use aws_lc_sys as c;
    let hash = super::merkle::TreeHash::Sha1.hash(message);
    let (hash, mut len) = (hash.as_bytes(), 0);
    let mut input = c::CBS { data: pkcs8.as_ptr(), len: pkcs8.len() };
    // SAFETY: each pointer is checked and used while its owner lives, `out` has the key's size, and
    // freeing a null key does nothing.
    unsafe {
        let key = c::EVP_parse_private_key(&mut input);
        let rsa = if key.is_null() { std::ptr::null_mut() } else { c::EVP_PKEY_get0_RSA(key) };
        let is_done = !rsa.is_null()
            && c::RSA_size(rsa) as usize == out.len()
            && c::RSA_sign(c::NID_sha1, hash.as_ptr(), hash.len(), out.as_mut_ptr(), &mut len, rsa)
                == 1;
        c::EVP_PKEY_free(key);
        is_done.then_some(())
    }
}

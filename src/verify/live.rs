//! The keys of live streams, in the encodings of DNSSEC (RFC 3110, 5702 and 6605).

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{
    self, EcdsaKeyPair, KeyPair, RsaPublicKeyComponents, UnparsedPublicKey,
};

use super::keys::{self, KeyError};

// The DNSSEC numbers of the algorithms.
const RSA_SHA1: u8 = 5;
const RSA_SHA256: u8 = 8;
const P256: u8 = 13;
const P384: u8 = 14;

/// The bytes of an RSA modulus: 1,024 to 4,096 bits.
const MODULUS_LEN: std::ops::RangeInclusive<usize> = 128..=512;
/// A public key on a curve is two coordinates. A signature is two numbers of the same size.
const P256_KEY_LEN: usize = 2 * 32;
const P384_KEY_LEN: usize = 2 * 48;
/// The byte that SEC 1 puts before the coordinates, and DNSSEC leaves out.
const UNCOMPRESSED_POINT: u8 = 4;

/// A public key as a swarm ID: the algorithm's number, then the key.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LiveKey(Vec<u8>);

impl LiveKey {
    /// `None` for an unknown algorithm, or a key of the wrong size for it.
    pub(crate) fn parse(id: &[u8]) -> Option<Self> {
        let (&algorithm, key) = id.split_first()?;
        let is_sound = match algorithm {
            RSA_SHA1 | RSA_SHA256 => MODULUS_LEN.contains(&rsa_parts(key)?.n.len()),
            P256 => key.len() == P256_KEY_LEN,
            P384 => key.len() == P384_KEY_LEN,
            _ => false,
        };
        if !is_sound {
            return None;
        }
        Some(Self(id.to_vec()))
    }

    pub(crate) fn id(&self) -> &[u8] {
        &self.0
    }

    /// The DNSSEC number of its algorithm.
    pub(crate) fn algorithm(&self) -> u8 {
        self.0[0]
    }

    fn key(&self) -> &[u8] {
        &self.0[1..]
    }

    pub(crate) fn uses_sha1(&self) -> bool {
        self.algorithm() == RSA_SHA1
    }

    pub(crate) fn signature_len(&self) -> usize {
        match self.algorithm() {
            P256 | P384 => self.key().len(),
            _ => rsa_parts(self.key()).map_or(0, |key| key.n.len()),
        }
    }

    pub(crate) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let key = self.key();
        let by_rsa = |scheme| {
            rsa_parts(key).is_some_and(|key| key.verify(scheme, message, signature).is_ok())
        };
        let by_curve = |scheme: &'static signature::EcdsaVerificationAlgorithm| {
            let point = [&[UNCOMPRESSED_POINT], key].concat();
            UnparsedPublicKey::new(scheme, point).verify(message, signature).is_ok()
        };
        match self.algorithm() {
            RSA_SHA1 => by_rsa(&signature::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY),
            RSA_SHA256 => by_rsa(&signature::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY),
            P256 => by_curve(&signature::ECDSA_P256_SHA256_FIXED),
            _ => by_curve(&signature::ECDSA_P384_SHA384_FIXED),
        }
    }
}

/// Splits an RSA key by RFC 3110 section 2: the length of the exponent, the exponent and the modulus.
fn rsa_parts(key: &[u8]) -> Option<RsaPublicKeyComponents<&[u8]>> {
    let (exponent_len, rest) = match key {
        [0, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]), rest),
        [len, rest @ ..] => (u16::from(*len), rest),
        [] => return None,
    };
    let (e, n) = rest.split_at_checked(exponent_len.into())?;
    Some(RsaPublicKeyComponents { n, e })
}

/// The private key with which the source of a live stream signs.
pub(crate) struct LiveSigner {
    pair: Pair,
    public: LiveKey,
}

/// A private key, in the form that its signing function takes.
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

    /// Reads a P-256, P-384 or RSA key. An RSA key signs with SHA-1 if `sha1`, and otherwise SHA-256.
    pub(crate) fn from_pem(text: &str, sha1: bool) -> Result<Self, KeyError> {
        const EXPECTED: &str = "a P-256 or P-384 key, or an RSA key of 2048 to 4096 bits";
        let der = keys::private_der(text)?;
        let curves = [
            (P256, &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            (P384, &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
        ];
        for (algorithm, scheme) in curves {
            if let Ok(pair) = EcdsaKeyPair::from_private_key_der(scheme, der.secret_der())
                && let Some(signer) = Self::of_curve(algorithm, pair)
            {
                return Ok(signer);
            }
        }
        let algorithm = if sha1 { RSA_SHA1 } else { RSA_SHA256 };
        keys::rsa_pair(der.secret_der())
            .and_then(|pair| Self::of_rsa(algorithm, pair))
            .ok_or(KeyError::Unsupported(EXPECTED))
    }

    fn of_curve(algorithm: u8, pair: EcdsaKeyPair) -> Option<Self> {
        let coordinates = pair.public_key().as_ref().strip_prefix(&[UNCOMPRESSED_POINT])?;
        let public = LiveKey::parse(&[&[algorithm], coordinates].concat())?;
        Some(Self { pair: Pair::Curve(pair), public })
    }

    fn of_rsa(algorithm: u8, pair: rsa::KeyPair) -> Option<Self> {
        let RsaPublicKeyComponents::<Vec<u8>> { n, e } = pair.public_key().into();
        let exponent_len = u8::try_from(e.len()).ok()?;
        let public = LiveKey::parse(&[&[algorithm, exponent_len][..], &e, &n].concat())?;
        let pair = match algorithm {
            RSA_SHA1 => Pair::RsaSha1(keys::pkcs8(&pair)?),
            _ => Pair::Rsa(pair),
        };
        Some(Self { pair, public })
    }

    pub(crate) fn public(&self) -> &LiveKey {
        &self.public
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        const SOUND: &str = "a key that was accepted can sign";
        let random = SystemRandom::new();
        let mut out = vec![0; self.public.signature_len()];
        match &self.pair {
            Pair::Rsa(pair) => {
                pair.sign(&signature::RSA_PKCS1_SHA256, &random, message, &mut out).expect(SOUND);
            }
            Pair::RsaSha1(key) => sign_rsa_sha1(key, message, &mut out).expect(SOUND),
            Pair::Curve(pair) => {
                let signature = pair.sign(&random, message).expect(SOUND);
                out.copy_from_slice(signature.as_ref());
            }
        }
        out
    }
}

/// Signs into `out` through the C library. RFC 7574 demands this algorithm, and `aws-lc-rs` only
/// verifies it.
#[allow(unsafe_code)]
fn sign_rsa_sha1(pkcs8: &[u8], message: &[u8], out: &mut [u8]) -> Option<()> {
    use aws_lc_sys as c;
    let hash = super::merkle::TreeHash::Sha1.hash(message);
    let hash = hash.as_bytes();
    let mut len = 0;
    let mut input = c::CBS { data: pkcs8.as_ptr(), len: pkcs8.len() };
    // SAFETY: each pointer is checked and used while its owner lives, `out` has the key's size, and
    // freeing a null key does nothing.
    unsafe {
        let key = c::EVP_parse_private_key(&mut input);
        let rsa = if key.is_null() { std::ptr::null_mut() } else { c::EVP_PKEY_get0_RSA(key) };
        let is_usable = !rsa.is_null() && c::RSA_size(rsa) as usize == out.len();
        let is_done = is_usable
            && c::RSA_sign(c::NID_sha1, hash.as_ptr(), hash.len(), out.as_mut_ptr(), &mut len, rsa)
                == 1;
        c::EVP_PKEY_free(key);
        if is_done { Some(()) } else { None }
    }
}

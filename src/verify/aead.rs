//! AES-GCM, AES-CCM and HKDF, as encrypted FLIC manifests use them: 12-byte IVs and 16-byte tags.

use aws_lc_rs::aead::{
    AES_128_GCM, AES_256_GCM, Aad, Algorithm as GcmAlgorithm, LessSafeKey, Nonce, UnboundKey,
};
use ccm::aead::{AeadInOut, KeyInit};
use ccm::consts::{U12, U16};

use super::Algorithm;

pub(crate) const IV_LEN: usize = 12;
const TAG_LEN: usize = 16;

/// CCM over the cipher `C`, with our lengths of tag and IV.
type Ccm<C> = ccm::Ccm<C, U16, U12>;

/// A key size and a mode of AES.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    Aes128Gcm,
    Aes256Gcm,
    Aes128Ccm,
    Aes256Ccm,
}

impl Mode {
    pub(crate) fn key_len(self) -> usize {
        match self {
            Self::Aes128Gcm | Self::Aes128Ccm => 16,
            Self::Aes256Gcm | Self::Aes256Ccm => 32,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Aes128Gcm => "AES-128-GCM",
            Self::Aes256Gcm => "AES-256-GCM",
            Self::Aes128Ccm => "AES-128-CCM",
            Self::Aes256Ccm => "AES-256-CCM",
        }
    }
}

/// An encrypted message and the tag that authenticates it.
pub(crate) struct Sealed {
    pub(crate) ciphertext: Vec<u8>,
    pub(crate) tag: Vec<u8>,
}

/// Encrypts `text`, and authenticates it together with `data`.
///
/// The key has the mode's length, and the IV is never used again.
pub(crate) fn seal(mode: Mode, key: &[u8], iv: &[u8], data: &[u8], mut text: Vec<u8>) -> Sealed {
    let inputs = Inputs { key, iv, data };
    let tag = match mode {
        Mode::Aes128Gcm => inputs.seal_gcm(&AES_128_GCM, &mut text),
        Mode::Aes256Gcm => inputs.seal_gcm(&AES_256_GCM, &mut text),
        Mode::Aes128Ccm => inputs.seal_ccm::<Ccm<aes::Aes128>>(&mut text),
        Mode::Aes256Ccm => inputs.seal_ccm::<Ccm<aes::Aes256>>(&mut text),
    };
    Sealed { ciphertext: text, tag: tag.expect("the key and the IV have the mode's lengths") }
}

/// Reverses [`seal`]. `None` if anything is wrong, lengths included.
pub(crate) fn open(
    mode: Mode,
    key: &[u8],
    iv: &[u8],
    data: &[u8],
    ciphertext: &[u8],
    tag: &[u8],
) -> Option<Vec<u8>> {
    if tag.len() != TAG_LEN {
        return None;
    }
    let inputs = Inputs { key, iv, data };
    match mode {
        Mode::Aes128Gcm => inputs.open_gcm(&AES_128_GCM, ciphertext, tag),
        Mode::Aes256Gcm => inputs.open_gcm(&AES_256_GCM, ciphertext, tag),
        Mode::Aes128Ccm => inputs.open_ccm::<Ccm<aes::Aes128>>(ciphertext, tag),
        Mode::Aes256Ccm => inputs.open_ccm::<Ccm<aes::Aes256>>(ciphertext, tag),
    }
}

/// What sealing and opening both take. The methods seal in place and return the tag, or open and
/// return the plaintext.
struct Inputs<'a> {
    key: &'a [u8],
    iv: &'a [u8],
    /// The associated data.
    data: &'a [u8],
}

impl Inputs<'_> {
    fn seal_gcm(&self, algorithm: &'static GcmAlgorithm, text: &mut [u8]) -> Option<Vec<u8>> {
        let key = LessSafeKey::new(UnboundKey::new(algorithm, self.key).ok()?);
        let nonce = Nonce::try_assume_unique_for_key(self.iv).ok()?;
        let tag = key.seal_in_place_separate_tag(nonce, Aad::from(self.data), text).ok()?;
        Some(tag.as_ref().to_vec())
    }

    fn open_gcm(
        &self,
        algorithm: &'static GcmAlgorithm,
        ciphertext: &[u8],
        tag: &[u8],
    ) -> Option<Vec<u8>> {
        let key = LessSafeKey::new(UnboundKey::new(algorithm, self.key).ok()?);
        let nonce = Nonce::try_assume_unique_for_key(self.iv).ok()?;
        let mut text = [ciphertext, tag].concat();
        key.open_in_place(nonce, Aad::from(self.data), &mut text).ok()?;
        text.truncate(ciphertext.len());
        Some(text)
    }

    fn seal_ccm<A: AeadInOut + KeyInit>(&self, text: &mut [u8]) -> Option<Vec<u8>> {
        let cipher = A::new_from_slice(self.key).ok()?;
        let nonce = self.iv.try_into().ok()?;
        let tag = cipher.encrypt_inout_detached(nonce, self.data, text.into()).ok()?;
        Some(tag.to_vec())
    }

    fn open_ccm<A: AeadInOut + KeyInit>(&self, ciphertext: &[u8], tag: &[u8]) -> Option<Vec<u8>> {
        let cipher = A::new_from_slice(self.key).ok()?;
        let nonce = self.iv.try_into().ok()?;
        let tag = tag.try_into().ok()?;
        let mut text = ciphertext.to_vec();
        cipher.decrypt_inout_detached(nonce, self.data, text.as_mut_slice().into(), tag).ok()?;
        Some(text)
    }
}

/// HKDF (RFC 5869) for up to 32 bytes of output, which is one round of its expansion.
pub(crate) fn hkdf(
    algorithm: Algorithm,
    salt: &[u8],
    secret: &[u8],
    info: &[u8],
    len: usize,
) -> Vec<u8> {
    let extracted = algorithm.hmac(salt, &[secret]);
    let first_round = algorithm.hmac(extracted.as_bytes(), &[info, &[1]]);
    first_round.as_bytes()[..len].to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mode_opens_only_what_it_sealed() {
        for mode in [Mode::Aes128Gcm, Mode::Aes256Gcm, Mode::Aes128Ccm, Mode::Aes256Ccm] {
            let key = vec![1; mode.key_len()];
            let iv = [2; IV_LEN];
            let Sealed { ciphertext, tag } = seal(mode, &key, &iv, b"data", b"text".to_vec());
            assert_eq!(open(mode, &key, &iv, b"data", &ciphertext, &tag).unwrap(), b"text");
            assert_eq!(open(mode, &key, &iv, b"other", &ciphertext, &tag), None);
            assert_eq!(open(mode, &key, &iv, b"data", b"text", &tag), None);
            assert_eq!(open(mode, &key, &iv, b"data", &ciphertext, &tag[1..]), None);
            assert_eq!(open(mode, &key[1..], &iv, b"data", &ciphertext, &tag), None);
        }
    }

    #[test]
    fn hkdf_gives_test_case_1_of_rfc_5869() {
        let key = hkdf(
            Algorithm::Sha256,
            &Vec::from_iter(0..13),
            &[0x0b; 22],
            &Vec::from_iter(0xf0..0xfa),
            32,
        );
        assert_eq!(
            hex::encode(key),
            "3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf"
        );
    }
}

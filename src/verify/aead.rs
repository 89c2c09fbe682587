//! AES-GCM, AES-CCM and HKDF, as encrypted FLIC manifests use them: 12-byte IVs and 16-byte tags.

use aws_lc_rs::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ccm::aead::{AeadInOut, KeyInit};
use ccm::consts::{U12, U16};

use super::Algorithm;

type Ccm<C> = ccm::Ccm<C, U16, U12>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    Aes128Gcm,
    Aes256Gcm,
    Aes128Ccm,
    Aes256Ccm,
}

impl Mode {
    pub(crate) fn key_len(self) -> usize {
        if matches!(self, Self::Aes128Gcm | Self::Aes128Ccm) { 16 } else { 32 }
    }

    pub(crate) fn name(self) -> &'static str {
        ["AES-128-GCM", "AES-256-GCM", "AES-128-CCM", "AES-256-CCM"][self as usize]
    }
}

fn gcm(mode: Mode, key: &[u8], iv: &[u8]) -> Option<(LessSafeKey, Nonce)> {
    let key = UnboundKey::new(if mode.key_len() == 16 { &AES_128_GCM } else { &AES_256_GCM }, key)
        .ok()?;
    Some((LessSafeKey::new(key), Nonce::try_assume_unique_for_key(iv).ok()?))
}

/// Returns the ciphertext and the tag. The key has the mode's length, and the IV is never used again.
pub(crate) fn seal(
    mode: Mode,
    key: &[u8],
    iv: &[u8],
    data: &[u8],
    mut text: Vec<u8>,
) -> (Vec<u8>, Vec<u8>) {
    fn ccm<A: AeadInOut + KeyInit>(
        key: &[u8],
        iv: &[u8],
        data: &[u8],
        text: &mut [u8],
    ) -> Option<Vec<u8>> {
        let tag = A::new_from_slice(key).ok()?.encrypt_inout_detached(
            iv.try_into().ok()?,
            data,
            text.into(),
        );
        Some(tag.ok()?.to_vec())
    }
    let tag = match mode {
        Mode::Aes128Ccm => ccm::<Ccm<aes::Aes128>>(key, iv, data, &mut text),
        Mode::Aes256Ccm => ccm::<Ccm<aes::Aes256>>(key, iv, data, &mut text),
        _ => gcm(mode, key, iv).and_then(|(key, iv)| {
            Some(
                key.seal_in_place_separate_tag(iv, Aad::from(data), &mut text)
                    .ok()?
                    .as_ref()
                    .to_vec(),
            )
        }),
    };
    (text, tag.expect("the key and the IV have the mode's lengths"))
}

/// `None` if anything is wrong, lengths included.
pub(crate) fn open(
    mode: Mode,
    key: &[u8],
    iv: &[u8],
    data: &[u8],
    ciphertext: &[u8],
    tag: &[u8],
) -> Option<Vec<u8>> {
    fn ccm<A: AeadInOut + KeyInit>(
        key: &[u8],
        iv: &[u8],
        data: &[u8],
        text: &mut [u8],
        tag: &[u8],
    ) -> Option<()> {
        A::new_from_slice(key)
            .ok()?
            .decrypt_inout_detached(iv.try_into().ok()?, data, text.into(), tag.try_into().ok()?)
            .ok()
    }
    let mut text = [ciphertext, Some(tag).filter(|tag| tag.len() == 16)?].concat();
    match mode {
        Mode::Aes128Ccm => {
            ccm::<Ccm<aes::Aes128>>(key, iv, data, &mut text[..ciphertext.len()], tag)?
        }
        Mode::Aes256Ccm => {
            ccm::<Ccm<aes::Aes256>>(key, iv, data, &mut text[..ciphertext.len()], tag)?
        }
        _ => gcm(mode, key, iv).and_then(|(key, iv)| {
            key.open_in_place(iv, Aad::from(data), &mut text).ok().map(drop)
        })?,
    }
    text.truncate(ciphertext.len());
    Some(text)
}

/// RFC 5869, for up to 32 bytes of output, which is one round of its expansion.
pub(crate) fn hkdf(
    algorithm: Algorithm,
    salt: &[u8],
    secret: &[u8],
    info: &[u8],
    len: usize,
) -> Vec<u8> {
    let extracted = algorithm.hmac(salt, &[secret]);
    algorithm.hmac(extracted.as_bytes(), &[info, &[1]]).as_bytes()[..len].to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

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

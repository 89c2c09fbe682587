//! AES in CBC mode, as BranchCache uses it for blocks and for key files.

use aes::cipher::block_padding::{NoPadding, Pkcs7};
use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherDecrypt, BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt,
    BlockModeDecrypt, BlockSizeUser, KeyInit, KeyIvInit,
};
use aes::{Aes128, Aes192, Aes256};
use bytes::Bytes;

use super::{SegmentSecret, Verified, random};

pub(crate) const BLOCK_LEN: usize = 16;
/// CBC encryption is one chain, but the processor can work on about this many chains at once.
const CHAINS: usize = 8;

type Iv = [u8; BLOCK_LEN];

/// The key is the start of the segment secret (MS-PCCRR section 2.2.3).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cipher {
    None,
    Aes128,
    Aes192,
    Aes256,
}

/// A block as it travels between peers.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sealed {
    pub(crate) cipher: Cipher,
    pub(crate) iv: Iv,
    pub(crate) ciphertext: Bytes,
}

/// Encrypts blocks of one segment. A wish for no cipher gets AES-128: plaintext never leaves.
pub(crate) fn seal(wish: Cipher, secret: &SegmentSecret, blocks: &[&Verified]) -> Vec<Sealed> {
    let mut chains: Vec<_> = blocks.iter().map(|block| (random(), padded(block))).collect();
    let cipher = if wish == Cipher::None { Cipher::Aes128 } else { wish };
    match cipher {
        Cipher::None | Cipher::Aes128 => encrypt::<Aes128>(secret.expose(), &mut chains),
        Cipher::Aes192 => encrypt::<Aes192>(secret.expose(), &mut chains),
        Cipher::Aes256 => encrypt::<Aes256>(secret.expose(), &mut chains),
    }
    chains
        .into_iter()
        .map(|(iv, ciphertext)| Sealed { cipher, iv, ciphertext: ciphertext.into() })
        .collect()
}

impl Sealed {
    /// Decrypts, and cuts the result to `len`, or by its padding if the length is not known.
    ///
    /// No specification names the padding, so it is never checked: the hash decides.
    pub(crate) fn open(&self, secret: &SegmentSecret, len: Option<usize>) -> Bytes {
        let (key, whole) =
            (secret.expose(), &self.ciphertext[..self.ciphertext.len() / BLOCK_LEN * BLOCK_LEN]);
        let mut plaintext = match self.cipher {
            Cipher::None => self.ciphertext.to_vec(),
            Cipher::Aes128 => decrypt::<Aes128>(key, &self.iv, whole),
            Cipher::Aes192 => decrypt::<Aes192>(key, &self.iv, whole),
            Cipher::Aes256 => decrypt::<Aes256>(key, &self.iv, whole),
        };
        let unpadded =
            plaintext.len().saturating_sub(plaintext.last().map_or(0, |&last| last.into()));
        plaintext.truncate(len.unwrap_or(unpadded));
        plaintext.into()
    }
}

/// Encrypts with AES-256, a zero IV and PKCS#7 padding (MS-PCCRC section 2.5).
pub(crate) fn seal_key_file(key: &[u8; 32], plaintext: &[u8]) -> Vec<u8> {
    let mut chains = [([0; BLOCK_LEN], padded(plaintext))];
    encrypt::<Aes256>(key, &mut chains);
    let [(_, ciphertext)] = chains;
    ciphertext
}

/// Reverses [`seal_key_file`]. `None` means that the padding is wrong.
pub(crate) fn open_key_file(key: &[u8; 32], ciphertext: &[u8]) -> Option<Vec<u8>> {
    cbc::Decryptor::<Aes256>::new(key.into(), &[0; BLOCK_LEN].into())
        .decrypt_padded::<Pkcs7>(&mut ciphertext.to_vec())
        .ok()
        .map(<[u8]>::to_vec)
}

/// PKCS#7.
fn padded(plaintext: &[u8]) -> Vec<u8> {
    let padding = BLOCK_LEN - plaintext.len() % BLOCK_LEN;
    [plaintext, &[padding as u8; BLOCK_LEN][..padding]].concat()
}

fn decrypt<C>(key: &[u8], iv: &Iv, ciphertext: &[u8]) -> Vec<u8>
where
    C: BlockCipherDecrypt<BlockSize = U16> + KeyInit,
{
    let mut buffer = ciphertext.to_vec();
    cbc::Decryptor::<C>::new_from_slices(&key[..C::key_size()], iv)
        .expect("the key is cut to its size")
        .decrypt_padded::<NoPadding>(&mut buffer)
        .expect("the ciphertext is whole blocks");
    buffer
}

/// Encrypts padded messages in place, each under its own IV.
fn encrypt<C: BlockCipherEncrypt<BlockSize = U16> + KeyInit>(
    key: &[u8],
    chains: &mut [(Iv, Vec<u8>)],
) {
    let cipher = C::new_from_slice(&key[..C::key_size()]).expect("the key is cut to its size");
    chains.chunks_mut(CHAINS).for_each(|chains| cipher.encrypt_with_backend(Interleaved(chains)));
}

/// Takes one step of each chain in turn, which the `cbc` crate cannot do.
struct Interleaved<'a>(&'a mut [(Iv, Vec<u8>)]);

impl BlockSizeUser for Interleaved<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for Interleaved<'_> {
    // Inlining puts the loop where the AES instructions are enabled.
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        let mut chains: Vec<(Iv, &mut [Iv])> =
            self.0.iter_mut().map(|(iv, data)| (*iv, data.as_chunks_mut().0)).collect();
        for step in 0..chains.iter().map(|(_, blocks)| blocks.len()).max().unwrap_or(0) {
            for (previous, blocks) in &mut chains {
                if let Some(block) = blocks.get_mut(step) {
                    let mut mixed =
                        aes::Block::from(std::array::from_fn::<u8, BLOCK_LEN, _>(|i| {
                            block[i] ^ previous[i]
                        }));
                    backend.encrypt_block((&mut mixed).into());
                    *block = mixed.into();
                    *previous = *block;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verify::Algorithm;

    #[test]
    fn interleaved_chains_decrypt_with_the_plain_mode() {
        let secret = SegmentSecret::new(Algorithm::Sha256.hash(b"secret"));
        let blocks: Vec<_> =
            (0..20u8).map(|i| Verified::trusted_root(vec![i; usize::from(i) * 8].into())).collect();
        for wish in [Cipher::None, Cipher::Aes128, Cipher::Aes192, Cipher::Aes256] {
            for (sealed, block) in seal(wish, &secret, &Vec::from_iter(&blocks)).iter().zip(&blocks)
            {
                assert!(sealed.cipher != Cipher::None && sealed.ciphertext.len() > block.len());
                assert_eq!(&sealed.open(&secret, None), block.bytes());
                assert_eq!(&sealed.open(&secret, Some(block.len())), block.bytes());
            }
        }
    }
}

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

/// The size of an AES block.
pub(crate) const BLOCK_LEN: usize = 16;
/// CBC encryption is one chain, but the processor can work on about this many chains at once.
const CHAINS: usize = 8;

/// An initialisation vector, or any other single AES block.
type Iv = [u8; BLOCK_LEN];

/// The cipher of a block that travels between peers.
///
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

/// Encrypts blocks of one segment. A request for no cipher gets AES-128: plaintext never leaves.
pub(crate) fn seal(requested: Cipher, secret: &SegmentSecret, blocks: &[&Verified]) -> Vec<Sealed> {
    let mut chains: Vec<_> = blocks.iter().map(|block| Chain::new(random(), block)).collect();
    let cipher = if requested == Cipher::None { Cipher::Aes128 } else { requested };
    match cipher {
        Cipher::None | Cipher::Aes128 => encrypt::<Aes128>(secret.expose(), &mut chains),
        Cipher::Aes192 => encrypt::<Aes192>(secret.expose(), &mut chains),
        Cipher::Aes256 => encrypt::<Aes256>(secret.expose(), &mut chains),
    }
    let sealed = |Chain { iv, text }| Sealed { cipher, iv, ciphertext: text.into() };
    chains.into_iter().map(sealed).collect()
}

impl Sealed {
    /// Decrypts, and cuts the result to `len`, or by its padding if the length is not known.
    ///
    /// No specification names the padding, so it is never checked: the hash decides.
    pub(crate) fn open(&self, secret: &SegmentSecret, len: Option<usize>) -> Bytes {
        let key = secret.expose();
        let whole_blocks = &self.ciphertext[..self.ciphertext.len() / BLOCK_LEN * BLOCK_LEN];
        let mut plaintext = match self.cipher {
            Cipher::None => self.ciphertext.to_vec(),
            Cipher::Aes128 => decrypt::<Aes128>(key, &self.iv, whole_blocks),
            Cipher::Aes192 => decrypt::<Aes192>(key, &self.iv, whole_blocks),
            Cipher::Aes256 => decrypt::<Aes256>(key, &self.iv, whole_blocks),
        };
        let padding = plaintext.last().map_or(0, |&last| last.into());
        let unpadded = plaintext.len().saturating_sub(padding);
        plaintext.truncate(len.unwrap_or(unpadded));
        plaintext.into()
    }
}

/// Encrypts with AES-256, a zero IV and PKCS#7 padding (MS-PCCRC section 2.5).
pub(crate) fn seal_key_file(key: &[u8; 32], plaintext: &[u8]) -> Vec<u8> {
    let mut chain = Chain::new([0; BLOCK_LEN], plaintext);
    encrypt::<Aes256>(key, std::slice::from_mut(&mut chain));
    chain.text
}

/// Reverses [`seal_key_file`]. `None` means that the padding is wrong.
pub(crate) fn open_key_file(key: &[u8; 32], ciphertext: &[u8]) -> Option<Vec<u8>> {
    cbc::Decryptor::<Aes256>::new(key.into(), &[0; BLOCK_LEN].into())
        .decrypt_padded::<Pkcs7>(&mut ciphertext.to_vec())
        .ok()
        .map(<[u8]>::to_vec)
}

/// Decrypts whole blocks, and leaves the padding on.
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

/// One message in CBC mode.
struct Chain {
    iv: Iv,
    /// The padded plaintext, and after [`encrypt`] the ciphertext.
    text: Vec<u8>,
}

impl Chain {
    /// Pads by PKCS#7.
    fn new(iv: Iv, plaintext: &[u8]) -> Self {
        let padding = BLOCK_LEN - plaintext.len() % BLOCK_LEN;
        Self { iv, text: [plaintext, &[padding as u8; BLOCK_LEN][..padding]].concat() }
    }
}

/// Encrypts padded messages in place, each under its own IV.
fn encrypt<C: BlockCipherEncrypt<BlockSize = U16> + KeyInit>(key: &[u8], chains: &mut [Chain]) {
    let cipher = C::new_from_slice(&key[..C::key_size()]).expect("the key is cut to its size");
    for group in chains.chunks_mut(CHAINS) {
        cipher.encrypt_with_backend(Interleaved(group));
    }
}

/// Takes one step of each chain in turn, which the `cbc` crate cannot do.
struct Interleaved<'a>(&'a mut [Chain]);

impl BlockSizeUser for Interleaved<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for Interleaved<'_> {
    // Inlining puts the loop where the AES instructions are enabled.
    #[inline(always)]
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        // For each chain: its last block of ciphertext, which starts as the IV, and its blocks.
        let mut chains: Vec<(Iv, &mut [Iv])> =
            self.0.iter_mut().map(|chain| (chain.iv, chain.text.as_chunks_mut().0)).collect();
        let steps = chains.iter().map(|(_, blocks)| blocks.len()).max().unwrap_or(0);
        for step in 0..steps {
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
        for requested in [Cipher::None, Cipher::Aes128, Cipher::Aes192, Cipher::Aes256] {
            for (sealed, block) in
                seal(requested, &secret, &Vec::from_iter(&blocks)).iter().zip(&blocks)
            {
                assert!(sealed.cipher != Cipher::None && sealed.ciphertext.len() > block.len());
                assert_eq!(&sealed.open(&secret, None), block.bytes());
                assert_eq!(&sealed.open(&secret, Some(block.len())), block.bytes());
            }
        }
    }
}

//! AES in CBC mode, as BranchCache uses it for blocks and for key files.

use aes::Aes256;
use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};

pub(crate) const BLOCK_LEN: usize = 16;

/// Encrypts with AES-256, a zero IV and PKCS#7 padding (MS-PCCRC section 2.5).
pub(crate) fn seal_key_file(key: &[u8; 32], plaintext: &[u8]) -> Vec<u8> {
    let mut buffer = plaintext.to_vec();
    buffer.resize((plaintext.len() / BLOCK_LEN + 1) * BLOCK_LEN, 0);
    cbc::Encryptor::<Aes256>::new(key.into(), &[0; BLOCK_LEN].into())
        .encrypt_padded::<Pkcs7>(&mut buffer, plaintext.len())
        .expect("the buffer has room for the padding");
    buffer
}

/// Reverses [`seal_key_file`]. `None` means that the padding is wrong.
pub(crate) fn open_key_file(key: &[u8; 32], ciphertext: &[u8]) -> Option<Vec<u8>> {
    cbc::Decryptor::<Aes256>::new(key.into(), &[0; BLOCK_LEN].into())
        .decrypt_padded::<Pkcs7>(&mut ciphertext.to_vec())
        .ok()
        .map(<[u8]>::to_vec)
}

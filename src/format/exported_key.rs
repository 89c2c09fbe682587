//! The passphrase-protected file in which Windows exports a secret key (MS-PCCRC section 2.5).
//!
//! It is the SHA-256 of the key and then the key, encrypted with AES-256 in CBC mode.

use crate::verify::{Algorithm, cipher};

/// The longest secret key. Windows makes keys of 32 bytes.
pub(crate) const MAX_KEY_LEN: u64 = 64 * super::KIB;
/// The longest file: that of the longest key.
pub(crate) const MAX_LEN: u64 = MAX_KEY_LEN + OVERHEAD as u64;
const HASH_LEN: usize = Algorithm::Sha256.width();
/// The hash and a whole block of padding. It is also the size of the shortest file.
const OVERHEAD: usize = HASH_LEN + cipher::BLOCK_LEN;

/// Why a file gave no key.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum KeyFileError {
    #[error("it is not an exported key: those have a multiple of 16 bytes, and at least 48")]
    Length,
    #[error("the passphrase is wrong, or the file is damaged")]
    Passphrase,
}

pub(crate) fn encode(secret_key: &[u8], passphrase: &str) -> Vec<u8> {
    let plaintext = [Algorithm::Sha256.hash(secret_key).as_bytes(), secret_key].concat();
    cipher::seal_key_file(&file_key(passphrase), &plaintext)
}

pub(crate) fn decode(file: &[u8], passphrase: &str) -> Result<Vec<u8>, KeyFileError> {
    if file.len() < OVERHEAD || !file.len().is_multiple_of(cipher::BLOCK_LEN) {
        return Err(KeyFileError::Length);
    }
    let plaintext =
        cipher::open_key_file(&file_key(passphrase), file).ok_or(KeyFileError::Passphrase)?;
    let (hash, key) = plaintext.split_at_checked(HASH_LEN).ok_or(KeyFileError::Passphrase)?;
    if Algorithm::Sha256.hash(key).as_bytes() != hash {
        return Err(KeyFileError::Passphrase);
    }
    Ok(key.to_vec())
}

/// The AES key: the SHA-256 of the passphrase in UTF-16LE.
fn file_key(passphrase: &str) -> [u8; 32] {
    let utf16: Vec<u8> = passphrase.encode_utf16().flat_map(u16::to_le_bytes).collect();
    Algorithm::Sha256.hash(&utf16).prefix()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_passphrase_opens_an_undamaged_file() {
        let mut file = encode(b"secret", "pässwörd");
        assert_eq!(decode(&file, "pässwörd").unwrap(), b"secret");
        assert_eq!(decode(&file, "password"), Err(KeyFileError::Passphrase));
        assert_eq!(decode(&file[1..], "pässwörd"), Err(KeyFileError::Length));
        file[0] ^= 1;
        assert_eq!(decode(&file, "pässwörd"), Err(KeyFileError::Passphrase));
    }
}

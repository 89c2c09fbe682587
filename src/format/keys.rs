//! The TOML file that `--keys` names.

use std::collections::HashSet;

use serde::{Deserialize, Deserializer, de};

use super::flic::AesKey;
use super::text::{self, TextError};

/// The largest keys file.
pub(crate) const MAX_LEN: u64 = super::MIB;

/// The lengths of keys for AES-128 and AES-256.
const AES_KEY_LENS: [usize; 2] = [16, 32];

/// What is wrong with a keys file. No message repeats a key.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeysError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("AES key number {0} {1}")]
    Key(u64, &'static str),
}

/// The keys for encrypted FLIC manifests that a file gives. Paths start at the file's own folder.
pub(crate) struct Keys {
    /// Each with the path of its publisher's public key, if it is bound to one.
    pub(crate) aes: Vec<(AesKey, Option<String>)>,
    pub(crate) rsa: Vec<String>,
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Keys, KeysError> {
    let document: Document = text::from_toml(bytes)?;
    let mut aes: Vec<(AesKey, Option<String>)> = Vec::new();
    let mut seen = HashSet::new();
    for table in document.aes {
        let publisher = table.publisher.as_ref().map(|path| path.trim().to_owned());
        let key = table.check()?;
        if !seen.insert((key.number, publisher.clone())) {
            return Err(KeysError::Key(key.number, "is given twice"));
        }
        aes.push((key, publisher));
    }
    let rsa = document.rsa.iter().map(|table| table.private_key.trim().to_owned()).collect();
    Ok(Keys { aes, rsa })
}

/// The file as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    aes: Vec<Aes>,
    #[serde(default)]
    rsa: Vec<Rsa>,
}

/// One `[[aes]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Aes {
    number: u64,
    key: Hex,
    salt: Option<Hex>,
    kdf_salt: Option<Hex>,
    publisher: Option<String>,
}

impl Aes {
    fn check(self) -> Result<AesKey, KeysError> {
        let Self { number, key: Hex(key), salt, kdf_salt, .. } = self;
        let Ok(salt) = salt.map(|Hex(salt)| salt.try_into()).transpose() else {
            return Err(KeysError::Key(number, "has a salt that is not 4 bytes long"));
        };
        if !AES_KEY_LENS.contains(&key.len()) {
            return Err(KeysError::Key(number, "is neither 16 nor 32 bytes long"));
        }
        let kdf_salt = kdf_salt.map(|Hex(salt)| salt).unwrap_or_default();
        Ok(AesKey { number, key, salt, kdf_salt })
    }
}

/// One `[[rsa]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rsa {
    private_key: String,
}

/// Bytes written in hexadecimal, in any letter case, with or without spaces and `0x`.
struct Hex(Vec<u8>);

impl<'de> Deserialize<'de> for Hex {
    /// No error repeats the value, which is a secret.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const EXPECTED: &str = "expected pairs of hexadecimal digits, in quotes";
        let text = String::deserialize(deserializer).map_err(|_| de::Error::custom(EXPECTED))?;
        let digits = text.to_ascii_lowercase().replace(char::is_whitespace, "");
        match hex::decode(digits.trim_start_matches("0x")) {
            Ok(bytes) => Ok(Self(bytes)),
            Err(_) => Err(de::Error::custom(EXPECTED)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_as_people_paste_them_and_never_repeated_in_an_error() {
        let file = |key: &str| {
            parse(format!("[[AES]]\r\nNumber = 3\r\nkey = {key}\r\nsalt = '0102 0304'").as_bytes())
        };
        let keys = file(&format!("' 0X{} '", "aB".repeat(16))).ok().unwrap();
        assert_eq!(keys.aes[0].0.number, 3);
        assert_eq!(keys.aes[0].0.key, [0xab; 16]);
        assert_eq!(keys.aes[0].0.salt, Some([1, 2, 3, 4]));
        for bad in ["'5ec4e7'", "'5ec4e7x'", "5047"] {
            let message = file(bad).err().unwrap().to_string();
            assert!(!message.contains(bad.trim_matches('\'')), "{message}");
        }
    }
}

//! The TOML file that `--keys` names.

use serde::{Deserialize, Deserializer, de};

use super::flic::AesKey;
use super::text::{self, TextError};

pub(crate) const MAX_LEN: u64 = super::MIB;

#[derive(Debug, thiserror::Error)]
pub(crate) enum KeysError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("AES key number {0} {1}")]
    Key(u64, &'static str),
}

pub(crate) struct Keys {
    pub(crate) aes: Vec<AesKey>,
    /// The paths of PEM files, relative to the file's own folder.
    pub(crate) rsa: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    aes: Vec<Aes>,
    #[serde(default)]
    rsa: Vec<Rsa>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Aes {
    number: u64,
    key: Hex,
    salt: Option<Hex>,
    kdf_salt: Option<Hex>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rsa {
    private_key: String,
}

struct Hex(Vec<u8>);

impl<'de> Deserialize<'de> for Hex {
    /// No error repeats the value, which is a secret.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)
            .ok()
            .map(|text| text.to_ascii_lowercase().replace(char::is_whitespace, ""));
        let bytes = text.and_then(|text| hex::decode(text.trim_start_matches("0x")).ok());
        bytes
            .map(Self)
            .ok_or_else(|| de::Error::custom("expected pairs of hexadecimal digits, in quotes"))
    }
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Keys, KeysError> {
    let document: Document = text::from_toml(bytes)?;
    let mut aes: Vec<AesKey> = Vec::new();
    for Aes { number, key: Hex(key), salt, kdf_salt } in document.aes {
        let salt = salt.map(|salt| salt.0.try_into()).transpose();
        let salt =
            salt.map_err(|_| KeysError::Key(number, "has a salt that is not 4 bytes long"))?;
        if ![16, 32].contains(&key.len()) {
            return Err(KeysError::Key(number, "is neither 16 nor 32 bytes long"));
        }
        if aes.iter().any(|other| other.number == number) {
            return Err(KeysError::Key(number, "is given twice"));
        }
        aes.push(AesKey {
            number,
            key,
            salt,
            kdf_salt: kdf_salt.map(|salt| salt.0).unwrap_or_default(),
        });
    }
    Ok(Keys {
        aes,
        rsa: document.rsa.iter().map(|rsa| rsa.private_key.trim().to_owned()).collect(),
    })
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
        assert_eq!(
            (keys.aes[0].number, &keys.aes[0].key[..], keys.aes[0].salt),
            (3, &[0xab; 16][..], Some([1, 2, 3, 4]))
        );
        for bad in ["'5ec4e7'", "'5ec4e7x'", "5047"] {
            let message = file(bad).err().unwrap().to_string();
            assert!(!message.contains(bad.trim_matches('\'')), "{message}");
        }
    }
}

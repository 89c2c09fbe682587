//! Reads the key files that options name.

use std::path::Path;

use super::files;
use super::{Failure, dirs, disk, secret};
use crate::format::flic::{BoundKey, Keyring};
use crate::format::{MIB, keys, text};
use crate::verify::MetadataSecret;
use crate::verify::keys::{KeyKind, PublicKey, SigningKey, UnwrappingKey};

pub(super) fn read_pem(path: &Path) -> Result<String, Failure> {
    text::decode_pem(&files::read_limited(path, MIB)?).map_err(Failure::at("use", path))
}

pub(super) fn public(path: &Path) -> Result<PublicKey, Failure> {
    PublicKey::from_pem(&read_pem(path)?).map_err(Failure::at("use", path))
}

pub(super) fn rsa_public(path: &Path) -> Result<PublicKey, Failure> {
    let key = public(path)?;
    if key.kind() != KeyKind::Rsa {
        return Err(Failure::at("use", path)("it is not an RSA key"));
    }
    Ok(key)
}

/// `what` is the thing to be signed, which takes one of `kinds`.
pub(super) fn signing(path: &Path, kinds: &[KeyKind], what: &str) -> Result<SigningKey, Failure> {
    let key = SigningKey::from_pem(&read_pem(path)?).map_err(Failure::at("use", path))?;
    if !kinds.contains(&key.public().kind()) {
        let describe = |kind: &KeyKind| match kind {
            KeyKind::Rsa => "an RSA key, as \"openssl genrsa\" makes",
            KeyKind::Ed25519 => "an Ed25519 key, as \"vouchfs key generate\" makes",
        };
        let kinds = Vec::from_iter(kinds.iter().map(describe)).join(", or ");
        return Err(Failure::at("use", path)(format!("{what} is signed with {kinds}")));
    }
    Ok(key)
}

/// The keys for encrypted FLIC manifests. The file names its RSA keys relative to itself.
pub(super) fn keyring(path: Option<&Path>) -> Result<Keyring, Failure> {
    let Some(path) = path else { return Ok(Keyring::default()) };
    let keys = keys::parse(&files::read_limited(path, keys::MAX_LEN)?)
        .map_err(Failure::at("use", path))?;
    let folder = path.parent().unwrap_or(path);
    let mut keyring = Keyring::default();
    for (key, publisher) in keys.aes {
        match publisher {
            Some(name) => {
                keyring.bound.push(BoundKey { key, publisher: rsa_public(&folder.join(name))? })
            }
            None => keyring.aes.push(key),
        }
    }
    for name in &keys.rsa {
        let pem = folder.join(name);
        let key = UnwrappingKey::from_pem(&read_pem(&pem)?).map_err(Failure::at("use", &pem))?;
        keyring.rsa.push(key.into());
    }
    Ok(keyring)
}

/// The key of the cache's metadata records, made on first use. Without it, what is learned of a file is
/// not kept for the next mount.
pub(super) fn metadata_secret() -> Option<MetadataSecret> {
    let path = dirs::state()?.join("note-key");
    let load = move || {
        if !path.exists() {
            secret::create(&path).ok()?;
        }
        files::read_limited_blocking(&path, 32).ok()
    };
    let bytes = disk::try_at_start(load).ok()??;
    Some(MetadataSecret::new(bytes.try_into().ok()?))
}

//! Keys and signed heads for unit tests.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::{Head, Revision};
use crate::format::Root;
use crate::verify::Algorithm;
use crate::verify::keys::{PublicKey, SigningKey};

/// What precedes the seed in the PKCS #8 form of an Ed25519 key (RFC 8410, section 7).
const PKCS8_PREFIX: &str = "302e020100300506032b657004220420";

/// The same number gives the same key.
fn signing_key(number: u8) -> SigningKey {
    let mut der = hex::decode(PKCS8_PREFIX).unwrap();
    der.extend([number; 32]);
    let [begin, end] = ["BEGIN", "END"].map(|word| format!("-----{word} PRIVATE KEY-----"));
    SigningKey::from_pem(&format!("{begin}\n{}\n{end}\n", BASE64_STANDARD.encode(der))).unwrap()
}

pub(crate) fn public_key(number: u8) -> PublicKey {
    signing_key(number).public().clone()
}

pub(crate) fn tree_root(name: &str) -> Root {
    Root::Tree(Algorithm::Sha256.hash(name.as_bytes()))
}

/// A head that never expires. Each revision has a root of its own.
pub(crate) fn signed_head(tree: &str, revision: u64, keys: &[u8]) -> Head {
    let signed =
        Revision { tree: tree.into(), revision, time: 0, expires: None, signatures: Vec::new() };
    sign(tree_root(&format!("{tree} {revision}")), signed, keys)
}

pub(crate) fn sign(root: Root, revision: Revision, keys: &[u8]) -> Head {
    let keys: Vec<SigningKey> = keys.iter().map(|number| signing_key(*number)).collect();
    Head::sign(root, revision, &keys).unwrap()
}

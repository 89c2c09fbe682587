//! Keys: PEM files and the DER in them, the IDs of live swarms, and exported secret keys.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::{Parser, Seeds, accepted, accepted_if, keep};
use crate::format::{exported_key, text};
use crate::verify::keys::{PublicKey, SigningKey, UnwrappingKey};
use crate::verify::live::{LiveKey, LiveSigner};

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: pem_file, seeds: pem_files },
    Parser {
        feed: |der| public(&pem("PUBLIC", der)),
        seeds: || vec![ed25519_public(), rsa_public()],
    },
    Parser {
        feed: |der| private(&pem("PRIVATE", der)),
        seeds: || vec![ed25519_private(), p256_private()],
    },
    Parser { feed: live_id, seeds: live_ids },
    Parser { feed: exported, seeds: || vec![exported_key::encode(b"secret", PASSPHRASE)] },
];

const PASSPHRASE: &str = "passphrase";

/// DER around a number that is one byte repeated, so that every run has the same keys.
fn der(before: &str, number: &[u8], after: &str) -> Vec<u8> {
    hex::decode(format!("{before}{}{after}", hex::encode(number))).expect("it is hexadecimal")
}

fn ed25519_public() -> Vec<u8> {
    der("302a300506032b6570032100", &[7; 32], "")
}

fn ed25519_private() -> Vec<u8> {
    der("302e020100300506032b657004220420", &[7; 32], "")
}

fn p256_private() -> Vec<u8> {
    der("3041020100301306072a8648ce3d020106082a8648ce3d030107042730250201010420", &[7; 32], "")
}

fn rsa_public() -> Vec<u8> {
    let before = "30820122300d06092a864886f70d01010105000382010f003082010a0282010100";
    der(before, &[0xc1; 256], "0203010001")
}

fn pem(kind: &str, der: &[u8]) -> String {
    format!(
        "-----BEGIN {kind} KEY-----\n{}\n-----END {kind} KEY-----\n",
        BASE64_STANDARD.encode(der)
    )
}

pub(super) fn sample_signing_key() -> SigningKey {
    SigningKey::from_pem(&pem("PRIVATE", &ed25519_private())).expect("the key is sound")
}

pub(super) fn sample_rsa_key() -> PublicKey {
    PublicKey::from_pem(&pem("PUBLIC", &rsa_public())).expect("the key is sound")
}

pub(super) fn sample_live_signer() -> LiveSigner {
    LiveSigner::from_pem(&pem("PRIVATE", &p256_private()), false).expect("the key is sound")
}

fn pem_file(bytes: &[u8]) -> Option<()> {
    let text = accepted(text::decode_pem(bytes))?;
    public(&text).or(private(&text))
}

fn pem_files() -> Seeds {
    let untidy = pem("PUBLIC", &ed25519_public()).replace('\n', " \r\n ");
    vec![untidy.into(), pem("PRIVATE", &ed25519_private()).into()]
}

fn public(text: &str) -> Option<()> {
    let key = accepted(PublicKey::from_pem(text))?;
    keep(key.id());
    assert!(!key.has_signed(b"message", b"short"));
    Some(())
}

/// Accepts a key that is good for any of our three uses.
fn private(text: &str) -> Option<()> {
    let signing = accepted(SigningKey::from_pem(text));
    let unwrapping = accepted(UnwrappingKey::from_pem(text));
    let live = accepted(LiveSigner::from_pem(text, false));
    keep(signing.as_ref().map(|key| key.public().id()));
    keep(unwrapping.as_ref().map(UnwrappingKey::id));
    keep(live.as_ref().map(|key| key.public().signature_len()));
    accepted_if(signing.is_some() || unwrapping.is_some() || live.is_some())
}

fn live_id(bytes: &[u8]) -> Option<()> {
    let key = LiveKey::parse(bytes)?;
    assert!(key.id() == bytes && key.signature_len() > 0);
    assert!(!key.has_signed(b"message", b"short"));
    Some(())
}

/// P-256, P-384, and RSA with each of the two forms of the exponent's length.
fn live_ids() -> Seeds {
    vec![
        sample_live_signer().public().id().to_vec(),
        der("0e", &[7; 96], ""),
        der("0503010001", &[0xc1; 128], ""),
        der("08000003010001", &[0xc1; 256], ""),
    ]
}

fn exported(bytes: &[u8]) -> Option<()> {
    let key = accepted(exported_key::decode(bytes, PASSPHRASE))?;
    assert_eq!(exported_key::encode(&key, PASSPHRASE), bytes);
    Some(())
}

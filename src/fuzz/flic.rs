//! FLIC manifests in both dialects and both forms, plain and encrypted.

use std::sync::Arc;

use super::keys::sample_rsa_key;
use super::{Parser, Seeds, accepted, keep};
use crate::format::flic::{
    AesKey, Annotations, Form, Group, Keyring, Manifest, ManifestError, Node, Pointer, Protection,
    Schema, SecurityError, Wrapping, encode_payload,
};
use crate::format::icn::{Dialect, IcnName, Object, ObjectKind, Seal, Template};
use crate::verify::Algorithm;

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: |bytes| manifest(Dialect::Ccnx, bytes), seeds: || manifests(Dialect::Ccnx) },
    Parser { feed: |bytes| manifest(Dialect::Ndn, bytes), seeds: || manifests(Dialect::Ndn) },
];

/// We write fields that others may leave out, so only a payload this short is sure to fit again.
const MAX_REWRITTEN_LEN: usize = 16_384;

fn aes_keys() -> [AesKey; 2] {
    [
        AesKey { number: 1, key: vec![1; 16], salt: None, kdf_salt: Vec::new() },
        AesKey { number: 2, key: vec![2; 32], salt: Some([3; 4]), kdf_salt: vec![4] },
    ]
}

fn parse(dialect: Dialect, payload: &[u8]) -> Result<Manifest, ManifestError> {
    let name = IcnName::empty(dialect).child(b"a");
    let template =
        Template { dialect, name: Some(&name), kind: ObjectKind::Manifest, seal: Seal::None };
    let keyring = Keyring { aes: aes_keys().into(), rsa: Vec::new() };
    Manifest::parse(&Object::parse(&template.encode(payload))?, &keyring, &keyring.aes)
}

fn manifest(dialect: Dialect, payload: &[u8]) -> Option<()> {
    let Manifest { form, node, .. } = match parse(dialect, payload) {
        // The context has been read whole. Unwrapping its key would take a millisecond for each
        // input.
        Err(ManifestError::Security(SecurityError::MissingRsaKey(..))) => return Some(()),
        parsed => accepted(parsed)?,
    };
    let pointers = node.groups.iter().flat_map(|group| &node.pointers[group.pointers.clone()]);
    assert_eq!(pointers.count(), node.pointers.len());
    for (_, schema) in &node.definitions {
        if let Schema::Segmented(name, suffix, _) = &**schema {
            keep(name.numbered(*suffix, u64::MAX).to_string());
        }
    }
    if payload.len() <= MAX_REWRITTEN_LEN {
        let again = parse(dialect, &encode_payload(&node, dialect, form, None, true));
        assert_eq!(again.ok().map(|again| again.node), Some(node));
    }
    Some(())
}

/// A node that uses every field that we keep.
pub(crate) fn sample_node(dialect: Dialect) -> Node {
    let name = IcnName::empty(dialect).child(b"a");
    let locators = || Some(Arc::from([name.child(b"b")]));
    let number = Some(9);
    let annotations = Annotations { size: number, segment: number, link: Some(name.clone()) };
    let schemas = [
        Schema::Hash(locators()),
        Schema::Prefix(name.clone(), None),
        Schema::Segmented(name.clone(), 5, locators()),
    ];
    let sized =
        Group { size: number, leaf_size: number, first_segment: number, ..Group::default() };
    Node {
        size: Some(1 << 40),
        digest: Some(Algorithm::Sha512.hash(b"").into()),
        locators: locators(),
        definitions: (0..).zip(schemas.map(Arc::new)).collect(),
        groups: vec![
            Group { pointers: 0..1, constructor: 2, locators: locators(), ..sized },
            Group { pointers: 1..2, ..Group::default() },
        ],
        pointers: vec![
            Pointer { digest: Algorithm::Sha256.hash(b"1"), annotations: None },
            Pointer {
                digest: Algorithm::Sha512Cut.hash(b"2"),
                annotations: Some(annotations.into()),
            },
        ],
    }
}

fn manifests(dialect: Dialect) -> Seeds {
    let [short, long] = aes_keys().map(Wrapping::Shared);
    let protections = [
        None,
        Some(Protection::new(&short, false, None)),
        Some(Protection::new(&long, true, Some(Algorithm::Sha384))),
        Some(Protection::new(&Wrapping::For(sample_rsa_key()), false, Some(Algorithm::Sha256))),
    ];
    let node = sample_node(dialect);
    let mut seeds = Vec::new();
    for protection in &protections {
        for form in [Form::Ccnpy, Form::Draft] {
            seeds.push(encode_payload(&node, dialect, form, protection.as_ref(), true));
        }
    }
    seeds
}

//! FLIC manifests in both dialects and both forms, plain and encrypted.

use std::sync::{Arc, LazyLock};

use super::keys::sample_rsa_key;
use super::{Parser, Seeds, accepted, keep};
use crate::format::flic::{
    AesKey, Annotations, Form, Group, Inherited, Keyring, Manifest, ManifestError, Naming, Node,
    Pointer, Protection, Recipient, Schema, Sealing, SecurityError, Wrapping, encode_payload,
};
use crate::format::icn::{Dialect, IcnName, Link, Object, ObjectKind, Template};
use crate::verify::Algorithm;
use crate::verify::keys::{SigningKey, UnwrappingKey};

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: |bytes| manifest(Dialect::Ccnx, bytes), seeds: || manifests(Dialect::Ccnx) },
    Parser { feed: |bytes| manifest(Dialect::Ndn, bytes), seeds: || manifests(Dialect::Ndn) },
    Parser { feed: wrapped, seeds: wrapped_manifests },
];

/// We write fields that others may leave out, so only a payload this short is sure to fit again.
const MAX_REWRITTEN_LEN: usize = 16_384;

const RSA_KEY: &str = include_str!("sample-rsa.pem");

fn aes_keys() -> [AesKey; 2] {
    [
        AesKey { number: 1, key: vec![1; 16], salt: None, kdf_salt: Vec::new() },
        AesKey { number: 2, key: vec![2; 32], salt: Some([3; 4]), kdf_salt: vec![4] },
    ]
}

fn parse(dialect: Dialect, payload: &[u8]) -> Result<Manifest, ManifestError> {
    parse_with(dialect, payload, Vec::new())
}

fn parse_with(
    dialect: Dialect,
    payload: &[u8],
    rsa: Vec<Arc<UnwrappingKey>>,
) -> Result<Manifest, ManifestError> {
    let name = IcnName::empty(dialect).child(b"a");
    let template = Template::plain(dialect, Some(&name), ObjectKind::Manifest);
    let keyring = Keyring { aes: aes_keys().into(), rsa, ..Keyring::default() };
    let inherited = Inherited { keys: aes_keys().into(), publishers: Vec::new() };
    Manifest::parse(&Object::parse(&template.encode(payload))?, &keyring, &inherited)
}

fn manifest(dialect: Dialect, payload: &[u8]) -> Option<()> {
    let Manifest { form, node, .. } = match parse(dialect, payload) {
        // The context has been read whole. Unwrapping its key takes a millisecond, so that is left to
        // `wrapped`.
        Err(ManifestError::Security(SecurityError::MissingRsaKey { .. })) => return Some(()),
        parsed => accepted(parsed)?,
    };
    let pointers = node.groups.iter().flat_map(|group| &node.pointers[group.pointers.clone()]);
    assert_eq!(pointers.count(), node.pointers.len());
    for (_, schema) in &node.definitions {
        if let Naming::Segmented(name, suffix) = &schema.naming {
            keep(name.numbered(*suffix, u64::MAX).to_string());
        }
    }
    if payload.len() <= MAX_REWRITTEN_LEN {
        let again = parse(dialect, &encode_payload(&node, dialect, form, None));
        assert_eq!(again.ok().map(|again| again.node), Some(node));
    }
    Some(())
}

/// A manifest that carries its key, for a reader who can unwrap that.
fn wrapped(payload: &[u8]) -> Option<()> {
    static KEY: LazyLock<Arc<UnwrappingKey>> =
        LazyLock::new(|| Arc::new(UnwrappingKey::from_pem(RSA_KEY).expect("the key is sound")));
    accepted(parse_with(Dialect::Ccnx, payload, vec![KEY.clone()])).map(keep)
}

fn wrapped_manifests() -> Seeds {
    let key = SigningKey::from_pem(RSA_KEY).expect("the key is sound").public().clone();
    let protection = Protection::new(&Wrapping::For(Recipient { key, link: None }), false, None);
    let seal = |form| {
        let sealing = Sealing { protection: &protection, is_root: true, padded_len: 0 };
        encode_payload(&sample_node(Dialect::Ccnx), Dialect::Ccnx, form, Some(sealing))
    };
    vec![seal(Form::Ccnpy), seal(Form::Draft)]
}

/// A node that uses every field that we keep.
pub(crate) fn fullest_node(dialect: Dialect) -> Node {
    let mut node = sample_node(dialect);
    let digest = Algorithm::Sha256.hash(b"3");
    node.groups[0].digest = Some(digest.into());
    node.groups[0].leaf_digest = Some(digest.into());
    let flags = Some(dialect.tlv(18, &[]).into());
    node.definitions.push((7, Arc::new(Schema { flags, ..Naming::Hash.into() })));
    if dialect == Dialect::Ccnx {
        let link = Link { key_id: Some(digest), ..Link::to(IcnName::empty(dialect)) };
        node.pointers[1].annotations.get_or_insert_default().link = Some(link.into());
    }
    node
}

/// A node that uses every field that release 0.1.0 writes.
pub(crate) fn sample_node(dialect: Dialect) -> Node {
    let name = IcnName::empty(dialect).child(b"a");
    let locators = || Some(Arc::from([name.child(b"b")]));
    let number = Some(9);
    let annotations =
        Annotations { size: number, segment: number, link: Some(Link::to(name.clone()).into()) };
    let schemas = [
        Schema { locators: locators(), ..Naming::Hash.into() },
        Naming::Prefix(name.clone()).into(),
        Schema { locators: locators(), ..Naming::Segmented(name.clone(), 5).into() },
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
    let recipient =
        Recipient { key: sample_rsa_key(), link: Some(IcnName::empty(dialect).child(b"k")) };
    let protections = [
        None,
        Some(Protection::new(&short, false, None)),
        Some(Protection::new(&long, true, Some(Algorithm::Sha384))),
        Some(Protection::new(&Wrapping::For(recipient), false, Some(Algorithm::Sha256))),
    ];
    let node = fullest_node(dialect);
    let mut seeds = Vec::new();
    for protection in &protections {
        for form in [Form::Ccnpy, Form::Draft] {
            let sealing = protection.as_ref().map(|protection| Sealing {
                protection,
                is_root: true,
                padded_len: 1024,
            });
            seeds.push(encode_payload(&node, dialect, form, sealing));
        }
    }
    seeds
}

use super::*;
use crate::format::icn::{Dialect, ObjectKind, Seal, Template};
use crate::fuzz::flic::{fullest_node, sample_node as node};
use crate::verify::Algorithm;

fn parse(dialect: Dialect, payload: &[u8], keys: &[AesKey]) -> Result<Manifest, ManifestError> {
    let template = Template::plain(dialect, None, ObjectKind::Manifest);
    let keyring = Keyring { aes: keys.to_vec(), ..Keyring::default() };
    Manifest::parse(&Object::parse(&template.encode(payload))?, &keyring, &Inherited::default())
}

#[test]
fn every_field_survives_every_form_and_damage_gives_an_error_or_another_node() {
    let mut rng = fastrand::Rng::with_seed(9);
    for (dialect, form) in
        [(Dialect::Ccnx, Form::Ccnpy), (Dialect::Ccnx, Form::Draft), (Dialect::Ndn, Form::Draft)]
    {
        let payload = encode_payload(&fullest_node(dialect), dialect, form, None);
        let manifest = parse(dialect, &payload, &[]).unwrap();
        assert_eq!(manifest.form, form);
        assert_eq!(manifest.node, fullest_node(dialect));
        for _ in 0..5000 {
            let mut damaged = payload.clone();
            damaged[rng.usize(..payload.len())] = rng.u8(..);
            if let Ok(Manifest { node, .. }) = parse(dialect, &damaged, &[]) {
                assert_eq!(node.groups.last().unwrap().pointers.end, node.pointers.len());
            }
        }
    }
}

/// A round trip cannot show that a type number or the order of fields has changed, but a root would.
#[test]
fn a_manifest_is_written_with_the_bytes_of_the_first_release() {
    let hash = |dialect, form| {
        let template = Template {
            seal: Seal::UnsignedRoot,
            ..Template::plain(dialect, None, ObjectKind::Manifest)
        };
        let object = template.encode(&encode_payload(&node(dialect), dialect, form, None));
        Algorithm::Sha256.hash(&object).to_hex()
    };
    assert_eq!(
        hash(Dialect::Ccnx, Form::Ccnpy),
        "061006761a9eb0b33f7d3b69e34db6e9878f9b5e937421a0cefd24f5807c2fb1"
    );
    assert_eq!(
        hash(Dialect::Ccnx, Form::Draft),
        "54ac5922ae78bd1d4ba8ff260c7156e18ea54d23f7befe264cdb58f9d6bb1121"
    );
    assert_eq!(
        hash(Dialect::Ndn, Form::Draft),
        "5e0a0bbf016fe31bf51ed2c45b2eee49a55cb70f185df093c87fa309d31c423b"
    );
}

#[test]
fn vendor_experimental_and_padding_tlvs_are_skipped_and_others_are_not() {
    let dialect = Dialect::Ccnx;
    let codec = Codec { dialect };
    let plain = encode_payload(&node(dialect), dialect, Form::Ccnpy, None);
    let node_value = dialect.first(&plain).unwrap().value;
    let with = |kind| {
        let extended = [&codec.tlv(kind, b"abc"), node_value].concat();
        parse(dialect, &codec.tlv(NODE, &extended), &[]).map(|manifest| manifest.node)
    };
    for kind in [0x0ffe, 0x0fff, 0x1000, 0x1fff] {
        assert_eq!(with(kind).unwrap(), node(dialect));
    }
    assert!(matches!(with(0x2000), Err(ManifestError::Tlv(TlvError::Unknown("a node", 0x2000)))));
}

#[test]
fn each_cipher_opens_only_with_its_key() {
    let dialect = Dialect::Ccnx;
    // Each bit of the variant makes one of five choices.
    for variant in 0..32 {
        let bit = |index: u8| variant >> index & 1 == 1;
        let form = if bit(0) { Form::Draft } else { Form::Ccnpy };
        let key_len = if bit(1) { 32 } else { 16 };
        let salt = bit(2).then_some([2; 4]);
        let is_ccm = bit(3);
        let kdf = bit(4).then_some(Algorithm::Sha384);
        let key = AesKey { number: 7, key: vec![1; key_len], salt, kdf_salt: vec![] };
        let protection = Protection::new(&Wrapping::Shared(key.clone()), is_ccm, kdf);
        let payload = encode_payload(
            &node(dialect),
            dialect,
            form,
            Some(Sealing { protection: &protection, is_root: true, padded_len: 0 }),
        );
        assert_eq!(
            parse(dialect, &payload, std::slice::from_ref(&key)).unwrap().node,
            node(dialect)
        );
        assert!(matches!(
            parse(dialect, &payload, &[]),
            Err(ManifestError::Security(SecurityError::MissingKey(7)))
        ));
        let wrong = AesKey { key: vec![3; key.key.len()], ..key };
        assert!(matches!(
            parse(dialect, &payload, &[wrong]),
            Err(ManifestError::Security(SecurityError::WrongKey(7)))
        ));
    }
}

#[test]
fn padding_gives_nodes_of_any_length_one_size() {
    let key = AesKey { number: 7, key: vec![1; 16], salt: None, kdf_salt: vec![] };
    let protection = &Protection::new(&Wrapping::Shared(key.clone()), false, None);
    for dialect in [Dialect::Ccnx, Dialect::Ndn] {
        let len = node_len(&node(dialect), dialect);
        let encode = |padded_len| {
            let sealing = Sealing { protection, is_root: false, padded_len };
            encode_payload(&node(dialect), dialect, Form::Ccnpy, Some(sealing))
        };
        for pad_len in MIN_PAD_LEN..300 {
            let payload = encode(len + pad_len);
            let mut fields = Codec { dialect }.fields(&payload).flatten();
            let encrypted = fields.find(|field| field.kind == ENCRYPTED_NODE).unwrap();
            assert_eq!(encrypted.value.len(), len + pad_len);
            assert_eq!(
                parse(dialect, &payload, std::slice::from_ref(&key)).unwrap().node,
                node(dialect)
            );
        }
    }
}

use super::*;
use crate::format::icn::{ObjectKind, Seal, Template};
use crate::fuzz::flic::sample_node as node;
use crate::verify::Algorithm;

fn parse(dialect: Dialect, payload: &[u8], keys: &[AesKey]) -> Result<Manifest, ManifestError> {
    let object = Template { dialect, name: None, kind: ObjectKind::Manifest, seal: Seal::None }
        .encode(payload);
    Manifest::parse(&Object::parse(&object)?, &Keyring { aes: keys.to_vec(), rsa: Vec::new() }, &[])
}

#[test]
fn every_field_survives_every_form_and_damage_gives_an_error_or_another_node() {
    let mut rng = fastrand::Rng::with_seed(9);
    for (dialect, form) in
        [(Dialect::Ccnx, Form::Ccnpy), (Dialect::Ccnx, Form::Draft), (Dialect::Ndn, Form::Draft)]
    {
        let payload = encode_payload(&node(dialect), dialect, form, None, true);
        let manifest = parse(dialect, &payload, &[]).unwrap();
        assert_eq!((manifest.form, manifest.node), (form, node(dialect)));
        for _ in 0..5000 {
            let mut damaged = payload.clone();
            damaged[rng.usize(..payload.len())] = rng.u8(..);
            if let Ok(Manifest { node, .. }) = parse(dialect, &damaged, &[]) {
                assert_eq!(node.groups.last().unwrap().pointers.end, node.pointers.len());
            }
        }
    }
}

#[test]
fn vendor_experimental_and_padding_tlvs_are_skipped_and_others_are_not() {
    let (d, codec) = (Dialect::Ccnx, Codec(Dialect::Ccnx));
    let plain = encode_payload(&node(d), d, Form::Ccnpy, None, true);
    let with = |kind| {
        parse(d, &codec.tlv(1, &[&codec.tlv(kind, b"abc"), &plain[4..]].concat()), &[])
            .map(|m| m.node)
    };
    assert!(
        [0x0ffe, 0x0fff, 0x1000, 0x1fff].into_iter().all(|kind| with(kind).unwrap() == node(d))
    );
    assert!(matches!(with(0x2000), Err(ManifestError::Tlv(TlvError::Unknown("a node", 0x2000)))));
}

#[test]
fn each_cipher_opens_only_with_its_key() {
    let d = Dialect::Ccnx;
    for variant in 0..32 {
        let is = |bit: u8| variant >> bit & 1 == 1;
        let form = if is(0) { Form::Draft } else { Form::Ccnpy };
        let key = AesKey {
            number: 7,
            key: vec![1; if is(1) { 32 } else { 16 }],
            salt: is(2).then_some([2; 4]),
            kdf_salt: vec![],
        };
        let protection = Protection::new(
            &Wrapping::Shared(key.clone()),
            is(3),
            is(4).then_some(Algorithm::Sha384),
        );
        let payload = encode_payload(&node(d), d, form, Some(&protection), true);
        assert_eq!(parse(d, &payload, std::slice::from_ref(&key)).unwrap().node, node(d));
        assert!(matches!(
            parse(d, &payload, &[]),
            Err(ManifestError::Security(SecurityError::MissingKey(7)))
        ));
        let wrong = AesKey { key: vec![3; key.key.len()], ..key };
        assert!(matches!(
            parse(d, &payload, &[wrong]),
            Err(ManifestError::Security(SecurityError::WrongKey(7)))
        ));
    }
}

//! Encodes manifests. ccnpy hashes what it re-encodes, so fields go in the order that it uses.

use std::sync::Arc;

use super::{Codec, Form, Group, Node, Pointer, Protection, Schema};
use crate::format::icn::{Dialect, IcnName};
use crate::verify::{Algorithm, Digest};

/// The payload of a manifest object. A root carries the wrapped key, if there is one.
pub(crate) fn encode_payload(
    node: &Node,
    dialect: Dialect,
    form: Form,
    protection: Option<&Protection>,
    is_root: bool,
) -> Vec<u8> {
    let codec = Codec(dialect);
    let value = node_value(codec, node);
    let fields = match protection {
        Some(protection) => protection.seal(codec, form, value, is_root),
        None => codec.tlv(1, &value),
    };
    if form == Form::Draft { codec.tlv(0, &fields) } else { fields }
}

fn node_value(codec: Codec, node: &Node) -> Vec<u8> {
    let mut data = codec.integer(2, node.size);
    data.extend(node.digest.iter().flat_map(|digest| codec.tlv(3, &hash(codec, digest))));
    data.extend(locators(codec, &node.locators));
    data.extend(node.definitions.iter().flat_map(|(id, schema)| definition(codec, *id, schema)));
    let mut value = if data.is_empty() { data } else { codec.tlv(0, &data) };
    for group in &node.groups {
        value.extend(
            codec.tlv(1, &group_value(codec, group, &node.pointers[group.pointers.clone()])),
        );
    }
    value
}

fn group_value(codec: Codec, group: &Group, pointers: &[Pointer]) -> Vec<u8> {
    let numbers = [
        (2, group.size),
        (0, group.leaf_size),
        (5, Some(group.constructor)),
        (4, group.first_segment),
    ];
    let data = [
        numbers.map(|(kind, number)| codec.integer(kind, number)).concat(),
        locators(codec, &group.locators),
    ];
    let block = |pointer: &Pointer| {
        let notes = pointer.annotations.as_deref().cloned().unwrap_or_default();
        let link = notes.link.map(|name| codec.tlv(0x0d, &name.encode())).unwrap_or_default();
        let fields = [
            codec.integer(0, notes.size),
            codec.integer(1, notes.segment),
            link,
            codec.tlv(0x0a, &hash(codec, &pointer.digest)),
        ];
        codec.tlv(9, &fields.concat())
    };
    let list = match pointers.iter().any(|pointer| pointer.annotations.is_some()) {
        true => codec.tlv(8, &Vec::from_iter(pointers.iter().map(block)).concat()),
        false => codec.tlv(
            7,
            &Vec::from_iter(pointers.iter().map(|pointer| hash(codec, &pointer.digest))).concat(),
        ),
    };
    [codec.tlv(0x0b, &data.concat()), list].concat()
}

fn hash(codec: Codec, digest: &Digest) -> Vec<u8> {
    match digest.algorithm() {
        Algorithm::Sha256 => codec.0.tlv(1, digest.as_bytes()),
        _ => codec.tlv(2, digest.as_bytes()),
    }
}

fn locators(codec: Codec, names: &Option<Arc<[IcnName]>>) -> Vec<u8> {
    let links = |names: &Arc<[IcnName]>| {
        Vec::from_iter(names.iter().flat_map(|name| codec.tlv(0x0d, &name.encode())))
    };
    names.as_ref().map(|names| codec.tlv(6, &links(names))).unwrap_or_default()
}

fn definition(codec: Codec, id: u64, schema: &Schema) -> Vec<u8> {
    let (kind, fields) = match schema {
        Schema::Hash(hints) => (0x10, locators(codec, hints)),
        Schema::Prefix(name, hints) => (0x11, [name.encode(), locators(codec, hints)].concat()),
        Schema::Segmented(name, suffix, hints) => (
            0x12,
            [name.encode(), codec.tlv(2, &(*suffix as u16).to_be_bytes()), locators(codec, hints)]
                .concat(),
        ),
    };
    codec.tlv(4, &[codec.integer(5, Some(id)), codec.tlv(kind, &fields)].concat())
}

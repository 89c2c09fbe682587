//! Encodes manifests. ccnpy hashes what it re-encodes, so fields go in the order that it uses.

use super::codes::{self, LINK, LOCATORS, SHA512};
use super::node::Locators;
use super::{Codec, Form, Group, Naming, Node, Pointer, Protection, Schema};
use crate::format::icn::Dialect;
use crate::format::icn::codes::SHA256;
use crate::verify::{Algorithm, Digest};

/// A Pad without a value, in either dialect.
pub(crate) const MIN_PAD_LEN: usize = 4;

/// How one manifest is encrypted.
#[derive(Clone, Copy)]
pub(crate) struct Sealing<'a> {
    pub(crate) protection: &'a Protection,
    /// A root carries the wrapped key, if there is one.
    pub(crate) is_root: bool,
    /// What a Pad makes the node's length up to, where there is room for one.
    pub(crate) padded_len: usize,
}

/// The payload of a manifest object.
pub(crate) fn encode_payload(
    node: &Node,
    dialect: Dialect,
    form: Form,
    sealing: Option<Sealing>,
) -> Vec<u8> {
    let codec = Codec { dialect };
    let mut value = node_value(codec, node);
    let fields = match sealing {
        Some(Sealing { protection, is_root, padded_len }) => {
            value.extend(pad(codec, padded_len.saturating_sub(value.len())));
            protection.seal(codec, form, value, is_root)
        }
        None => codec.tlv(codes::manifest::NODE, &value),
    };
    match form {
        Form::Draft => codec.tlv(codes::MANIFEST, &fields),
        Form::Ccnpy => fields,
    }
}

/// The length of a node before it is padded.
pub(crate) fn node_len(node: &Node, dialect: Dialect) -> usize {
    node_value(Codec { dialect }, node).len()
}

/// Exactly `len` bytes of padding, or nothing if that is too short for a Pad.
fn pad(codec: Codec, len: usize) -> Vec<u8> {
    use codes::node::PAD;
    let Some(longest_value) = len.checked_sub(MIN_PAD_LEN) else { return Vec::new() };
    // NDN takes two more bytes for a long length, and so has two totals that no single TLV has.
    let candidates = [longest_value, longest_value.saturating_sub(2)];
    match candidates
        .into_iter()
        .find(|&value_len| codec.head(PAD, value_len).len() + value_len == len)
    {
        Some(value_len) => codec.tlv(PAD, &vec![0; value_len]),
        None => [codec.tlv(PAD, &[]), pad(codec, longest_value)].concat(),
    }
}

/// The value of a Node TLV, which is what gets encrypted. The functions below give whole TLVs.
fn node_value(codec: Codec, node: &Node) -> Vec<u8> {
    let mut value = node_data(codec, node);
    for group in &node.groups {
        let mut fields = group_data(codec, group);
        fields.extend(pointer_list(codec, &node.pointers[group.pointers.clone()]));
        value.extend(codec.tlv(codes::node::HASH_GROUP, &fields));
    }
    value
}

/// Nothing if it would be empty.
fn node_data(codec: Codec, node: &Node) -> Vec<u8> {
    use codes::node_data::{SUBTREE_DIGEST, SUBTREE_SIZE};
    let mut fields = codec.integer(SUBTREE_SIZE, node.size);
    fields.extend(digest(codec, SUBTREE_DIGEST, node.digest.as_deref()));
    fields.extend(locators(codec, node.locators.as_ref()));
    for (id, schema) in &node.definitions {
        fields.extend(definition(codec, *id, schema));
    }
    if fields.is_empty() { fields } else { codec.tlv(codes::node::NODE_DATA, &fields) }
}

fn definition(codec: Codec, id: u64, schema: &Schema) -> Vec<u8> {
    use codes::definition::{HASH_SCHEMA, ID, PREFIX_SCHEMA, SEGMENTED_SCHEMA};
    let mut schema_fields = Vec::new();
    let kind = match &schema.naming {
        Naming::Hash => HASH_SCHEMA,
        Naming::Prefix(name) => {
            schema_fields.extend(name.encode());
            PREFIX_SCHEMA
        }
        Naming::Segmented(name, suffix_type) => {
            let suffix_type = (*suffix_type as u16).to_be_bytes();
            schema_fields.extend(name.encode());
            schema_fields.extend(codec.tlv(codes::schema::SUFFIX_TYPE, &suffix_type));
            SEGMENTED_SCHEMA
        }
    };
    schema_fields.extend(locators(codec, schema.locators.as_ref()));
    if let Some(flags) = &schema.flags {
        schema_fields.extend(codec.tlv(codes::schema::PROTOCOL_FLAGS, flags));
    }
    let fields = [codec.integer(ID, Some(id)), codec.tlv(kind, &schema_fields)];
    codec.tlv(codes::node_data::DEFINITION, &fields.concat())
}

fn group_data(codec: Codec, group: &Group) -> Vec<u8> {
    use codes::group_data::{
        CONSTRUCTOR_ID, LEAF_DIGEST, LEAF_SIZE, START_SEGMENT_ID, SUBTREE_DIGEST, SUBTREE_SIZE,
    };
    let fields = [
        codec.integer(SUBTREE_SIZE, group.size),
        digest(codec, SUBTREE_DIGEST, group.digest.as_deref()),
        codec.integer(LEAF_SIZE, group.leaf_size),
        digest(codec, LEAF_DIGEST, group.leaf_digest.as_deref()),
        codec.integer(CONSTRUCTOR_ID, Some(group.constructor)),
        codec.integer(START_SEGMENT_ID, group.first_segment),
        locators(codec, group.locators.as_ref()),
    ];
    codec.tlv(codes::hash_group::GROUP_DATA, &fields.concat())
}

/// Bare hashes, or pointer blocks if any pointer has annotations.
fn pointer_list(codec: Codec, pointers: &[Pointer]) -> Vec<u8> {
    use codes::hash_group::{ANNOTATED_POINTERS, POINTERS};
    if pointers.iter().any(|pointer| pointer.annotations.is_some()) {
        let blocks: Vec<_> = pointers.iter().map(|pointer| pointer_block(codec, pointer)).collect();
        codec.tlv(ANNOTATED_POINTERS, &blocks.concat())
    } else {
        let hashes: Vec<_> = pointers.iter().map(|pointer| hash(codec, &pointer.digest)).collect();
        codec.tlv(POINTERS, &hashes.concat())
    }
}

fn pointer_block(codec: Codec, pointer: &Pointer) -> Vec<u8> {
    use codes::pointer_block::{POINTER, SEGMENT_ID, SIZE};
    let mut fields = Vec::new();
    if let Some(annotations) = &pointer.annotations {
        fields.extend(codec.integer(SIZE, annotations.size));
        fields.extend(codec.integer(SEGMENT_ID, annotations.segment));
        if let Some(link) = &annotations.link {
            fields.extend(codec.tlv(LINK, &link.encode()));
        }
    }
    fields.extend(codec.tlv(POINTER, &hash(codec, &pointer.digest)));
    codec.tlv(codes::annotated_pointers::POINTER_BLOCK, &fields)
}

/// Nothing for `None`.
fn locators(codec: Codec, names: Option<&Locators>) -> Vec<u8> {
    let Some(names) = names else { return Vec::new() };
    let links: Vec<_> = names.iter().map(|name| codec.tlv(LINK, &name.encode())).collect();
    codec.tlv(LOCATORS, &links.concat())
}

/// Nothing for `None`.
fn digest(codec: Codec, kind: u64, digest: Option<&Digest>) -> Vec<u8> {
    digest.map(|digest| codec.tlv(kind, &hash(codec, digest))).unwrap_or_default()
}

fn hash(codec: Codec, digest: &Digest) -> Vec<u8> {
    match digest.algorithm() {
        Algorithm::Sha256 => codec.dialect.tlv(SHA256, digest.as_bytes()),
        _ => codec.tlv(SHA512, digest.as_bytes()),
    }
}

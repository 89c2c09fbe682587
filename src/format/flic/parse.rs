//! Parses the node of a manifest. There is a function for each container, which is given its value.

use std::ops::Range;
use std::sync::Arc;

use super::codes::{self, LINK, LOCATORS, SHA512};
use super::node::Locators;
use super::{Annotations, Codec, Group, Naming, Node, Pointer, Schema};
use crate::format::icn::codes::SHA256;
use crate::format::icn::{IcnName, Link, Tlv, TlvError, required, set_once};
use crate::verify::{Algorithm, Digest};

/// The most locators of one list that are kept. More would only make a lost object take longer to
/// give up.
const MAX_LOCATORS: usize = 16;

pub(super) fn node(codec: Codec, value: &[u8]) -> Result<Node, TlvError> {
    use codes::node::{HASH_GROUP, NODE_DATA};
    let mut node = Node::default();
    let mut data = None;
    for field in codec.fields(value) {
        let field = field?;
        match field.kind {
            NODE_DATA => set_once(&mut data, field.value, "node data")?,
            HASH_GROUP => hash_group(codec, field.value, &mut node)?,
            _ => return Err(codec.unknown("a node", &field)),
        }
    }
    if node.groups.is_empty() {
        return Err(TlvError::Missing("a hash group"));
    }
    node_data(codec, data.unwrap_or_default(), &mut node)?;
    // `Node::weight` counts lengths, not capacities.
    node.groups.shrink_to_fit();
    node.pointers.shrink_to_fit();
    node.definitions.shrink_to_fit();
    Ok(node)
}

/// Fills in the fields of `node` that are not its groups and pointers.
fn node_data(codec: Codec, value: &[u8], node: &mut Node) -> Result<(), TlvError> {
    use codes::node_data::{DEFINITION, SUBTREE_DIGEST, SUBTREE_SIZE};
    for field in codec.fields(value) {
        let field = field?;
        match field.kind {
            SUBTREE_SIZE => set_once(&mut node.size, field.integer()?, "a subtree size")?,
            SUBTREE_DIGEST => {
                let digest = Box::new(hash(codec, field.value)?);
                set_once(&mut node.digest, digest, "a subtree digest")?;
            }
            DEFINITION => node.definitions.push(definition(codec, field.value)?),
            LOCATORS => set_once(&mut node.locators, locators(codec, field.value)?, "locators")?,
            _ => return Err(codec.unknown("node data", &field)),
        }
    }
    Ok(())
}

/// Appends a group and its pointers to `node`.
fn hash_group(codec: Codec, value: &[u8], node: &mut Node) -> Result<(), TlvError> {
    use codes::annotated_pointers::POINTER_BLOCK;
    use codes::hash_group::{ANNOTATED_POINTERS, GROUP_DATA, POINTERS};
    let mut data = None;
    let mut list = None;
    for field in codec.fields(value) {
        let field = field?;
        match field.kind {
            GROUP_DATA => set_once(&mut data, field.value, "group data")?,
            POINTERS | ANNOTATED_POINTERS => set_once(&mut list, field, "a list of pointers")?,
            _ => return Err(codec.unknown("a hash group", &field)),
        }
    }
    let list = required(list, "a list of pointers")?;

    let first = node.pointers.len();
    for field in codec.all_fields(list.value) {
        let field = field?;
        // Among bare pointers, a vendor's type is a kind of hash. Skipping it would drop part of the file.
        let is_pointer = list.kind == POINTERS && field.kind != codes::node::PAD;
        if !is_pointer && codes::IGNORED.contains(&field.kind) {
            continue;
        }
        let pointer = if list.kind == POINTERS {
            Pointer { digest: hash(codec, field.whole)?, annotations: None }
        } else if field.kind == POINTER_BLOCK {
            pointer_block(codec, field.value)?
        } else {
            return Err(codec.unknown("annotated pointers", &field));
        };
        node.pointers.push(pointer);
    }
    let group = group_data(codec, data.unwrap_or_default(), first..node.pointers.len())?;
    node.groups.push(group);
    Ok(())
}

fn group_data(codec: Codec, value: &[u8], pointers: Range<usize>) -> Result<Group, TlvError> {
    use codes::group_data::{
        CONSTRUCTOR_ID, LEAF_DIGEST, LEAF_SIZE, START_SEGMENT_ID, SUBTREE_DIGEST, SUBTREE_SIZE,
    };
    let mut group = Group { pointers, ..Group::default() };
    let mut constructor = None;
    for field in codec.fields(value) {
        let field = field?;
        match field.kind {
            LEAF_SIZE => set_once(&mut group.leaf_size, field.integer()?, "a leaf size")?,
            SUBTREE_SIZE => set_once(&mut group.size, field.integer()?, "a subtree size")?,
            LEAF_DIGEST => {
                set_once(&mut group.leaf_digest, hash(codec, field.value)?.into(), "a leaf digest")?
            }
            SUBTREE_DIGEST => {
                set_once(&mut group.digest, hash(codec, field.value)?.into(), "a subtree digest")?
            }
            START_SEGMENT_ID => {
                set_once(&mut group.first_segment, field.integer()?, "a start segment id")?;
            }
            CONSTRUCTOR_ID => {
                set_once(&mut constructor, field.integer()?, "a name constructor id")?;
            }
            LOCATORS => set_once(&mut group.locators, locators(codec, field.value)?, "locators")?,
            _ => return Err(codec.unknown("group data", &field)),
        }
    }
    group.constructor = constructor.unwrap_or(0);
    Ok(group)
}

/// A pointer with its annotations.
fn pointer_block(codec: Codec, value: &[u8]) -> Result<Pointer, TlvError> {
    use codes::pointer_block::{POINTER, SEGMENT_ID, SIZE};
    let mut digest = None;
    let mut annotations = Annotations::default();
    for field in codec.fields(value) {
        let field = field?;
        match field.kind {
            SIZE => set_once(&mut annotations.size, field.integer()?, "a size annotation")?,
            SEGMENT_ID => set_once(&mut annotations.segment, field.integer()?, "a segment id")?,
            POINTER => set_once(&mut digest, hash(codec, field.value)?, "a pointer")?,
            LINK => set_once(
                &mut annotations.link,
                Link::parse(codec.dialect, field.value)?.into(),
                "a link",
            )?,
            // Other specifications may add annotations, and the hash alone says what the bytes are.
            _ => {}
        }
    }
    let digest = required(digest, "the pointer of a pointer block")?;
    Ok(Pointer { digest, annotations: Some(Box::new(annotations)) })
}

/// A name constructor with its id.
fn definition(codec: Codec, value: &[u8]) -> Result<(u64, Arc<Schema>), TlvError> {
    use codes::definition::{HASH_SCHEMA, ID, PREFIX_SCHEMA, SEGMENTED_SCHEMA};
    let mut id = None;
    let mut schema_field = None;
    for field in codec.fields(value) {
        let field = field?;
        match field.kind {
            ID => set_once(&mut id, field.integer()?, "a name constructor id")?,
            HASH_SCHEMA | PREFIX_SCHEMA | SEGMENTED_SCHEMA => {
                set_once(&mut schema_field, field, "a schema")?;
            }
            _ => return Err(codec.unknown("a name constructor", &field)),
        }
    }
    let schema = schema(codec, &required(schema_field, "the schema of a name constructor")?)?;
    let id = required(id, "the id of a name constructor")?;
    Ok((id, Arc::new(schema)))
}

/// Takes the whole TLV, since its type says which schema it is.
fn schema(codec: Codec, tlv: &Tlv) -> Result<Schema, TlvError> {
    use codes::definition::{HASH_SCHEMA, PREFIX_SCHEMA};
    use codes::schema::{PROTOCOL_FLAGS, SUFFIX_TYPE};
    let mut name = None;
    let mut suffix_type = None;
    let mut own_locators = None;
    let mut flags = None;
    for field in codec.fields(tlv.value) {
        let field = field?;
        if codec.is_name(&field) {
            set_once(&mut name, IcnName::parse(codec.dialect, field.value)?, "a name")?;
            continue;
        }
        match field.kind {
            PROTOCOL_FLAGS => flags = Some(field.value.into()),
            SUFFIX_TYPE => set_once(&mut suffix_type, field.integer()?, "a suffix type")?,
            LOCATORS => set_once(&mut own_locators, locators(codec, field.value)?, "locators")?,
            _ => return Err(codec.unknown("a schema", &field)),
        }
    }
    let naming = match tlv.kind {
        HASH_SCHEMA => Naming::Hash,
        PREFIX_SCHEMA => Naming::Prefix(required(name, "the name of a schema")?),
        _ => {
            let name = required(name, "the name of a schema")?;
            let suffix_type = suffix_type.filter(|kind| *kind <= u16::MAX.into());
            Naming::Segmented(name, required(suffix_type, "a suffix type of 16 bits")?)
        }
    };
    Ok(Schema { naming, locators: own_locators, flags })
}

fn locators(codec: Codec, value: &[u8]) -> Result<Locators, TlvError> {
    let mut names = Vec::new();
    for field in codec.fields(value) {
        let field = field?;
        if field.kind != LINK {
            return Err(codec.unknown("locators", &field));
        }
        names.push(Link::parse(codec.dialect, field.value)?.name);
    }
    names.truncate(MAX_LOCATORS);
    Ok(names.into())
}

/// The hash value TLV that `bytes` starts with.
fn hash(codec: Codec, bytes: &[u8]) -> Result<Digest, TlvError> {
    let field =
        required(codec.fields(bytes).next().or_else(|| codec.all_fields(bytes).next()), "a hash")??;
    let algorithm = match field.kind {
        SHA512 if field.value.len() == Algorithm::Sha512Cut.width() => Algorithm::Sha512Cut,
        SHA512 => Algorithm::Sha512,
        kind if kind == codec.native(SHA256) => Algorithm::Sha256,
        _ => return Err(codec.unknown("a hash value", &field)),
    };
    Digest::new(algorithm, field.value).ok_or(TlvError::Invalid("a hash of the wrong length"))
}

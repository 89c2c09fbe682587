//! The node of a manifest: its hash groups, their pointers, and how pointers become names.

use std::ops::Range;
use std::sync::Arc;

use super::Codec;
use crate::format::icn::{IcnName, Tlv, TlvError, required, set_once};
use crate::verify::{Algorithm, Digest};

/// More would only make a lost object take longer to give up.
const MAX_LOCATORS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Node {
    /// Of all the file's bytes under the node.
    pub(crate) size: Option<u64>,
    pub(crate) digest: Option<Box<Digest>>,
    pub(crate) locators: Option<Arc<[IcnName]>>,
    /// Name constructors by their ids, which hold here and below.
    pub(crate) definitions: Vec<(u64, Arc<Schema>)>,
    pub(crate) groups: Vec<Group>,
    /// Those of all groups, in the order of the file.
    pub(crate) pointers: Vec<Pointer>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Schema {
    /// Nameless objects, asked for under a locator.
    Hash(Option<Arc<[IcnName]>>),
    /// One name for all objects.
    Prefix(IcnName, Option<Arc<[IcnName]>>),
    /// A name, to which each object adds its number as a segment of this type.
    Segmented(IcnName, u64, Option<Arc<[IcnName]>>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Group {
    pub(crate) constructor: u64,
    /// Its places in [`Node::pointers`].
    pub(crate) pointers: Range<usize>,
    /// Of all the bytes under the group, and of those in its direct data objects.
    pub(crate) size: Option<u64>,
    pub(crate) leaf_size: Option<u64>,
    pub(crate) first_segment: Option<u64>,
    pub(crate) locators: Option<Arc<[IcnName]>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pointer {
    pub(crate) digest: Digest,
    pub(crate) annotations: Option<Box<Annotations>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Annotations {
    pub(crate) size: Option<u64>,
    pub(crate) segment: Option<u64>,
    pub(crate) link: Option<IcnName>,
}

fn weight_of(names: &Option<Arc<[IcnName]>>) -> u64 {
    names.iter().flat_map(|names| names.iter()).map(IcnName::weight).sum()
}

impl Node {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> u64 {
        let notes = self.pointers.iter().filter_map(|pointer| pointer.annotations.as_ref());
        let notes = notes.map(|notes| {
            size_of::<Annotations>() as u64 + notes.link.as_ref().map_or(0, IcnName::weight)
        });
        let locators = self.groups.iter().map(|group| &group.locators).chain([&self.locators]);
        let lists = size_of_val(&self.pointers[..]) + size_of_val(&self.groups[..]);
        lists as u64 + self.definitions_weight() + notes.chain(locators.map(weight_of)).sum::<u64>()
    }

    pub(crate) fn definitions_weight(&self) -> u64 {
        let names = |schema: &Schema| match schema {
            Schema::Hash(hints) => weight_of(hints),
            Schema::Prefix(name, hints) | Schema::Segmented(name, _, hints) => {
                name.weight() + weight_of(hints)
            }
        };
        self.definitions
            .iter()
            .map(|(_, schema)| 2 * size_of::<Schema>() as u64 + names(schema))
            .sum()
    }

    pub(super) fn parse(codec: Codec, value: &[u8]) -> Result<Self, TlvError> {
        let (mut node, mut data) = (Self::default(), None);
        for field in codec.fields(value) {
            match field? {
                Tlv { kind: 0, value, .. } => set_once(&mut data, value, "node data")?,
                Tlv { kind: 1, value, .. } => node.add_group(codec, value)?,
                other => return Err(codec.unknown("a node", &other)),
            }
        }
        required(node.groups.first(), "a hash group")?;
        for field in codec.fields(data.unwrap_or_default()) {
            let field = field?;
            match field.kind {
                2 => set_once(&mut node.size, field.integer()?, "a subtree size")?,
                3 => set_once(
                    &mut node.digest,
                    hash(codec, field.value)?.into(),
                    "a subtree digest",
                )?,
                4 => node.definitions.push(definition(codec, field.value)?),
                6 => set_once(&mut node.locators, locators(codec, field.value)?, "locators")?,
                _ => return Err(codec.unknown("node data", &field)),
            }
        }
        node.groups.shrink_to_fit();
        node.pointers.shrink_to_fit();
        node.definitions.shrink_to_fit();
        Ok(node)
    }

    fn add_group(&mut self, codec: Codec, value: &[u8]) -> Result<(), TlvError> {
        let (mut data, mut pointers, start) = (None, None, self.pointers.len());
        for field in codec.fields(value) {
            match field? {
                Tlv { kind: 0x0b, value, .. } => set_once(&mut data, value, "group data")?,
                field @ Tlv { kind: 7 | 8, .. } => {
                    set_once(&mut pointers, field, "a list of pointers")?
                }
                other => return Err(codec.unknown("a hash group", &other)),
            }
        }
        let pointers = required(pointers, "a list of pointers")?;
        for field in codec.fields(pointers.value) {
            self.pointers.push(match field? {
                field if pointers.kind == 7 => {
                    Pointer { digest: hash(codec, field.whole)?, annotations: None }
                }
                Tlv { kind: 9, value, .. } => annotated(codec, value)?,
                other => return Err(codec.unknown("annotated pointers", &other)),
            });
        }

        let (mut group, mut constructor) =
            (Group { pointers: start..self.pointers.len(), ..Group::default() }, None);
        for field in codec.fields(data.unwrap_or_default()) {
            let field = field?;
            match field.kind {
                0 => set_once(&mut group.leaf_size, field.integer()?, "a leaf size")?,
                // The pointers' own hashes prove all that these digests would.
                1 | 3 => drop(hash(codec, field.value)?),
                2 => set_once(&mut group.size, field.integer()?, "a subtree size")?,
                4 => set_once(&mut group.first_segment, field.integer()?, "a start segment id")?,
                5 => set_once(&mut constructor, field.integer()?, "a name constructor id")?,
                6 => set_once(&mut group.locators, locators(codec, field.value)?, "locators")?,
                _ => return Err(codec.unknown("group data", &field)),
            }
        }
        self.groups.push(Group { constructor: constructor.unwrap_or(0), ..group });
        Ok(())
    }
}

fn hash(codec: Codec, bytes: &[u8]) -> Result<Digest, TlvError> {
    let field = required(codec.fields(bytes).next(), "a hash")??;
    let algorithm = match field.value.len() {
        _ if field.kind == codec.native(1) => Algorithm::Sha256,
        32 if field.kind == 2 => Algorithm::Sha512Cut,
        _ if field.kind == 2 => Algorithm::Sha512,
        _ => return Err(codec.unknown("a hash value", &field)),
    };
    Digest::new(algorithm, field.value).ok_or(TlvError::Invalid("a hash of the wrong length"))
}

fn annotated(codec: Codec, value: &[u8]) -> Result<Pointer, TlvError> {
    let (mut digest, mut annotations) = (None, Annotations::default());
    for field in codec.fields(value) {
        let field = field?;
        match field.kind {
            0 => set_once(&mut annotations.size, field.integer()?, "a size annotation")?,
            1 => set_once(&mut annotations.segment, field.integer()?, "a segment id")?,
            0x0a => set_once(&mut digest, hash(codec, field.value)?, "a pointer")?,
            0x0d => set_once(&mut annotations.link, codec.link(field.value)?, "a link")?,
            _ => return Err(codec.unknown("a pointer block", &field)),
        }
    }
    Ok(Pointer {
        digest: required(digest, "the pointer of a pointer block")?,
        annotations: Some(annotations.into()),
    })
}

fn locators(codec: Codec, value: &[u8]) -> Result<Arc<[IcnName]>, TlvError> {
    let locator = |field| match field? {
        Tlv { kind: 0x0d, value, .. } => codec.link(value),
        other => Err(codec.unknown("locators", &other)),
    };
    let names: Vec<_> = codec.fields(value).map(locator).collect::<Result<_, _>>()?;
    Ok(names.into_iter().take(MAX_LOCATORS).collect())
}

fn definition(codec: Codec, value: &[u8]) -> Result<(u64, Arc<Schema>), TlvError> {
    let (mut id, mut schema) = (None, None);
    for field in codec.fields(value) {
        match field? {
            field @ Tlv { kind: 5, .. } => {
                set_once(&mut id, field.integer()?, "a name constructor id")?
            }
            field @ Tlv { kind: 0x10..=0x12, .. } => set_once(&mut schema, field, "a schema")?,
            other => return Err(codec.unknown("a name constructor", &other)),
        }
    }
    let schema = required(schema, "the schema of a name constructor")?;
    let (mut name, mut suffix, mut hints) = (None, None, None);
    for field in codec.fields(schema.value) {
        let field = field?;
        match field.kind {
            _ if codec.is_name(&field) => {
                set_once(&mut name, IcnName::parse(codec.0, field.value)?, "a name")?
            }
            // Protocol flags are opaque.
            1 => {}
            2 => set_once(&mut suffix, field.integer()?, "a suffix type")?,
            6 => set_once(&mut hints, locators(codec, field.value)?, "locators")?,
            _ => return Err(codec.unknown("a schema", &field)),
        }
    }
    let (name, suffix) =
        (required(name, "the name of a schema"), suffix.filter(|kind| *kind <= 0xffff));
    let schema = match schema.kind {
        0x10 => Schema::Hash(hints),
        0x11 => Schema::Prefix(name?, hints),
        _ => Schema::Segmented(name?, required(suffix, "a suffix type of 16 bits")?, hints),
    };
    Ok((required(id, "the id of a name constructor")?, schema.into()))
}

//! The node of a manifest: its hash groups, their pointers, and how pointers become names.

use std::ops::Range;
use std::sync::Arc;

use crate::format::icn::{IcnName, Link};
use crate::verify::Digest;

/// Names that route a request towards a copy of an object.
pub(crate) type Locators = Arc<[IcnName]>;

/// The content of a manifest.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Node {
    /// The number of the file's bytes under the node.
    pub(crate) size: Option<u64>,
    /// The hash of those bytes.
    pub(crate) digest: Option<Box<Digest>>,
    pub(crate) locators: Option<Locators>,
    /// Name constructors by their ids, which hold here and below.
    pub(crate) definitions: Vec<(u64, Arc<Schema>)>,
    pub(crate) groups: Vec<Group>,
    /// The pointers of all groups, in the order of the file.
    pub(crate) pointers: Vec<Pointer>,
}

/// A name constructor: how a pointer becomes an Interest.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Schema {
    pub(crate) naming: Naming,
    pub(crate) locators: Option<Locators>,
    /// ProtocolFlags: TLVs for the Interest.
    pub(crate) flags: Option<Arc<[u8]>>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Naming {
    /// Nameless objects, asked for under a locator.
    Hash,
    /// One name for all objects.
    Prefix(IcnName),
    /// A name, to which each object adds its number as a segment of this type.
    Segmented(IcnName, u64),
}

/// A hash group: a run of pointers that share a name constructor.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Group {
    /// The id of its name constructor.
    pub(crate) constructor: u64,
    /// Its indexes in [`Node::pointers`].
    pub(crate) pointers: Range<usize>,
    /// The number of bytes under the group.
    pub(crate) size: Option<u64>,
    /// The number of bytes in the data objects that it points to directly.
    pub(crate) leaf_size: Option<u64>,
    /// The hash of the bytes under the group, and of those in its own data objects.
    pub(crate) digest: Option<Box<Digest>>,
    pub(crate) leaf_digest: Option<Box<Digest>>,
    /// The segment number of its first pointer, for [`Naming::Segmented`].
    pub(crate) first_segment: Option<u64>,
    pub(crate) locators: Option<Locators>,
}

/// The hash of a data object or of another manifest.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pointer {
    pub(crate) digest: Digest,
    pub(crate) annotations: Option<Box<Annotations>>,
}

/// What a manifest says about one pointer. It goes before what the group says.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Annotations {
    /// The number of bytes under the pointer.
    pub(crate) size: Option<u64>,
    /// Its segment number, for [`Naming::Segmented`].
    pub(crate) segment: Option<u64>,
    /// Its name, in place of the one that the schema would construct.
    pub(crate) link: Option<Box<Link>>,
}

impl Node {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> u64 {
        let lists = size_of_val(&self.pointers[..]) + size_of_val(&self.groups[..]);
        let mut weight = lists as u64 + self.inherited_weight();
        for group in &self.groups {
            weight += locators_weight(group.locators.as_ref());
            let digests = group.digest.iter().chain(&group.leaf_digest).count();
            weight += (digests * size_of::<Digest>()) as u64;
        }
        for annotations in self.pointers.iter().filter_map(|pointer| pointer.annotations.as_ref()) {
            weight += size_of::<Annotations>() as u64;
            if let Some(link) = &annotations.link {
                weight += size_of::<Link>() as u64 + link.name.weight();
            }
        }
        weight
    }

    /// The part of [`Self::weight`] that the manifests below it inherit.
    pub(crate) fn inherited_weight(&self) -> u64 {
        let definitions: u64 = self.definitions.iter().map(|(_, schema)| schema.weight()).sum();
        definitions + locators_weight(self.locators.as_ref())
    }
}

impl From<Naming> for Schema {
    fn from(naming: Naming) -> Self {
        Self { naming, locators: None, flags: None }
    }
}

impl Schema {
    /// About how much memory it takes. The struct counts twice, to cover its `Arc` and its id.
    fn weight(&self) -> u64 {
        let name_weight = match &self.naming {
            Naming::Hash => 0,
            Naming::Prefix(name) | Naming::Segmented(name, _) => name.weight(),
        };
        let own_len = 2 * size_of::<Self>() + self.flags.as_ref().map_or(0, |flags| flags.len());
        own_len as u64 + name_weight + locators_weight(self.locators.as_ref())
    }
}

fn locators_weight(locators: Option<&Locators>) -> u64 {
    locators.map_or(0, |names| names.iter().map(IcnName::weight).sum())
}

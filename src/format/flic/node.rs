//! The node of a manifest: its hash groups, their pointers, and how pointers become names.

use std::ops::Range;
use std::sync::Arc;

use crate::format::icn::IcnName;
use crate::verify::Digest;

/// Names that route a request towards a copy of an object.
pub(super) type Locators = Arc<[IcnName]>;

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

/// A name constructor: how a pointer becomes the name to ask for. Each kind may have locators.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Schema {
    /// Nameless objects, asked for under a locator.
    Hash(Option<Locators>),
    /// One name for all objects.
    Prefix(IcnName, Option<Locators>),
    /// A name, to which each object adds its number as a segment of this type.
    Segmented(IcnName, u64, Option<Locators>),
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
    /// The segment number of its first pointer, for [`Schema::Segmented`].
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
    /// Its segment number, for [`Schema::Segmented`].
    pub(crate) segment: Option<u64>,
    /// Its name, in place of the one that the schema would construct.
    pub(crate) link: Option<IcnName>,
}

impl Node {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> u64 {
        let lists = size_of_val(&self.pointers[..]) + size_of_val(&self.groups[..]);
        let mut weight = lists as u64 + self.definitions_weight();
        weight += locators_weight(self.locators.as_ref());
        for group in &self.groups {
            weight += locators_weight(group.locators.as_ref());
        }
        for annotations in self.pointers.iter().filter_map(|pointer| pointer.annotations.as_ref()) {
            weight += size_of::<Annotations>() as u64;
            weight += annotations.link.as_ref().map_or(0, IcnName::weight);
        }
        weight
    }

    /// The part of [`Self::weight`] that its name constructors take.
    pub(crate) fn definitions_weight(&self) -> u64 {
        self.definitions.iter().map(|(_, schema)| schema.weight()).sum()
    }
}

impl Schema {
    pub(crate) fn locators(&self) -> Option<&Locators> {
        match self {
            Self::Hash(locators) | Self::Prefix(_, locators) | Self::Segmented(_, _, locators) => {
                locators.as_ref()
            }
        }
    }

    /// About how much memory it takes. The struct counts twice, to cover its `Arc` and its id.
    fn weight(&self) -> u64 {
        let name_weight = match self {
            Self::Hash(_) => 0,
            Self::Prefix(name, _) | Self::Segmented(name, ..) => name.weight(),
        };
        2 * size_of::<Self>() as u64 + name_weight + locators_weight(self.locators())
    }
}

fn locators_weight(locators: Option<&Locators>) -> u64 {
    locators.map_or(0, |names| names.iter().map(IcnName::weight).sum())
}

//! The pages of a directory listing: a search tree whose leaves hold the entries in name order.

use std::sync::Arc;

use minicbor::bytes::{ByteArray, ByteSlice};
use minicbor::{Decode, Encode};

use super::IndexError::Inconsistent;
use super::{IndexError, MAX_ENTRIES, MODE_MASK, Part, Parts, Pointer, Timestamp};
use super::{at_most, decode, encode, ensure};
use crate::format::icn::IcnName;
use crate::format::{MAX_FILE_LEN, Name};
use crate::verify::{Algorithm, Digest};

/// The longest link target that Linux can return.
const MAX_TARGET_LEN: u64 = 4095;

// The values of `RawEntry::kind`.
const FILE: u32 = 0;
const DIRECTORY: u32 = 1;
const LINK: u32 = 2;

/// Points to a page, and says how many entries lie under it.
#[derive(Clone, Copy, Debug, PartialEq, Hash, Encode, Decode)]
pub(crate) struct Listing {
    #[n(0)]
    pub(crate) page: Pointer,
    #[n(1)]
    pub(crate) count: u64,
}

impl Listing {
    pub(super) fn check(&self) -> Result<(), IndexError> {
        self.page.check()?;
        at_most("the number of entries", self.count, MAX_ENTRIES)
    }
}

/// A file, directory or link, as its directory lists it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) name: Name,
    pub(crate) mode: u16,
    pub(crate) mtime: Timestamp,
    pub(crate) body: Body,
}

/// What kind of thing an entry is, and what it holds.
#[derive(Clone, Debug, PartialEq, Hash)]
pub(crate) enum Body {
    File {
        len: u64,
        content: Content,
    },
    Directory(Listing),
    /// With its target.
    Link(Arc<[u8]>),
}

impl Body {
    /// `None` unless it is a directory.
    pub(crate) fn listing(&self) -> Option<Listing> {
        match self {
            Self::Directory(listing) => Some(*listing),
            _ => None,
        }
    }
}

/// Where the hashes of a file are.
#[derive(Clone, Debug, PartialEq, Hash)]
pub(crate) enum Content {
    Empty,
    /// The file's whole Content Information.
    Descriptor(Arc<[u8]>),
    /// Content Information in several objects, for a large file.
    Parts(Parts),
    /// The hash of its root manifest, and that manifest's name.
    Flic([u8; 32], IcnName),
    /// Described only by fields of a later release. The rest of the tree stays readable.
    Unknown,
}

impl Content {
    /// Names the file's bytes, wherever in a tree they are.
    pub(crate) fn id(&self) -> Digest {
        match self {
            Self::Descriptor(bytes) => Algorithm::Sha256.hash(bytes),
            Self::Parts(parts) => Algorithm::Sha256.hash(&Parts::encode(parts.as_slice())),
            Self::Flic(root, _) => Algorithm::Sha256.cut(root),
            Self::Empty | Self::Unknown => Algorithm::Sha256.hash(b""),
        }
    }
}

/// A page below a branch, with the first name under it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Child {
    pub(crate) first: Name,
    pub(crate) listing: Listing,
}

/// One object of a listing. Names ascend strictly within it, and a branch is never empty.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Page {
    Leaf(Vec<Entry>),
    Branch(Vec<Child>),
}

impl Page {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, IndexError> {
        let page = match decode(bytes)? {
            RawPage { entries: Some(entries), children: None } => {
                Self::Leaf(entries.into_iter().map(RawEntry::check).collect::<Result<_, _>>()?)
            }
            RawPage { entries: None, children: Some(children) } if !children.is_empty() => {
                Self::Branch(children.into_iter().map(RawChild::check).collect::<Result<_, _>>()?)
            }
            _ => return Err(Inconsistent("a page needs either entries or children")),
        };
        ensure(page.names().is_sorted_by(|a, b| a < b), "names are repeated or out of order")?;
        Ok(page)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut raw = RawPage { entries: None, children: None };
        match self {
            Self::Leaf(entries) => raw.entries = Some(entries.iter().map(RawEntry::from).collect()),
            Self::Branch(children) => {
                raw.children = Some(children.iter().map(RawChild::from).collect());
            }
        }
        encode(raw)
    }

    /// How many entries lie in or under this page.
    pub(crate) fn count(&self) -> u64 {
        match self {
            Self::Leaf(entries) => entries.len() as u64,
            Self::Branch(children) => children.iter().map(|child| child.listing.count).sum(),
        }
    }

    /// The names of a leaf's entries, or the first names of a branch's children.
    pub(crate) fn names(&self) -> impl DoubleEndedIterator<Item = &Name> {
        let (entries, children): (&[Entry], &[Child]) = match self {
            Self::Leaf(entries) => (entries, &[]),
            Self::Branch(children) => (&[], children),
        };
        entries.iter().map(|entry| &entry.name).chain(children.iter().map(|child| &child.first))
    }
}

impl Entry {
    /// What the entry adds to the size of a page.
    pub(crate) fn encoded_len(&self) -> usize {
        encode(RawEntry::from(self)).len()
    }
}

/// A [`Page`] as it is stored, with exactly one of the two fields.
#[derive(Encode, Decode)]
#[cbor(map)]
struct RawPage<'a> {
    #[b(0)]
    entries: Option<Vec<RawEntry<'a>>>,
    #[b(1)]
    children: Option<Vec<RawChild<'a>>>,
}

/// A [`Child`] as it is stored: its first name and its listing.
#[derive(Encode, Decode)]
struct RawChild<'a>(#[b(0)] &'a ByteSlice, #[n(1)] Listing);

impl RawChild<'_> {
    fn check(self) -> Result<Child, IndexError> {
        let Self(first, listing) = self;
        listing.check()?;
        ensure(listing.count > 0, "a branch has an empty child")?;
        Ok(Child { first: Name::new(first)?, listing })
    }
}

impl<'a> From<&'a Child> for RawChild<'a> {
    fn from(child: &'a Child) -> Self {
        Self(child.first.as_bytes().into(), child.listing)
    }
}

/// An [`Entry`] as it is stored. Its kind says which of the optional fields it needs.
#[derive(Encode, Decode)]
#[cbor(map)]
struct RawEntry<'a> {
    #[b(0)]
    name: &'a ByteSlice,
    #[n(1)]
    kind: u32,
    #[n(2)]
    mode: u16,
    #[n(3)]
    mtime: Timestamp,
    #[n(4)]
    len: Option<u64>,
    #[b(5)]
    descriptor: Option<&'a ByteSlice>,
    #[n(6)]
    parts: Option<Vec<Part>>,
    #[n(7)]
    listing: Option<Listing>,
    #[b(8)]
    target: Option<&'a ByteSlice>,
    #[n(9)]
    flic: Option<(ByteArray<32>, String)>,
}

impl RawEntry<'_> {
    fn check(self) -> Result<Entry, IndexError> {
        let Self { name, mode, mtime, .. } = self;
        mtime.check()?;
        let body = match self.kind {
            FILE => self.file_body()?,
            DIRECTORY => self.directory_body()?,
            LINK => self.link_body()?,
            other => return Err(IndexError::Newer("entry type", other)),
        };
        Ok(Entry { name: Name::new(name)?, mode: mode & MODE_MASK, mtime, body })
    }

    fn file_body(self) -> Result<Body, IndexError> {
        let len = self.len.ok_or(Inconsistent("a file has no size"))?;
        at_most("the size of a file", len, MAX_FILE_LEN)?;
        let parts = self.parts.map(Parts::new).transpose()?;
        let content = match (self.descriptor, parts, self.flic) {
            (Some(descriptor), None, _) if len > 0 => Content::Descriptor(descriptor[..].into()),
            (None, Some(parts), _) if parts.len() == len => Content::Parts(parts),
            (None, None, _) if len == 0 => Content::Empty,
            (None, None, Some((hash, name))) => {
                let name = name.parse().map_err(|_| Inconsistent("a FLIC root has no name"))?;
                Content::Flic(*hash, name)
            }
            (None, None, None) => Content::Unknown,
            _ => return Err(Inconsistent("a file's size differs from that of its content")),
        };
        Ok(Body::File { len, content })
    }

    fn directory_body(self) -> Result<Body, IndexError> {
        let listing = self.listing.ok_or(Inconsistent("a directory has no listing"))?;
        listing.check()?;
        Ok(Body::Directory(listing))
    }

    fn link_body(self) -> Result<Body, IndexError> {
        let target: &[u8] = self.target.ok_or(Inconsistent("a link has no target"))?;
        at_most("the length of a link target", target.len() as u64, MAX_TARGET_LEN)?;
        ensure(!target.is_empty() && !target.contains(&0), "a link target is no path")?;
        Ok(Body::Link(target.into()))
    }
}

impl<'a> From<&'a Entry> for RawEntry<'a> {
    fn from(entry: &'a Entry) -> Self {
        let mut raw = Self {
            name: entry.name.as_bytes().into(),
            kind: FILE,
            mode: entry.mode,
            mtime: entry.mtime,
            len: None,
            descriptor: None,
            parts: None,
            listing: None,
            target: None,
            flic: None,
        };
        match &entry.body {
            Body::File { len, content } => {
                raw.len = Some(*len);
                match content {
                    Content::Empty | Content::Unknown => {}
                    Content::Descriptor(bytes) => raw.descriptor = Some(bytes[..].into()),
                    Content::Flic(hash, name) => {
                        raw.flic = Some(((*hash).into(), name.to_string()))
                    }
                    Content::Parts(parts) => raw.parts = Some(parts.as_slice().to_vec()),
                }
            }
            Body::Directory(listing) => {
                raw.kind = DIRECTORY;
                raw.listing = Some(*listing);
            }
            Body::Link(target) => {
                raw.kind = LINK;
                raw.target = Some(target[..].into());
            }
        }
        raw
    }
}

//! The map of one revision: for each stream, a search tree from keys to frames.

use std::ops::Range;

use minicbor::bytes::{ByteArray, ByteVec};
use minicbor::{Decode, Encode};

use super::compression::{Compressor, LEVEL, decompress};
use super::frame::{MAX_FRAME_LEN, MAX_MEMBERS};
use super::{BundleError, Key, MAX_BUNDLE_LEN, Stream, Tag, VERSION};
use super::{check_version, decode, encode, ensure};
use crate::format::MIB;
use crate::format::bounded::AtMost;
use crate::verify::{Algorithm, Digest};

/// The largest map or page, both as it is stored and unpacked.
pub(crate) const MAX_PAGE_LEN: u64 = 2 * MIB;
/// The most items or children of a page.
pub(crate) const MAX_ITEMS: usize = 8192;
/// How many levels of pages may lie below the one in the map.
pub(crate) const MAX_MAP_HEIGHT: usize = 8;

/// The top page of each stream that a revision has.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Map {
    pub(crate) index: Option<MapPage>,
    pub(crate) files: Option<MapPage>,
    pub(crate) recorded: Option<MapPage>,
}

/// Keys ascend strictly within a page.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum MapPage {
    Leaf(Vec<Item>),
    Branch(Vec<MapChild>),
}

/// Says where the blocks are, from its key up to that of the next item.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Item {
    pub(crate) first: Key,
    /// `None` if they are in no bundle.
    pub(crate) place: Option<Place>,
}

/// Where a frame lies.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Place {
    pub(crate) bundle: Digest,
    /// It is not empty.
    pub(crate) range: Range<u64>,
    /// That of its first block. In [`Stream::Recorded`], those of all.
    pub(crate) tags: Vec<Tag>,
}

/// A page below a branch.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MapChild {
    pub(crate) first: Key,
    /// The SHA-256 of the page as it is stored.
    pub(crate) page: Digest,
}

impl Map {
    pub(crate) fn parse(stored: &[u8]) -> Result<Self, BundleError> {
        Self::from_content(&decompress(stored, MAX_PAGE_LEN)?)
    }

    /// Parses what a stored map unpacks to.
    pub(crate) fn from_content(content: &[u8]) -> Result<Self, BundleError> {
        check_version(content)?;
        let raw: RawMap = decode(content)?;
        let check = |page: Option<RawPage>| page.map(RawPage::check).transpose();
        Ok(Self {
            index: check(raw.index)?,
            files: check(raw.files)?,
            recorded: check(raw.recorded)?,
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        Compressor::new(LEVEL).compress(&self.content())
    }

    pub(crate) fn content(&self) -> Vec<u8> {
        let raw = |page: &Option<MapPage>| page.as_ref().map(RawPage::of);
        encode(RawMap {
            version: VERSION,
            index: raw(&self.index),
            files: raw(&self.files),
            recorded: raw(&self.recorded),
        })
    }

    pub(crate) fn take(&mut self, stream: Stream) -> Option<MapPage> {
        match stream {
            Stream::Index => self.index.take(),
            Stream::Files => self.files.take(),
            Stream::Recorded => self.recorded.take(),
        }
    }
}

impl MapPage {
    pub(crate) fn parse(stored: &[u8]) -> Result<Self, BundleError> {
        decode::<RawPage>(&decompress(stored, MAX_PAGE_LEN)?)?.check()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        Compressor::new(LEVEL).compress(&encode(RawPage::of(self)))
    }

    pub(crate) fn first_key(&self) -> Option<&Key> {
        match self {
            Self::Leaf(items) => Some(&items.first()?.first),
            Self::Branch(children) => Some(&children.first()?.first),
        }
    }
}

/// A [`Map`] as it is stored.
#[derive(Encode, Decode)]
#[cbor(map)]
struct RawMap {
    #[n(0)]
    version: u32,
    #[n(1)]
    index: Option<RawPage>,
    #[n(2)]
    files: Option<RawPage>,
    #[n(3)]
    recorded: Option<RawPage>,
}

/// A [`MapPage`] as it is stored, with exactly one of the two fields.
#[derive(Encode, Decode)]
#[cbor(map)]
struct RawPage {
    #[n(0)]
    items: Option<AtMost<RawItem, MAX_ITEMS>>,
    #[n(1)]
    children: Option<AtMost<(ByteVec, ByteArray<32>), MAX_ITEMS>>,
}

/// An [`Item`] as it is stored. Most frames directly follow the one before, and have no `start`.
#[derive(Encode, Decode)]
struct RawItem {
    #[n(0)]
    first: ByteVec,
    /// Its length and its tags.
    #[n(1)]
    frame: Option<(u32, ByteVec)>,
    /// Its bundle and its offset there.
    #[n(2)]
    start: Option<(ByteArray<32>, u32)>,
}

impl RawPage {
    fn of(page: &MapPage) -> Self {
        match page {
            MapPage::Leaf(items) => Self { items: Some(AtMost(raw_items(items))), children: None },
            MapPage::Branch(children) => {
                let raw = |child: &MapChild| (raw_key(&child.first), child.page.prefix().into());
                Self { items: None, children: Some(AtMost(children.iter().map(raw).collect())) }
            }
        }
    }

    fn check(self) -> Result<MapPage, BundleError> {
        const UNSORTED: &str = "its keys are repeated or out of order";
        match (self.items, self.children) {
            (Some(AtMost(items)), None) => {
                let items = checked_items(items)?;
                ensure(items.is_sorted_by(|a, b| a.first < b.first), UNSORTED)?;
                Ok(MapPage::Leaf(items))
            }
            (None, Some(AtMost(raw))) => {
                let children = Vec::from_iter(raw.into_iter().map(|(first, page)| MapChild {
                    first: key(first),
                    page: Algorithm::Sha256.cut(&page[..]),
                }));
                ensure(children.is_sorted_by(|a, b| a.first < b.first), UNSORTED)?;
                Ok(MapPage::Branch(children))
            }
            _ => Err(BundleError::Damaged("a page needs either items or children")),
        }
    }
}

fn raw_items(items: &[Item]) -> Vec<RawItem> {
    let mut raw = Vec::with_capacity(items.len());
    let mut last_end = None;
    for item in items {
        let mut stored = RawItem { first: raw_key(&item.first), frame: None, start: None };
        if let Some(Place { bundle, range, tags }) = &item.place {
            stored.frame = Some(((range.end - range.start) as u32, tags.concat().into()));
            if last_end != Some((*bundle, range.start)) {
                stored.start = Some((bundle.prefix().into(), range.start as u32));
            }
            last_end = Some((*bundle, range.end));
        }
        raw.push(stored);
    }
    raw
}

fn checked_items(raw: Vec<RawItem>) -> Result<Vec<Item>, BundleError> {
    let mut items = Vec::with_capacity(raw.len());
    let mut last_end = None;
    for RawItem { first, frame, start } in raw {
        let first = key(first);
        let Some((len, tags)) = frame else {
            items.push(Item { first, place: None });
            continue;
        };
        let stated = start.map(|(name, offset)| (Algorithm::Sha256.cut(&name[..]), offset.into()));
        let (bundle, start): (Digest, u64) =
            stated.or(last_end).ok_or(BundleError::Damaged("a frame has no bundle"))?;
        let range = start..start + u64::from(len);
        ensure((1..=MAX_FRAME_LEN).contains(&len.into()), "a frame is empty or too long")?;
        ensure(range.end <= MAX_BUNDLE_LEN, "a bundle is too long")?;
        let (tags, rest) = tags.as_chunks();
        let are_tags_sound = (1..=MAX_MEMBERS).contains(&tags.len()) && rest.is_empty();
        ensure(are_tags_sound, "the tags of a frame are malformed")?;
        last_end = Some((bundle, range.end));
        items.push(Item { first, place: Some(Place { bundle, range, tags: tags.to_vec() }) });
    }
    Ok(items)
}

fn raw_key(key: &Key) -> ByteVec {
    key.0.to_vec().into()
}

fn key(raw: ByteVec) -> Key {
    Key(Vec::from(raw).into())
}

//! The frames and tables of bundles, and their maps.
//!
//! A checksum stops nearly every change to a stored form, so each is also fed as it unpacks.

use bytes::Bytes;

use super::{Parser, accepted, keep};
use crate::format::TreePath;
use crate::format::bundle::{
    self, Compressor, Item, Key, MAX_BUNDLE_LEN, Map, MapChild, MapPage, Place, Stream, Table,
    Unpacked,
};
use crate::verify::Algorithm;

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: |bytes| frame(Unpacked::parse(bytes)), seeds: || vec![sample_frame()] },
    Parser {
        feed: |bytes| frame(Unpacked::from_content(Bytes::copy_from_slice(bytes))),
        seeds: || vec![unpacked(&sample_frame())],
    },
    Parser { feed: |bytes| map(Map::parse(bytes)), seeds: || vec![sample_map().encode()] },
    Parser {
        feed: |bytes| map(Map::from_content(bytes)),
        seeds: || vec![unpacked(&sample_map().encode())],
    },
    Parser { feed: page, seeds: || vec![sample_leaf().encode()] },
    Parser { feed: |bytes| table(Table::parse(bytes)), seeds: || vec![sample_table().encode()] },
    Parser {
        feed: |bytes| table(Table::from_content(bytes)),
        seeds: || vec![sample_table().content()],
    },
];

const TAGS: [bundle::Tag; 2] = [[1; 12], [2; 12]];

fn frame(parsed: Result<Unpacked, bundle::BundleError>) -> Option<()> {
    let frame = accepted(parsed)?;
    assert!((1..=bundle::MAX_MEMBERS).contains(&frame.count()));
    for tag in &TAGS {
        keep(frame.get(tag));
    }
    Some(())
}

fn map(parsed: Result<Map, bundle::BundleError>) -> Option<()> {
    let mut map = accepted(parsed)?;
    assert_eq!(Map::from_content(&map.content()).ok().as_ref(), Some(&map));
    for stream in Stream::ALL {
        if let Some(MapPage::Leaf(items)) = map.take(stream) {
            for place in items.iter().filter_map(|item| item.place.as_ref()) {
                assert!(!place.range.is_empty() && place.range.end <= MAX_BUNDLE_LEN);
                keep(stream.bundle_path(&place.bundle));
            }
        }
    }
    Some(())
}

fn page(bytes: &[u8]) -> Option<()> {
    keep(accepted(MapPage::parse(bytes))?.first_key());
    Some(())
}

fn table(parsed: Result<Table, bundle::BundleError>) -> Option<()> {
    let table = accepted(parsed)?;
    keep(table.frames_len());
    assert_eq!(Table::parse(&table.encode()).ok(), Some(table));
    Some(())
}

fn unpacked(stored: &[u8]) -> Vec<u8> {
    zstd::decode_all(stored).expect("we made this frame")
}

fn sample_frame() -> Vec<u8> {
    let members = [(TAGS[0], &[b'a'; 300][..]), (TAGS[1], b"another block")];
    bundle::pack(&members, &mut Compressor::new(bundle::LEVEL))
}

fn sample_leaf() -> MapPage {
    let bundle = Algorithm::Sha256.hash(b"bundle");
    let item = |position, range: Option<std::ops::Range<u64>>| Item {
        first: Key::new(&TreePath::fixed("a/b"), position),
        place: range.map(|range| Place { bundle, range, tags: TAGS.into() }),
    };
    MapPage::Leaf(vec![
        item(0, Some(0..9)),
        item(1, None),
        item(2, Some(9..20)),
        item(3, Some(50..60)),
    ])
}

fn sample_map() -> Map {
    let child = MapChild { first: Key::default(), page: Algorithm::Sha256.hash(b"page") };
    Map { index: Some(MapPage::Branch(vec![child])), files: Some(sample_leaf()), recorded: None }
}

fn sample_table() -> Table {
    Table { frame_lens: vec![9, 0, 11], contents: vec![Algorithm::Sha256.hash(b"id")], checksum: 7 }
}

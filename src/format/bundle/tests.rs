//! The stored forms as `docs/internals/bundle-format.md` gives them, and their limits.

use super::*;
use crate::format::KIB;
use crate::verify::Algorithm;

fn key(path: &'static str, position: u64) -> Key {
    Key::new(&TreePath::fixed(path), position)
}

fn compressed(content: &[u8]) -> Vec<u8> {
    Compressor::new(LEVEL).compress(content)
}

fn from_hex(parts: &[&str]) -> Vec<u8> {
    hex::decode(parts.concat().replace(' ', "")).unwrap()
}

#[test]
fn keys_sort_as_a_depth_first_walk_goes() {
    let a = TreePath::fixed("a");
    let keys = [
        Key::default(),
        key("", u64::MAX),
        Key::of_entry(&a).start,
        key("a", 256),
        Key::of_entry(&a).end,
        key("a/\u{1}", 0),
        key("a/z/z", 0),
        Key::after_subtree(&a),
        key("a\u{1}", 0),
        key("a.b", 0),
    ];
    assert!(keys.is_sorted_by(|a, b| a < b));
    assert!(Key::page_position(0, 8) < Key::page_position(1, 0));
}

#[test]
fn a_frame_is_stored_as_documented() {
    let frame = pack(&[([1; 12], b"ab"), ([2; 12], b"c")], &mut Compressor::new(LEVEL));
    let first = "01".repeat(12);
    let second = "02".repeat(12);
    let expected = from_hex(&["0002", &first, "00000002", &second, "00000001", "616263"]);
    assert_eq!(zstd::decode_all(&frame[..]).unwrap(), expected);
    let unpacked = Unpacked::parse(&frame).unwrap();
    assert_eq!(unpacked.get(&[2; 12]).unwrap(), b"c"[..]);
    assert_eq!(unpacked.get(&[3; 12]), None);
}

#[test]
fn a_map_is_stored_as_documented() {
    let bundle = Algorithm::Sha256.cut(&[7; 32]);
    let place = |range| Some(Place { bundle, range, tags: vec![[1; 12]] });
    let items = vec![
        Item { first: key("a", 0), place: place(0..5) },
        Item { first: key("a", 1), place: None },
        Item { first: key("b", 0), place: place(5..11) },
    ];
    let map = Map { files: Some(MapPage::Leaf(items)), ..Map::default() };
    let tag = "01".repeat(12);
    let name = "07".repeat(32);
    let content = from_hex(&[
        "a2 00 01 02 a1 00 83",
        &format!("83 4d 000161 0000 0000000000000000 82 05 4c {tag} 82 5820 {name} 00"),
        "81 4d 000161 0000 0000000000000001",
        &format!("82 4d 000162 0000 0000000000000000 82 06 4c {tag}"),
    ]);
    assert_eq!(hex::encode(map.content()), hex::encode(&content));
    assert_eq!(Map::parse(&compressed(&content)).unwrap(), map);
}

#[test]
fn a_bomb_is_refused_by_the_size_that_it_states_or_by_the_size_that_it_has() {
    let zeros = vec![0; 64 * MIB as usize];
    let stated = compressed(&zeros);
    assert!(matches!(Unpacked::parse(&stated), Err(BundleError::TooLarge(_))));
    assert!(matches!(Map::parse(&stated), Err(BundleError::TooLarge(MAX_PAGE_LEN))));

    let unstated = zstd::encode_all(&zeros[..], 1).unwrap();
    let small = pack(&[([1; 12], &zeros[..KIB as usize])], &mut Compressor::new(LEVEL));
    let behind_a_sound_frame = [&small[..], &stated].concat();
    for frame in [unstated, behind_a_sound_frame] {
        assert!(matches!(Unpacked::parse(&frame), Err(BundleError::Damaged(_))));
    }
}

#[test]
fn a_map_past_a_limit_or_of_another_version_is_refused() {
    let bundle = Algorithm::Sha256.hash(b"");
    let leaf = |count: u64, range: std::ops::Range<u64>| {
        let place = Some(Place { bundle, range, tags: vec![[1; 12]] });
        let item = |position| Item { first: key("a", position), place: place.clone() };
        MapPage::parse(&MapPage::Leaf((0..count).map(item).collect()).encode())
    };
    assert!(leaf(MAX_ITEMS as u64, MAX_BUNDLE_LEN - 1..MAX_BUNDLE_LEN).is_ok());
    assert!(leaf(MAX_ITEMS as u64 + 1, 0..1).is_err());
    for range in [0..0, 0..frame::MAX_FRAME_LEN + 1, MAX_BUNDLE_LEN..MAX_BUNDLE_LEN + 1] {
        assert!(leaf(1, range).is_err());
    }
    assert!(matches!(Map::from_content(&from_hex(&["a1 00 02"])), Err(BundleError::Newer(2))));
    assert_eq!(Map::from_content(&from_hex(&["a2 00 01 09 00"])).unwrap(), Map::default());
}

#[test]
fn zstd_passes_over_a_table_and_any_change_to_one_shows() {
    let table =
        Table { frame_lens: vec![3, 0], contents: vec![Algorithm::Sha256.hash(b"")], checksum: 9 };
    let stored = table.encode();
    assert_eq!(
        zstd::decode_all(&[compressed(b"abc"), stored.clone()].concat()[..]).unwrap(),
        b"abc"
    );
    assert_eq!(Table::len_from(*stored.last_chunk().unwrap()), stored.len() as u64);
    assert_eq!(Table::parse(&stored).unwrap(), table);
    for index in 0..stored.len() {
        let mut altered = stored.clone();
        altered[index] ^= 1;
        assert!(Table::parse(&altered).is_err() && Table::parse(&stored[..index]).is_err());
    }
}

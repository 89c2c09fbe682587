use super::*;
use crate::format::{Name, Root};

fn entry(name: &str, body: Body) -> Entry {
    let mtime = Timestamp { seconds: -5, nanos: 7 };
    Entry { name: Name::new(name.as_bytes()).unwrap(), mode: 0o644, mtime, body }
}

fn listing() -> Listing {
    Listing { page: Pointer::to(b"page"), count: 3 }
}

/// A page with an entry of each common kind.
fn leaf() -> Page {
    let parts =
        Parts::new(vec![Part { object: Pointer::to(b"piece"), len: 9, height: 0 }]).unwrap();
    Page::Leaf(vec![
        entry("aa", Body::Directory(listing())),
        entry("bb", Body::File { len: 0, content: Content::Empty }),
        entry("cc", Body::File { len: 1, content: Content::Descriptor([1, 2].into()) }),
        entry("dd", Body::File { len: 9, content: Content::Parts(parts) }),
        entry("ee", Body::Link(b"../target"[..].into())),
    ])
}

/// `bytes` with the first occurrence of `from` replaced.
fn replaced(bytes: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let at = bytes.windows(from.len()).position(|window| window == from).unwrap();
    [&bytes[..at], to, &bytes[at + from.len()..]].concat()
}

#[test]
fn objects_survive_encoding() {
    let branch = Page::Branch(vec![Child { first: Name::new(b"a").unwrap(), listing: listing() }]);
    for page in [leaf(), branch, Page::Leaf(Vec::new())] {
        assert_eq!(Page::parse(&page.encode()).unwrap(), page);
    }
    let root = RootObject::new(0o755, Timestamp::default(), listing(), Totals::default());
    assert_eq!(RootObject::parse(&root.encode()).unwrap(), root);
    let head = Head::unsigned(Root::Tree(listing().page.digest()));
    assert_eq!(Head::parse(&head.encode()).unwrap().unwrap(), head);
}

#[test]
fn unknown_fields_are_skipped() {
    // The map of the first entry grows from five fields to six: 99 => [{}, "x"].
    let extended =
        replaced(&leaf().encode(), b"\xa5\x00\x42aa", b"\xa6\x18\x63\x82\xa0\x61x\x00\x42aa");
    assert_eq!(Page::parse(&extended).unwrap(), leaf());
}

#[test]
fn a_later_version_is_named_as_such() {
    assert!(matches!(RootObject::parse(b"\xa1\x00\x02"), Err(IndexError::Newer(_, 2))));
    assert!(matches!(Head::parse(b"vouchfs = 2"), Some(Err(IndexError::Newer(_, 2)))));
    assert!(matches!(Head::parse(b"vouchfs = 1\nroot = \"tr"), Some(Err(IndexError::Encoding(_)))));
    assert!(Head::parse(b"<html>").is_none());
}

#[test]
fn hostile_names_are_refused() {
    for name in [b"..", b"a/", b"a\0", b"bb", b"zz"] {
        assert!(Page::parse(&replaced(&leaf().encode(), b"aa", name)).is_err(), "{name:?}");
    }
}

#[test]
fn setuid_and_setgid_bits_are_dropped() {
    let hostile =
        Entry { mode: 0o6755, ..entry("a", Body::File { len: 0, content: Content::Empty }) };
    let Page::Leaf(entries) = Page::parse(&Page::Leaf(vec![hostile]).encode()).unwrap() else {
        panic!("a leaf became a branch");
    };
    assert_eq!(entries[0].mode, 0o755);
}

#[test]
fn sizes_that_overflow_are_refused() {
    let part = Part { object: Pointer::to(b""), len: u64::MAX / 2, height: 0 };
    assert!(matches!(Parts::parse(&Parts::encode(&[part; 3])), Err(IndexError::Limit(..))));
    // An array that claims 2^64 - 1 entries.
    assert!(Page::parse(b"\xa1\x00\x9b\xff\xff\xff\xff\xff\xff\xff\xff").is_err());
}

#[test]
fn a_damaged_page_is_refused_or_is_a_valid_one() {
    let bytes = leaf().encode();
    assert!((0..bytes.len()).all(|len| Page::parse(&bytes[..len]).is_err()));
    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..20_000 {
        let mut damaged = bytes.clone();
        damaged[rng.usize(..bytes.len())] = rng.u8(..);
        if let Ok(page) = Page::parse(&damaged) {
            assert_eq!(Page::parse(&page.encode()).unwrap(), page);
        }
    }
}

//! Indexes written here from `docs/internals/index-format.md`, with no code of the product's.

use std::os::unix::fs::MetadataExt;

use sha2::{Digest, Sha256};

use crate::args;
use crate::rig::{Outcome, Rig};

// The major types of CBOR (RFC 8949).
const UNSIGNED: u8 = 0;
const BYTES: u8 = 2;
const ARRAY: u8 = 4;
const MAP: u8 = 5;

// The keys of an entry.
const NAME: u64 = 0;
const KIND: u64 = 1;
const MODE: u64 = 2;
const MTIME: u64 = 3;
const SIZE: u64 = 4;
const DESCRIPTOR: u64 = 5;
const PARTS: u64 = 6;
const LISTING: u64 = 7;
const TARGET: u64 = 8;

// The kinds of entry.
const FILE: u64 = 0;
const DIRECTORY: u64 = 1;
const LINK: u64 = 2;

// The keys of a page of a listing.
const ENTRIES: u64 = 0;
const CHILDREN: u64 = 1;

/// The head of a CBOR item, always with a value of 8 bytes.
fn head(major: u8, value: u64) -> Vec<u8> {
    const EIGHT_BYTES_FOLLOW: u8 = 27;
    [&[major << 5 | EIGHT_BYTES_FOLLOW][..], &value.to_be_bytes()].concat()
}

fn int(value: u64) -> Vec<u8> {
    head(UNSIGNED, value)
}

fn bytes(value: &[u8]) -> Vec<u8> {
    [head(BYTES, value.len() as u64), value.to_vec()].concat()
}

fn array(items: &[Vec<u8>]) -> Vec<u8> {
    [head(ARRAY, items.len() as u64), items.concat()].concat()
}

fn map(fields: &[(u64, Vec<u8>)]) -> Vec<u8> {
    let mut out = head(MAP, fields.len() as u64);
    for (key, value) in fields {
        out.extend(int(*key));
        out.extend(value);
    }
    out
}

/// The time 0, as seconds and nanoseconds.
fn epoch() -> Vec<u8> {
    array(&[int(0), int(0)])
}

/// An entry with the setuid and setgid bits in its mode, and with `more` fields.
fn entry(name: &str, kind: u64, more: &[(u64, Vec<u8>)]) -> Vec<u8> {
    let mut fields = vec![
        (NAME, bytes(name.as_bytes())),
        (KIND, int(kind)),
        (MODE, int(0o6755)),
        (MTIME, epoch()),
    ];
    fields.extend_from_slice(more);
    map(&fields)
}

fn empty_file(name: &str) -> Vec<u8> {
    entry(name, FILE, &[(SIZE, int(0))])
}

/// The index of the folder `tree`, on a machine whose memory and time are capped.
struct Index {
    rig: Rig,
}

impl Index {
    fn new() -> Self {
        Self { rig: Rig::capped(1) }
    }

    /// Writes an object, and returns its hash.
    fn put(&self, object: &[u8]) -> String {
        let hash = hex::encode(Sha256::digest(object));
        self.rig.write(&format!("tree/_vouchfs/objects/{}/{}", &hash[..2], &hash[2..]), object);
        hash
    }

    /// Writes an object, and returns the pointer to it: its hash and its length.
    fn pointer(&self, object: &[u8]) -> Vec<u8> {
        array(&[bytes(&hex::decode(self.put(object)).unwrap()), int(object.len() as u64)])
    }

    /// A listing of one page with these entries.
    fn leaf(&self, entries: &[Vec<u8>]) -> Vec<u8> {
        let page = map(&[(ENTRIES, array(entries))]);
        array(&[self.pointer(&page), int(entries.len() as u64)])
    }

    /// A listing that claims `count` entries in other listings, each given with its first name.
    fn branch(&self, children: &[(&str, Vec<u8>)], count: u64) -> Vec<u8> {
        let children: Vec<_> = children
            .iter()
            .map(|(first, listing)| array(&[bytes(first.as_bytes()), listing.clone()]))
            .collect();
        let page = map(&[(CHILDREN, array(&children))]);
        array(&[self.pointer(&page), int(count)])
    }

    /// Runs `vouchfs get` into `copy`, on a tree that has this listing at its top.
    fn get(&self, listing: Vec<u8>) -> Outcome {
        let version = int(1);
        let mode = int(0o755);
        let totals = array(&[int(100), int(100)]);
        let root = map(&[(0, version), (1, mode), (2, epoch()), (3, listing), (4, totals)]);
        self.rig.run(args!["get", "tree", "copy", "--root", format!("tree:{}", self.put(&root))])
    }
}

#[test]
fn the_documented_format_is_read_without_its_setuid_bits_and_unknown_fields() {
    let index = Index::new();
    let unknown_field = (99, array(&[]));
    let first = index.leaf(&[empty_file("a")]);
    let second = index.leaf(&[entry("b", FILE, &[(SIZE, int(0)), unknown_field])]);
    index.get(index.branch(&[("a", first), ("b", second)], 2)).ok();
    for name in ["copy/a", "copy/b"] {
        assert_eq!(index.rig.path(name).metadata().unwrap().mode() & 0o7777, 0o755);
    }
}

#[test]
fn no_name_or_link_leads_get_out_of_its_destination() {
    let index = Index::new();
    for name in ["..", "../escaped", "", "a\0"] {
        index.get(index.leaf(&[empty_file(name)])).fails(1, "is not a file name");
    }
    let link = entry("m", LINK, &[(TARGET, bytes(b".."))]);
    let directory = entry("m", DIRECTORY, &[(LISTING, index.leaf(&[empty_file("escaped")]))]);
    index.get(index.leaf(&[link.clone(), directory.clone()])).fails(1, "repeated or out of order");
    let pages = [("a", index.leaf(&[empty_file("a"), link])), ("m", index.leaf(&[directory]))];
    index.get(index.branch(&pages, 3)).fails(1, "differs from its pointer");
    assert!(!index.rig.path("escaped").exists());
}

#[test]
fn an_index_that_expands_without_end_is_cut_short() {
    let index = Index::new();
    // Each level has two directories with the same listing, so the tree doubles 60 times.
    let mut wide = index.leaf(&[]);
    for _ in 0..60 {
        wide =
            index.leaf(&["a", "b"].map(|name| entry(name, DIRECTORY, &[(LISTING, wide.clone())])));
    }
    index.get(wide).fails(1, "more than its root declares");

    let mut tall = index.leaf(&[empty_file("a")]);
    for _ in 0..9 {
        tall = index.branch(&[("a", tall)], 1);
    }
    index.get(tall).fails(1, "height of a listing");
}

#[test]
fn a_file_that_cannot_be_what_it_claims_is_an_error_and_never_empty() {
    let index = Index::new();
    index.rig.publish(&index.rig.write("tree/f", "12345"), args!["-o", "f.ci"]);
    let descriptor = std::fs::read(index.rig.path("f.ci")).unwrap();
    let part = |len, height| array(&[array(&[index.pointer(&descriptor), int(len), int(height)])]);
    for (fields, cause) in [
        (vec![(SIZE, int(9)), (DESCRIPTOR, bytes(&descriptor))], "differs in size"),
        (vec![(SIZE, int(9)), (PARTS, part(9, 0))], "differs in size"),
        (vec![(SIZE, int(5)), (PARTS, part(5, 1))], "malformed"),
        (vec![(SIZE, int(5)), (50, bytes(b"a later format"))], "needs a newer vouchfs"),
        (vec![(SIZE, int(u64::MAX))], "beyond the limit"),
    ] {
        index.get(index.leaf(&[entry("f", FILE, &fields)])).fails(1, cause);
        assert!(!index.rig.path("copy/f").exists());
    }
}

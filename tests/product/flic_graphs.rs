//! Manifest graphs written here by hand, legal and hostile.

use sha2::{Digest, Sha256};

use crate::args;
use crate::peers::LISTEN;
use crate::rig::{Outcome, Rig, assert_same};

/// The SHA-256 that names an object.
type Hash = [u8; 32];

// The TLV types of CCNx (RFC 8609). Each kind of container numbers its own.
const NAME: u16 = 0;
const NAME_SEGMENT: u16 = 1;
const CONTENT_OBJECT: u16 = 2;
const PAYLOAD: u16 = 1;
const PAYLOAD_TYPE: u16 = 5;
const SHA256: u16 = 1;

// Payload types.
const DATA: u8 = 0;
const KEY: u8 = 1;
const MANIFEST: u8 = 3;

// The TLV types of a FLIC manifest.
const NODE: u16 = 1;
const NODE_DATA: u16 = 0;
const HASH_GROUP: u16 = 1;
const GROUP_DATA: u16 = 0x0b;
const POINTERS: u16 = 7;
const ANNOTATED_POINTERS: u16 = 8;
const POINTER_BLOCK: u16 = 9;
const POINTER: u16 = 0x0a;
const LINK: u16 = 0x0d;
const POINTER_SIZE: u16 = 0;
const LEAF_SIZE: u16 = 0;
const LEAF_DIGEST: u16 = 1;
const SUBTREE_SIZE: u16 = 2;
const SUBTREE_DIGEST: u16 = 3;
const NAME_CONSTRUCTOR: u16 = 4;
const NAME_CONSTRUCTOR_ID: u16 = 5;
const PREFIX_SCHEMA: u16 = 0x11;

fn tlv(kind: u16, parts: &[Vec<u8>]) -> Vec<u8> {
    let value = parts.concat();
    [&kind.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), &value].concat()
}

fn number(kind: u16, value: u64) -> Vec<u8> {
    tlv(kind, &[value.to_be_bytes().into()])
}

fn name(segment: &str) -> Vec<u8> {
    tlv(NAME, &[tlv(NAME_SEGMENT, &[segment.into()])])
}

fn sha256(hash: &Hash) -> Vec<u8> {
    tlv(SHA256, &[hash.into()])
}

/// A hash group with plain pointers, and these fields in its group data.
fn group(data: &[Vec<u8>], pointers: &[Hash]) -> Vec<u8> {
    let hashes: Vec<_> = pointers.iter().map(sha256).collect();
    tlv(HASH_GROUP, &[tlv(GROUP_DATA, data), tlv(POINTERS, &hashes)])
}

/// A hash group in which each pointer has an annotation.
fn annotated(pointers: &[(Vec<u8>, Hash)]) -> Vec<u8> {
    let mut blocks = Vec::new();
    for (annotation, hash) in pointers {
        blocks.push(tlv(POINTER_BLOCK, &[annotation.clone(), tlv(POINTER, &[sha256(hash)])]));
    }
    tlv(HASH_GROUP, &[tlv(ANNOTATED_POINTERS, &blocks)])
}

/// Node data that declares the size of all that is below the node.
fn sized(len: u64) -> Vec<u8> {
    tlv(NODE_DATA, &[number(SUBTREE_SIZE, len)])
}

/// A folder of objects, on a machine whose memory is capped.
struct Folder {
    rig: Rig,
}

impl Default for Folder {
    fn default() -> Self {
        Self { rig: Rig::capped(600) }
    }
}

impl Folder {
    /// Writes a content object, and returns its hash. `name` is a whole TLV, or empty.
    fn object(&self, name: &[u8], payload_type: u8, payload: Vec<u8>) -> Hash {
        let fields =
            [name.into(), tlv(PAYLOAD_TYPE, &[vec![payload_type]]), tlv(PAYLOAD, &[payload])];
        let message = tlv(CONTENT_OBJECT, &fields);
        let hash: Hash = Sha256::digest(&message).into();
        // The fixed header: version 1, a content object, the packet's length, and its own length.
        let [high, low] = (message.len() as u16 + 8).to_be_bytes();
        let header = [1, 1, high, low, 0, 0, 0, 8];
        std::fs::write(self.rig.path(hex::encode(hash)), [&header[..], &message].concat()).unwrap();
        hash
    }

    fn data(&self, bytes: &[u8]) -> Hash {
        self.object(&[], DATA, bytes.into())
    }

    /// Writes a manifest with these fields in its node.
    fn node(&self, fields: &[Vec<u8>]) -> Hash {
        self.object(&[], MANIFEST, tlv(NODE, fields))
    }

    fn cat(&self, root: Hash) -> Outcome {
        self.rig.run(args!["cat", ".", "--root", format!("flic:{}", hex::encode(root))])
    }

    /// Asserts that reading fails, with a message that names the object at fault.
    #[track_caller]
    fn refuses(&self, root: Hash, code: i32, object: Hash, cause: &str) {
        let message = self.cat(root).fails(code, cause).stderr;
        assert!(message.contains(&hex::encode(&object[..8])), "{message}");
    }
}

#[test]
fn a_chain_100_000_manifests_deep_reads() {
    let folder = Folder::default();
    let letters = [b"a", b"b", b"c"].map(|letter| folder.data(letter));
    let mut root = folder.data(b"");
    for depth in (0..100_000).rev() {
        root = folder.node(&[group(&[], &[letters[depth % 3], root])]);
    }
    assert_same(&folder.cat(root).ok(), &b"abc".repeat(33_334)[..100_000]);
}

#[test]
fn a_chain_of_large_manifests_is_refused_before_it_fills_the_memory() {
    let folder = Folder::default();
    let padding = vec![folder.data(b"x"); 1500];
    let mut root = folder.data(b"");
    for _ in 0..1000 {
        let pointers = [&[root], &padding[..]].concat();
        root = folder.node(&[group(&[], &pointers)]);
    }
    folder.cat(root).fails(1, "limit of 128 MiB of manifests");
}

#[test]
fn a_log_that_grew_from_many_older_roots_reads() {
    let folder = Folder::default();
    let mut root = folder.data(&[0]);
    for old_len in 1..5000 {
        let appended = folder.data(&[old_len as u8]);
        root = folder.node(&[sized(old_len + 1), group(&[], &[root, appended])]);
    }
    assert_same(&folder.cat(root).ok(), &Vec::from_iter((0..5000).map(|byte| byte as u8)));
}

#[test]
fn graphs_that_expand_overflow_or_yield_nothing_are_refused() {
    let folder = Folder::default();
    let doubled = |leaf: &[u8], times| {
        let mut root = folder.data(leaf);
        for _ in 0..times {
            root = folder.node(&[group(&[], &[root; 2])]);
        }
        root
    };
    folder.cat(doubled(b"x", 70)).fails(1, "limit of 16 TiB");
    folder.cat(doubled(b"", 70)).fails(1, "yield no bytes");
    let hidden = annotated(&[
        (number(POINTER_SIZE, 0), doubled(b"", 70)),
        (number(POINTER_SIZE, 1), folder.data(b"x")),
    ]);
    folder.cat(folder.node(&[sized(1), hidden])).fails(1, "yield no bytes");
    let huge = annotated(&vec![(number(POINTER_SIZE, u64::MAX), folder.data(b"x")); 2]);
    folder.cat(folder.node(&[huge])).fails(1, "limit of 16 TiB");
    assert_eq!(folder.cat(doubled(b"x", 12)).ok(), [b'x'; 4096]);
}

#[test]
fn every_kind_of_wrong_size_is_caught_and_none_cuts_the_file_short() {
    let folder = Folder::default();
    let a = folder.data(b"aaaa");
    let b = folder.data(b"bbbb");
    for wrong in [0, 4, 7, 9] {
        for fields in [
            vec![sized(wrong), group(&[], &[a, b])],
            vec![sized(wrong), group(&[], &[a]), group(&[], &[b])],
            vec![group(&[number(SUBTREE_SIZE, wrong)], &[a, b])],
            vec![sized(8), group(&[number(LEAF_SIZE, wrong)], &[a, b])],
        ] {
            let node = folder.node(&fields);
            folder.refuses(node, 3, node, "is declared");
        }
        let both = folder.node(&[group(&[], &[a, b])]);
        let missized_manifest = folder.node(&[annotated(&[(number(POINTER_SIZE, wrong), both)])]);
        folder.refuses(missized_manifest, 3, both, "is declared");
        let missized_data = folder.node(&[annotated(&[(number(POINTER_SIZE, wrong * 2), a)])]);
        folder.refuses(missized_data, 3, a, "is declared");
    }
}

#[test]
fn group_sizes_that_leave_out_manifests_as_ccnpy_does_are_passed_over() {
    let folder = Folder::default();
    let inner = folder.node(&[group(&[number(SUBTREE_SIZE, 2)], &[folder.data(b"cd")])]);
    let top = folder.node(&[group(&[number(SUBTREE_SIZE, 2)], &[folder.data(b"ab"), inner])]);
    let root = folder.node(&[group(&[number(SUBTREE_SIZE, 0)], &[top])]);
    assert_eq!(folder.cat(root).ok(), b"abcd");
}

#[test]
fn a_wrong_digest_fails_cat_and_get() {
    let folder = Folder::default();
    let with_digest = |of: &[u8]| {
        let digest = tlv(SUBTREE_DIGEST, &[sha256(&Sha256::digest(of).into())]);
        let top = folder.node(&[tlv(NODE_DATA, &[digest]), group(&[], &[folder.data(b"ab")])]);
        folder.node(&[group(&[], &[top])])
    };
    assert_eq!(folder.cat(with_digest(b"ab")).ok(), b"ab");
    folder.cat(with_digest(b"other")).fails(3, "digest");
    let root = format!("flic:{}", hex::encode(with_digest(b"other")));
    folder.rig.run(args!["get", ".", "copy", "--root", root]).fails(3, "digest");
    assert!(!folder.rig.path("copy").exists());
}

#[test]
fn a_wrong_digest_of_a_group_or_its_leaves_names_the_innermost_manifest_that_has_one() {
    let folder = Folder::default();
    let digest = |kind, of: &[u8]| tlv(kind, &[sha256(&Sha256::digest(of).into())]);
    let inner =
        |leaves: &[u8]| folder.node(&[group(&[digest(LEAF_DIGEST, leaves)], &[folder.data(b"b")])]);
    let outer = |inner, leaves: &[u8], all: &[u8]| {
        let digests = [digest(LEAF_DIGEST, leaves), digest(SUBTREE_DIGEST, all)];
        folder.node(&[group(&digests, &[folder.data(b"a"), inner, folder.data(b"c")])])
    };
    assert_eq!(folder.cat(outer(inner(b"b"), b"ac", b"abc")).ok(), b"abc");
    let wrong_leaves = outer(inner(b"b"), b"abc", b"abc");
    folder.refuses(wrong_leaves, 3, wrong_leaves, "the leaf digest of a group");
    let wrong_subtree = outer(inner(b"b"), b"ac", b"ac");
    folder.refuses(wrong_subtree, 3, wrong_subtree, "the subtree digest of a group");

    let all_wrong = outer(inner(b"x"), b"ac", b"axc");
    let root =
        folder.node(&[tlv(NODE_DATA, &[digest(SUBTREE_DIGEST, b"axc")]), group(&[], &[all_wrong])]);
    folder.refuses(root, 3, inner(b"x"), "the leaf digest of a group");
}

#[test]
fn an_unknown_annotation_of_a_pointer_is_passed_over() {
    let folder = Folder::default();
    let root = folder.node(&[annotated(&[(number(0x77, 1), folder.data(b"x"))])]);
    assert_eq!(folder.cat(root).ok(), b"x");
}

#[test]
fn a_malformed_manifest_is_named() {
    let folder = Folder::default();
    let good = group(&[], &[folder.data(b"x")]);
    let undefined_id = number(NAME_CONSTRUCTOR_ID, 4);
    let with_vendor_hash =
        tlv(POINTERS, &[sha256(&folder.data(b"x")), tlv(0x1001, &[vec![7; 32]])]);
    let unknown_schema = tlv(NAME_CONSTRUCTOR, &[number(NAME_CONSTRUCTOR_ID, 1), tlv(0x13, &[])]);
    for (bad, cause) in [
        (folder.node(&[good[..good.len() - 1].to_vec()]), "truncated"),
        (folder.node(&[good.clone(), tlv(0x77, &[])]), "unknown type 0x77"),
        (
            folder.node(&[tlv(HASH_GROUP, &[with_vendor_hash])]),
            "unknown type 0x1001 in a hash value",
        ),
        (folder.node(&[sized(1)]), "lacks a hash group"),
        (folder.node(&[group(&[undefined_id], &[folder.data(b"x")])]), "name constructor 4"),
        (
            folder.node(&[tlv(NODE_DATA, &[unknown_schema]), good]),
            "unknown type 0x13 in a name constructor",
        ),
        (folder.object(&[], KEY, b"a key".into()), "neither data nor a manifest"),
    ] {
        folder.refuses(folder.node(&[group(&[], &[bad])]), 1, bad, cause);
    }
}

#[test]
fn a_name_constructor_holds_below_its_node_until_it_is_redefined() {
    let folder = Folder::default();
    let id = || number(NAME_CONSTRUCTOR_ID, 1);
    let define = |prefix| {
        let schema = tlv(PREFIX_SCHEMA, &[name(prefix)]);
        tlv(NODE_DATA, &[tlv(NAME_CONSTRUCTOR, &[id(), schema])])
    };
    // A data object whose name is also its content.
    let data_named = |text: &str| folder.object(&name(text), DATA, text.into());
    let named = |prefix: &str| group(&[id()], &[data_named(prefix)]);
    let inner = folder.node(&[define("inner"), group(&[], &[folder.node(&[named("inner")])])]);
    let linked = annotated(&[(tlv(LINK, &[name("link")]), data_named("link"))]);
    let node = tlv(NODE, &[define("outer"), group(&[], &[inner]), named("outer"), linked]);
    let root = folder.object(&name("root"), MANIFEST, node);
    // The producer answers only an Interest that has the object's own name.
    let producer = folder.rig.serve(args!["ccnx", ".", LISTEN]);
    let root = format!("flic:{}", hex::encode(root));
    let cat = folder.rig.run(args!["cat", "ccnx:/root", "--origin", producer.url, "--root", root]);
    assert_eq!(cat.ok(), b"innerouterlink");
}

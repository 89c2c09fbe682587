//! Manifest graphs written here by hand, legal and hostile.

use sha2::{Digest, Sha256};

use crate::args;
use crate::peers::LISTEN;
use crate::rig::{Outcome, Rig, assert_same};

type Hash = [u8; 32];

fn tlv(kind: u16, parts: &[Vec<u8>]) -> Vec<u8> {
    let value = parts.concat();
    [&kind.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), &value].concat()
}

fn number(kind: u16, value: u64) -> Vec<u8> {
    tlv(kind, &[value.to_be_bytes().into()])
}

fn name(segment: &str) -> Vec<u8> {
    tlv(0, &[tlv(1, &[segment.into()])])
}

fn group(data: &[Vec<u8>], pointers: &[Hash]) -> Vec<u8> {
    tlv(
        1,
        &[
            tlv(0x0b, data),
            tlv(7, &Vec::from_iter(pointers.iter().map(|hash| tlv(1, &[hash.into()])))),
        ],
    )
}

fn annotated(pointers: &[(Vec<u8>, Hash)]) -> Vec<u8> {
    let block = |(notes, hash): &(Vec<u8>, Hash)| {
        tlv(9, &[notes.clone(), tlv(0x0a, &[tlv(1, &[hash.into()])])])
    };
    tlv(1, &[tlv(8, &Vec::from_iter(pointers.iter().map(block)))])
}

fn sized(len: u64) -> Vec<u8> {
    tlv(0, &[number(2, len)])
}

struct Folder(Rig);

impl Default for Folder {
    fn default() -> Self {
        Self(Rig::capped(600))
    }
}

impl Folder {
    fn object(&self, name: &[u8], kind: u8, payload: Vec<u8>) -> Hash {
        let message = tlv(2, &[name.into(), tlv(5, &[vec![kind]]), tlv(1, &[payload])]);
        let (hash, [high, low]): (Hash, _) =
            (Sha256::digest(&message).into(), (message.len() as u16 + 8).to_be_bytes());
        std::fs::write(
            self.0.path(hex::encode(hash)),
            [&[1, 1, high, low, 0, 0, 0, 8][..], &message].concat(),
        )
        .unwrap();
        hash
    }

    fn data(&self, bytes: &[u8]) -> Hash {
        self.object(&[], 0, bytes.into())
    }

    fn node(&self, fields: &[Vec<u8>]) -> Hash {
        self.object(&[], 3, tlv(1, fields))
    }

    fn cat(&self, root: Hash) -> Outcome {
        self.0.run(args!["cat", ".", "--root", format!("flic:{}", hex::encode(root))])
    }

    /// The message names the object at fault.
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
    let link = |next, depth: usize| folder.node(&[group(&[], &[letters[depth % 3], next])]);
    let root = (0..100_000).rev().fold(folder.data(b""), link);
    assert_same(&folder.cat(root).ok(), &b"abc".repeat(33_334)[..100_000]);
}

#[test]
fn a_chain_of_large_manifests_is_refused_before_it_fills_the_memory() {
    let folder = Folder::default();
    let padding = vec![folder.data(b"x"); 1500];
    let link = |next, _| folder.node(&[group(&[], &[&[next], &padding[..]].concat())]);
    folder.cat((0..1000).fold(folder.data(b""), link)).fails(1, "limit of 128 MiB of manifests");
}

#[test]
fn a_log_that_grew_from_many_older_roots_reads() {
    let folder = Folder::default();
    let grow = |older, len: u64| {
        folder.node(&[sized(len + 1), group(&[], &[older, folder.data(&[len as u8])])])
    };
    let root = (1..5000).fold(folder.data(&[0]), grow);
    assert_same(&folder.cat(root).ok(), &Vec::from_iter((0..5000).map(|byte| byte as u8)));
}

#[test]
fn graphs_that_expand_overflow_or_yield_nothing_are_refused() {
    let folder = Folder::default();
    let doubled = |leaf: &[u8], times| {
        (0..times).fold(folder.data(leaf), |below, _| folder.node(&[group(&[], &[below; 2])]))
    };
    folder.cat(doubled(b"x", 70)).fails(1, "limit of 16 TiB");
    folder.cat(doubled(b"", 70)).fails(1, "yield no bytes");
    let hidden = annotated(&[(number(0, 0), doubled(b"", 70)), (number(0, 1), folder.data(b"x"))]);
    folder.cat(folder.node(&[sized(1), hidden])).fails(1, "yield no bytes");
    let huge = annotated(&vec![(number(0, u64::MAX), folder.data(b"x")); 2]);
    folder.cat(folder.node(&[huge])).fails(1, "limit of 16 TiB");
    assert_eq!(folder.cat(doubled(b"x", 12)).ok(), [b'x'; 4096]);
}

#[test]
fn every_kind_of_wrong_size_is_caught_and_none_cuts_the_file_short() {
    let folder = Folder::default();
    let (a, b) = (folder.data(b"aaaa"), folder.data(b"bbbb"));
    for wrong in [0, 4, 7, 9] {
        for fields in [
            vec![sized(wrong), group(&[], &[a, b])],
            vec![sized(wrong), group(&[], &[a]), group(&[], &[b])],
            vec![group(&[number(2, wrong)], &[a, b])],
            vec![sized(8), group(&[number(0, wrong)], &[a, b])],
        ] {
            let node = folder.node(&fields);
            folder.refuses(node, 3, node, "is declared");
        }
        let both = folder.node(&[group(&[], &[a, b])]);
        folder.refuses(
            folder.node(&[annotated(&[(number(0, wrong), both)])]),
            3,
            both,
            "is declared",
        );
        folder.refuses(
            folder.node(&[annotated(&[(number(0, wrong * 2), a)])]),
            3,
            a,
            "is declared",
        );
    }
}

#[test]
fn group_sizes_that_leave_out_manifests_as_ccnpy_does_are_passed_over() {
    let folder = Folder::default();
    let inner = folder.node(&[group(&[number(2, 2)], &[folder.data(b"cd")])]);
    let top = folder.node(&[group(&[number(2, 2)], &[folder.data(b"ab"), inner])]);
    assert_eq!(folder.cat(folder.node(&[group(&[number(2, 0)], &[top])])).ok(), b"abcd");
}

#[test]
fn a_wrong_digest_fails_cat_and_get() {
    let folder = Folder::default();
    let with_digest = |of: &[u8]| {
        let top = folder.node(&[
            tlv(0, &[tlv(3, &[tlv(1, &[Sha256::digest(of).to_vec()])])]),
            group(&[], &[folder.data(b"ab")]),
        ]);
        folder.node(&[group(&[], &[top])])
    };
    assert_eq!(folder.cat(with_digest(b"ab")).ok(), b"ab");
    folder.cat(with_digest(b"other")).fails(3, "digest");
    folder
        .0
        .run(args![
            "get",
            ".",
            "copy",
            "--root",
            format!("flic:{}", hex::encode(with_digest(b"other")))
        ])
        .fails(3, "digest");
    assert!(!folder.0.path("copy").exists());
}

#[test]
fn a_malformed_manifest_is_named() {
    let folder = Folder::default();
    let good = group(&[], &[folder.data(b"x")]);
    for (bad, cause) in [
        (folder.node(&[good[..good.len() - 1].to_vec()]), "truncated"),
        (folder.node(&[good.clone(), tlv(0x77, &[])]), "unknown type 0x77"),
        (folder.node(&[sized(1)]), "lacks a hash group"),
        (folder.node(&[group(&[number(5, 4)], &[folder.data(b"x")])]), "name constructor 4"),
        (
            folder.node(&[tlv(0, &[tlv(4, &[number(5, 1), tlv(0x13, &[])])]), good]),
            "unknown type 0x13 in a name constructor",
        ),
        (folder.object(&[], 1, b"a key".into()), "neither data nor a manifest"),
    ] {
        folder.refuses(folder.node(&[group(&[], &[bad])]), 1, bad, cause);
    }
}

#[test]
fn a_name_constructor_holds_below_its_node_until_it_is_redefined() {
    let folder = Folder::default();
    let define = |prefix| tlv(0, &[tlv(4, &[number(5, 1), tlv(0x11, &[name(prefix)])])]);
    let named =
        |prefix: &str| group(&[number(5, 1)], &[folder.object(&name(prefix), 0, prefix.into())]);
    let inner = folder.node(&[define("inner"), group(&[], &[folder.node(&[named("inner")])])]);
    let linked =
        annotated(&[(tlv(0x0d, &[name("link")]), folder.object(&name("link"), 0, b"link".into()))]);
    let root = folder.object(
        &name("root"),
        3,
        tlv(1, &[define("outer"), group(&[], &[inner]), named("outer"), linked]),
    );
    // The producer answers only an Interest that has the object's own name.
    let producer = folder.0.serve(args!["ccnx", ".", LISTEN]);
    let root = format!("flic:{}", hex::encode(root));
    assert_eq!(
        folder.0.run(args!["cat", "ccnx:/root", "--origin", producer.url, "--root", root]).ok(),
        b"innerouterlink"
    );
}

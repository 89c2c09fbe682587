//! Indexes written here from `docs/index-format.md`, with no code of the product's.

use sha2::{Digest, Sha256};

use crate::args;
use crate::rig::Rig;

fn head(major: u8, value: u64) -> Vec<u8> {
    [&[major << 5 | 27][..], &value.to_be_bytes()].concat()
}

fn int(value: u64) -> Vec<u8> {
    head(0, value)
}

fn bytes(value: &[u8]) -> Vec<u8> {
    [head(2, value.len() as u64), value.to_vec()].concat()
}

fn array(items: &[Vec<u8>]) -> Vec<u8> {
    [head(4, items.len() as u64), items.concat()].concat()
}

fn map(fields: &[(u64, Vec<u8>)]) -> Vec<u8> {
    let pairs = fields.iter().flat_map(|(key, value)| [int(*key), value.clone()].concat());
    head(5, fields.len() as u64).into_iter().chain(pairs).collect()
}

fn entry(name: &str, kind: u64, more: &[(u64, Vec<u8>)]) -> Vec<u8> {
    map(&[
        &[
            (0, bytes(name.as_bytes())),
            (1, int(kind)),
            (2, int(0o6755)),
            (3, array(&[int(0), int(0)])),
        ],
        more,
    ]
    .concat())
}

fn empty_file(name: &str) -> Vec<u8> {
    entry(name, 0, &[(4, int(0))])
}

struct Index(Rig);

impl Index {
    fn put(&self, object: &[u8]) -> String {
        let hash = hex::encode(Sha256::digest(object));
        self.0.write(&format!("tree/_vouchfs/objects/{}/{}", &hash[..2], &hash[2..]), object);
        hash
    }

    fn pointer(&self, object: &[u8]) -> Vec<u8> {
        array(&[bytes(&hex::decode(self.put(object)).unwrap()), int(object.len() as u64)])
    }

    fn leaf(&self, entries: &[Vec<u8>]) -> Vec<u8> {
        array(&[self.pointer(&map(&[(0, array(entries))])), int(entries.len() as u64)])
    }

    fn branch(&self, children: &[(&str, Vec<u8>)], count: u64) -> Vec<u8> {
        let children: Vec<_> = children
            .iter()
            .map(|(first, l)| array(&[bytes(first.as_bytes()), l.clone()]))
            .collect();
        array(&[self.pointer(&map(&[(1, array(&children))])), int(count)])
    }

    fn get(&self, listing: Vec<u8>) -> crate::rig::Outcome {
        let totals = array(&[int(100), int(100)]);
        let root = map(&[
            (0, int(1)),
            (1, int(0o755)),
            (2, array(&[int(0), int(0)])),
            (3, listing),
            (4, totals),
        ]);
        self.0.run(args!["get", "tree", "copy", "--root", format!("tree:{}", self.put(&root))])
    }
}

#[test]
fn the_documented_format_is_read_without_its_setuid_bits_and_unknown_fields() {
    let index = Index(Rig::capped(1));
    let (first, second) = (
        index.leaf(&[empty_file("a")]),
        index.leaf(&[entry("b", 0, &[(4, int(0)), (99, array(&[]))])]),
    );
    index.get(index.branch(&[("a", first), ("b", second)], 2)).ok();
    for name in ["copy/a", "copy/b"] {
        assert_eq!(
            std::os::unix::fs::MetadataExt::mode(&index.0.path(name).metadata().unwrap()) & 0o7777,
            0o755
        );
    }
}

#[test]
fn no_name_or_link_leads_get_out_of_its_destination() {
    let index = Index(Rig::capped(1));
    for name in ["..", "../escaped", "", "a\0"] {
        index.get(index.leaf(&[empty_file(name)])).fails(1, "is not a file name");
    }
    let link = entry("m", 2, &[(8, bytes(b".."))]);
    let directory = entry("m", 1, &[(7, index.leaf(&[empty_file("escaped")]))]);
    index.get(index.leaf(&[link.clone(), directory.clone()])).fails(1, "repeated or out of order");
    let pages = [("a", index.leaf(&[empty_file("a"), link])), ("m", index.leaf(&[directory]))];
    index.get(index.branch(&pages, 3)).fails(1, "differs from its pointer");
    assert!(!index.0.path("escaped").exists());
}

#[test]
fn an_index_that_expands_without_end_is_cut_short() {
    let index = Index(Rig::capped(1));
    let double = |below: Vec<u8>, _| {
        index.leaf(&["a", "b"].map(|name| entry(name, 1, &[(7, below.clone())])))
    };
    index.get((0..60).fold(index.leaf(&[]), double)).fails(1, "more than its root declares");
    let tall =
        (0..9).fold(index.leaf(&[empty_file("a")]), |below, _| index.branch(&[("a", below)], 1));
    index.get(tall).fails(1, "height of a listing");
}

#[test]
fn a_file_that_cannot_be_what_it_claims_is_an_error_and_never_empty() {
    let index = Index(Rig::capped(1));
    index.0.publish(&index.0.write("tree/f", "12345"), args!["-o", "f.ci"]);
    let descriptor = std::fs::read(index.0.path("f.ci")).unwrap();
    let part = |len, height| array(&[array(&[index.pointer(&descriptor), int(len), int(height)])]);
    for (fields, cause) in [
        (vec![(4, int(9)), (5, bytes(&descriptor))], "differs in size"),
        (vec![(4, int(9)), (6, part(9, 0))], "differs in size"),
        (vec![(4, int(5)), (6, part(5, 1))], "malformed"),
        (vec![(4, int(5)), (50, bytes(b"a later format"))], "needs a newer vouchfs"),
        (vec![(4, int(u64::MAX))], "beyond the limit"),
    ] {
        index.get(index.leaf(&[entry("f", 0, &fields)])).fails(1, cause);
        assert!(!index.0.path("copy/f").exists());
    }
}

//! Reads trees whose objects are all in memory, so that nothing is fetched.

use std::time::Duration;

use tempfile::TempDir;

use super::file::IndexedFile;
use super::*;
use crate::cache::Cache;
use crate::content::Layout;
use crate::content::objects::Object;
use crate::content::pccrc::tests::{cut_at_blocks, file_ranges, version_2};
use crate::fetch::{Bundles, Fetcher};
use crate::format::Name;
use crate::format::index::{Child, Content, Listing, Page, Part, Parts, Pointer, Timestamp};
use crate::format::pccrc::Descriptor;
use crate::verify::Verified;

/// A tree without mirrors, and the means to put objects into it.
struct Fixture {
    tree: Arc<Tree>,
    _cache_dir: TempDir,
}

impl Fixture {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let fetcher = Fetcher::new(Cache::open(dir.path(), 0), Duration::from_secs(30), None);
        let bundles = Bundles::new(Pointer::to(b"root").digest(), [].into(), [].into());
        let objects = Objects { fetcher, decoded: Arc::default(), mirrors: [].into(), bundles };
        let flic = FlicStore { uses_bundles: true, mirrors: [].into(), keys: Arc::default() };
        let tree = Tree { objects, files: [].into(), flic, is_snapshot: false };
        Self { tree: Arc::new(tree), _cache_dir: dir }
    }

    fn add<T: Object>(&self, bytes: Vec<u8>) -> Pointer {
        let pointer = Pointer::to(&bytes);
        let object = Arc::new(T::decode(&bytes, String::new).unwrap());
        self.tree.objects.decoded.insert(object, Verified::trusted_root(bytes.into()), 0);
        pointer
    }

    fn page(&self, page: Page) -> Child {
        let listing = Listing { page: self.add::<Page>(page.encode()), count: page.count() };
        Child { first: page.names().next().unwrap().clone(), listing }
    }

    fn leaf(&self, numbers: &[u64]) -> Child {
        let entry = |&number: &u64| index::Entry {
            name: name(number),
            mode: 0o644,
            mtime: Timestamp::default(),
            body: Body::File { len: 0, content: Content::Empty },
        };
        self.page(Page::Leaf(numbers.iter().map(entry).collect()))
    }

    fn branch(&self, children: &[Child]) -> Child {
        self.page(Page::Branch(children.to_vec()))
    }

    fn directory(&self, top: &Child) -> IndexedDirectory {
        IndexedDirectory::new(self.tree.clone(), TreePath::default(), top.listing)
    }

    /// A directory of three levels, with up to four entries in a leaf.
    fn paged_directory(&self, numbers: &[u64]) -> IndexedDirectory {
        let leaves: Vec<_> = numbers.chunks(4).map(|numbers| self.leaf(numbers)).collect();
        let branches: Vec<_> = leaves.chunks(3).map(|leaves| self.branch(leaves)).collect();
        self.directory(&self.branch(&branches))
    }

    /// A part with blocks of these lengths, which starts at `offset` of its file.
    fn descriptor_part(&self, offset: u64, lens: &[u64]) -> Part {
        let object = self.add::<Descriptor>(version_2(offset, lens).encode());
        Part { object, len: lens.iter().sum(), height: 0 }
    }

    fn upper_part(&self, parts: &[Part]) -> Part {
        let object = self.add::<Parts>(Parts::encode(parts));
        Part { object, len: parts.iter().map(|part| part.len).sum(), height: 1 }
    }

    fn file(&self, parts: &[Part]) -> IndexedFile {
        let parts = Parts::new(parts.to_vec()).unwrap();
        IndexedFile::new(self.tree.clone(), name(0).into(), parts.len(), Content::Parts(parts))
    }
}

/// Names sort as their numbers do.
fn name(number: u64) -> Name {
    Name::new(format!("{number:03}").as_bytes()).unwrap()
}

fn assert_fails<T>(result: Result<T, ContentError>, cause: &str) {
    let Err(error) = result else { panic!("expected a failure with {cause:?}") };
    assert!(error.to_string().contains(cause), "{error}");
}

#[tokio::test]
async fn a_lookup_gives_the_position_that_a_sorted_list_would() {
    let numbers: Vec<u64> = (1..60).step_by(2).collect();
    let fixture = Fixture::new();
    let directory = fixture.paged_directory(&numbers);
    for number in 0..=60 {
        let found = directory.find(&name(number)).await.unwrap();
        let expected = numbers.binary_search(&number).ok();
        assert_eq!(
            found.map(|(position, entry)| (position, entry.name)),
            expected.map(|index| (index as u64, name(number)))
        );
    }
}

#[tokio::test]
async fn a_listing_from_any_position_gives_the_rest_in_order() {
    let numbers: Vec<u64> = (0..30).collect();
    let fixture = Fixture::new();
    let directory = fixture.paged_directory(&numbers);
    for most in [1, 3, 100] {
        for from in 0..=31 {
            let mut listed = Vec::new();
            loop {
                let entries = directory.list(from + listed.len() as u64, most).await.unwrap();
                assert!(entries.len() <= most);
                if entries.is_empty() {
                    break;
                }
                listed.extend(entries.into_iter().map(|entry| entry.name));
            }
            assert_eq!(listed, Vec::from_iter((from..30).map(name)));
        }
    }
}

#[tokio::test]
async fn a_page_that_contradicts_those_above_it_is_refused() {
    let fixture = Fixture::new();
    let leaf = fixture.leaf(&[1, 5]);
    let miscounted = Child { listing: Listing { count: 3, ..leaf.listing }, ..leaf.clone() };
    let misnamed = Child { first: name(0), ..leaf.clone() };
    let repeats_5 = fixture.leaf(&[5, 6]);
    let nested = fixture.branch(std::slice::from_ref(&leaf));
    for children in
        [vec![miscounted], vec![misnamed], vec![leaf, repeats_5.clone()], vec![nested, repeats_5]]
    {
        let directory = fixture.directory(&fixture.branch(&children));
        assert_fails(directory.list(0, 1).await, "a page differs from its pointer");
        assert_fails(directory.find(&name(1)).await, "a page differs from its pointer");
    }
}

#[tokio::test]
async fn a_listing_ends_at_the_greatest_height() {
    let fixture = Fixture::new();
    let mut top = fixture.leaf(&[1]);
    for _ in 0..index::MAX_HEIGHT {
        top = fixture.branch(&[top]);
    }
    assert_eq!(fixture.directory(&top).list(0, 1).await.unwrap().len(), 1);
    let too_high = fixture.directory(&fixture.branch(&[top]));
    assert_fails(too_high.list(0, 1).await, "the height of a listing");
}

#[tokio::test]
async fn every_range_of_a_file_in_nested_parts_becomes_its_blocks() {
    let lens = [3, 4, 5, 1, 2, 6];
    let fixture = Fixture::new();
    let first = fixture.descriptor_part(0, &lens[..2]);
    let second = fixture.descriptor_part(7, &lens[2..3]);
    let third = fixture.descriptor_part(12, &lens[3..]);
    let file = fixture.file(&[first, fixture.upper_part(&[second, third])]);
    for start in 0..file.len() {
        for end in start + 1..=file.len() {
            let mut covered = Vec::new();
            let mut offset = start;
            while offset < end {
                let ranges = file_ranges(&file.extents(offset..end).await.unwrap());
                offset = ranges.last().unwrap().end;
                covered.extend(ranges);
            }
            assert_eq!(covered, cut_at_blocks(start..end, &lens));
        }
    }
}

#[tokio::test]
async fn parts_that_contradict_one_another_are_refused() {
    let fixture = Fixture::new();
    let lower = fixture.descriptor_part(0, &[5]);
    let upper = fixture.upper_part(&[lower]);
    for (part, cause) in [
        (Part { len: 6, ..lower }, "a descriptor differs in size from its file"),
        (Part { len: 6, ..upper }, "a part differs from the sum of its parts"),
        (fixture.upper_part(&[upper]), "its parts do not nest"),
    ] {
        assert_fails(fixture.file(&[part]).extents(0..1).await, cause);
    }
}

//! Reads small manifest graphs from a local folder, and compares the result with their plain bytes.

use std::time::Duration;

use tempfile::TempDir;

use super::*;
use crate::cache::Cache;
use crate::fetch::{BlockKind, Fetcher, Persistence};
use crate::format::flic::{
    Annotations, Form, Group, Naming, Node, Pointer, Schema, encode_payload,
};
use crate::format::icn::{Dialect, IcnName, Link, ObjectKind, Template, with_header};
use crate::source::{HttpClient, Location, Origin};
use crate::verify::Algorithm;

/// Where a manifest declares sizes.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sizes {
    Nowhere,
    Node,
    Groups,
    Pointers,
}

/// An object that was written, with the bytes of the file under it.
#[derive(Clone)]
struct Written {
    digest: Digest,
    bytes: Vec<u8>,
}

/// A folder of objects.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, kind: ObjectKind, payload: &[u8]) -> Digest {
        let template = Template::plain(Dialect::Ccnx, None, kind);
        let object = template.encode(payload);
        let digest = Algorithm::Sha256.hash(&object);
        std::fs::write(self.0.path().join(digest.to_hex()), with_header(&object)).unwrap();
        digest
    }

    fn data(&self, bytes: &[u8]) -> Written {
        Written { digest: self.write(ObjectKind::Data, bytes), bytes: bytes.to_vec() }
    }

    /// Writes a manifest with a group for every two children, after `adjust` has changed its node.
    fn manifest(
        &self,
        children: &[Written],
        sizes: Sizes,
        adjust: impl FnOnce(&mut Node),
    ) -> Written {
        let mut node = Node::default();
        let mut bytes = Vec::new();
        for pair in children.chunks(2) {
            let first = node.pointers.len();
            let group_start = bytes.len();
            for child in pair {
                let mut pointer = Pointer { digest: child.digest, annotations: None };
                if sizes == Sizes::Pointers {
                    let size = Some(child.bytes.len() as u64);
                    pointer.annotations = Some(Annotations { size, ..Default::default() }.into());
                }
                node.pointers.push(pointer);
                bytes.extend(&child.bytes);
            }
            let size = (sizes == Sizes::Groups).then_some((bytes.len() - group_start) as u64);
            node.groups.push(Group {
                pointers: first..first + pair.len(),
                size,
                ..Group::default()
            });
        }
        node.size = (sizes == Sizes::Node).then_some(bytes.len() as u64);
        adjust(&mut node);
        let payload = encode_payload(&node, Dialect::Ccnx, Form::Draft, None);
        Written { digest: self.write(ObjectKind::Manifest, &payload), bytes }
    }

    fn random_tree(&self, rng: &mut fastrand::Rng, height: u32, sizes: Sizes) -> Written {
        let mut children = Vec::new();
        for _ in 0..rng.usize(2..6) {
            if height > 0 && rng.bool() {
                children.push(self.random_tree(rng, height - 1, sizes));
            } else {
                let mut bytes = vec![0; rng.usize(..9)];
                rng.fill(&mut bytes);
                children.push(self.data(&bytes));
            }
        }
        self.manifest(&children, sizes, |_| {})
    }

    async fn open(&self, root: &Written) -> Result<FlicFile, ContentError> {
        let dir = self.0.path();
        let fetcher = Fetcher::new(Cache::open(dir, 0), Duration::from_secs(30), None);
        let origin = Origin::new(Location::Local(dir.into()), HttpClient::without_proxy().into());
        let mirrors = [Arc::new(origin)].into();
        let remote = crate::fetch::RemoteFile::plain("f".into(), mirrors, Default::default());
        let graph = Graph::new(fetcher, Arc::default(), Arc::default(), remote);
        FlicFile::open(graph, Frame::root(root.digest, None)).await
    }

    /// The error of opening a file and reading all of it.
    async fn failure(&self, root: &Written) -> FlicError {
        let result = match self.open(root).await {
            Ok(file) => read(&file, 0..file.len()).await,
            Err(error) => Err(error),
        };
        match result {
            Err(ContentError::Flic(_, cause)) => cause,
            other => panic!("expected a fault in a manifest, got {other:?}"),
        }
    }
}

async fn read(file: &FlicFile, range: Range<u64>) -> Result<Vec<u8>, ContentError> {
    let mut bytes = Vec::new();
    while range.start + (bytes.len() as u64) < range.end {
        let rest = range.start + bytes.len() as u64..range.end;
        for Extent { block, within } in file.extents(rest).await? {
            let object = file.graph.fetcher.get_one(block, Persistence::Brief).await?;
            bytes.extend(&object[within]);
        }
    }
    Ok(bytes)
}

/// How a network would be asked for the object at `offset`: its name or `-`, and its locators.
async fn route_at(file: &FlicFile, offset: u64) -> String {
    let extents = file.extents(offset..offset + 1).await.unwrap();
    let BlockKind::Packet(route) = &extents[0].block.kind else { panic!("it is not a packet") };
    let mut text = route.name.as_ref().map_or("-".into(), IcnName::to_string);
    for locator in route.locators.iter() {
        text += &format!(" {locator}");
    }
    text
}

fn name(uri: &str) -> IcnName {
    uri.parse().unwrap()
}

#[tokio::test]
async fn any_range_reads_right_wherever_sizes_are_declared() {
    let mut rng = fastrand::Rng::with_seed(1);
    for sizes in [Sizes::Nowhere, Sizes::Node, Sizes::Groups, Sizes::Pointers] {
        for _ in 0..5 {
            let folder = Folder::new();
            let shared = folder.random_tree(&mut rng, 3, sizes);
            let children = [shared.clone(), folder.data(b"between"), shared];
            let root = folder.manifest(&children, sizes, |_| {});
            let file = folder.open(&root).await.unwrap();
            assert_eq!(file.len(), root.bytes.len() as u64, "{sizes:?}");
            for _ in 0..20 {
                let start = rng.usize(..root.bytes.len());
                let end = rng.usize(start + 1..=root.bytes.len());
                let bytes = read(&file, start as u64..end as u64).await.unwrap();
                assert_eq!(bytes, root.bytes[start..end], "{sizes:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_chain_deeper_than_a_walk_keeps_open_reads_right() {
    let folder = Folder::new();
    let mut root = folder.data(b"first");
    for byte in 0..100 {
        root = folder.manifest(&[root, folder.data(&[byte])], Sizes::Nowhere, |_| {});
    }
    let file = folder.open(&root).await.unwrap();
    assert_eq!(read(&file, 0..file.len()).await.unwrap(), root.bytes);
}

#[tokio::test]
async fn a_wrong_size_fails_and_never_cuts_the_file_short() {
    let folder = Folder::new();
    let children = [folder.data(b"abc"), folder.data(b"def")];
    for wrong in [Some(3), Some(5), Some(7)] {
        let in_node = folder.manifest(&children, Sizes::Nowhere, |node| node.size = wrong);
        let in_group =
            folder.manifest(&children, Sizes::Nowhere, |node| node.groups[0].size = wrong);
        let in_leaves =
            folder.manifest(&children, Sizes::Nowhere, |node| node.groups[0].leaf_size = wrong);
        for root in [in_node, in_group, in_leaves] {
            let cause = folder.failure(&root).await;
            assert!(matches!(cause, FlicError::Size { found: 6, .. }), "{cause}");
        }
    }
}

#[tokio::test]
async fn a_name_constructor_holds_below_its_manifest_until_it_is_redefined() {
    let folder = Folder::new();
    let one_byte = || folder.data(b"x");
    let inheriting = folder.manifest(&[one_byte(), one_byte()], Sizes::Node, |node| {
        node.groups[0].constructor = 1;
        node.groups[0].first_segment = Some(7);
    });
    let redefining = folder.manifest(&[one_byte()], Sizes::Node, |node| {
        let locators = Some([name("ccnx:/near")].into());
        node.definitions
            .push((1, Schema { locators, ..Naming::Prefix(name("ccnx:/inner")).into() }.into()));
        node.groups[0].constructor = 1;
    });
    let children = [redefining, inheriting, one_byte(), one_byte()];
    let root = folder.manifest(&children, Sizes::Node, |node| {
        node.definitions.push((1, Arc::new(Naming::Segmented(name("ccnx:/outer"), 5).into())));
        node.locators = Some([name("ccnx:/far")].into());
        let link = Some(Link::to(name("ccnx:/link")).into());
        node.pointers[3].annotations = Some(Annotations { link, ..Default::default() }.into());
    });
    let file = folder.open(&root).await.unwrap();
    let expected = [
        "ccnx:/inner ccnx:/near",
        "ccnx:/outer/ChunkId=7 ccnx:/far",
        "ccnx:/outer/ChunkId=8 ccnx:/far",
        "- ccnx:/far",
        "ccnx:/link ccnx:/far",
    ];
    for (offset, route) in (0..).zip(expected) {
        assert_eq!(route_at(&file, offset).await, route);
    }
}

#[tokio::test]
async fn a_pointer_whose_name_cannot_be_constructed_is_refused() {
    let folder = Folder::new();
    let children = [folder.data(b"x")];
    let undefined = folder.manifest(&children, Sizes::Node, |node| node.groups[0].constructor = 3);
    assert!(matches!(folder.failure(&undefined).await, FlicError::UnknownConstructor(3)));
    let unnumbered = folder.manifest(&children, Sizes::Node, |node| {
        node.definitions.push((0, Arc::new(Naming::Segmented(name("ccnx:/a"), 5).into())));
    });
    assert!(matches!(folder.failure(&unnumbered).await, FlicError::NoSegmentId));
}

#[tokio::test]
async fn shared_subtrees_cannot_make_a_file_endless() {
    let folder = Folder::new();
    for (leaf, limit) in [(&b""[..], "yield no bytes"), (b"x", "16 TiB")] {
        let mut root = folder.data(leaf);
        for _ in 0..45 {
            // The reference bytes would double at each level too.
            root.bytes.clear();
            root = folder.manifest(&[root.clone(), root], Sizes::Nowhere, |_| {});
        }
        let cause = folder.failure(&root).await;
        assert!(cause.to_string().contains(limit), "{cause}");
    }
}

#[tokio::test]
async fn locators_are_inherited_below_a_manifest_that_has_a_name_of_its_own() {
    let folder = Folder::new();
    let named = folder.manifest(&[folder.data(b"x")], Sizes::Node, |_| {});
    for (locators, route) in
        [(None, "- ccnx:/other"), (Some([name("ccnx:/far")].into()), "- ccnx:/far")]
    {
        let root = folder.manifest(std::slice::from_ref(&named), Sizes::Node, |node| {
            node.definitions.push((1, Arc::new(Naming::Prefix(name("ccnx:/other")).into())));
            node.groups[0].constructor = 1;
            node.locators = locators;
        });
        assert_eq!(route_at(&folder.open(&root).await.unwrap(), 0).await, route);
    }
}

//! The objects of a tree index, its head, and the record of a workload.

use super::{Parser, Seeds, accepted, keep};
use crate::format::icn::{Dialect, IcnName};
use crate::format::index::{
    Body, Child, Content, Entry, Head, Listing, Page, Part, Parts, Pointer, Revision, RootObject,
    Timestamp, Totals, content_path, object_path,
};
use crate::format::record::{self, Use};
use crate::format::{Name, Root};

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: root, seeds: roots },
    Parser { feed: page, seeds: pages },
    Parser { feed: parts, seeds: || vec![Parts::encode(&sample_parts())] },
    Parser { feed: head, seeds: heads },
    Parser { feed: record, seeds: records },
];

const MTIME: Timestamp = Timestamp { seconds: -5, nanos: 7 };

fn sample_listing() -> Listing {
    Listing { page: Pointer::to(b"page"), count: 3 }
}

fn sample_parts() -> [Part; 2] {
    [0, 1].map(|height| Part { object: Pointer::to(b"part"), len: 9, height })
}

fn name(byte: u8) -> Name {
    Name::new(&[byte]).expect("a letter is a name")
}

fn root(bytes: &[u8]) -> Option<()> {
    let root = accepted(RootObject::parse(bytes))?;
    keep(root.mtime.to_system_time());
    keep(object_path(&root.listing.page.digest()));
    assert_eq!(RootObject::parse(&root.encode()).ok(), Some(root));
    Some(())
}

fn roots() -> Seeds {
    let mut root = RootObject::new(0o755, MTIME, sample_listing(), Totals { entries: 3, bytes: 9 });
    root.snapshot = Some(true);
    root.record = Some(vec![Pointer::to(b"record")]);
    vec![root.encode()]
}

fn page(bytes: &[u8]) -> Option<()> {
    let page = accepted(Page::parse(bytes))?;
    assert!(page.count() >= page.names().count() as u64);
    if let Page::Leaf(entries) = &page {
        for entry in entries {
            keep(entry.mtime.to_system_time());
            if let Body::File { content, .. } = &entry.body {
                keep(content_path(content));
            }
        }
    }
    assert_eq!(Page::parse(&page.encode()).ok(), Some(page));
    Some(())
}

fn pages() -> Seeds {
    let parts = Parts::new(sample_parts().into()).expect("the parts are sound");
    let bodies = [
        Body::Directory(sample_listing()),
        Body::Link(b"../target"[..].into()),
        Body::File { len: 0, content: Content::Empty },
        Body::File { len: 1, content: Content::Descriptor([1, 2].into()) },
        Body::File {
            len: 1,
            content: Content::Flic([7; 32], IcnName::empty(Dialect::Ndn).child(b"a")),
        },
        Body::File { len: parts.len(), content: Content::Parts(parts) },
    ];
    let entry = |(letter, body)| Entry { name: name(letter), mode: 0o644, mtime: MTIME, body };
    let child = |letter| Child { first: name(letter), listing: sample_listing() };
    let leaf = Page::Leaf((b'a'..).zip(bodies).map(entry).collect());
    vec![leaf.encode(), Page::Branch(vec![child(b'a'), child(b'b')]).encode()]
}

fn parts(bytes: &[u8]) -> Option<()> {
    let parts = accepted(Parts::parse(bytes))?;
    assert!(parts.locate(parts.len() - 1).is_some() && parts.locate(parts.len()).is_none());
    assert_eq!(Parts::parse(&Parts::encode(parts.as_slice())).ok(), Some(parts));
    Some(())
}

fn head(bytes: &[u8]) -> Option<()> {
    let head = accepted(Head::parse(bytes)?)?;
    assert!(head.signed_by(&[]).is_none());
    // A remembered head that cannot be read back would let an older revision in.
    assert_eq!(Head::parse(&head.encode()).and_then(Result::ok), Some(head));
    Some(())
}

fn heads() -> Seeds {
    let root = Root::Tree(sample_listing().page.digest());
    let tree = "a \"tree\"".into();
    let revision =
        Revision { tree, revision: 2, time: 3, expires: Some(4), signatures: Vec::new() };
    let signed = Head::sign(root, revision, &[super::keys::sample_signing_key()]);
    vec![Head::unsigned(root).encode(), signed.expect("the revision is sound").encode()]
}

fn record(bytes: &[u8]) -> Option<()> {
    let uses = accepted(record::parse(bytes))?;
    assert!(uses.iter().all(|used| used.bytes.count() <= used.bytes.end()));
    assert_eq!(record::parse(&record::encode(uses.iter())).ok(), Some(uses));
    Some(())
}

fn records() -> Seeds {
    let used = |letter| Use {
        path: name(letter).into(),
        bytes: [0..5, 10..1 << 40].into_iter().collect(),
    };
    vec![record::encode([used(b'a'), used(b'b')].iter())]
}

//! Hash tree files, and what we read back from this host: pieces, packs, the table and mounts.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use super::{Parser, Seeds, accepted, keep, literals};
use crate::cache::fuzz as cache;
use crate::format::TreePath;
use crate::format::hash_tree::{self, HEADER_LEN, Proof, Summary};
use crate::format::state::{Journal, Stamp, UploadState, Written};
use crate::fs::mounts;
use crate::verify::merkle::{Node, Offered, Piece, Shape, Subtree, Tree, TreeHash};

pub(super) const PARSERS: &[Parser] = &[
    Parser { feed: hash_tree, seeds: hash_trees },
    Parser { feed: piece, seeds: || vec![SAMPLE.last_piece().to_stored()] },
    Parser { feed: cache::scan, seeds: || vec![cache::sample_pack().expect("a file can be made")] },
    Parser {
        feed: cache::look_up,
        seeds: || vec![cache::sample_table().expect("a file can be made")],
    },
    Parser { feed: mount_line, seeds: || literals(&[MOUNT]) },
    Parser { feed: journal, seeds: journals },
    Parser {
        feed: |bytes| accepted(UploadState::parse(bytes)).map(keep),
        seeds: || vec![UploadState::default().encode()],
    },
    Parser {
        feed: crate::source::fuzz::forwarded_datagram,
        seeds: || literals(&["\x08[::1]:80datagram"]),
    },
];

/// A line of `/proc/self/mountinfo`.
const MOUNT: &str =
    r"36 25 0:50 / /mnt/a\040b ro shared:1 - fuse.vouchfs a ro,user_id=7,group_id=7";

/// One whole piece and a short one, which is quick to hash.
pub(super) const SHAPE: Shape = Shape { len: 65_536 + 300, chunk_len: 256 };
/// The index of the short piece.
const LAST: u64 = 1;

/// A file of [`SHAPE`], verified.
pub(super) struct Sample {
    pub(super) tree: Tree,
    pub(super) pieces: [Arc<Piece>; 2],
}

impl Sample {
    fn last_piece(&self) -> &Piece {
        &self.pieces[LAST as usize]
    }
}

pub(super) static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    let bytes = Bytes::from_iter((0..SHAPE.len).map(|at| (at % 251) as u8));
    let all = Subtree::over(SHAPE.top(), TreeHash::Sha256, &bytes, SHAPE.chunk_len);
    let tree = Tree { root: all.root(), shape: SHAPE };
    let nodes = (0..2 * SHAPE.top().chunks().end).filter_map(Node::from_bin);
    let hashes: Offered = nodes.filter_map(|node| Some((node, all.get(node)?))).collect();
    let piece = |index| {
        let Range { start, end } = SHAPE.bytes(SHAPE.piece(index).chunks());
        let piece =
            Piece::verify(tree, index, bytes.slice(start as usize..end as usize), hashes.clone());
        Arc::new(piece.expect("the hashes are those of the bytes"))
    };
    Sample { tree, pieces: [0, LAST].map(piece) }
});

fn journal(bytes: &[u8]) -> Option<()> {
    let journal = Journal::parse(bytes)?;
    assert_eq!(Journal::parse(&journal.encode()), Some(journal));
    Some(())
}

fn journals() -> Seeds {
    let stamp = Some(Stamp { len: 5, mtime: Default::default() });
    vec![Journal(vec![Written { path: TreePath::fixed("a/b"), stamp }]).encode()]
}

fn hash_tree(bytes: &[u8]) -> Option<()> {
    // As with an origin, a range that ends early is an error before anything parses it.
    let read = |range: Range<u64>| bytes.get(range.start as usize..range.end as usize);
    let tree = hash_tree::parse_header(read(0..HEADER_LEN)?)?;
    let mut summary = Summary::parse(tree, read(Summary::range(tree))?);
    for index in [0, tree.shape.piece_count() - 1] {
        let proof = match summary.proof(index) {
            Proof::Ready(proof) => proof,
            Proof::NeedsPage(page) => summary.proof_from(index, read(page)?),
        };
        keep(Piece::verify(tree, index, SAMPLE.last_piece().bytes().clone(), proof));
    }
    Some(())
}

fn hash_trees() -> Seeds {
    let last = Subtree::over(
        SHAPE.piece(LAST),
        TreeHash::Sha256,
        SAMPLE.last_piece().bytes(),
        SHAPE.chunk_len,
    );
    let hashes = SAMPLE.pieces.iter().filter_map(|piece| piece.hash(SHAPE.piece(piece.index())));
    let hashes = Vec::from_iter(hashes.flat_map(|hash| hash.as_bytes().to_vec()));
    let (_, file) = hash_tree::encode(SHAPE, &hashes, &last);
    vec![file]
}

fn piece(bytes: &[u8]) -> Option<()> {
    let piece = Piece::from_stored(SAMPLE.tree, LAST, &Bytes::copy_from_slice(bytes))?;
    assert_eq!(piece.bytes(), SAMPLE.last_piece().bytes());
    assert!(Piece::from_stored(SAMPLE.tree, LAST, &piece.to_stored().into()).is_some());
    Some(())
}

fn mount_line(line: &[u8]) -> Option<()> {
    keep(mounts::parse_line(line)?);
    Some(())
}

//! The file that lets an HTTP server prove the pieces of a PPSPP file. `docs/ppspp.md` describes it.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;

use super::swarm::SwarmRoot;
use crate::verify::merkle::{Hash, Node, Offered, Shape, Subtree, Tree};

pub(crate) const EXTENSION: &str = ".ppspp";
/// Each takes about 140 KiB.
const RECENT_PAGES: NonZeroUsize = NonZeroUsize::new(32).unwrap();
pub(crate) const HEADER_LEN: u64 = 256;
const MAGIC: &str = "vouchfs hash tree 1\nppspp:";
/// A page has the hashes of `2^PAGE_LEVELS` pieces.
const PAGE_LEVELS: u32 = 10;

/// The tree that a header claims.
pub(crate) fn parse_header(header: &[u8]) -> Option<Tree> {
    let root: SwarmRoot =
        str::from_utf8(header).ok()?.strip_prefix(MAGIC)?.trim_end().parse().ok()?;
    Some(Tree { root: root.hash, shape: root.shape? })
}

/// `pieces` has the hash of each piece, and `last` those within the last one.
pub(crate) fn encode(shape: Shape, pieces: &[u8], last: &Subtree) -> (Tree, Vec<u8>) {
    let function = last.root().function();
    let pages = (0..).zip(pieces.chunks(function.width() << PAGE_LEVELS));
    let (mut tops, mut last_page) = (Vec::new(), None);
    for (index, hashes) in pages {
        let page =
            Subtree::build(page_node(shape, index), shape.piece_level(), function.split(hashes));
        tops.push(last_page.insert(page).root());
    }
    let top = Subtree::build(shape.top(), page_node(shape, 0).level(), tops.clone());
    let tree = Tree { root: top.root(), shape };
    let peak =
        |node| [&top].into_iter().chain(&last_page).chain([last]).find_map(|part| part.get(node));
    let mut bytes = format!("{:255}\n", format!("{MAGIC}{}", SwarmRoot::from(tree))).into_bytes();
    shape.peaks().filter_map(peak).chain(tops).for_each(|hash| bytes.extend(hash.as_bytes()));
    bytes.extend_from_slice(pieces);
    (tree, bytes)
}

fn page_node(shape: Shape, index: u64) -> Node {
    let level = (shape.piece_level() + PAGE_LEVELS).min(shape.top().level());
    Node::above(index << level, level)
}

/// The peaks, and the hashes from the pages up. Nothing in it is trusted.
pub(crate) struct Summary {
    tree: Tree,
    peaks: Vec<Hash>,
    top: Subtree,
    pages: LruCache<u64, Subtree>,
}

impl Summary {
    /// Where it is in the file.
    pub(crate) fn place(Tree { root, shape }: Tree) -> Range<u64> {
        let pages = shape.pieces(0..shape.len).end.div_ceil(1 << PAGE_LEVELS);
        let count = shape.peaks().count() as u64 + pages;
        HEADER_LEN..HEADER_LEN + count * root.as_bytes().len() as u64
    }

    /// `bytes` are those at [`Self::place`].
    pub(crate) fn parse(tree: Tree, bytes: &[u8]) -> Self {
        let mut peaks = tree.root.function().split(bytes);
        let tops = peaks.split_off(tree.shape.peaks().count());
        Self {
            tree,
            peaks,
            top: Subtree::build(tree.shape.top(), page_node(tree.shape, 0).level(), tops),
            pages: LruCache::sparse(RECENT_PAGES),
        }
    }

    fn page_place(&self, page: u64) -> Range<u64> {
        let Tree { root, shape } = self.tree;
        let (start, pieces) = (Self::place(self.tree).end, shape.pieces(0..shape.len).end);
        let offset =
            |page: u64| start + pieces.min(page << PAGE_LEVELS) * root.as_bytes().len() as u64;
        offset(page)..offset(page + 1)
    }

    /// The hashes that should tie a piece to the root, or the place in the file of a page that it takes.
    pub(crate) fn proof(&mut self, piece: u64) -> Result<Offered, Range<u64>> {
        let number = piece >> PAGE_LEVELS;
        self.pages.promote(&number);
        self.pages
            .peek(&number)
            .map(|page| self.proof_by(page, piece))
            .ok_or_else(|| self.page_place(number))
    }

    /// `bytes` are those that [`Self::proof`] asked for.
    pub(crate) fn proof_from(&mut self, piece: u64, bytes: &[u8]) -> Offered {
        let (Tree { root, shape }, number) = (self.tree, piece >> PAGE_LEVELS);
        let page = Subtree::build(
            page_node(shape, number),
            shape.piece_level(),
            root.function().split(bytes),
        );
        let proof = self.proof_by(&page, piece);
        self.pages.put(number, page);
        proof
    }

    fn proof_by(&self, page: &Subtree, piece: u64) -> Offered {
        let shape = self.tree.shape;
        let uncles = shape.piece(piece).uncles(shape.top(), &|_| false).into_iter();
        let uncles =
            uncles.filter_map(|node| Some((node, page.get(node).or_else(|| self.top.get(node))?)));
        uncles.chain(shape.peaks().zip(self.peaks.iter().copied())).collect()
    }
}

//! The file that lets an HTTP server prove the pieces of a PPSPP file. `docs/guides/ppspp.md` describes it.
//!
//! It has a text header, a [`Summary`], and then the hash of every piece. Those last hashes are read
//! a page at a time, so a reader of a large file needs only a little of it.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;

use super::swarm::SwarmRoot;
use crate::verify::merkle::{Hash, Node, Offered, Shape, Subtree, Tree};

pub(crate) const EXTENSION: &str = ".ppspp";
/// The header is [`MAGIC`] and the root, padded with spaces, and a newline.
pub(crate) const HEADER_LEN: u64 = 256;
const MAGIC: &str = "vouchfs hash tree 1\nppspp:";
/// A page has the hashes of `2^PAGE_LEVELS` pieces.
const PAGE_LEVELS: u32 = 10;
const PIECES_PER_PAGE: u64 = 1 << PAGE_LEVELS;
/// How many pages a reader keeps. Each takes about 140 KiB.
const RECENT_PAGES: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// The tree that a header claims.
pub(crate) fn parse_header(header: &[u8]) -> Option<Tree> {
    let text = str::from_utf8(header).ok()?.strip_prefix(MAGIC)?;
    let root: SwarmRoot = text.trim_end().parse().ok()?;
    Some(Tree { root: root.hash, shape: root.shape? })
}

/// Returns the tree and its file. `pieces` has the hash of each piece, and `last` those within the
/// last one.
pub(crate) fn encode(shape: Shape, pieces: &[u8], last: &Subtree) -> (Tree, Vec<u8>) {
    let function = last.root().function();
    let mut page_roots = Vec::new();
    let mut last_page = None;
    for (number, hashes) in (0..).zip(pieces.chunks(function.width() << PAGE_LEVELS)) {
        let page = build_page(shape, number, function.split(hashes));
        page_roots.push(page.root());
        last_page = Some(page);
    }
    let top = build_top(shape, page_roots.clone());
    let tree = Tree { root: top.root(), shape };

    // A peak lies on the right edge: above the pages, within the last page, or within the last piece.
    let right_edge = [Some(&top), last_page.as_ref(), Some(last)];
    let peak_hash = |node| right_edge.iter().flatten().find_map(|subtree| subtree.get(node));
    let mut bytes = encode_header(tree);
    for hash in shape.peaks().filter_map(peak_hash).chain(page_roots) {
        bytes.extend(hash.as_bytes());
    }
    bytes.extend_from_slice(pieces);
    (tree, bytes)
}

fn encode_header(tree: Tree) -> Vec<u8> {
    let text = format!("{MAGIC}{}", SwarmRoot::from(tree));
    let width = HEADER_LEN as usize - 1;
    format!("{text:width$}\n").into_bytes()
}

/// The hashes of the peaks and of the pages' roots, with the pages last used. Nothing in it is
/// trusted.
pub(crate) struct Summary {
    tree: Tree,
    peaks: Vec<Hash>,
    /// From the pages' roots up.
    top: Subtree,
    /// By page number.
    pages: LruCache<u64, Subtree>,
}

/// What a [`Summary`] can say about a piece without reading.
pub(crate) enum Proof {
    Ready(Offered),
    /// The range of the file to read for [`Summary::proof_from`].
    NeedsPage(Range<u64>),
}

impl Summary {
    /// The bytes of the file that hold the summary.
    pub(crate) fn range(tree: Tree) -> Range<u64> {
        let pages = tree.shape.piece_count().div_ceil(PIECES_PER_PAGE);
        let hashes = tree.shape.peaks().count() as u64 + pages;
        HEADER_LEN..HEADER_LEN + hashes * hash_len(tree)
    }

    /// `bytes` are those at [`Self::range`].
    pub(crate) fn parse(tree: Tree, bytes: &[u8]) -> Self {
        let mut peaks = tree.root.function().split(bytes);
        let page_roots = peaks.split_off(tree.shape.peaks().count());
        let top = build_top(tree.shape, page_roots);
        Self { tree, peaks, top, pages: LruCache::sparse(RECENT_PAGES) }
    }

    /// The hashes that should tie a piece to the root.
    pub(crate) fn proof(&mut self, piece: u64) -> Proof {
        let number = piece / PIECES_PER_PAGE;
        self.pages.promote(&number);
        match self.pages.peek(&number) {
            Some(page) => Proof::Ready(self.proof_by(page, piece)),
            None => Proof::NeedsPage(self.page_range(number)),
        }
    }

    /// Like [`Self::proof`], given the bytes that it asked for.
    pub(crate) fn proof_from(&mut self, piece: u64, bytes: &[u8]) -> Offered {
        let number = piece / PIECES_PER_PAGE;
        let page = build_page(self.tree.shape, number, self.tree.root.function().split(bytes));
        let proof = self.proof_by(&page, piece);
        self.pages.put(number, page);
        proof
    }

    /// Whether the hashes at hand lead to the root, and show that `bytes` are not the piece.
    pub(crate) fn refutes(&self, piece: u64, bytes: &[u8]) -> bool {
        let Tree { root, shape } = self.tree;
        let number = piece / PIECES_PER_PAGE;
        let Some(page) = self.pages.peek(&number) else { return false };
        let is_sound =
            self.top.root() == root && self.top.get(page_node(shape, number)) == Some(page.root());
        let node = shape.piece(piece);
        let found = Subtree::over(node, root.function(), bytes, shape.chunk_len).root();
        is_sound && page.get(node) != Some(found)
    }

    /// The uncles of a piece that lies in `page`, and the peaks.
    fn proof_by(&self, page: &Subtree, piece: u64) -> Offered {
        let shape = self.tree.shape;
        let mut proof = Offered::new();
        for uncle in shape.piece(piece).all_uncles(shape.top()) {
            if let Some(hash) = page.get(uncle).or_else(|| self.top.get(uncle)) {
                proof.insert(uncle, hash);
            }
        }
        proof.extend(shape.peaks().zip(self.peaks.iter().copied()));
        proof
    }

    /// The bytes of the file that hold a page.
    fn page_range(&self, number: u64) -> Range<u64> {
        let first_piece = number * PIECES_PER_PAGE;
        let pieces_start = Self::range(self.tree).end;
        let piece_count = self.tree.shape.piece_count();
        let offset_of = |piece: u64| pieces_start + piece.min(piece_count) * hash_len(self.tree);
        offset_of(first_piece)..offset_of(first_piece + PIECES_PER_PAGE)
    }
}

fn hash_len(tree: Tree) -> u64 {
    tree.root.function().width() as u64
}

/// The level of the pages' roots. A small file has one page, whose root is that of the tree.
fn page_level(shape: Shape) -> u32 {
    (shape.piece_level() + PAGE_LEVELS).min(shape.top().level())
}

/// The node of a page's root.
fn page_node(shape: Shape, number: u64) -> Node {
    let level = page_level(shape);
    Node::above(number << level, level)
}

fn build_page(shape: Shape, number: u64, piece_hashes: Vec<Hash>) -> Subtree {
    Subtree::build(page_node(shape, number), shape.piece_level(), piece_hashes)
}

fn build_top(shape: Shape, page_roots: Vec<Hash>) -> Subtree {
    Subtree::build(shape.top(), page_level(shape), page_roots)
}

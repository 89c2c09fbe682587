//! A file of a tree index, whose block hashes are in its entry or in a tree of parts.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::{Tree, inconsistent};
use crate::content::objects::{self, Object};
use crate::content::{ContentError, Extent, Layout, pccrc};
use crate::fetch::{EarlyBlocks, FileKind, Placement, RemoteFile, for_purpose};
use crate::format::TreePath;
use crate::format::index::{self, Content, Part, Parts};
use crate::format::pccrc::{BLOCK_LEN, Descriptor, Version};
use crate::speculation::Purpose;

/// How many more descriptors a miss or a stream fetches. With its own, they are as large as a block.
const PREFETCHED_DESCRIPTORS: usize = 3;
/// How many more pages of parts a miss fetches.
const PREFETCHED_PAGES: usize = 7;
/// A longer read is not held up much by a second round trip.
const MAX_EARLY_LEN: u64 = 3 * BLOCK_LEN;
/// The value of [`IndexedFile::last_miss`] before any miss.
const NO_MISS: u64 = 0;

/// A file that Content Information describes, in one descriptor or in many.
pub(super) struct IndexedFile {
    tree: Arc<Tree>,
    path: TreePath,
    len: u64,
    content: Content,
    /// Made at the first read, since most entries are only listed.
    remote: OnceLock<Arc<RemoteFile>>,
    /// A fingerprint of the last descriptor that a read had to wait for.
    last_miss: AtomicU64,
}

/// A part that is a descriptor, where it starts in the file, and the parts that it lies among.
struct Leaf {
    start: u64,
    part: Part,
    siblings: Parts,
}

/// A descriptor, and the bytes of the file that it must describe.
struct Located {
    descriptor: Arc<Descriptor>,
    range: Range<u64>,
}

impl Layout for IndexedFile {
    fn len(&self) -> u64 {
        self.len
    }

    fn extents(&self, range: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
        let extents = async move {
            let Located { descriptor, range: Range { start, end } } =
                self.descriptor_at(range.start).await?;
            if descriptor.range() != (0..end - start) {
                return Err(inconsistent(&self.path, "a descriptor differs in size from its file"));
            }
            let within = range.start - start..range.end.min(end) - start;
            Ok(pccrc::extents(&descriptor, within, self.remote(), start))
        };
        extents.boxed()
    }

    fn remote_file(&self) -> Option<Arc<RemoteFile>> {
        Some(self.remote().clone())
    }

    fn request_early(&self, read: Range<u64>) -> BoxFuture<'_, Option<EarlyBlocks>> {
        let request = async move {
            let Content::Parts(parts) = &self.content else { return None };
            let Leaf { start, part, .. } = self.descend(parts.clone(), read.start).await.ok()?;
            let end = read.end.next_multiple_of(BLOCK_LEN).min(start + part.len);
            let blocks = read.start / BLOCK_LEN * BLOCK_LEN..end;
            let fetcher = &self.tree.objects.fetcher;
            if blocks.end - blocks.start > MAX_EARLY_LEN
                || !self.is_unloaded_descriptor(&part)
                || !self.can_request_early(&part)
                || fetcher.has(vec![part.object.digest()]).await == [true]
            {
                return None;
            }
            fetcher.request_early(self.remote(), blocks)
        };
        request.boxed()
    }

    fn prefetch_hashes_after(&self, offset: u64) -> BoxFuture<'_, ()> {
        let prefetch = async move {
            let Content::Parts(parts) = &self.content else { return };
            let Ok(leaf) = self.descend(parts.clone(), offset).await else { return };
            let later = leaf.siblings.as_slice().iter().skip_while(|part| **part != leaf.part);
            let next = later.skip(1).take(PREFETCHED_DESCRIPTORS);
            self.prefetch::<Descriptor>(next.filter(|part| self.is_unloaded_descriptor(part)));
        };
        prefetch.boxed()
    }
}

impl IndexedFile {
    pub(super) fn new(tree: Arc<Tree>, path: TreePath, len: u64, content: Content) -> Self {
        let last_miss = AtomicU64::new(NO_MISS);
        Self { tree, path, len, content, remote: OnceLock::new(), last_miss }
    }

    /// The descriptor that covers the byte at `offset`.
    async fn descriptor_at(&self, offset: u64) -> Result<Located, ContentError> {
        match &self.content {
            Content::Parts(parts) => self.load(self.descend(parts.clone(), offset).await?).await,
            Content::Descriptor(bytes) => {
                let descriptor = Descriptor::decode(bytes, || objects::label(&self.path))?;
                Ok(Located { descriptor: Arc::new(descriptor), range: 0..self.len })
            }
            Content::Empty | Content::Flic(..) | Content::Unknown => {
                Err(ContentError::UnknownFormat(self.path.to_string()))
            }
        }
    }

    /// Follows the parts that hold `offset` down to a descriptor. Heights must fall, so this ends.
    async fn descend(&self, mut parts: Parts, offset: u64) -> Result<Leaf, ContentError> {
        let mut start = 0;
        let mut parent_height = u8::MAX;
        loop {
            let (offset_in_parent, part) = parts
                .locate(offset - start)
                .filter(|(_, part)| part.height < parent_height)
                .ok_or_else(|| inconsistent(&self.path, "its parts do not nest"))?;
            start += offset_in_parent;
            parent_height = part.height;
            if part.height == 0 {
                return Ok(Leaf { start, part, siblings: parts });
            }
            self.prefetch_pages(parts.as_slice(), &part);
            let lower: Arc<Parts> = self.tree.objects.load(&part.object, &self.path, None).await?;
            if lower.len() != part.len {
                return Err(inconsistent(&self.path, "a part differs from the sum of its parts"));
            }
            parts = Parts::clone(&lower);
        }
    }

    async fn load(&self, Leaf { start, part, siblings }: Leaf) -> Result<Located, ContentError> {
        self.prefetch_neighbours(siblings.as_slice(), &part);
        // Only the descriptor of a file that has no other lies among the listings.
        let position = (part.len == self.len).then_some(0);
        let descriptor: Arc<Descriptor> =
            self.tree.objects.load(&part.object, &self.path, position).await?;
        Ok(Located { descriptor, range: start..start + part.len })
    }

    /// Whether it is known where a block lies, and where it will come from, before its hash is.
    fn can_request_early(&self, part: &Part) -> bool {
        Version::is_v1_len(part.object.len(), part.len)
            && self.tree.objects.fetcher.goes_to_plain_file(self.remote())
    }

    /// Starts loading the descriptors next to `wanted`, if it misses and another has missed before.
    ///
    /// Without an early request, a descriptor that is not in memory costs a read a second round
    /// trip. One miss may be a program that reads only a header, but a second suggests more.
    fn prefetch_neighbours(&self, parts: &[Part], wanted: &Part) {
        if !self.is_unloaded_descriptor(wanted) || self.can_request_early(wanted) {
            return;
        }
        // The lowest bit keeps a fingerprint apart from `NO_MISS`.
        let fingerprint = u64::from_le_bytes(wanted.object.digest().prefix()) | 1;
        let previous = self.last_miss.swap(fingerprint, Relaxed);
        if previous == NO_MISS || previous == fingerprint {
            return;
        }
        let index = parts.iter().position(|part| part == wanted).unwrap_or(0);
        let neighbours = parts[index + 1..].iter().chain(&parts[..index]);
        let unloaded = neighbours.filter(|part| self.is_unloaded_descriptor(part));
        self.prefetch::<Descriptor>(unloaded.take(PREFETCHED_DESCRIPTORS));
    }

    /// Starts loading the pages of parts beside `wanted`, if that misses. Each is smaller than a
    /// descriptor, and would cost a later read a round trip of its own.
    fn prefetch_pages(&self, parts: &[Part], wanted: &Part) {
        let decoded = &self.tree.objects.decoded;
        let is_unloaded = |part: &Part| !decoded.contains::<Parts>(&part.object.digest());
        if is_unloaded(wanted) {
            let others = parts.iter().filter(|part| *part != wanted && part.height > 0);
            self.prefetch::<Parts>(others.filter(|part| is_unloaded(part)).take(PREFETCHED_PAGES));
        }
    }

    fn prefetch<'a, T: Object>(&self, parts: impl Iterator<Item = &'a Part>) {
        for part in parts {
            let objects = self.tree.objects.clone();
            let pointer = part.object;
            let path = self.path.clone();
            tokio::spawn(for_purpose(Purpose::Guess, async move {
                // A read that needs this object asks again, and reports the failure.
                let _ = objects.load::<T>(&pointer, &path, None).await;
            }));
        }
    }

    fn is_unloaded_descriptor(&self, part: &Part) -> bool {
        let decoded = &self.tree.objects.decoded;
        part.height == 0 && !decoded.contains::<Descriptor>(&part.object.digest())
    }

    /// Where the bytes are: under the file's own path, or in the index folder for a snapshot.
    fn remote(&self) -> &Arc<RemoteFile> {
        self.remote.get_or_init(|| {
            let label = self.path.to_string();
            let bundled = Some(self.tree.objects.bundled(Placement::Blocks(self.path.clone())));
            let remote = if self.tree.is_snapshot {
                let path = index::content_path(&self.content);
                let mirrors = self.tree.objects.mirrors.clone();
                RemoteFile { label, mirrors, path, bundled, kind: FileKind::Copy(self.len) }
            } else {
                let mirrors = self.tree.files.clone();
                let path = self.path.clone();
                RemoteFile { label, mirrors, path, bundled, kind: FileKind::Named(self.len) }
            };
            Arc::new(remote)
        })
    }
}

//! The blocks of a file as an index describes them, and a reader that holds the file to those.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::{Bytes, BytesMut};

use super::previous::Damaged;
use super::store::Store;
use super::{PublishError, read_error};
use crate::format::index::{Content, Part, Parts};
use crate::format::pccrc::Descriptor;
use crate::verify::Digest;

/// So many blocks fill the widest hashing kernel.
const BATCH_BLOCKS: usize = 16;

pub(super) struct FileBlock {
    pub(super) offset: u64,
    pub(super) len: u64,
    pub(super) digest: Digest,
}

/// Gives the blocks of a file in order, with one descriptor in memory at a time.
pub(super) struct BlockHashes<'a> {
    store: &'a Store,
    /// The parts still to be read, the next one last.
    parts: Vec<Part>,
    ready: std::vec::IntoIter<FileBlock>,
    /// The offset at which the next descriptor starts.
    offset: u64,
}

/// Reads a file from its start, and fails where it is no longer as it was hashed.
pub(super) struct CheckedFile<'a> {
    file: &'a File,
    /// For messages.
    path: &'a Path,
    blocks: BlockHashes<'a>,
    checked: BytesMut,
}

impl<'a> BlockHashes<'a> {
    /// There are none unless Content Information describes the file.
    pub(super) fn new(store: &'a Store, content: &Content) -> Result<Self, Damaged> {
        let mut blocks = Self { store, parts: Vec::new(), ready: Default::default(), offset: 0 };
        match content {
            Content::Descriptor(bytes) => blocks.enter(bytes)?,
            Content::Parts(parts) => blocks.parts.extend(parts.as_slice().iter().rev()),
            Content::Empty | Content::Flic(..) | Content::Unknown => {}
        }
        Ok(blocks)
    }

    pub(super) fn next(&mut self) -> Result<Option<FileBlock>, Damaged> {
        loop {
            if let Some(block) = self.ready.next() {
                return Ok(Some(block));
            }
            let Some(part) = self.parts.pop() else { return Ok(None) };
            let bytes = self.store.object(part.object.digest())?;
            if part.height == 0 {
                self.enter(&bytes)?;
            } else {
                let lower = Parts::parse(&bytes).map_err(|_| Damaged)?;
                self.parts.extend(lower.as_slice().iter().rev());
            }
        }
    }

    fn enter(&mut self, descriptor: &[u8]) -> Result<(), Damaged> {
        let descriptor = Descriptor::parse(descriptor).map_err(|_| Damaged)?;
        let mut blocks = Vec::new();
        for (start, segment) in descriptor.segments() {
            for index in 0..segment.block_count() {
                let range = segment.block_range(index);
                blocks.push(FileBlock {
                    offset: self.offset + start + range.start,
                    len: range.end - range.start,
                    digest: segment.block_hash(index).ok_or(Damaged)?,
                });
            }
        }
        self.offset += descriptor.len();
        self.ready = blocks.into_iter();
        Ok(())
    }
}

impl<'a> CheckedFile<'a> {
    pub(super) fn new(
        store: &'a Store,
        file: &'a File,
        path: &'a Path,
        content: &Content,
    ) -> Result<Self, PublishError> {
        let blocks = BlockHashes::new(store, content).map_err(store.damage_error())?;
        Ok(Self { file, path, blocks, checked: BytesMut::new() })
    }

    /// The next `len` bytes, or all that are left.
    pub(super) fn read(&mut self, len: usize) -> Result<Bytes, PublishError> {
        while self.checked.len() < len && self.check_batch()? {}
        Ok(self.checked.split_to(len.min(self.checked.len())).freeze())
    }

    /// False at the end of the file.
    fn check_batch(&mut self) -> Result<bool, PublishError> {
        let store = self.blocks.store;
        let mut batch = Vec::new();
        while batch.len() < BATCH_BLOCKS
            && let Some(block) = self.blocks.next().map_err(store.damage_error())?
        {
            batch.push(block);
        }
        let Some(first) = batch.first() else { return Ok(false) };
        let start = self.checked.len();
        self.checked.resize(start + batch.iter().map(|block| block.len as usize).sum::<usize>(), 0);
        let bytes = &mut self.checked[start..];
        self.file
            .read_exact_at(bytes, first.offset)
            .map_err(|error| read_error(self.path, error))?;
        let of = |block: &FileBlock| {
            &bytes[(block.offset - first.offset) as usize..][..block.len as usize]
        };
        let found = first.digest.algorithm().hash_batch(&Vec::from_iter(batch.iter().map(of)));
        if !found.iter().eq(batch.iter().map(|block| &block.digest)) {
            return Err(PublishError::Changed(self.path.to_owned()));
        }
        Ok(true)
    }
}

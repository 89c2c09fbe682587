//! Copies one file or link, as far as its temporary name.

use std::pin::pin;
use std::sync::Arc;

use tracing::debug_span;

use super::destination::{Folder, LocalFile, Stamp};
use super::partial::{self, Claim, Partial, temporary_name};
use super::{Copier, CopyError};
use crate::content::{Directory, Entry, FileContent, Node, Reader, WholeCheck};
use crate::format::{MIB, Name, TreePath};
use crate::request_log::logged;

const READ_LEN: u64 = MIB;

/// A file or link to be copied.
pub(super) struct Leaf {
    pub(super) entry: Entry,
    /// Where it is in the tree, for the log.
    pub(super) path: TreePath,
    /// The directory that it comes from. `None` for a single file.
    pub(super) source: Option<Arc<dyn Directory>>,
    pub(super) folder: Arc<Folder>,
}

/// What has become of a leaf.
pub(super) enum Copied {
    /// All its bytes are verified. It has yet to be synced and to get its name.
    Verified(Partial),
    /// The right file had the name already.
    Kept(LocalFile),
    Linked,
    /// The copy has failed elsewhere.
    Abandoned,
}

impl Copier<'_> {
    pub(super) fn copy_leaf(&self, leaf: &Leaf) -> Result<Copied, CopyError> {
        match &leaf.entry.node {
            Node::File(content) => self.copy_file(leaf, content),
            Node::Link(target) => {
                let link = |name: Name| {
                    partial::make_link(&leaf.folder, &leaf.entry, target, &name)
                        .map_err(CopyError::Blocked)
                };
                self.claim_temporary_name(leaf, link)?;
                Ok(Copied::Linked)
            }
            Node::Directory(_) => unreachable!("a directory is no leaf"),
        }
    }

    fn copy_file(&self, leaf: &Leaf, content: &FileContent) -> Result<Copied, CopyError> {
        let Leaf { entry, folder, path, .. } = leaf;
        let reader = Reader::new(content.clone(), self.fetcher.clone());
        if let Some(existing) = folder.existing(entry).map_err(CopyError::Blocked)? {
            let mut whole = self.runtime.block_on(reader.whole_check())?;
            if self.right_prefix(leaf, &reader, &existing, &mut whole)? == reader.len() {
                self.runtime.block_on(whole.finish(&entry.name))?;
                existing.stamp(Stamp::of(entry))?;
                self.remove_leftovers(leaf, &existing)?;
                self.bar.inc(reader.len());
                return Ok(Copied::Kept(existing));
            }
        }

        let mut whole = self.runtime.block_on(reader.whole_check())?;
        let partial =
            self.claim_temporary_name(leaf, |name| Ok(Partial::open(folder, entry, name)?))?;
        let mut offset = self.right_prefix(leaf, &reader, &partial.local, &mut whole)?;
        partial.local.set_len(offset)?;
        self.bar.inc(offset);
        // A long file counts as one read, and its readahead as part of the streams' own window.
        let first_len = READ_LEN.min(reader.len() - offset);
        let _share =
            self.runtime.block_on(async { self.window.turn().await.take(first_len).await });
        while offset < reader.len() {
            if self.has_failed() {
                return Ok(Copied::Abandoned);
            }
            let span =
                debug_span!("read", %path, offset, len = READ_LEN.min(reader.len() - offset));
            let read = pin!(reader.read(offset, READ_LEN));
            for piece in self.runtime.block_on(logged(&span, read))? {
                whole.update(&piece);
                partial.local.write(offset, &piece)?;
                offset += piece.len() as u64;
                self.bar.inc(piece.len() as u64);
            }
        }
        self.runtime.block_on(whole.finish(&entry.name))?;
        // The file may end in a hole.
        partial.local.set_len(entry.len())?;
        Ok(Copied::Verified(partial))
    }

    /// Tries the leaf's temporary names in turn, leaving out those that entries beside it have.
    fn claim_temporary_name<T>(
        &self,
        leaf: &Leaf,
        claim: impl Fn(Name) -> Result<Claim<T>, CopyError>,
    ) -> Result<T, CopyError> {
        let mut attempt = 0;
        loop {
            let name = temporary_name(&leaf.entry.name, attempt);
            if !self.is_in_tree(leaf, &name)?
                && let Claim::Won(claimed) = claim(name)?
            {
                return Ok(claimed);
            }
            attempt += 1;
        }
    }

    /// Whether an entry beside the leaf has this name.
    fn is_in_tree(&self, leaf: &Leaf, name: &Name) -> Result<bool, CopyError> {
        let Some(source) = &leaf.source else { return Ok(false) };
        Ok(self.runtime.block_on(source.find(name))?.is_some())
    }

    /// Removes the leaf's temporary files that hold nothing but a start of its `finished` file.
    fn remove_leftovers(&self, leaf: &Leaf, finished: &LocalFile) -> Result<(), CopyError> {
        for attempt in 0.. {
            let name = temporary_name(&leaf.entry.name, attempt);
            if !leaf.folder.has(&name) {
                break;
            }
            if !self.is_in_tree(leaf, &name)?
                && let Some(leftover) = Partial::leftover(&leaf.folder, &leaf.entry, name)
                && leftover.local.is_start_of(finished)?
            {
                leftover.remove().map_err(CopyError::Blocked)?;
            }
        }
        Ok(())
    }

    /// How many of the first bytes of `local` are right. They are fed to `whole`.
    ///
    /// What is on disk is not trusted either, so it is checked like any other source.
    fn right_prefix(
        &self,
        leaf: &Leaf,
        reader: &Reader,
        local: &LocalFile,
        whole: &mut WholeCheck,
    ) -> Result<u64, CopyError> {
        let mut offset = 0;
        loop {
            let bytes = local.read(offset, READ_LEN.min(reader.len() - offset))?;
            if bytes.is_empty() {
                return Ok(offset);
            }
            let span = debug_span!("check", path = %leaf.path, offset, len = bytes.len());
            let check = pin!(reader.matching_prefix(offset, bytes.clone()));
            let len = self.runtime.block_on(logged(&span, check))?;
            if len == 0 {
                return Ok(offset);
            }
            whole.update(&bytes[..len as usize]);
            offset += len;
        }
    }
}

//! Reads the members of a bundle, from the files of the tree and from the index folder.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::Bundler;
use super::plan::{Member, Source, SourceFile};
use crate::format::TreePath;
use crate::format::index::{self, Content, MAX_OBJECT_LEN};
use crate::publish::access::Audience;
use crate::publish::blocks::{BlockHashes, FileBlock};
use crate::publish::previous::Damaged;
use crate::publish::store::Store;
use crate::publish::tree_files::TreeFiles;
use crate::verify::{self, Verified};

/// Reads the members of one bundle.
pub(super) struct MemberReader<'a> {
    bundler: &'a Bundler<'a>,
    files: TreeFiles<'a>,
    audience: Audience,
    last: Option<(Arc<SourceFile>, File)>,
}

impl Bundler<'_> {
    pub(super) fn tree_files(&self) -> TreeFiles<'_> {
        TreeFiles::new(self.top, &self.top_readers, &self.store.access)
    }
}

impl<'a> MemberReader<'a> {
    pub(super) fn new(bundler: &'a Bundler<'a>, audience: Audience) -> Self {
        Self { bundler, files: bundler.tree_files(), audience, last: None }
    }

    /// `None` if any of them is no longer as it was hashed, or has other readers than was planned.
    pub(super) fn read<'m>(
        &mut self,
        members: impl Iterator<Item = &'m Member>,
    ) -> Option<Vec<Verified>> {
        let mut candidates = Vec::new();
        for member in members {
            candidates.push((member.digest, self.read_one(member)?));
        }
        verify::check_batch(candidates).into_iter().collect()
    }

    fn read_one(&mut self, member: &Member) -> Option<Bytes> {
        let Bundler { store, manifests, .. } = self.bundler;
        match &member.source {
            Source::IndexObject => {
                Some(store.get(&index::object_path(&member.digest), MAX_OBJECT_LEN)?.into())
            }
            Source::FlicObject => manifests.hashed_part(&member.digest),
            Source::File(source, offset) => {
                let mut bytes = vec![0; member.len as usize];
                self.file(source)?.read_exact_at(&mut bytes, *offset).ok()?;
                Some(bytes.into())
            }
        }
    }

    /// The readers are those of the very file that is read, whatever had its path a moment ago.
    fn file(&mut self, source: &Arc<SourceFile>) -> Option<&File> {
        if self.last.as_ref().is_none_or(|(last, _)| !Arc::ptr_eq(last, source)) {
            let opened = self.files.open(&source.path).ok()?;
            if opened.audience != self.audience {
                return None;
            }
            self.last = Some((source.clone(), opened.file));
        }
        self.last.as_ref().map(|(_, file)| file)
    }
}

/// Gives the blocks of a file in order, as members of a bundle.
pub(super) struct FileBlocks<'a> {
    file: Arc<SourceFile>,
    hashes: BlockHashes<'a>,
}

impl<'a> FileBlocks<'a> {
    pub(super) fn new(
        store: &'a Store,
        path: &TreePath,
        content: &Content,
    ) -> Result<Self, Damaged> {
        let file = Arc::new(SourceFile { path: path.clone(), content: content.id() });
        Ok(Self { file, hashes: BlockHashes::new(store, content)? })
    }

    /// The next block, with its offset in the file.
    pub(super) fn next(&mut self) -> Result<Option<(u64, Member)>, Damaged> {
        let Some(FileBlock { offset, len, digest }) = self.hashes.next()? else { return Ok(None) };
        Ok(Some((offset, Member { digest, len, source: Source::File(self.file.clone(), offset) })))
    }
}

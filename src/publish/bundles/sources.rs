//! Reads the members of a bundle, from the files of the tree and from the index folder.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::Bundler;
use super::plan::{Member, Source, SourceFile};
use crate::format::index::{self, Content, MAX_OBJECT_LEN, Part, Parts};
use crate::format::pccrc::Descriptor;
use crate::format::{Name, TreePath};
use crate::publish::access::{Access, Audience, Readers};
use crate::publish::folder;
use crate::publish::previous::Damaged;
use crate::publish::store::Store;
use crate::verify::{self, Verified};

/// Opens files by their path in the tree, and never through a link.
pub(super) struct TreeFiles<'a> {
    top: &'a File,
    top_readers: &'a Readers,
    access: &'a Access,
    /// The directories down to the last file, which the next one mostly shares.
    open: Vec<OpenDirectory>,
}

struct OpenDirectory {
    name: Name,
    file: File,
    /// Who can pass it and those above it.
    readers: Readers,
}

/// A file, and who can read it by the path that it was opened at.
pub(super) struct OpenFile {
    pub(super) file: File,
    pub(super) audience: Audience,
}

/// Reads the members of one bundle.
pub(super) struct MemberReader<'a> {
    bundler: &'a Bundler<'a>,
    files: TreeFiles<'a>,
    audience: Audience,
    last: Option<(Arc<SourceFile>, File)>,
}

impl Bundler<'_> {
    pub(super) fn tree_files(&self) -> TreeFiles<'_> {
        let access = &self.store.access;
        TreeFiles { top: self.top, top_readers: &self.top_readers, access, open: Vec::new() }
    }
}

impl TreeFiles<'_> {
    pub(super) fn open(&mut self, path: &TreePath) -> io::Result<OpenFile> {
        let mut names = Vec::from_iter(path.names());
        let last = names.pop().ok_or(io::ErrorKind::IsADirectory)?;
        let shared = self.open.iter().zip(&names).take_while(|(dir, name)| dir.name == **name);
        let shared = shared.count();
        self.open.truncate(shared);
        for name in names.into_iter().skip(shared) {
            let (parent, above) = self.innermost();
            let file =
                folder::subfolder(parent, name.as_bytes())?.ok_or(io::ErrorKind::NotFound)?;
            let readers = above.and(&Readers::of(&file)?);
            self.open.push(OpenDirectory { name, file, readers });
        }
        let (parent, above) = self.innermost();
        let file = folder::open_entry(parent, last.as_bytes())?;
        let audience = self.access.audience(&file, above)?;
        Ok(OpenFile { file, audience })
    }

    fn innermost(&self) -> (&File, &Readers) {
        match self.open.last() {
            Some(dir) => (&dir.file, &dir.readers),
            None => (self.top, self.top_readers),
        }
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

/// Gives the blocks of a file in order, with one descriptor in memory at a time.
pub(super) struct FileBlocks<'a> {
    store: &'a Store,
    file: Arc<SourceFile>,
    /// The parts still to be read, the next one last.
    parts: Vec<Part>,
    ready: std::vec::IntoIter<Member>,
    /// The offset at which the next descriptor starts.
    offset: u64,
}

impl<'a> FileBlocks<'a> {
    /// There are none unless Content Information describes the file.
    pub(super) fn new(
        store: &'a Store,
        path: &TreePath,
        content: &Content,
    ) -> Result<Self, Damaged> {
        let file = Arc::new(SourceFile { path: path.clone(), content: content.id() });
        let mut blocks =
            Self { store, file, parts: Vec::new(), ready: Default::default(), offset: 0 };
        match content {
            Content::Descriptor(bytes) => blocks.enter(bytes)?,
            Content::Parts(parts) => blocks.parts.extend(parts.as_slice().iter().rev()),
            Content::Empty | Content::Flic(..) | Content::Unknown => {}
        }
        Ok(blocks)
    }

    /// The next block, with its offset in the file.
    pub(super) fn next(&mut self) -> Result<Option<(u64, Member)>, Damaged> {
        loop {
            if let Some(member) = self.ready.next()
                && let Source::File(_, offset) = member.source
            {
                return Ok(Some((offset, member)));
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
        let mut members = Vec::new();
        for (start, segment) in descriptor.segments() {
            for index in 0..segment.block_count() {
                let range = segment.block_range(index);
                members.push(Member {
                    digest: segment.block_hash(index).ok_or(Damaged)?,
                    len: range.end - range.start,
                    source: Source::File(self.file.clone(), self.offset + start + range.start),
                });
            }
        }
        self.offset += descriptor.len();
        self.ready = members.into_iter();
        Ok(())
    }
}

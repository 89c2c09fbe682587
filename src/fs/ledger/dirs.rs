//! The directories that the kernel knows and the revisions that they are of, each with its note.
//!
//! After a crash they are made again from their notes alone. A listing is looked for at its first use.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::future::BoxFuture;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::notes::{Note, Notes};
use super::{Kind as NoteKind, Reopen};
use crate::content::{ContentError, Directory, Entry, Node};
use crate::format::index::Timestamp;
use crate::format::{Name, TreePath};
use crate::fs::inodes::{Attributes, Kind};
use crate::speculation::tree::Place;

/// One revision of the mounted source.
pub(in crate::fs) struct Revision {
    /// Has what [`Reopen`] needs.
    note: Note,
    top: OnceCell<Entry>,
}

/// A directory that the kernel knows, as one revision has it.
pub(in crate::fs) struct Dir {
    pub(in crate::fs) attributes: Attributes,
    pub(in crate::fs) parent: u64,
    pub(in crate::fs) path: TreePath,
    pub(in crate::fs) content: Arc<dyn Directory>,
    version: u64,
    /// How often it has been renewed.
    pub(in crate::fs) generation: u32,
    /// Of two with one inode number, the later has the higher.
    pub(in crate::fs) serial: u64,
    pub(in crate::fs) is_looked_into: AtomicBool,
    noted: Arc<Noted>,
}

/// What a directory has besides its entry.
pub(in crate::fs) struct Standing {
    pub(in crate::fs) ino: u64,
    pub(in crate::fs) parent: u64,
    pub(in crate::fs) path: TreePath,
    pub(in crate::fs) generation: u32,
    pub(in crate::fs) serial: u64,
    pub(in crate::fs) revision: Arc<Revision>,
}

/// A directory's note, which links to that of the latest revision that has it.
struct Noted {
    note: Note,
    revision: Mutex<Arc<Revision>>,
}

/// The bytes of that note.
#[derive(Encode, Decode)]
struct Fields {
    #[n(0)]
    ino: u64,
    #[n(1)]
    parent: u64,
    #[n(2)]
    path: ByteVec,
    #[n(3)]
    generation: u32,
    #[n(4)]
    serial: u64,
    #[n(5)]
    version: u64,
    #[n(6)]
    mode: u16,
    #[n(7)]
    mtime: Timestamp,
    #[n(8)]
    count: u64,
}

/// The listing of a directory that an earlier process has noted.
struct Restored {
    noted: Arc<Noted>,
    path: TreePath,
    count: u64,
    reopen: Reopen,
    found: OnceCell<Arc<dyn Directory>>,
}

impl Revision {
    pub(super) fn new(notes: &Notes, description: &[u8], top: Entry) -> Arc<Self> {
        let note = notes.add(&NoteKind::Revision.before(description), 0);
        Arc::new(Self { note, top: top.into() })
    }

    pub(super) fn restore(note: Note, top: Option<Entry>) -> Arc<Self> {
        Arc::new(Self { note, top: OnceCell::new_with(top) })
    }

    pub(super) fn note_number(&self) -> u32 {
        self.note.number()
    }

    async fn top(&self, reopen: &Reopen) -> Result<&Entry, ContentError> {
        self.top.get_or_try_init(|| reopen(self.note.bytes().split_off(1))).await
    }
}

impl Dir {
    /// `None` if `entry` is no directory.
    pub(in crate::fs) fn new(notes: &Notes, entry: &Entry, standing: Standing) -> Option<Self> {
        let Standing { ino, parent, path, generation, serial, revision } = standing;
        let content = entry.directory()?;
        let fields = Fields {
            ino,
            parent,
            path: path.as_path().as_os_str().as_encoded_bytes().to_vec().into(),
            generation,
            serial,
            version: entry.version,
            mode: entry.mode,
            mtime: entry.mtime,
            count: content.count(),
        };
        let bytes = NoteKind::Dir.before(&minicbor::to_vec(&fields).ok()?);
        let note = notes.add(&bytes, revision.note_number().into());
        Some(Self::of(&fields, path, content, Arc::new(Noted { note, revision: revision.into() })))
    }

    pub(super) fn restore(note: Note, revision: Arc<Revision>, reopen: Reopen) -> Option<Self> {
        let fields: Fields = minicbor::decode(&note.bytes()[1..]).ok()?;
        let path = TreePath::parse(&fields.path).ok()?;
        let noted = Arc::new(Noted { note, revision: revision.into() });
        let content = Restored {
            noted: noted.clone(),
            path: path.clone(),
            count: fields.count,
            reopen,
            found: OnceCell::new(),
        };
        Some(Self::of(&fields, path, Arc::new(content), noted))
    }

    fn of(fields: &Fields, path: TreePath, content: Arc<dyn Directory>, noted: Arc<Noted>) -> Self {
        let &Fields { ino, parent, generation, serial, version, mode, mtime, .. } = fields;
        Self {
            attributes: Attributes { ino, kind: Kind::Directory, len: 0, mode, mtime },
            parent,
            path,
            content,
            version,
            generation,
            serial,
            is_looked_into: AtomicBool::new(false),
            noted,
        }
    }

    pub(in crate::fs) fn place(&self) -> Place<Node> {
        Place::new(&self.path, Node::Directory(self.content.clone()))
    }

    /// Whether `entry` has the same content, mode and time.
    pub(in crate::fs) fn matches(&self, entry: &Entry) -> bool {
        self.version == entry.version
            && self.attributes.mode == entry.mode
            && self.attributes.mtime == entry.mtime
    }

    pub(in crate::fs) fn revision(&self) -> Arc<Revision> {
        self.noted.revision.lock().clone()
    }

    /// Notes that a later revision has it unchanged. The origin will keep that one for longer.
    pub(in crate::fs) fn carry_into(&self, revision: &Arc<Revision>) {
        self.noted.note.set_link(revision.note_number().into());
        *self.noted.revision.lock() = revision.clone();
    }

    pub(super) fn note_number(&self) -> u32 {
        self.noted.note.number()
    }
}

impl Restored {
    async fn content(&self) -> Result<&Arc<dyn Directory>, ContentError> {
        let find = async || {
            let revision = self.noted.revision.lock().clone();
            let entry = revision.top(&self.reopen).await?.resolve(&self.path).await?;
            entry.directory().ok_or(ContentError::Path(self.path.clone(), "it is no directory"))
        };
        self.found.get_or_try_init(find).await
    }
}

impl Directory for Restored {
    fn count(&self) -> u64 {
        self.count
    }

    fn find<'a>(
        &'a self,
        name: &'a Name,
    ) -> BoxFuture<'a, Result<Option<(u64, Entry)>, ContentError>> {
        Box::pin(async move { self.content().await?.find(name).await })
    }

    fn list(&self, from: u64, most: usize) -> BoxFuture<'_, Result<Vec<Entry>, ContentError>> {
        Box::pin(async move { self.content().await?.list(from, most).await })
    }

    fn prefetch(&self) -> BoxFuture<'_, Result<(), ContentError>> {
        Box::pin(async move { self.content().await?.prefetch().await })
    }
}

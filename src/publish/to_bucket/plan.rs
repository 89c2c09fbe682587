//! Works out what a bucket lacks of a new revision, and has it sent.
//!
//! What is named by a hash is there if it has the right size. A plain file has to be the last
//! revision's too, and no run may have been about to replace it since. So each run first writes a
//! *journal* of the files that it will replace, and the state of a head lists those that are settled.

use std::collections::HashSet;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::Remote;
use super::inventory::Inventory;
use super::layout::{self, JOURNALS, LASTING_LABELS, MAP_LABELS};
use super::sender::{Sender, Sent};
use crate::format::index::{self, Body, Content, Entry, Listing};
use crate::format::state::{Journal, UploadState, Written};
use crate::format::{Root, TreePath, bundle};
use crate::publish::blocks::CheckedFile;
use crate::publish::memo::Rehash;
use crate::publish::previous::Damaged;
use crate::publish::scan::Area;
use crate::publish::store::Store;
use crate::publish::strangers::Strangers;
use crate::publish::tree::{Source, Step, Storage, TreeJob};
use crate::publish::{PublishError, folder};
use crate::source::{BucketError, Condition};
use crate::verify::{self, Algorithm, Digest};

pub(super) struct Plan<'a> {
    job: &'a TreeJob<'a>,
    source: &'a Source,
    remote: Remote<'a>,
    store: &'a Store,
    inventory: Inventory,
    root: Root,
    /// The top of the last revision, if its files are in their places.
    previous: Option<Listing>,
    /// A plain file that was written later than this may be anyone's.
    published_at: Option<SystemTime>,
    /// Whether no run has been here before.
    is_first: bool,
}

/// What a run has sent.
pub(super) struct Delivery {
    pub(super) sent: Sent,
    /// The files that it has replaced.
    pub(super) journal: Journal,
    /// The journals that its head settles.
    pub(super) settled: Vec<String>,
}

/// A file of the tree that the bucket lacks.
struct DueFile<'a> {
    path: &'a TreePath,
    /// Where it goes, which is its own path unless that is a snapshot's copy.
    key: &'a TreePath,
    len: u64,
    content: &'a Content,
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        job: &'a TreeJob<'a>,
        source: &'a Source,
        remote: Remote<'a>,
        store: &'a Store,
        inventory: Inventory,
        root: Root,
    ) -> Self {
        Self {
            job,
            source,
            remote,
            store,
            inventory,
            root,
            previous: None,
            published_at: None,
            is_first: false,
        }
    }

    /// Learns which plain files the bucket still has as the revision `previous` left them.
    pub(super) fn after(
        mut self,
        previous: Option<Root>,
        state: &UploadState,
    ) -> Result<Self, PublishError> {
        self.is_first = previous.is_none() && self.inventory.journals.is_empty();
        self.published_at = match state.published_at {
            Some(second) => SystemTime::UNIX_EPOCH.checked_add(Duration::new(second, 999_999_999)),
            None => self.inventory.get(&layout::head_path()).map(|head| head.modified),
        };
        let previous = previous.and_then(|root| self.store.root_object(root));
        if !self.has_plain_files()
            || previous.as_ref().is_none_or(|root| root.snapshot == Some(true))
        {
            return Ok(self);
        }
        self.previous = previous.map(|root| root.listing);
        let settled: HashSet<&String> = state.settled.iter().collect();
        for name in self.inventory.journals.clone() {
            if settled.contains(&name.to_hex()) {
                continue;
            }
            match self.remote.runtime.block_on(read_journal(self.remote, &name))? {
                Some(Journal(entries)) => {
                    for entry in entries {
                        self.inventory.forget(&entry.path);
                    }
                }
                None => self.previous = None,
            }
        }
        Ok(self)
    }

    /// The plain files go last, since those that change are unreadable until the head follows.
    pub(super) fn carry_out(&self) -> Result<Delivery, PublishError> {
        let objects = self.due_objects()?;
        let mut total_len: u64 = objects.iter().map(|(_, len)| len).sum();
        let mut journal = Journal::default();
        let mut strangers = Strangers::default();
        self.for_each_due_file(|file| {
            if !self.remote.bucket.can_hold(file.key) {
                return Err(PublishError::NoKey(self.job.dir.join(file.path.as_path())));
            }
            if self.has_plain_files() {
                journal.0.push(Written { path: file.path.clone(), stamp: None });
            }
            if self.has_plain_files() && self.is_first {
                self.refuse_inner_tree(file.path)?;
                if self.inventory.get(file.path).is_some() {
                    strangers.add(file.path);
                }
            }
            total_len += file.len;
            Ok(())
        })?;
        strangers.report();
        let mut settled = Vec::from_iter(self.inventory.journals.iter().map(|name| name.to_hex()));
        settled.extend(self.remote.runtime.block_on(write_journal(self.remote, &journal))?);

        (self.job.on_step)(Step::Sending(total_len));
        let mut sender = Sender::new(self.remote, self.job.hasher.on_progress);
        for (path, len) in &objects {
            self.send_object(&mut sender, path, *len)?;
        }
        self.for_each_due_file(|file| self.send_file(&mut sender, file))?;
        Ok(Delivery { sent: sender.finish()?, journal, settled })
    }

    fn has_plain_files(&self) -> bool {
        matches!(self.job.storage, Storage::InPlace)
    }

    /// Fails if the file would go into a tree that was published further down.
    fn refuse_inner_tree(&self, file: &TreePath) -> Result<(), PublishError> {
        let folders = std::iter::successors(file.parent(), TreePath::parent);
        for folder in folders.take_while(|folder| !folder.is_top()) {
            if folder
                .join_path(&layout::head_path())
                .is_ok_and(|head| self.inventory.get(&head).is_some())
            {
                return Err(PublishError::InnerTree(
                    self.remote.bucket.location().join(&folder).to_string(),
                ));
            }
        }
        Ok(())
    }

    fn has(&self, key: &TreePath, len: u64) -> bool {
        self.job.rehash == Rehash::Changed
            && self.inventory.get(key).is_some_and(|present| present.len == len)
    }

    /// Their paths within the staging folder, and their sizes.
    fn due_objects(&self) -> Result<Vec<(TreePath, u64)>, PublishError> {
        let mut due = Vec::new();
        for area in [Area::Objects, Area::Flic, Area::Groups, Area::Bundles, Area::Maps] {
            self.store.scan(area, |file| {
                let path = area.path_of(&file.digest);
                let len = file.stat.st_size as u64;
                if self.is_own_map(&path) || !self.has(&layout::in_index(&path), len) {
                    due.push((path, len));
                }
                Ok(())
            })?;
        }
        Ok(due)
    }

    fn is_own_map(&self, path: &TreePath) -> bool {
        matches!(&self.root, Root::Tree(root) if *path == bundle::map_path(root))
    }

    fn for_each_due_file(
        &self,
        mut visit: impl FnMut(&DueFile) -> Result<(), PublishError>,
    ) -> Result<(), PublishError> {
        let root =
            self.store.root_object(self.root).ok_or(Damaged).map_err(self.store.damage_error())?;
        let mut copies = HashSet::new();
        self.store.for_each_entry(root.listing, self.previous, &mut |path, entry, before| {
            let &Body::File { len, ref content } = &entry.body else { return Ok(()) };
            match self.job.storage {
                Storage::InPlace if !self.has_plain_file(path, len, entry, before) => {
                    visit(&DueFile { path, key: path, len, content })
                }
                Storage::Snapshot if len > 0 => {
                    let key = &layout::in_index(&index::content_path(content));
                    let is_due = !self.has(key, len) && copies.insert(content.id().prefix::<16>());
                    if is_due { visit(&DueFile { path, key, len, content }) } else { Ok(()) }
                }
                _ => Ok(()),
            }
        })
    }

    fn has_plain_file(
        &self,
        path: &TreePath,
        len: u64,
        entry: &Entry,
        before: Option<&Entry>,
    ) -> bool {
        before.is_some_and(|before| before.body == entry.body)
            && self.has(path, len)
            && self.inventory.get(path).map(|present| present.modified) <= self.published_at
    }

    fn send_object(
        &self,
        sender: &mut Sender,
        path: &TreePath,
        len: u64,
    ) -> Result<(), PublishError> {
        let unreadable = |error| PublishError::Read(self.store.path.join(path.as_path()), error);
        let mut file = self.store.file(path).map_err(unreadable)?;
        let labels = if self.is_own_map(path) { MAP_LABELS } else { LASTING_LABELS };
        sender.send(layout::in_index(path), len, labels, |len| {
            let mut bytes = vec![0; len];
            file.read_exact(&mut bytes).map_err(unreadable)?;
            Ok(bytes.into())
        })
    }

    fn send_file(&self, sender: &mut Sender, due: &DueFile) -> Result<(), PublishError> {
        let on_disk: &Path = &self.job.dir.join(due.path.as_path());
        let file = folder::open_path(&self.source.folder, due.path);
        let file = file.map_err(|error| PublishError::Read(on_disk.to_owned(), error))?;
        let file = file.ok_or_else(|| PublishError::Changed(on_disk.to_owned()))?;
        let mut checked = CheckedFile::new(self.store, &file, on_disk, due.content)?;
        let labels =
            if self.has_plain_files() { layout::file_labels(due.path) } else { LASTING_LABELS };
        sender.send(due.key.clone(), due.len, labels, |len| checked.read(len))
    }
}

/// The error of a run whose head came too late. The winner may have settled its journal while it
/// was still replacing files, so it writes another.
pub(super) fn lose(remote: Remote, journal: Journal) -> PublishError {
    if let Err(error) = remote.runtime.block_on(write_journal(remote, &journal)) {
        tracing::warn!("{error}");
    }
    let place = remote.bucket.location().to_string();
    match journal.0.len() {
        0 => PublishError::Overtaken(place),
        replaced => PublishError::OvertakenInPlace(place, replaced),
    }
}

/// `None` if it is gone or damaged.
pub(super) async fn read_journal(
    remote: Remote<'_>,
    name: &Digest,
) -> Result<Option<Journal>, BucketError> {
    let stored = remote.bucket.get(&layout::named_in(JOURNALS, name), Journal::MAX_LEN).await?;
    Ok(stored.and_then(|stored| Journal::parse(&stored.bytes)))
}

/// Returns its name. An empty one is not written.
pub(super) async fn write_journal(
    remote: Remote<'_>,
    journal: &Journal,
) -> Result<Option<String>, BucketError> {
    if journal.0.is_empty() {
        return Ok(None);
    }
    let name = Algorithm::Sha256.cut(&verify::random::<32>());
    let path = layout::named_in(JOURNALS, &name);
    let bytes = Bytes::from(journal.encode());
    remote.bucket.put(&path, bytes, &LASTING_LABELS, Condition::Anything).await?;
    Ok(Some(name.to_hex()))
}

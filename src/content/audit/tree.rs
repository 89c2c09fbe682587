//! Goes through the index of a tree, and checks each of its objects and files at each mirror.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::bundles::{Bundles, Known};
use super::{Audit, AuditError, Progress};
use crate::content::objects::{Object, label};
use crate::content::tree::TreeIndex;
use crate::content::{ContentError, Opened};
use crate::format::bundle::Key;
use crate::format::index::{self, Body, Content, Listing, MAX_OBJECT_LEN, Page, Pointer};
use crate::format::{Root, TreePath};
use crate::source::{Checked, Origin, SourceError};
use crate::verify::{Algorithm, Digest};

const PARALLEL_TASKS: usize = 64;

/// The check of one tree.
pub(super) struct TreeAudit<'a> {
    pub(super) audit: &'a Audit<'a>,
    opened: &'a Opened,
    pub(super) index: &'a TreeIndex,
    /// Its path in a list.
    place: TreePath,
    /// The index folders that have its root.
    pub(super) mirrors: Vec<Arc<Origin>>,
    pub(super) known: RefCell<Known>,
    /// The content ids of the snapshot's copies that were right.
    pub(super) good_copies: RefCell<HashSet<[u8; 16]>>,
    /// Whether a range has been asked for, which a mount does and reading whole files does not.
    pub(super) has_tried_range: Cell<bool>,
    /// A tree of FLIC files has no plain ones, so these wait until that is known.
    empty_files: RefCell<Vec<TreePath>>,
    has_flic_file: Cell<bool>,
}

enum Task {
    /// A page that starts at entry `first` of its directory, so many levels below its top page.
    Page {
        dir: TreePath,
        listing: Listing,
        first: u64,
        depth: u8,
    },
    File {
        path: TreePath,
        len: u64,
        content: Content,
    },
}

pub(super) async fn check(
    audit: &Audit<'_>,
    opened: &Opened,
    index: &TreeIndex,
    place: TreePath,
) -> Result<(), AuditError> {
    let Root::Tree(root) = opened.root else { return Ok(()) };
    let mirrors = mirrors_with(audit, index, &root).await;
    if index.root.snapshot == Some(true) {
        record_mirrors_without_snapshot(audit, index, &mirrors, &root)?;
    }
    let bundles = Bundles::load(audit, &mirrors, &root).await?;
    let tree = TreeAudit {
        audit,
        opened,
        index,
        place,
        mirrors,
        known: bundles.wanted_hashes().into(),
        good_copies: RefCell::default(),
        empty_files: RefCell::default(),
        has_flic_file: Cell::new(false),
        has_tried_range: Cell::new(false),
    };
    (audit.on_progress)(Progress::Found(
        opened.totals.bytes.saturating_mul(tree.file_mirrors().len() as u64),
    ));
    for pointer in index.root.record.iter().flatten() {
        tree.object(&pointer.digest()).await?;
    }
    tree.object(&root).await?;
    tree.run(vec![Task::Page {
        dir: TreePath::default(),
        listing: index.root.listing,
        first: 0,
        depth: 0,
    }])
    .await?;
    if !tree.has_flic_file.get() && !tree.is_snapshot() {
        let checks = tree
            .empty_files
            .take()
            .into_iter()
            .map(async |path| tree.file(&path, 0, &Content::Empty).await);
        let mut checks = futures_util::stream::iter(checks).buffer_unordered(PARALLEL_TASKS);
        while checks.next().await.transpose()?.is_some() {}
    }
    bundles.check(audit, &tree.known.take()).await
}

/// An index is looked for in several places, and need not be in all.
async fn mirrors_with(audit: &Audit<'_>, index: &TreeIndex, root: &Digest) -> Vec<Arc<Origin>> {
    let mut mirrors = Vec::new();
    for mirror in index.objects.mirrors.iter() {
        let mut download =
            mirror.download(index::object_path(root), Checked::ByCaller, audit.fetcher.timeout());
        let has_root = match download.next().await {
            Ok(_) => download.likely_cause().is_none(),
            Err(error) => error.is_transient(),
        };
        if has_root {
            mirrors.push(mirror.clone());
        }
    }
    if mirrors.is_empty() {
        mirrors.extend(index.objects.mirrors.first().cloned());
    }
    mirrors
}

/// A snapshot is read from index folders alone, so a mirror that lacks its root has nothing of it.
fn record_mirrors_without_snapshot(
    audit: &Audit<'_>,
    index: &TreeIndex,
    with_root: &[Arc<Origin>],
    root: &Digest,
) -> Result<(), AuditError> {
    for mirror in index.files.iter() {
        let folder = mirror.location();
        let places = [folder.clone(), folder.join(&TreePath::fixed(index::FOLDER))]
            .map(|place| place.to_string());
        let is_among = |origins: &[Arc<Origin>]| {
            let is_place = |text: String| {
                places.iter().any(|place| place.trim_end_matches('/') == text.trim_end_matches('/'))
            };
            origins.iter().any(|origin| is_place(origin.location().to_string()))
        };
        if is_among(&index.objects.mirrors) && !is_among(with_root) {
            let path = format!("{}/{}", index::FOLDER, index::object_path(root));
            audit.record(path, mirror, SourceError::NotFound.into())?;
        }
    }
    Ok(())
}

impl TreeAudit<'_> {
    pub(super) fn is_snapshot(&self) -> bool {
        self.index.root.snapshot == Some(true)
    }

    pub(super) fn file_mirrors(&self) -> &[Arc<Origin>] {
        if self.is_snapshot() { &self.mirrors } else { &self.index.files }
    }

    /// As a mount of the whole source has it.
    pub(super) fn shown(&self, path: &TreePath) -> TreePath {
        self.place.join_path(path).unwrap_or_else(|_| path.clone())
    }

    async fn run(&self, mut waiting: Vec<Task>) -> Result<(), AuditError> {
        let mut running = FuturesUnordered::new();
        // Listings can be shared, so a small index could otherwise be endless.
        let mut tasks_left =
            self.opened.totals.entries.saturating_mul(index::MAX_HEIGHT.into()) + 1;
        loop {
            while running.len() < PARALLEL_TASKS
                && let Some(task) = waiting.pop()
            {
                tasks_left = tasks_left.checked_sub(1).ok_or(AuditError::Overfull)?;
                running.push(self.carry_out(task));
            }
            let Some(further) = running.next().await else { return Ok(()) };
            waiting.extend(further?.into_iter().rev());
        }
    }

    /// Returns the tasks that it has found.
    async fn carry_out(&self, task: Task) -> Result<Vec<Task>, AuditError> {
        match task {
            Task::Page { dir, listing, first, depth } => {
                return self.page(dir, listing, first, depth).await;
            }
            Task::File { path, content: Content::Flic(..), .. } => self.flic_file(&path).await?,
            Task::File { path, len: 0, .. } => self.empty_files.borrow_mut().push(path),
            Task::File { path, len, content } => self.file(&path, len, &content).await?,
        }
        Ok(Vec::new())
    }

    async fn page(
        &self,
        dir: TreePath,
        listing: Listing,
        mut first: u64,
        depth: u8,
    ) -> Result<Vec<Task>, AuditError> {
        if depth > index::MAX_HEIGHT {
            return Err(AuditError::Overfull);
        }
        let position = Some(Key::page_position(first, depth));
        let mut tasks = Vec::new();
        match self.load::<Page>(&listing.page, &dir, position).await?.as_deref() {
            None => {}
            Some(Page::Branch(children)) => {
                for child in children {
                    tasks.push(Task::Page {
                        dir: dir.clone(),
                        listing: child.listing,
                        first,
                        depth: depth + 1,
                    });
                    first = first.saturating_add(child.listing.count);
                }
            }
            Some(Page::Leaf(entries)) => {
                for entry in entries {
                    let too_long =
                        |_| ContentError::Path(dir.clone(), "a path below it is too long");
                    let path = dir.join(&entry.name).map_err(too_long)?;
                    match entry.body.clone() {
                        Body::Directory(listing) => {
                            tasks.push(Task::Page { dir: path, listing, first: 0, depth: 0 })
                        }
                        Body::File { len, content } => {
                            tasks.push(Task::File { path, len, content })
                        }
                        Body::Link(_) => {}
                    }
                }
            }
        }
        Ok(tasks)
    }

    async fn flic_file(&self, path: &TreePath) -> Result<(), AuditError> {
        self.has_flic_file.set(true);
        self.known.borrow_mut().give_up();
        let origin =
            self.mirrors.first().map(|mirror| mirror.location().to_string()).unwrap_or_default();
        match self.opened.entry.resolve(path).await {
            Ok(entry) => self.audit.read_through(&entry, &self.shown(path), &origin).await,
            Err(error) => self.audit.record_unreadable(&self.shown(path), &origin, error),
        }
    }

    /// Checks an object of `owner`. If no mirror has it right, a group may; `position` is its place in one.
    pub(super) async fn load<T: Object>(
        &self,
        pointer: &Pointer,
        owner: &TreePath,
        position: Option<u64>,
    ) -> Result<Option<Arc<T>>, AuditError> {
        if let Some(bytes) = self.object(&pointer.digest()).await? {
            return Ok(Some(Arc::new(T::decode(&bytes, || label(owner))?)));
        }
        match self.index.objects.load(pointer, owner, position).await {
            Ok(object) => Ok(Some(object)),
            Err(error) => {
                self.known.borrow_mut().give_up();
                let origin = self.mirrors.first().map(|mirror| mirror.location().to_string());
                self.audit.record_unreadable(
                    &self.shown(owner),
                    &origin.unwrap_or_default(),
                    error,
                )?;
                Ok(None)
            }
        }
    }

    /// Its bytes, if any mirror has them right.
    async fn object(&self, digest: &Digest) -> Result<Option<Bytes>, AuditError> {
        self.known.borrow_mut().add_object(digest);
        let check = |bytes: Bytes| {
            let is_right = Algorithm::Sha256.hash(&bytes) == *digest;
            if is_right { Ok(bytes) } else { Err("it has the wrong hash".to_owned()) }
        };
        let mut found = None;
        for mirror in &self.mirrors {
            self.audit.findings.lock().index_objects += 1;
            let path = index::object_path(digest);
            found = self.audit.index_file(mirror, &path, MAX_OBJECT_LEN, check).await?.or(found);
        }
        Ok(found)
    }
}

//! Reads what earlier runs left in an index folder: the head, the history, objects and the memo.

use std::collections::HashSet;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::store::Store;
use super::{PublishError, fingerprint};
use crate::format::index::{
    self, Content, Entry, Head, Listing, MAX_OBJECT_LEN, Page, Parts, Pointer, RootObject,
};
use crate::format::{Root, TreePath};
use crate::verify::{Algorithm, Digest, ServerSecret};

const HISTORY: (&str, &str) = ("history", "vouchfs history 1\n");
const MEMO: (&str, &[u8]) = ("memo", b"vouchfs memo 1\n");
const MAX_LIST_LEN: u64 = 4 << 30;
/// A file's times move in steps of up to this, or of two seconds where they have no fraction.
const CLOCK_STEP: Duration = Duration::from_millis(11);

/// Told of each object that is reached. False means that it has been reached before.
pub(super) type Visit<'a> = &'a mut dyn FnMut(Digest) -> bool;

impl Store {
    pub(super) fn head(&self) -> Option<Head> {
        Head::parse(&self.get(&TreePath::fixed(Head::FILE_NAME), Head::MAX_LEN)?)?.ok()
    }

    /// The roots that were published here, the newest last.
    pub(super) fn history(&self) -> Vec<Root> {
        let stored = self.get(&TreePath::fixed(HISTORY.0), MAX_LIST_LEN).unwrap_or_default();
        let lines = str::from_utf8(&stored).ok().and_then(|text| text.strip_prefix(HISTORY.1));
        lines.unwrap_or_default().lines().flat_map(str::parse).collect()
    }

    pub(super) fn put_history(&self, roots: &[Root]) -> Result<(), PublishError> {
        let lines = String::from_iter(roots.iter().map(|root| format!("{root}\n")));
        self.put_at(&TreePath::fixed(HISTORY.0), [HISTORY.1, &lines].concat().as_bytes())
    }

    /// `None` if it is missing or damaged.
    fn object(&self, digest: Digest) -> Option<Vec<u8>> {
        self.get(&index::object_path(&digest), MAX_OBJECT_LEN)
            .filter(|bytes| Algorithm::Sha256.hash(bytes) == digest)
    }

    pub(super) fn root_object(&self, root: Root) -> Option<RootObject> {
        let Root::Tree(digest) = root else { return None };
        RootObject::parse(&self.object(digest)?).ok()
    }

    /// The entries on the pages that `visit` has not seen. `None` if a page is missing or damaged.
    pub(super) fn entries(&self, listing: Listing, visit: Visit) -> Option<Vec<Entry>> {
        let (mut pages, mut entries) = (vec![listing.page], Vec::new());
        while let Some(page) = pages.pop().map(|page| page.digest()) {
            match visit(page).then(|| Page::parse(&self.object(page)?).ok()) {
                None => {}
                Some(None) => return None,
                Some(Some(Page::Leaf(leaf))) => entries.extend(leaf),
                Some(Some(Page::Branch(children))) => {
                    pages.extend(children.iter().rev().map(|child| child.listing.page))
                }
            }
        }
        Some(entries)
    }

    /// Whether all the objects of a file's descriptor are sound.
    pub(super) fn has_parts(&self, content: &Content, visit: Visit) -> bool {
        let Content::Parts(top) = content else { return true };
        let mut parts = top.as_slice().to_vec();
        while let Some(part) = parts.pop() {
            match visit(Pointer::digest(&part.object)).then(|| self.object(part.object.digest())) {
                None => {}
                Some(Some(_)) if part.height == 0 => {}
                Some(bytes) => match bytes.and_then(|bytes| Parts::parse(&bytes).ok()) {
                    Some(lower) => parts.extend(lower.as_slice()),
                    None => return false,
                },
            }
        }
        true
    }
}

/// Ties the state of each file to its content in the last index, under the secret key.
pub(super) struct Memo {
    secret: ServerSecret,
    old: HashSet<[u8; 16]>,
    new: Mutex<Vec<[u8; 16]>>,
}

impl Memo {
    pub(super) fn load(store: &Store, secret: ServerSecret) -> Self {
        let stored = store.get(&TreePath::fixed(MEMO.0), MAX_LIST_LEN).unwrap_or_default();
        let old =
            stored.strip_prefix(MEMO.1).unwrap_or_default().as_chunks().0.iter().copied().collect();
        Self { secret, old, new: Mutex::default() }
    }

    pub(super) fn save(self, store: &Store) -> Result<(), PublishError> {
        let mut tags = self.new.into_inner();
        tags.sort_unstable();
        store.put_at(&TreePath::fixed(MEMO.0), &[MEMO.1, tags.as_flattened()].concat())
    }

    pub(super) fn vouches(&self, file: &Metadata, content: &Content) -> bool {
        self.old.contains(&self.tag(file, content))
    }

    pub(super) fn note(&self, file: &Metadata, content: &Content) {
        self.new.lock().push(self.tag(file, content));
    }

    /// Waits until any further write would change the file's times. False if that would take long.
    pub(super) fn settle(file: &Metadata) -> bool {
        let changed = Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32);
        let age = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().abs_diff(changed);
        std::thread::sleep(CLOCK_STEP.saturating_sub(age));
        file.ctime_nsec() != 0 || age.as_secs() > 2
    }

    fn tag(&self, file: &Metadata, content: &Content) -> [u8; 16] {
        let state = fingerprint(file).map(u64::to_le_bytes);
        let subject = Algorithm::Sha256
            .hash(&[b"memo", state.as_flattened(), content.id().as_bytes()].concat());
        Algorithm::Sha256.hash(self.secret.segment_secret(&subject).expose()).prefix()
    }
}

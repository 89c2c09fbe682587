//! The `history` file of an index folder: the roots that were published there, the newest last.
//!
//! A last line counts the roots, so that a missing line shows. Release 0.1.0 writes no such line, and
//! drops it. So the line also tells whether `last-revision` has seen every run.

use std::time::SystemTime;

use tracing::warn;

use super::PublishError;
use super::scan::Area;
use super::store::Store;
use crate::format::index::{self, RootObject};
use crate::format::{Escaped, Root};

pub(super) const FILE_NAME: &str = "history";
pub(super) const HEADER: &str = "vouchfs history 1\n";
/// Room for nearly a million roots.
pub(super) const MAX_LEN: u64 = 64 << 20;
const COUNT_PREFIX: &str = "count ";

/// The published roots, the newest last.
pub(super) struct History {
    pub(super) roots: Vec<Root>,
    pub(super) writer: Writer,
}

/// The release that published last.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Writer {
    FirstRelease,
    Later,
    /// The file is missing or damaged.
    Unknown,
}

impl History {
    /// A sound history has at least one root.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?.strip_prefix(HEADER)?.strip_suffix('\n')?;
        let mut lines = Vec::from_iter(text.split('\n'));
        let mut writer = Writer::FirstRelease;
        if let Some(count) = lines.last().copied()?.strip_prefix(COUNT_PREFIX) {
            lines.pop();
            if lines.is_empty() || count.parse() != Ok(lines.len()) {
                return None;
            }
            writer = Writer::Later;
        }
        let roots = lines.iter().map(|line| line.parse().ok()).collect::<Option<_>>()?;
        Some(Self { roots, writer })
    }

    /// Finds the roots among the objects, in the order of their times and with `current` last.
    pub(super) fn rebuild(
        store: &Store,
        current: Option<Root>,
        writer: Writer,
    ) -> Result<Self, PublishError> {
        let mut found = Vec::new();
        store.scan(Area::Objects, |object| {
            if object.read_object().is_some_and(|bytes| RootObject::parse(&bytes).is_ok()) {
                let written = (object.stat.st_mtime, object.stat.st_mtime_nsec);
                found.push((written, Root::Tree(object.digest)));
            }
            Ok(())
        })?;
        found.sort_by_key(|(written, root)| (Some(*root) == current, *written));
        if !found.is_empty() {
            let folder = Escaped::path(&store.path);
            warn!("the history in {folder} is missing or damaged, and is rebuilt from the index");
        }
        Ok(Self { roots: found.into_iter().map(|(_, root)| root).collect(), writer })
    }

    /// Records that `root` has been published.
    pub(super) fn append(mut self, store: &Store, root: Root) -> Result<(), PublishError> {
        if let Root::Tree(digest) = root
            && self.roots.last() != Some(&root)
            && self.roots.contains(&root)
            && let Ok(object) = store.file(&index::object_path(&digest))
        {
            // Only the order of a rebuilt history depends on this.
            let _ = object.set_modified(SystemTime::now());
        }
        self.roots.retain(|known| *known != root);
        self.roots.push(root);
        self.writer = Writer::Later;
        self.save(store)
    }

    pub(super) fn save(&self, store: &Store) -> Result<(), PublishError> {
        let mut text = HEADER.to_owned();
        for root in &self.roots {
            text += &format!("{root}\n");
        }
        if self.writer == Writer::Later {
            text += &format!("{COUNT_PREFIX}{}\n", self.roots.len());
        }
        store.put_synced(FILE_NAME, text.as_bytes())
    }
}

//! Gives any bytes to the readers of a publisher's own files, which only this folder can see.

use std::hint::black_box;
use std::io::{Seek, Write};

use super::access::readers::Readers;
use super::exclude::Excludes;
use super::history::History;
use super::memo::StoredMemo;
use super::state::last_revision::LastRevision;
use crate::format::TreePath;

pub(crate) fn history(bytes: &[u8]) -> Option<()> {
    assert!(!History::parse(bytes)?.roots.is_empty());
    Some(())
}

pub(crate) fn last_revision(bytes: &[u8]) -> Option<()> {
    LastRevision::parse(bytes).map(drop)
}

/// A memo counts as accepted if it has a tag of sixteen letters `a`.
pub(crate) fn memo(bytes: &[u8]) -> Option<()> {
    let mut file = tempfile::tempfile().ok()?;
    file.write_all(bytes).and_then(|()| file.rewind()).ok()?;
    StoredMemo::of(file)?.contains(&[b'a'; 16]).then_some(())
}

/// An access ACL, as Linux encodes it.
pub(crate) fn acl(bytes: &[u8]) -> Option<()> {
    let metadata = std::fs::metadata("/").ok()?;
    Readers::from_permissions(&metadata, Some(bytes.to_vec())).ok().map(drop)
}

/// Each line is a pattern of `--exclude`.
pub(crate) fn patterns(bytes: &[u8]) -> Option<()> {
    let lines = str::from_utf8(bytes).ok()?.lines().map(str::to_owned).collect();
    black_box(Excludes::new(lines).ok()?.has(&TreePath::fixed("a/b.o"), false));
    Some(())
}

//! Checks all that a server has of a source against its root, for `vouchfs verify`.
//!
//! A read takes each block from wherever it is found first. This asks each mirror for each of its
//! files instead, so that no good copy hides a bad one.

mod bundles;
mod file;
mod tree;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use serde::Serialize;

use super::{ContentError, Entry, Kind, Node, Opened, Reader};
use crate::fetch::Fetcher;
use crate::format::{MIB, TreePath, index};
use crate::source::{Checked, Origin, SourceError};

/// After so many the server's state is plain.
const MAX_FAULTS: usize = 100_000;
const READ_LEN: u64 = MIB;

/// One run of the command.
pub(crate) struct Audit<'a> {
    fetcher: &'a Arc<Fetcher>,
    on_progress: &'a dyn Fn(Progress),
    findings: Mutex<Findings>,
}

pub(crate) enum Progress {
    /// So many more bytes have been checked.
    Checked(u64),
    /// There are so many more to check.
    Found(u64),
}

/// The field names are part of the JSON output.
#[derive(Default, Serialize)]
pub(crate) struct Findings {
    pub(crate) files: u64,
    pub(crate) index_objects: u64,
    pub(crate) bundles: u64,
    /// All that was read and found right.
    pub(crate) bytes: u64,
    pub(crate) faults: BTreeSet<Fault>,
}

/// Something that a server lacks, or has wrong.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Fault {
    /// That of a file in the tree, or else one that starts with `_vouchfs`.
    pub(crate) path: String,
    /// The mirror.
    pub(crate) origin: String,
    pub(crate) problem: Problem,
    pub(crate) message: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Problem {
    Missing,
    Bad,
}

/// Why the check cannot go on.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AuditError {
    #[error("{0} {1}")]
    Source(String, SourceError),
    #[error(transparent)]
    Content(#[from] ContentError),
    #[error("the index is inconsistent: it holds more than its root declares")]
    Overfull,
    #[error("the check has stopped at {MAX_FAULTS} faults")]
    TooManyFaults,
}

/// What is wrong with one file at one mirror.
#[derive(Clone)]
enum Flaw {
    Source(SourceError),
    Bytes(String),
}

impl From<SourceError> for Flaw {
    fn from(error: SourceError) -> Self {
        Self::Source(error)
    }
}

impl<'a> Audit<'a> {
    /// `fetcher` has no cache and no peers. The check adds to `earlier`.
    pub(crate) fn new(
        fetcher: &'a Arc<Fetcher>,
        on_progress: &'a dyn Fn(Progress),
        earlier: Findings,
    ) -> Self {
        Self { fetcher, on_progress, findings: earlier.into() }
    }

    /// `origin` is its address, for messages.
    pub(crate) async fn run(&self, opened: &Opened, origin: &str) -> Result<(), AuditError> {
        self.source(opened, origin.to_owned(), TreePath::default()).await
    }

    pub(crate) fn into_findings(self) -> Findings {
        self.findings.into_inner()
    }

    /// `place` is its path in a list.
    fn source<'b>(
        &'b self,
        opened: &'b Opened,
        origin: String,
        place: TreePath,
    ) -> LocalBoxFuture<'b, Result<(), AuditError>> {
        async move {
            match &opened.kind {
                Kind::Tree(index) => tree::check(self, opened, index, place).await,
                Kind::List(entries) => {
                    for (path, spec, entry) in entries {
                        self.source(entry, spec.location.to_string(), path.clone()).await?;
                    }
                    Ok(())
                }
                _ => {
                    (self.on_progress)(Progress::Found(opened.entry.len()));
                    let path =
                        if place.is_top() { opened.entry.name.clone().into() } else { place };
                    self.read_through(&opened.entry, &path, &origin).await
                }
            }
        }
        .boxed_local()
    }

    /// For a file that is not one file at its server, or that only its format can find there.
    async fn read_through(
        &self,
        entry: &Entry,
        path: &TreePath,
        origin: &str,
    ) -> Result<(), AuditError> {
        let Node::File(content) = &entry.node else { return Ok(()) };
        self.findings.lock().files += 1;
        let reader = Reader::new(content.clone(), self.fetcher.clone());
        let read = async {
            let mut whole = reader.whole_check().await?;
            for offset in (0..reader.len()).step_by(READ_LEN as usize) {
                for piece in reader.read(offset, READ_LEN).await? {
                    whole.update(&piece);
                    self.count(piece.len() as u64);
                }
            }
            whole.finish(&entry.name).await
        };
        match read.await {
            Ok(()) => Ok(()),
            Err(error) => self.record_unreadable(path, origin, error),
        }
    }

    fn count(&self, len: u64) {
        self.findings.lock().bytes += len;
        (self.on_progress)(Progress::Checked(len));
    }

    /// A whole file of an index folder that `check` accepts, or else `None` and a fault.
    async fn index_file<T>(
        &self,
        mirror: &Origin,
        path: &TreePath,
        limit: u64,
        check: impl FnOnce(Bytes) -> Result<T, String>,
    ) -> Result<Option<T>, AuditError> {
        let mut download = mirror.download(path.clone(), Checked::ByCaller, self.fetcher.timeout());
        let flaw = match download.read_to_end(limit).await.map(check) {
            Ok(Ok(value)) => return Ok(Some(value)),
            Ok(Err(what)) => download.likely_cause().map_or(Flaw::Bytes(what), Flaw::Source),
            Err(error) => Flaw::Source(error),
        };
        self.record(format!("{}/{path}", index::FOLDER), mirror, flaw).map(|()| None)
    }

    /// An outage or a refused login says nothing about the file, and ends the check.
    fn record(&self, path: String, mirror: &Origin, flaw: Flaw) -> Result<(), AuditError> {
        let origin = mirror.location().to_string();
        let (problem, message) = match flaw {
            Flaw::Source(error) if error.is_transient() || error.is_about_access() => {
                return Err(AuditError::Source(format!("{path}: {origin}"), error));
            }
            Flaw::Source(error @ SourceError::NotFound) => {
                (Problem::Missing, format!("the server {error}"))
            }
            Flaw::Source(error) => (Problem::Bad, format!("the server {error}")),
            Flaw::Bytes(what) => (Problem::Bad, what),
        };
        self.add(Fault { path, origin, problem, message })
    }

    fn record_unreadable(
        &self,
        path: &TreePath,
        origin: &str,
        error: ContentError,
    ) -> Result<(), AuditError> {
        if error.is_outage() {
            return Err(error.into());
        }
        let is_missing = error.is_gone() && !error.is_verification_failure();
        self.add(Fault {
            path: path.to_string(),
            origin: origin.to_owned(),
            problem: if is_missing { Problem::Missing } else { Problem::Bad },
            message: error.to_string(),
        })
    }

    fn add(&self, fault: Fault) -> Result<(), AuditError> {
        let faults = &mut self.findings.lock().faults;
        faults.insert(fault);
        if faults.len() >= MAX_FAULTS { Err(AuditError::TooManyFaults) } else { Ok(()) }
    }
}

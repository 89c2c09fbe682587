//! Why a block could not be had, source by source.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::block::Block;
use crate::source::SourceError;

/// Why one source did not deliver. Each message completes a sentence that names the source.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("has the wrong hash")]
    Mismatch,
    #[error("sent a forged chunk, hash or signature")]
    Forged,
    #[error(transparent)]
    Source(#[from] SourceError),
}

impl Cause {
    /// Whether the source has bytes that differ from the published ones.
    pub(super) fn is_wrong_content(&self) -> bool {
        use SourceError::{TooLong, TooShort};
        matches!(self, Self::Mismatch | Self::Source(TooShort | TooLong(_)))
    }

    /// The source's error, if the same request may succeed a little later.
    pub(super) fn transient_error(&self) -> Option<&SourceError> {
        match self {
            Self::Source(error) if error.is_transient() => Some(error),
            _ => None,
        }
    }

    pub(super) fn is_transient(&self) -> bool {
        self.transient_error().is_some()
    }

    /// Whether a server that refuses names would answer so. An object store gives its own reason.
    fn may_be_due_to_name(&self) -> bool {
        match self {
            Self::Source(error) if error.is_transient() || error.is_about_access() => false,
            Self::Source(SourceError::Status { detail, .. }) => detail.is_none(),
            Self::Source(error) => !matches!(error, SourceError::Encoded(_)),
            Self::Mismatch | Self::Forged => false,
        }
    }

    fn is_missing(&self) -> bool {
        matches!(self, Self::Source(SourceError::NotFound))
    }
}

/// A source that did not deliver, and why.
#[derive(Clone, Debug)]
pub(super) struct SourceFailure {
    /// What messages call the source.
    pub(super) source: String,
    pub(super) cause: Cause,
}

impl SourceFailure {
    pub(super) fn new(source: impl fmt::Display, cause: impl Into<Cause>) -> Self {
        Self { source: source.to_string(), cause: cause.into() }
    }
}

/// No source delivered a block.
#[derive(Clone, Debug)]
pub(crate) struct FetchError {
    /// What messages call the block.
    subject: Arc<str>,
    /// The last failure of each source that was asked.
    failures: Arc<[SourceFailure]>,
    /// Whether a web server was asked for the file by a name that it may dislike.
    is_named: bool,
}

impl FetchError {
    pub(super) fn new(subject: impl fmt::Display, failures: Vec<SourceFailure>) -> Self {
        Self { subject: subject.to_string().into(), failures: failures.into(), is_named: false }
    }

    pub(super) fn of_block(block: &Block, failures: Vec<SourceFailure>) -> Self {
        Self { is_named: block.file.is_served_by_name(), ..Self::new(block, failures) }
    }

    /// The deadline passed before any source had answered.
    pub(super) fn timed_out(subject: impl fmt::Display, waited: Duration) -> Self {
        Self::new(subject, vec![SourceFailure::new("every source", SourceError::stalled(waited))])
    }

    /// For a swarm, which may have had no member to name.
    pub(super) fn in_swarm(
        subject: impl fmt::Display,
        mut failures: Vec<SourceFailure>,
        waited: Duration,
    ) -> Self {
        if failures.is_empty() {
            failures.push(SourceFailure::new("the swarm", SourceError::stalled(waited)));
        }
        Self::new(subject, failures)
    }

    pub(super) fn cancelled(subject: impl fmt::Display) -> Self {
        Self::new(subject, Vec::new())
    }

    pub(crate) fn is_verification_failure(&self) -> bool {
        self.causes().any(|cause| cause.is_wrong_content() || matches!(cause, Cause::Forged))
    }

    /// Whether some source might have the block once the network works again.
    pub(crate) fn is_outage(&self) -> bool {
        self.causes().any(Cause::is_transient)
    }

    /// Whether every source said that it does not have the block.
    pub(crate) fn is_missing(&self) -> bool {
        self.causes().all(Cause::is_missing) && !self.failures.is_empty()
    }

    pub(crate) fn causes(&self) -> impl Iterator<Item = &Cause> {
        self.failures.iter().map(|failure| &failure.cause)
    }
}

impl fmt::Display for FetchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.subject)?;
        if self.failures.is_empty() {
            return f.write_str(": the fetch was cancelled");
        }
        // A mirror that merely lacks the file says nothing beside one that failed.
        let is_shown = |failure: &&SourceFailure| !failure.cause.is_missing() || self.is_missing();
        for (index, failure) in self.failures.iter().filter(is_shown).enumerate() {
            let SourceFailure { source, cause } = failure;
            match (index, cause) {
                (0, Cause::Mismatch) => write!(f, " from {source} {cause}")?,
                (_, Cause::Mismatch) => write!(f, "; the copy from {source} {cause}")?,
                (0, _) => write!(f, ": {source} {cause}")?,
                _ => write!(f, "; {source} {cause}")?,
            }
        }
        if self.causes().any(Cause::is_wrong_content) {
            f.write_str("; the file was damaged or changed after it was published. ")?;
            f.write_str("Restore it, or run \"vouchfs publish\" again on the server.")?;
            if self.is_named {
                f.write_str(
                    " If the server's file is right, purge any cache on the way, or publish with \
                     --snapshot, which no server rewrites.",
                )?;
            }
        } else if self.is_named && self.causes().any(Cause::may_be_due_to_name) {
            f.write_str("; if the server refuses files of this name, publish with --snapshot")?;
        }
        Ok(())
    }
}

impl std::error::Error for FetchError {}

//! Why a block could not be had, source by source.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Block;
use crate::source::SourceError;

/// Each message completes a sentence that names the source.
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

    pub(super) fn is_transient(&self) -> bool {
        matches!(self, Self::Source(error) if error.is_transient())
    }

    fn is_missing(&self) -> bool {
        matches!(self, Self::Source(SourceError::NotFound))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct FetchError {
    block: Arc<str>,
    /// Each source that was asked, with its last answer.
    attempts: Arc<[(String, Cause)]>,
}

impl FetchError {
    pub(super) fn new(block: impl fmt::Display, attempts: Vec<(String, Cause)>) -> Self {
        Self { block: block.to_string().into(), attempts: attempts.into() }
    }

    pub(super) fn overdue(block: &Block, waited: Duration) -> Self {
        Self::new(block, vec![("every source".into(), SourceError::stalled(waited).into())])
    }

    /// For a swarm, which may have had no member to blame.
    pub(super) fn unanswered(
        what: impl fmt::Display,
        mut attempts: Vec<(String, Cause)>,
        waited: Duration,
    ) -> Self {
        attempts.extend(
            attempts.is_empty().then(|| ("the swarm".into(), SourceError::stalled(waited).into())),
        );
        Self::new(what, attempts)
    }

    pub(super) fn abandoned(block: &Block) -> Self {
        Self::new(block, Vec::new())
    }

    pub(crate) fn is_verification_failure(&self) -> bool {
        self.causes().any(|cause| cause.is_wrong_content() || matches!(cause, Cause::Forged))
    }

    /// Whether some source might have the block once the network works again.
    pub(crate) fn is_outage(&self) -> bool {
        self.causes().any(Cause::is_transient)
    }

    pub(crate) fn is_missing(&self) -> bool {
        self.causes().all(Cause::is_missing) && !self.attempts.is_empty()
    }

    pub(crate) fn causes(&self) -> impl Iterator<Item = &Cause> {
        self.attempts.iter().map(|(_, cause)| cause)
    }
}

impl fmt::Display for FetchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.block)?;
        if self.attempts.is_empty() {
            return f.write_str(": the fetch was cancelled");
        }
        // A mirror that merely lacks the file says nothing beside one that failed.
        let telling = self.attempts.iter().filter(|(_, c)| !c.is_missing() || self.is_missing());
        for (place, (source, cause)) in telling.enumerate() {
            match (place, cause) {
                (0, Cause::Mismatch) => write!(f, " from {source} {cause}")?,
                (_, Cause::Mismatch) => write!(f, "; the copy from {source} {cause}")?,
                (0, _) => write!(f, ": {source} {cause}")?,
                _ => write!(f, "; {source} {cause}")?,
            }
        }
        if self.causes().any(Cause::is_wrong_content) {
            f.write_str("; the file was damaged or changed after it was published. ")?;
            f.write_str("Restore it, or run \"vouchfs publish\" again on the server.")?;
        }
        Ok(())
    }
}

impl std::error::Error for FetchError {}

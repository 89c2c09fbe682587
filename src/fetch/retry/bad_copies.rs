//! Warns of mirrors with wrong content. A read that another mirror saved leaves no error to name them.

use std::fmt;

use tracing::warn;

use super::history::History;
use crate::fetch::error::{Cause, SourceFailure};
use crate::request_log::HARMLESS;
use crate::source::Location;

/// The sources that had wrong content for the items which one attempt then delivered.
#[derive(Default)]
pub(super) struct BadCopies(Vec<BadCopy>);

/// The first item that one source had wrong, and how many others.
struct BadCopy {
    item: String,
    failure: SourceFailure,
    more: usize,
}

impl BadCopies {
    /// Takes an item that has been delivered.
    pub(super) fn add(&mut self, item: &impl fmt::Display, history: &History) {
        for failure in history.failures().filter(|failure| failure.cause.is_wrong_content()) {
            match self.0.iter_mut().find(|known| known.failure.source == failure.source) {
                Some(known) => known.more += 1,
                None => {
                    let item = item.to_string();
                    self.0.push(BadCopy { item, failure: failure.clone(), more: 0 });
                }
            }
        }
    }

    /// Logs one line for each source. If that has `delivered` after all, a cache had an old copy,
    /// as it may after any publication.
    pub(super) fn warn(&self, delivered: &Location) {
        for bad_copy in &self.0 {
            if bad_copy.failure.source == delivered.to_string() {
                warn!(target: HARMLESS, "{bad_copy}; a good copy was found past a cache");
            } else {
                warn!("{bad_copy}; a good copy was found");
            }
        }
    }
}

impl fmt::Display for BadCopy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.item)?;
        if self.more > 0 {
            write!(f, " (and {} more)", self.more)?;
        }
        let SourceFailure { source, cause } = &self.failure;
        match cause {
            Cause::Mismatch => write!(f, " from {source} {cause}"),
            _ => write!(f, ": {source} {cause}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::{Freshness, SourceError};

    #[test]
    fn each_source_of_wrong_content_gets_one_line_for_an_attempt() {
        let location = Location::parse("http://host/".as_ref()).unwrap();
        let failures = [
            SourceFailure::new("a", Cause::Mismatch),
            SourceFailure::new("b", SourceError::TooLong(1024)),
            SourceFailure::new("c", SourceError::NotFound),
        ];
        let mut history = History::new(failures.len(), Freshness::Any);
        for (mirror, failure) in failures.into_iter().enumerate() {
            history.record(mirror, &location, failure);
        }
        let mut bad_copies = BadCopies::default();
        for block in 0..200 {
            bad_copies.add(&format!("block {block}"), &history);
        }
        let expected = [
            "block 0 (and 199 more) from a has the wrong hash",
            "block 0 (and 199 more): b exceeds the limit of 1.00 KiB",
        ];
        assert_eq!(Vec::from_iter(bad_copies.0.iter().map(BadCopy::to_string)), expected);
    }
}

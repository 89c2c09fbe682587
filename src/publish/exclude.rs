//! The paths that are left out of a tree. An index folder keeps the patterns for later runs.

use std::fs::File;
use std::io;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::store::Store;
use super::to_bucket::STATES;
use super::{PublishError, folder};
use crate::format::index::{self, Head};
use crate::format::state::{self, Patterns, StateError, UploadState};
use crate::format::{Escaped, TreePath};

pub(super) const FILE_NAME: &str = "exclude";
pub(super) const HEADER: &str = "vouchfs exclude ";
const MAX_PATTERNS: usize = 10_000;
const MAX_PATTERN_LEN: usize = 1024;

/// What the user said about patterns.
#[derive(Clone, Copy)]
pub(crate) struct ExcludeChoice<'a> {
    /// They come after those of earlier runs.
    pub(crate) added: &'a [String],
    /// Whether those of earlier runs are dropped.
    pub(crate) is_reset: bool,
}

/// Patterns in the syntax of `.gitignore`.
pub(crate) struct Excludes {
    pub(super) patterns: Vec<String>,
    matcher: Gitignore,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PatternError {
    #[error("the pattern \"{}\" is unusable: {}", Escaped(.0.as_bytes()), .1)]
    Unusable(String, String),
    #[error(
        "there are more patterns than the limit of {MAX_PATTERNS}; start anew with --reset-excludes"
    )]
    TooMany,
    #[error(
        "the patterns of earlier runs cannot be read, since {0} {1}; pass --reset-excludes, and --exclude for each"
    )]
    Lost(String, StateError),
}

impl Excludes {
    pub(crate) fn new(patterns: Vec<String>) -> Result<Self, PatternError> {
        if patterns.len() > MAX_PATTERNS {
            return Err(PatternError::TooMany);
        }
        let mut builder = GitignoreBuilder::new(".");
        builder.allow_unclosed_class(false);
        for pattern in &patterns {
            let unusable = |why: &str| PatternError::Unusable(pattern.clone(), why.to_owned());
            check(pattern).map_err(unusable)?;
            builder.add_line(None, pattern).map_err(|error| match error {
                ignore::Error::Glob { err, .. } => unusable(&err),
                other => unusable(&other.to_string()),
            })?;
        }
        let matcher = builder.build().map_err(|_| PatternError::TooMany)?;
        Ok(Self { patterns, matcher })
    }

    /// Warns if the index folder in the published directory has patterns that these lack.
    pub(super) fn warn_of_others(&self, index_folder: &Path) {
        let read = |file| folder::read_start(&file, state::MAX_LEN);
        let bytes = File::open(index_folder.join(FILE_NAME)).and_then(read).unwrap_or_default();
        let Patterns(others) = Patterns::parse(&bytes).unwrap_or_default();
        if let Some(lacking) = others.iter().find(|pattern| !self.patterns.contains(pattern)) {
            tracing::warn!(
                "{} leaves out \"{}\", and this run does not; DEST has patterns of its own, so pass --exclude",
                Escaped::path(index_folder),
                Escaped(lacking.as_bytes())
            );
        }
    }

    /// What lies below a directory that is left out is never asked about.
    pub(super) fn has(&self, path: &TreePath, is_dir: bool) -> bool {
        self.matcher.matched(path.as_path(), is_dir).is_ignore()
    }
}

/// Refuses what a `.gitignore` would pass over in silence, and so leave nothing out.
fn check(pattern: &str) -> Result<(), &'static str> {
    let path = pattern.strip_prefix('!').unwrap_or(pattern);
    if pattern.len() > MAX_PATTERN_LEN {
        Err("it is longer than the limit of 1,024 bytes")
    } else if path.trim().trim_matches('/').is_empty() {
        Err("it is empty")
    } else if pattern.starts_with('#') {
        Err("it is a comment; write \\# for a name that starts with #")
    } else if pattern.contains('\n') {
        Err("it has several lines; give each its own --exclude")
    } else if path.split('/').any(|name| name == "." || name == "..") {
        Err("no path has \".\" or \"..\" in it; write /NAME for a name at the top")
    } else {
        Ok(())
    }
}

impl ExcludeChoice<'_> {
    /// A pattern that is given again moves to the end, since the last one that matches decides.
    fn after(self, mut patterns: Vec<String>) -> Vec<String> {
        for pattern in self.added {
            patterns.retain(|known| known != pattern);
            patterns.push(pattern.clone());
        }
        patterns
    }
}

impl Store {
    /// Joins the stored patterns with the new ones.
    pub(super) fn excludes(&self, choice: ExcludeChoice) -> Result<Excludes, PublishError> {
        let stored = if choice.is_reset { Vec::new() } else { self.stored_patterns()? };
        Ok(Excludes::new(choice.after(stored))?)
    }

    pub(super) fn save_patterns(&self, patterns: &[String]) -> Result<(), PublishError> {
        if !patterns.is_empty() {
            return self.put_at(&TreePath::fixed(FILE_NAME), &Patterns(patterns.into()).encode());
        }
        match folder::remove(&self.folder, FILE_NAME.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(self.write_error(FILE_NAME)(error))
            }
            _ => Ok(()),
        }
    }

    fn stored_patterns(&self) -> Result<Vec<String>, PatternError> {
        if folder::stat(&self.folder, FILE_NAME.as_bytes()).is_err() {
            return self.patterns_from_bucket();
        }
        let bytes = self.get(&TreePath::fixed(FILE_NAME), state::MAX_LEN).unwrap_or_default();
        let path = self.path.join(FILE_NAME);
        let lost = |error| PatternError::Lost(Escaped::path(&path).to_string(), error);
        Ok(Patterns::parse(&bytes).map_err(lost)?.0)
    }

    /// An index that was copied from a bucket has them in the state that its head names.
    fn patterns_from_bucket(&self) -> Result<Vec<String>, PatternError> {
        let head = self.get(&TreePath::fixed(Head::FILE_NAME), Head::MAX_LEN).unwrap_or_default();
        let Some(name) = UploadState::named_by(&head) else { return Ok(Vec::new()) };
        let bytes =
            self.get(&index::flat_path_by_hash(STATES, &name), state::MAX_LEN).unwrap_or_default();
        let lost = |error| {
            PatternError::Lost(format!("the state in {}", Escaped::path(&self.path)), error)
        };
        Ok(UploadState::parse(&bytes).map_err(lost)?.exclude)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_that_could_match_nothing_is_refused() {
        for bad in
            ["", " ", "!", "/", "#x", "a\nb", "./build", "a/../b", "[ab", "[z-a]", "{a", "a\\"]
        {
            assert!(Excludes::new(vec![bad.into()]).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn the_pattern_that_was_given_last_decides() {
        let stored = vec!["*.log".to_owned(), "!a.log".to_owned()];
        let is_excluded = |added: &[String]| {
            let patterns = ExcludeChoice { added, is_reset: false }.after(stored.clone());
            Excludes::new(patterns).unwrap().has(&TreePath::fixed("d/a.log"), false)
        };
        assert!(!is_excluded(&[]));
        assert!(is_excluded(&["*.log".into()]));
    }
}

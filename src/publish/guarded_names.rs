//! Warns of files that a web server usually refuses to send, when a run makes copies of them.
//!
//! A copy lies in the index folder under a hash, where no rule about the file's path applies.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tracing::warn;

use crate::format::{Escaped, Name};

/// So many get a warning of their own. The rest are counted.
const MAX_NAMED_FILES: u64 = 10;

/// In lower case. Each also stands for its variants, such as `.env.local` and `.htpasswd-admin`.
const GUARDED: [&str; 16] = [
    ".aws",
    ".env",
    ".envrc",
    ".git",
    ".hg",
    ".htaccess",
    ".htdigest",
    ".htgroup",
    ".htpasswd",
    ".netrc",
    ".npmrc",
    ".pypirc",
    ".ssh",
    ".svn",
    "web.config",
    "wp-config.php",
];

/// The guarded names that one run has met.
#[derive(Default)]
pub(super) struct GuardedNames {
    found: AtomicU64,
}

impl GuardedNames {
    /// Warns if the file or directory at `path` has such a name.
    pub(super) fn check(&self, name: &Name, path: &Path) {
        if is_guarded(name.as_bytes()) && self.found.fetch_add(1, Relaxed) < MAX_NAMED_FILES {
            warn!(
                "{} is copied into the index folder, where a web server's rules for its path do \
                 not apply; if it is secret, move it out of the tree and publish again",
                Escaped::path(path)
            );
        }
    }

    pub(super) fn report(&self) {
        let unnamed = self.found.load(Relaxed).saturating_sub(MAX_NAMED_FILES);
        if unnamed > 0 {
            warn!("{unnamed} more files with such names are copied into the index folder");
        }
    }
}

fn is_guarded(name: &[u8]) -> bool {
    let name = name.to_ascii_lowercase();
    GUARDED
        .iter()
        .filter_map(|guarded| name.strip_prefix(guarded.as_bytes()))
        .any(|rest| rest.first().is_none_or(|next| !next.is_ascii_alphanumeric()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variants_count_and_other_words_do_not() {
        for name in [".env", ".ENV", ".env.local", ".htpasswd~", ".git", ".git-credentials"] {
            assert!(is_guarded(name.as_bytes()), "{name}");
        }
        for name in [".gitignore", ".environment", "env", "a.env", ".html"] {
            assert!(!is_guarded(name.as_bytes()), "{name}");
        }
    }
}

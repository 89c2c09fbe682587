//! File names and paths as byte strings that cannot lead out of a tree.

use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// `NAME_MAX` of Linux.
const MAX_NAME_LEN: usize = 255;
/// `PATH_MAX` of Linux, less the terminator.
const MAX_PATH_LEN: usize = 4095;
/// Bounds the recursion and the open directories of whatever walks a tree.
const MAX_DEPTH: usize = 256;

/// Why bytes are no [`Name`], or names make no [`TreePath`].
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum NameError {
    #[error("\"{0}\" is not a file name: it is empty, \".\" or \"..\", or holds \"/\" or NUL")]
    Forbidden(String),
    #[error("a file name has {0} bytes; the limit is {MAX_NAME_LEN}")]
    TooLong(usize),
    #[error("the path is longer than the limit of {MAX_PATH_LEN} bytes")]
    PathTooLong,
    #[error("the path is deeper than the limit of {MAX_DEPTH} levels")]
    TooDeep,
}

/// One component of a path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(Box<[u8]>);

impl Name {
    pub(crate) fn new(bytes: &[u8]) -> Result<Self, NameError> {
        if bytes.len() > MAX_NAME_LEN {
            return Err(NameError::TooLong(bytes.len()));
        }
        if matches!(bytes, b"" | b"." | b"..") || bytes.contains(&b'/') || bytes.contains(&0) {
            return Err(NameError::Forbidden(Escaped(bytes).to_string()));
        }
        Ok(Self(bytes.into()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn as_os_str(&self) -> &OsStr {
        OsStr::from_bytes(&self.0)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.0).fmt(f)
    }
}

/// A path below the top of a tree. The default is the top itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TreePath(Vec<u8>);

impl TreePath {
    /// Reads a path as people type it: repeated slashes and `.` are dropped, and `..` is refused.
    pub(crate) fn parse(text: &[u8]) -> Result<Self, NameError> {
        let mut path = Self::default();
        for part in text.split(|&byte| byte == b'/') {
            if !matches!(part, b"" | b".") {
                path = path.join(&Name::new(part)?)?;
            }
        }
        Ok(path)
    }

    /// Parses a path that is a constant of our own code, and so cannot be invalid.
    pub(crate) fn fixed(text: &'static str) -> Self {
        Self::parse(text.as_bytes()).expect("our own names are valid")
    }

    /// Whether this is `dir` or lies below it.
    pub(crate) fn is_within(&self, dir: &Self) -> bool {
        self.as_path().starts_with(dir.as_path())
    }

    pub(crate) fn join(&self, name: &Name) -> Result<Self, NameError> {
        let separator: &[u8] = if self.0.is_empty() { b"" } else { b"/" };
        let joined = Self([&self.0, separator, name.as_bytes()].concat());
        if joined.0.len() > MAX_PATH_LEN {
            return Err(NameError::PathTooLong);
        }
        if joined.components().count() > MAX_DEPTH {
            return Err(NameError::TooDeep);
        }
        Ok(joined)
    }

    /// `path`, taken to start at this directory.
    pub(crate) fn join_path(&self, path: &Self) -> Result<Self, NameError> {
        path.names().try_fold(self.clone(), |joined, name| joined.join(&name))
    }

    /// The way to it from `dir`, if it lies there.
    pub(crate) fn relative_to(&self, dir: &Self) -> Option<Self> {
        let rest = self.as_path().strip_prefix(dir.as_path()).ok()?;
        Some(Self(rest.as_os_str().as_bytes().to_vec()))
    }

    /// `None` for the top.
    pub(crate) fn parent(&self) -> Option<Self> {
        Some(Self(self.as_path().parent()?.as_os_str().as_bytes().to_vec()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn components(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'/').filter(|part| !part.is_empty())
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = Name> {
        self.components().map(|part| Name(part.into()))
    }

    pub(crate) fn is_top(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }
}

impl From<Name> for TreePath {
    fn from(name: Name) -> Self {
        Self(name.0.into())
    }
}

impl fmt::Display for TreePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(if self.is_top() { b"." } else { &self.0 }).fmt(f)
    }
}

/// Shows outside text on one line, so that it can neither forge a log entry nor drive a terminal.
pub(crate) struct Escaped<'a>(pub(crate) &'a [u8]);

impl<'a> Escaped<'a> {
    pub(crate) fn path(path: &'a Path) -> Self {
        Self(path.as_os_str().as_bytes())
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                if c.is_control() {
                    write!(f, "{}", c.escape_default())?;
                } else {
                    f.write_char(c)?;
                }
            }
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leads_out_of_its_directory() {
        for bad in [&b""[..], b".", b"..", b"a/b", b"/", b"a\0b", &[b'x'; 256]] {
            assert!(Name::new(bad).is_err(), "{bad:?}");
        }
        assert!(Name::new(&[0xff; 255]).is_ok());
        assert!(TreePath::parse(b"a/../b").is_err());
        assert_eq!(TreePath::parse(b"/a//./b/").unwrap().to_string(), "a/b");
    }

    #[test]
    fn paths_end_at_their_limits() {
        assert!(TreePath::parse(&b"a/".repeat(256)).is_ok());
        assert!(matches!(TreePath::parse(&b"a/".repeat(257)), Err(NameError::TooDeep)));
        let long = [&[b'x'; 255][..], b"/"].concat();
        assert!(TreePath::parse(&long.repeat(16)).is_ok());
        assert!(matches!(TreePath::parse(&long.repeat(17)), Err(NameError::PathTooLong)));
    }

    #[test]
    fn outside_text_stays_on_one_line() {
        assert_eq!(Escaped(b"a\nb\x1b[0m\xff\xc3\xa9").to_string(), "a\\nb\\u{1b}[0m\\xffé");
    }
}

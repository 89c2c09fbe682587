//! The TOML list that places several sources under one mountpoint.

use serde::Deserialize;

use super::index::check_tree_name;
use super::text::{self, TextError};
use super::{MIB, NameError, Root, TreePath};

/// The largest list.
pub(crate) const MAX_LEN: u64 = MIB;
const MAX_SOURCES: usize = 4096;
const VERSION: u32 = 1;

/// What is wrong with a list. A table is named by its number, from 1.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ListError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("it has version {0}, which needs a newer vouchfs")]
    Version(u32),
    #[error("it needs from 1 to {MAX_SOURCES} [[mount]] tables, and has {0}")]
    Count(usize),
    #[error("[[mount]] number {0}: {1}")]
    Path(usize, NameError),
    #[error("[[mount]] number {0} has an empty path")]
    EmptyPath(usize),
    #[error("[[mount]] number {0}: {1}")]
    Tree(usize, &'static str),
    #[error("the paths \"{0}\" and \"{1}\" overlap; give each source a place of its own")]
    Overlap(TreePath, TreePath),
}

/// One source, and the path below the mountpoint at which it appears.
#[derive(Debug, PartialEq)]
pub(crate) struct Item {
    pub(crate) path: TreePath,
    pub(crate) source: String,
    pub(crate) root: Option<Root>,
    pub(crate) origins: Vec<String>,
    /// The name that a signed tree must have.
    pub(crate) tree: Option<String>,
}

/// The file as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    version: Option<u32>,
    #[serde(default)]
    mount: Vec<Table>,
}

/// One `[[mount]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    path: String,
    source: String,
    root: Option<Root>,
    origin: Option<OneOrMany>,
    tree: Option<String>,
}

/// A value that may be written as one string or as an array.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string or an array of strings")]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

/// Returns the items sorted by path. No path lies within another.
pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Item>, ListError> {
    let document: Document = text::from_toml(bytes)?;
    if let Some(version) = document.version.filter(|&version| version != VERSION) {
        return Err(ListError::Version(version));
    }
    if !(1..=MAX_SOURCES).contains(&document.mount.len()) {
        return Err(ListError::Count(document.mount.len()));
    }
    let mut items = Vec::new();
    for (number, table) in (1..).zip(document.mount) {
        items.push(item(number, table)?);
    }
    // In this order, a path is directly followed by any that lie within it.
    items.sort_by(|a, b| a.path.components().cmp(b.path.components()));
    for (outer, inner) in items.iter().zip(&items[1..]) {
        if inner.path.is_within(&outer.path) {
            return Err(ListError::Overlap(outer.path.clone(), inner.path.clone()));
        }
    }
    Ok(items)
}

/// Checks table number `number`, and drops stray spaces.
fn item(number: usize, table: Table) -> Result<Item, ListError> {
    let path =
        TreePath::parse(table.path.trim().as_bytes()).map_err(|e| ListError::Path(number, e))?;
    if path.is_top() {
        return Err(ListError::EmptyPath(number));
    }
    let origins = match table.origin {
        None => Vec::new(),
        Some(OneOrMany::One(origin)) => vec![origin],
        Some(OneOrMany::Many(origins)) => origins,
    };
    let origins = origins.iter().map(|origin| origin.trim().to_owned()).collect();
    let tree = table.tree.map(|name| check_tree_name(&name)).transpose();
    let tree = tree.map_err(|why| ListError::Tree(number, why))?;
    Ok(Item { path, source: table.source.trim().to_owned(), root: table.root, origins, tree })
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "[[mount]]\npath = 'a/b'\nsource = 'x'\norigin = ['y']\n\
                         [[mount]]\npath = 'c'\nsource = 'z'\n";

    #[test]
    fn case_and_stray_spaces_change_nothing() {
        let untidy = "\u{feff}[[Mount]]\r\n PATH = ' /a/b/ '\r\nSource = 'x '\r\norigin = ' y'\r\n\
                      [[mount]]\r\npath = 'c'\r\nsource = 'z'";
        assert_eq!(parse(untidy.as_bytes()).unwrap(), parse(CLEAN.as_bytes()).unwrap());
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, cause) in [
            (CLEAN.replace("'c'", "'a'"), "overlap"),
            (CLEAN.replace("'c'", "'a/b'"), "overlap"),
            (CLEAN.replace("'c'", "'../c'"), "not a file name"),
            (CLEAN.replace("'c'", "'/'"), "empty path"),
            (CLEAN.replace("origin", "orign"), "line 4: unknown field `orign`"),
            (CLEAN.replace("origin = ['y']", "root = 'tree:12'"), "line 4: a root has 64"),
            (format!("version = 2\n{CLEAN}"), "newer vouchfs"),
            (String::new(), "has 0"),
        ] {
            let message = parse(text.as_bytes()).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}

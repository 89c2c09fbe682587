//! The option of `mount` and `get` that shows one directory of a tree.

use std::os::unix::ffi::OsStrExt;

use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::format::TreePath;

#[derive(clap::Args)]
pub(super) struct SubdirArgs {
    /// Show only this directory of the tree
    #[arg(long, value_name = "PATH", help_heading = "Source", value_parser = OsStringValueParser::new().try_map(|path| TreePath::parse(path.as_bytes())))]
    subdir: Option<TreePath>,
}

impl SubdirArgs {
    /// The top, unless one is given.
    pub(super) fn path(&self) -> TreePath {
        self.subdir.clone().unwrap_or_default()
    }
}

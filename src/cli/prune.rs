//! `vouchfs prune`

use std::path::{Path, PathBuf};

use super::{Failure, output};
use crate::format::index;
use crate::publish;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A published directory, or an index folder from "publish -o"
    dir: PathBuf,

    /// How many of the newest roots to keep
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    keep: u32,
}

pub(super) fn run(Args { dir, keep }: &Args) -> Result<(), Failure> {
    let within = dir.join(index::FOLDER);
    let (folder, is_named): (&Path, _) =
        if within.is_dir() { (&within, false) } else { (dir, true) };
    let pruned = publish::prune(folder, is_named, *keep as usize)?;
    let (revisions, files, size) = (pruned.revisions, pruned.files, output::size(pruned.bytes));
    output::note(format_args!("Dropped {size} (revisions: {revisions}, files: {files})"));
    Ok(())
}

//! `vouchfs prune`

use std::path::PathBuf;

use super::{Failure, output};
use crate::format::index;
use crate::publish::{self, IndexFolder, Pruned};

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
    let folder =
        if within.is_dir() { IndexFolder::Default(&within) } else { IndexFolder::Named(dir) };
    let Pruned { revisions, files, bytes } = publish::prune(folder, *keep as usize)?;
    let size = output::size(bytes);
    output::note(format_args!("Dropped {size} (revisions: {revisions}, files: {files})"));
    Ok(())
}

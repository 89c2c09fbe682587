//! The options of `publish` for a tree that changes, and `vouchfs prune`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cli::source::parse_time;
use crate::cli::{Failure, keys, output, secret};
use crate::format::index::{self, check_tree_name};
use crate::format::record;
use crate::publish::{self, Signing};
use crate::verify::keys::KeyKind;

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Revisions of a tree")]
pub(super) struct RevisionArgs {
    /// The name that the signature covers [default: as before, or the directory's name]
    #[arg(long, value_name = "NAME", requires = "sign", value_parser = check_tree_name)]
    tree: Option<String>,

    /// The revision's number, for when the index was lost [default: one more than before]
    #[arg(long, value_name = "N", requires = "sign", value_parser = clap::value_parser!(u64).range(1..1 << 62))]
    revision: Option<u64>,

    /// Have clients refuse the head after this long, as in 30d
    #[arg(long, value_name = "TIME", requires = "sign", value_parser = parse_time)]
    expires: Option<Duration>,

    /// Keep a copy of each file in the index, so that this root stays whole when the files change
    #[arg(long)]
    pub(super) snapshot: bool,

    /// Publish this record from "mount --record", for mounts to fetch ahead by
    #[arg(long, value_name = "FILE")]
    prefetch: Option<PathBuf>,
}

impl RevisionArgs {
    pub(super) fn signing(&self, key_files: &[PathBuf]) -> Result<Option<Signing>, Failure> {
        let keys = key_files.iter().map(|path| keys::signing(path, &[KeyKind::Ed25519], "a tree"));
        let keys: Vec<_> = keys.collect::<Result<_, _>>()?;
        let (tree, revision, lifetime) = (self.tree.clone(), self.revision, self.expires);
        Ok((!keys.is_empty()).then_some(Signing { keys, tree, revision, lifetime }))
    }

    pub(super) fn record(&self) -> Result<Vec<u8>, Failure> {
        let Some(path) = &self.prefetch else { return Ok(Vec::new()) };
        let bytes = secret::read_limited(path, record::MAX_LEN)?;
        record::parse(&bytes).map(|_| bytes).map_err(Failure::at("use", path))
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct PruneArgs {
    /// A published directory, or an index folder from "publish -o"
    dir: PathBuf,

    /// How many of the newest roots to keep
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    keep: u32,
}

pub(in crate::cli) fn prune(PruneArgs { dir, keep }: &PruneArgs) -> Result<(), Failure> {
    let within = dir.join(index::FOLDER);
    let (folder, is_named): (&Path, _) =
        if within.is_dir() { (&within, false) } else { (dir, true) };
    let pruned = publish::prune(folder, is_named, *keep as usize)?;
    let (revisions, files, size) = (pruned.revisions, pruned.files, output::size(pruned.bytes));
    output::note(format_args!("Dropped {size} (revisions: {revisions}, files: {files})"));
    Ok(())
}

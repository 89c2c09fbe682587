//! The options of `publish` for a tree that changes.

use std::path::PathBuf;
use std::time::Duration;

use crate::cli::files::read_record;
use crate::cli::values::parse_time;
use crate::cli::{Failure, keys};
use crate::format::index::check_tree_name;
use crate::format::record;
use crate::publish::{Signing, SigningChoice};
use crate::verify::keys::KeyKind;

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Revisions of a tree")]
pub(super) struct RevisionArgs {
    /// The name that the signature covers [default: as before, or the directory's name]
    #[arg(long, value_name = "NAME", requires = "sign", value_parser = check_tree_name)]
    tree: Option<String>,

    /// The revision's number, for when the head or the index was lost [default: one more than before]
    #[arg(long, value_name = "N", requires = "sign", value_parser = clap::value_parser!(u64).range(1..1 << 62))]
    revision: Option<u64>,

    /// Have clients with --trust refuse the head, or the root of a FLIC file, after this long, as in 30d
    #[arg(long, value_name = "TIME", requires = "sign", value_parser = parse_time)]
    pub(super) expires: Option<Duration>,

    /// Publish without a signature, although the tree was or may have been signed
    #[arg(long, conflicts_with = "sign")]
    unsigned: bool,

    /// Keep a copy of each file in the index, so that this root stays whole when the files change;
    /// the copies bypass a web server's rules for paths
    #[arg(long)]
    pub(super) snapshot: bool,

    /// Publish this record from "mount --record", for mounts to fetch ahead by
    #[arg(long, value_name = "FILE")]
    prefetch: Option<PathBuf>,
}

impl RevisionArgs {
    /// Whether no option but `--expires` is given.
    pub(super) fn has_only_expiry(&self) -> bool {
        *self == Self { expires: self.expires, ..Self::default() }
    }

    pub(super) fn signing(&self, key_files: &[PathBuf]) -> Result<SigningChoice, Failure> {
        if self.unsigned {
            return Ok(SigningChoice::Unsigned);
        }
        if key_files.is_empty() {
            return Ok(SigningChoice::Unspecified);
        }
        let keys = key_files.iter().map(|path| keys::signing(path, &[KeyKind::Ed25519], "a tree"));
        Ok(SigningChoice::Sign(Signing {
            keys: keys.collect::<Result<_, _>>()?,
            tree: self.tree.clone(),
            revision: self.revision,
            lifetime: self.expires,
        }))
    }

    pub(super) fn record(&self) -> Result<Vec<u8>, Failure> {
        let Some(path) = &self.prefetch else { return Ok(Vec::new()) };
        Ok(record::encode(read_record(path)?.iter()))
    }
}

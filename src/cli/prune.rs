//! `vouchfs prune`

use std::path::PathBuf;

use super::destination::{Destination, RemoteArgs};
use super::process::{self, Runtime};
use super::{Failure, keys, output};
use crate::format::index;
use crate::publish::{self, IndexFolder, Pruned, Remote};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A published directory, an index folder from "publish -o", or the DEST of "publish --to"
    dir: PathBuf,

    /// How many of the newest roots to keep
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    keep: u32,

    /// The TOML file with the keys of encrypted FLIC manifests
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,

    #[command(flatten)]
    remote: RemoteArgs,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let keep = args.keep as usize;
    let keyring = keys::keyring(args.keys.as_deref())?;
    let Pruned { revisions, files, bytes } =
        match args.remote.destination("DIR", args.dir.as_os_str())? {
            Destination::Folder(dir) => {
                let within = dir.join(index::FOLDER);
                let folder = if within.is_dir() {
                    IndexFolder::Default(&within)
                } else {
                    IndexFolder::Named(&dir)
                };
                publish::prune(folder, keep, keyring)?
            }
            Destination::Bucket(bucket) => {
                let runtime = Runtime::start()?;
                let remote = Remote { bucket: &bucket, runtime: &runtime };
                publish::prune_bucket(remote, keep, keyring, interruption)?
            }
        };
    let size = output::size(bytes);
    output::note(format_args!("Dropped {size} (revisions: {revisions}, files: {files})"));
    Ok(())
}

/// Ends at a signal, which then no longer ends the process, so that the bucket is not left blocked.
fn interruption() -> impl Future<Output = ()> {
    let caught = process::termination();
    async move {
        match caught {
            Ok(signal) => signal.await,
            Err(_) => std::future::pending().await,
        }
    }
}

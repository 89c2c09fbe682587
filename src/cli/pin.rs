//! `vouchfs pin` and `vouchfs unpin`

use std::path::{Path, PathBuf};

use super::control::{self, MAX_PATHS_PER_REQUEST, PinAction, Request};
use super::{Failure, output};
use crate::format::Escaped;
use crate::fs::mounts::Mount;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Files or directories inside mounts
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// A path inside a mount.
struct Target<'a> {
    given: &'a Path,
    mount: Mount,
    within: Vec<u8>,
}

/// Works through the paths in their order, and stops at the first that fails.
pub(super) fn run(args: &Args, action: PinAction) -> Result<(), Failure> {
    let mut targets = Vec::new();
    let mut outside = Ok(());
    for given in &args.paths {
        match control::locate(given) {
            Ok((mount, within)) => targets.push(Target { given, mount, within }),
            Err(failure) => {
                outside = Err(failure);
                break;
            }
        }
    }
    for in_one_mount in targets.chunk_by(|one, next| one.mount == next.mount) {
        for batch in in_one_mount.chunks(MAX_PATHS_PER_REQUEST) {
            change_batch(batch, action)?;
        }
    }
    outside
}

/// One request for all shares the work of syncing. If that fails, asking for each finds the path at
/// fault, and also suits a mount that release 0.1.0 still runs.
fn change_batch(batch: &[Target], action: PinAction) -> Result<(), Failure> {
    if batch.len() > 1 {
        let paths = batch.iter().map(|target| target.within.clone()).collect();
        if ask(&batch[0], action, &Request::Several(action, paths)).is_ok() {
            return Ok(());
        }
    }
    for target in batch {
        let request = match action {
            PinAction::Pin => Request::Pin(target.within.clone()),
            PinAction::Unpin => Request::Unpin(target.within.clone()),
        };
        match ask(target, action, &request) {
            Err(_) if matches!(action, PinAction::Unpin) && unpin_link(target.given).is_some() => {}
            result => result?,
        }
    }
    Ok(())
}

/// Unpins a path that was pinned before a revision made it a link. `None` if it is no such path.
fn unpin_link(given: &Path) -> Option<()> {
    let given = std::path::absolute(given).ok()?;
    let (mount, parent) = control::locate(given.parent()?).ok()?;
    let within = [&parent[..], b"/", given.file_name()?.as_encoded_bytes()].concat();
    let request = Request::Unpin(within.clone());
    ask(&Target { given: &given, mount, within }, PinAction::Unpin, &request).ok()
}

fn ask(target: &Target, action: PinAction, request: &Request) -> Result<(), Failure> {
    let verb = match action {
        PinAction::Pin => "pin",
        PinAction::Unpin => "unpin",
    };
    let client = control::Client::reach(&target.mount).map_err(Failure::new)?;
    let bar = output::progress_bar("Pinning", || 0);
    let path = Escaped::path(target.given);
    control::follow(client.ask(request), &bar, format_args!("cannot {verb} {path}"))
}

//! `vouchfs pin` and `vouchfs unpin`

use std::path::PathBuf;

use super::control::{self, Progress, Request};
use super::{Failure, output};
use crate::format::Escaped;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Files or directories inside mounts
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub(super) fn run(args: &Args, is_pinning: bool) -> Result<(), Failure> {
    for given in &args.paths {
        let (mount, path) = control::locate(given)?;
        let client = control::Client::reach(&mount).map_err(Failure::new)?;
        let verb = if is_pinning { "pin" } else { "unpin" };
        let request = if is_pinning { Request::Pin(path) } else { Request::Unpin(path) };
        let (mut lines, bar) = (
            client.ask(&request).map_err(Failure::at(verb, given))?,
            output::progress_bar("Pinning", || 0),
        );
        loop {
            match lines.next().and_then(|line| serde_json::from_slice(&line.ok()?).ok()) {
                Some(Progress::Working { done, total }) => bar.update(|state| {
                    state.set_len(total);
                    state.set_pos(done);
                }),
                Some(Progress::Done) => break,
                Some(Progress::Failed { message, is_verification }) => {
                    let message = format_args!("cannot {verb} {}: {message}", Escaped::path(given));
                    return Err(Failure::verification_if(is_verification, message));
                }
                None => return Err(Failure::at(verb, given)("the mount has stopped answering")),
            }
        }
    }
    Ok(())
}

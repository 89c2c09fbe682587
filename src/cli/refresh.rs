//! `vouchfs refresh`

use std::path::PathBuf;

use super::control::{self, Client, Request};
use super::{Failure, output, status};
use crate::format::Escaped;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A mount of a signed tree, or any path inside one
    mountpoint: PathBuf,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    let (mount, _) = control::locate(&args.mountpoint)?;
    let answers = Client::reach(&mount).map_err(Failure::new)?.ask(&Request::Refresh);
    let failure = format_args!("cannot refresh {}", Escaped::path(&mount.path));
    control::follow(answers, &indicatif::ProgressBar::hidden(), failure)?;
    let status = status::ask(&mount, Vec::new()).map_err(Failure::new)?;
    output::table(&Vec::from_iter(status.signed.map(|signed| signed.row())))
}

//! `vouchfs serve`

mod cache;
mod origin;
mod tls;

use std::net::SocketAddr;

use super::process::{self, Runtime};
use super::{Failure, output};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Serve a directory over HTTP, with Content Information for BranchCache clients
    Origin(origin::Args),
    /// Be a BranchCache hosted cache: take offers, pull the blocks, and serve them
    Cache(cache::Args),
}

pub(super) fn run(command: &Command) -> Result<(), Failure> {
    Runtime::start()?.block_on(async {
        let termination = process::termination()?;
        match command {
            Command::Origin(args) => origin::start(args)?,
            Command::Cache(args) => cache::start(args)?,
        }
        termination.await;
        Ok(())
    })
}

/// One line for each listener, which is how a script learns a port that the kernel chose.
fn announce(scheme: &str, address: SocketAddr) -> Result<(), Failure> {
    output::line(format_args!("{scheme}://{address}/"))
}

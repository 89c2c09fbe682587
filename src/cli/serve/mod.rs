//! `vouchfs serve`: starts one of the servers, and runs until it is told to stop.

mod cache;
mod live;
mod origin;
mod producer;
mod swarm;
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
    /// Answer CCNx Interests from a folder of FLIC objects
    Ccnx(producer::Args),
    /// Answer NDN Interests from a folder of FLIC objects
    Ndn(producer::NdnArgs),
    /// Seed a file to a PPSPP swarm
    Swarm(swarm::FileArgs),
    /// Sign standard input as it comes, and serve it as a PPSPP live stream
    Live(live::LiveArgs),
}

pub(super) fn run(command: &Command) -> Result<(), Failure> {
    Runtime::start()?.block_on(async {
        // Hashing a file takes long, so it comes before signals are caught, while Ctrl-C still works.
        let mut running: swarm::Running = Box::pin(std::future::pending());
        if let Command::Swarm(args) = command {
            running = swarm::seed(args)?;
        }
        let termination = process::termination()?;
        match command {
            Command::Origin(args) => origin::start(args)?,
            Command::Cache(args) => cache::start(args)?,
            Command::Ccnx(args) => producer::start_ccnx(args)?,
            Command::Ndn(args) => producer::start_ndn(args)?,
            Command::Live(args) => running = live::inject(args)?,
            Command::Swarm(_) => {}
        }
        process::report_ready();
        tokio::select! {
            () = termination => Ok(()),
            failure = running => Err(failure),
        }
    })
}

/// Prints a listener's URL, which is how a script learns a port that the kernel chose.
fn announce(scheme: &str, address: SocketAddr) -> Result<(), Failure> {
    output::line(format_args!("{scheme}://{address}/"))
}

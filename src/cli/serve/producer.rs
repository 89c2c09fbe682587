//! `vouchfs serve ccnx` and `vouchfs serve ndn`: answer Interests from a folder of FLIC objects.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use crate::cli::Failure;
use crate::cli::listen;
use crate::format::icn::Dialect;
use crate::format::index;
use crate::serve::producer::Producer;
use crate::wire::icn;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// A folder of FLIC objects, or a directory published with --format flic
    dir: PathBuf,

    /// Where to listen, for UDP and TCP [default: all addresses; port 9695 for ccnx, 6363 for ndn]
    #[arg(long, value_name = "ADDR:PORT", value_parser = listen::parse_listen)]
    listen: Option<SocketAddr>,
}

pub(super) fn start(args: &Args, dialect: Dialect) -> Result<(), Failure> {
    let within_index = args.dir.join(index::FOLDER).join(index::FLIC_FOLDER);
    let dir = if within_index.is_dir() { within_index } else { args.dir.clone() };
    // A folder that cannot be read is an error now, and not a silence later.
    std::fs::read_dir(&dir).map_err(Failure::at("serve", &dir))?;
    let default_address = (Ipv6Addr::UNSPECIFIED, icn::default_port(dialect)).into();
    let listener = listen::bind(args.listen.unwrap_or(default_address), None)?;
    let socket = listen::bind_udp(listener.address())?;
    super::announce("udp", listener.address())?;
    super::announce("tcp", listener.address())?;
    let producer = Producer::new(dir, dialect);
    tokio::spawn(producer.clone().serve_datagrams(socket));
    tokio::spawn(producer.serve_streams(listener));
    Ok(())
}

//! `vouchfs serve ccnx` and `vouchfs serve ndn`: answer Interests from a folder of FLIC objects.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use crate::cli::Failure;
use crate::cli::listen;
use crate::format::icn::{Dialect, MAX_PACKET_LEN};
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

#[derive(clap::Args)]
pub(in crate::cli) struct NdnArgs {
    #[command(flatten)]
    common: Args,

    /// Send longer packets over UDP in NDNLPv2 fragments, as in 1420 for Ethernet
    #[arg(long, value_name = "BYTES", default_value_t = icn::MAX_NDN_PACKET_LEN as u16, value_parser = clap::value_parser!(u16).range(icn::MIN_MTU as i64..=icn::MAX_NDN_PACKET_LEN as i64))]
    mtu: u16,
}

pub(super) fn start_ccnx(args: &Args) -> Result<(), Failure> {
    start(args, Dialect::Ccnx, MAX_PACKET_LEN as usize)
}

pub(super) fn start_ndn(args: &NdnArgs) -> Result<(), Failure> {
    start(&args.common, Dialect::Ndn, args.mtu.into())
}

fn start(args: &Args, dialect: Dialect, mtu: usize) -> Result<(), Failure> {
    let within_index = args.dir.join(index::FOLDER).join(index::FLIC_FOLDER);
    let dir = if within_index.is_dir() { within_index } else { args.dir.clone() };
    // A folder that cannot be read is an error now, and not a silence later.
    std::fs::read_dir(&dir).map_err(Failure::at("serve", &dir))?;
    let default_address = (Ipv6Addr::UNSPECIFIED, icn::default_port(dialect)).into();
    let listener = listen::bind(args.listen.unwrap_or(default_address), None)?;
    let socket = listen::bind_udp(listener.address())?;
    super::announce("udp", listener.address())?;
    super::announce("tcp", listener.address())?;
    let producer = Producer::new(dir, dialect, mtu);
    tokio::spawn(producer.clone().serve_datagrams(socket));
    tokio::spawn(producer.serve_streams(listener));
    Ok(())
}

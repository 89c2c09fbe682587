//! `vouchfs serve origin`: a file server that also gives Content Information to BranchCache clients.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::ValueEnum;

use super::tls::TlsArgs;
use crate::cli::Failure;
use crate::cli::listen;
use crate::cli::secret::SecretArgs;
use crate::format::pccrc::Version;
use crate::fs::mounts::resolve;
use crate::serve::files::{self, Files};
use crate::serve::origin::OriginServer;

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The directory to serve; it need not be published
    dir: PathBuf,

    /// Where to listen
    #[arg(long, value_name = "ADDR:PORT", default_value = ":8080", value_parser = listen::parse_listen)]
    listen: SocketAddr,

    /// The Content Information for a client that takes both versions
    #[arg(long, value_enum, ignore_case = true, default_value_t = Format::Pccrc1)]
    format: Format,

    #[command(flatten)]
    secret: SecretArgs,

    #[command(flatten)]
    tls: TlsArgs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Pccrc1,
    Pccrc2,
}

pub(super) fn start(args: &Args) -> Result<(), Failure> {
    let files = Files::new(&args.dir).map_err(Failure::at("serve", &args.dir))?;
    let secret_path = args.secret.path()?;
    let served = resolve(&args.dir);
    let mut keys = args.tls.key_path().into_iter().chain([&*secret_path]);
    if let Some(key) = keys.find(|key| resolve(key).starts_with(&served)) {
        return Err(Failure::at("serve the directory that holds the key", key)(
            "keep keys elsewhere",
        ));
    }
    let secret_key = args.secret.load()?;
    let secret_file = secret_path.metadata().map_err(Failure::at("read", &secret_path))?;
    let preferred = match args.format {
        Format::Pccrc1 => Version::V1,
        Format::Pccrc2 => Version::V2,
    };

    let tls = args.tls.acceptor()?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    let listener = listen::bind(args.listen, tls)?;
    super::announce(scheme, listener.address())?;
    let server = OriginServer::new(files, secret_key, secret_file, preferred);
    tokio::spawn(listener.serve(server, files::LIMITS));
    Ok(())
}

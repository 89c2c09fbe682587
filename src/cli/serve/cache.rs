//! `vouchfs serve cache`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::tls::TlsArgs;
use crate::blocking::unless_hung;
use crate::cache::{HostedStores, Offers};
use crate::cli::Failure;
use crate::cli::cache::CacheArgs;
use crate::cli::listen;
use crate::cli::process::memory_limit;
use crate::fetch::Fetcher;
use crate::serve::hosted_cache::{HostedCache, SecureOffers};
use crate::serve::{Holdings, files};

/// A hosted cache never fetches from an origin, so no read has a deadline to keep.
const UNUSED_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// Where to serve blocks and take version 2.0 offers
    #[arg(long, value_name = "ADDR:PORT", default_value = ":80", value_parser = listen::parse_listen)]
    listen: SocketAddr,

    /// Where to take version 1.0 offers, given a certificate
    #[arg(long, value_name = "ADDR:PORT", default_value = ":443", value_parser = listen::parse_listen, requires = "tls_cert")]
    tls_listen: SocketAddr,

    #[command(flatten)]
    tls: TlsArgs,

    #[command(flatten)]
    cache: CacheArgs,
}

pub(super) fn start(args: &Args) -> Result<(), Failure> {
    let tls = args.tls.acceptor()?;
    let offers = if tls.is_some() { Offers::Both } else { Offers::Unverifiable };
    let dir = args.cache.dir()?;
    let size = args.cache.explicit_size().or_else(|| recorded_size(dir.clone()));
    if size.is_some_and(|size| size < offers.min_quota()) {
        return Err(Failure::usage(
            "a hosted cache needs a --cache-size of at least 1M, or 2M with TLS",
        ));
    }
    let plain = listen::bind(args.listen, None)?;
    let secure = tls.map(|tls| listen::bind(args.tls_listen, Some(tls))).transpose()?;

    // Only a server that has started changes the quota.
    let stores = HostedStores::open(&dir, size, offers);
    if let Some(size) = size {
        // A slow disk finishes this behind the server's back.
        let _ = unless_hung(move || HostedStores::set_size(&dir, size, offers));
    }
    let fetcher = Fetcher::new(stores.verified, UNUSED_TIMEOUT, memory_limit());
    let cache = HostedCache::new(Holdings::new(fetcher, Some(stores.unverified)));
    super::announce("http", plain.address())?;
    if let Some(secure) = secure {
        super::announce("https", secure.address())?;
        tokio::spawn(secure.serve(Arc::new(SecureOffers(cache.clone())), files::LIMITS));
    }
    tokio::spawn(plain.serve(cache, files::LIMITS));
    Ok(())
}

/// If the disk does not answer, each store follows its own quota once it does.
fn recorded_size(dir: PathBuf) -> Option<u64> {
    unless_hung(move || HostedStores::recorded_size(&dir)).ok()?
}

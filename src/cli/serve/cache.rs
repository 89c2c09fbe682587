//! `vouchfs serve cache`

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::tls::TlsArgs;
use crate::cache::{self, Cache};
use crate::cli::Failure;
use crate::cli::cache::CacheArgs;
use crate::cli::listen;
use crate::cli::process::memory_limit;
use crate::fetch::Fetcher;
use crate::serve::hosted_cache::{HostedCache, SecureOffers};
use crate::serve::{Holdings, files};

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
    // Only a 1.0 offer brings what verifying needs, so without TLS there is nothing verified to keep.
    let (dir, quota) = (args.cache.dir()?, args.cache.quota());
    let verified_quota = if tls.is_some() { quota / 2 } else { 0 };
    if quota - verified_quota < cache::MIN_QUOTA {
        return Err(Failure::usage(
            "a hosted cache needs a --cache-size of at least 1M, or 2M with TLS",
        ));
    }
    let plain = listen::bind(args.listen, None)?;
    let secure = tls.map(|tls| listen::bind(args.tls_listen, Some(tls))).transpose()?;

    // It never fetches from an origin, so no read has a deadline to keep.
    let fetcher = Fetcher::new(
        Cache::open(&dir.join("hosted-verified"), verified_quota),
        Duration::from_secs(30),
        memory_limit(),
    );
    let unverified = Cache::open(&dir.join("hosted-unverified"), quota - verified_quota);
    let cache = HostedCache::new(Holdings::new(fetcher, Some(unverified)));
    super::announce("http", plain.address())?;
    if let Some(secure) = secure {
        super::announce("https", secure.address())?;
        tokio::spawn(secure.serve(Arc::new(SecureOffers(cache.clone())), files::LIMITS));
    }
    tokio::spawn(plain.serve(cache, files::LIMITS));
    Ok(())
}

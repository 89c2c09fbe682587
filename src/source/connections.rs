//! The connections to origins, which are reused until one of them falls silent.

use std::time::Duration;

use parking_lot::Mutex;
use reqwest::header::{self, HeaderMap, HeaderValue};
use reqwest::{Client, ClientBuilder, Proxy};
use tokio::time::Instant;
use url::Url;

use super::resolver::Resolver;
use super::{HttpOptions, Proxies, SourceError};

/// Under the idle limits of common servers and NAT devices, so that a reused connection is alive.
const IDLE_LIMIT: Duration = Duration::from_secs(50);
/// As many as the memory budget lets jobs have at work.
const IDLE_PER_HOST: usize = 128;

/// The connection pools of a process.
#[derive(Default)]
pub(super) struct Connections {
    pools: Mutex<Pools>,
    resolver: Resolver,
}

/// The HTTP clients, each with its open connections.
#[derive(Default)]
struct Pools {
    /// Loading the system's certificates takes time, and fails where there are none.
    plain: Option<Client>,
    secure: Option<Client>,
    renewed: Option<Instant>,
}

impl Connections {
    pub(super) fn client(&self, url: &Url, options: &HttpOptions) -> Result<Client, SourceError> {
        let needs_tls = url.scheme() == "https"
            || matches!(options.proxies, Proxies::Given(_))
            || has_tls_proxy();
        let mut pools = self.pools.lock();
        let pool = if needs_tls { &mut pools.secure } else { &mut pools.plain };
        if let Some(client) = pool {
            return Ok(client.clone());
        }
        let builder = self.builder(options);
        let builder = if needs_tls {
            builder.tls_certs_merge(options.authorities.clone())
        } else {
            builder.tls_certs_only([])
        };
        Ok(pool.insert(builder.build()?).clone())
    }

    /// Learns that a request which was sent at `began` has met silence. After a change of network
    /// every idle connection is dead, so none is used again. Those at work go on.
    pub(super) fn renew(&self, began: Instant) {
        let mut pools = self.pools.lock();
        if pools.renewed.is_none_or(|renewed| renewed <= began) {
            tracing::debug!("dropping the idle connections, as a request has stalled");
            *pools = Pools { renewed: Some(Instant::now()), ..Pools::default() };
            self.resolver.rotate();
        }
    }

    fn builder(&self, options: &HttpOptions) -> ClientBuilder {
        let uncompressed = (header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let builder = Client::builder()
            .user_agent(concat!("vouchfs/", env!("CARGO_PKG_VERSION")))
            .default_headers(HeaderMap::from_iter([uncompressed]))
            .redirect(reqwest::redirect::Policy::none())
            .dns_resolver(self.resolver.clone())
            .http1_title_case_headers()
            .pool_idle_timeout(IDLE_LIMIT)
            .pool_max_idle_per_host(IDLE_PER_HOST);
        let builder = match &options.proxies {
            Proxies::FromEnvironment => builder,
            Proxies::None => builder.no_proxy(),
            Proxies::Given(proxy) => builder.proxy(Proxy::clone(proxy)),
        };
        match &options.identity {
            Some(identity) => builder.identity(identity.clone()),
            None => builder,
        }
    }
}

fn has_tls_proxy() -> bool {
    let values = ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"].map(std::env::var);
    values.iter().flatten().any(|proxy| proxy.starts_with("https:"))
}

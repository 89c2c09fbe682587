//! The options for peers, and the listeners and tasks that they start.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::Failure;
use super::listen::{self, parse_listen};
use crate::fetch::swarm::Contacts;
use crate::fetch::{Crowd, Fetcher};
use crate::format::Escaped;
use crate::serve::offers::Offerer;
use crate::serve::{Holdings, discovery, port};
use crate::source::{self, Interfaces, Role};
use crate::source::{HostPort, RESOLVE_INTERVAL};
use crate::wire::offer;

/// How long a command waits for names and greetings before it starts without them.
const START_WAIT: Duration = Duration::from_millis(300);
/// An unknown member may have been added to a name just now, so names are resolved again this soon.
const MIN_RESOLVE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct PeerArgs {
    /// Find peers by multicast, and serve them
    #[arg(long, help_heading = "Peers")]
    lan: bool,

    /// Multicast only on this interface; repeat it for several
    #[arg(long, value_name = "NAME", requires = "lan", help_heading = "Peers")]
    interface: Vec<String>,

    /// Use this peer, or every address that the name has; repeat it for several
    #[arg(long, value_name = "HOST:PORT", help_heading = "Peers")]
    peer: Vec<HostPort>,

    /// Serve peers here [default with --lan: all addresses, any port]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen, help_heading = "Peers")]
    listen: Option<SocketAddr>,

    /// Read from this hosted cache, and offer it what is fetched elsewhere
    #[arg(long, value_name = "HOST:PORT", help_heading = "Peers")]
    hosted_cache: Option<HostPort>,

    /// Offer version 1.0 segments over HTTPS on this port, with the secrets that let the cache verify
    #[arg(long, value_name = "PORT", requires = "hosted_cache", help_heading = "Peers")]
    hosted_cache_tls_port: Option<u16>,
}

/// What has to be wound up when a command is done.
#[derive(Default)]
pub(super) struct Peering {
    offerer: Option<Arc<Offerer>>,
    crowd: Option<Arc<Crowd>>,
}

impl Peering {
    /// Makes the last offers to the hosted cache, if there is one, and lets followers catch up.
    pub(super) async fn finish(&self) {
        if let Some(offerer) = &self.offerer {
            offerer.finish().await;
        }
        if let Some(crowd) = &self.crowd {
            crowd.linger().await;
        }
    }
}

impl PeerArgs {
    /// For a swarm, `--peer` and `--listen` mean its own protocol and not BranchCache.
    pub(super) fn contacts(&self) -> Contacts {
        if self.lan || self.hosted_cache.is_some() {
            tracing::warn!(
                "--lan and --hosted-cache do nothing for a swarm; use --peer and --listen"
            );
        }
        Contacts { peers: self.peer.clone(), listen: self.listen }
    }

    /// Starts all that the options ask for: the retrieval server, discovery, named peers and offers.
    pub(super) async fn start(
        &self,
        fetcher: &Arc<Fetcher>,
        is_rate_limited: bool,
    ) -> Result<Peering, Failure> {
        if let Some(unknown) = self.interface.iter().find(|name| !source::interface_exists(name)) {
            return Err(Failure::new(format_args!(
                "there is no interface named \"{}\"",
                Escaped(unknown.as_bytes())
            )));
        }
        let secure_offers = self.secure_offers()?;
        let holdings = Holdings::new(fetcher.clone(), None);
        if let Some(address) = self.listen_address() {
            let (shared_port, server) = listen::share(address, fetcher.peers().node()).await?;
            fetcher.peers().serve_at(server);
            let crowd = fetcher.join_crowd(server.port(), is_rate_limited).await;
            tokio::spawn(port::serve(shared_port, holdings.clone()));
            if self.lan {
                let selection = Interfaces { names: self.interface.clone(), server: server.ip() };
                discovery::start(holdings.clone(), crowd, selection).await;
            }
        }
        self.follow_named_peers(fetcher).await;
        let offerer = self.hosted_cache.as_ref().map(|_| Offerer::start(holdings, secure_offers));
        Ok(Peering { offerer, crowd: fetcher.crowd().cloned() })
    }

    /// Where to serve peers, if at all.
    fn listen_address(&self) -> Option<SocketAddr> {
        if self.lan && self.listen.is_none() {
            return Some(SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0));
        }
        self.listen
    }

    /// Starts to resolve `--peer` and `--hosted-cache`, and waits a moment for the first round.
    async fn follow_named_peers(&self, fetcher: &Arc<Fetcher>) {
        let named = [
            (Role::Named, self.peer.clone()),
            (Role::HostedCache, Vec::from_iter(self.hosted_cache.clone())),
        ];
        let mut first_rounds = Vec::new();
        for (role, names) in named {
            if names.is_empty() {
                continue;
            }
            let (done, first_round) = oneshot::channel();
            tokio::spawn(follow_names(fetcher.clone(), role, names, done));
            first_rounds.push(first_round);
        }
        let _ = timeout(START_WAIT, join_all(first_rounds)).await;
    }

    /// The URL for 1.0 offers over HTTPS, if those are asked for.
    fn secure_offers(&self) -> Result<Option<url::Url>, Failure> {
        let (Some(cache), Some(port)) = (&self.hosted_cache, self.hosted_cache_tls_port) else {
            return Ok(None);
        };
        if !self.lan && self.listen.is_none() {
            return Err(Failure::usage(
                "--hosted-cache-tls-port needs --lan or --listen, since the cache pulls",
            ));
        }
        let url =
            format!("https://{}{}", HostPort { port, ..cache.clone() }, offer::V1_PATH).parse();
        url.map(Some)
            .map_err(|error| Failure::usage(format_args!("--hosted-cache is unusable: {error}")))
    }
}

/// Resolves names again and again, and tells `fetcher` their addresses.
///
/// A name that fails to resolve keeps the addresses that it had.
async fn follow_names(
    fetcher: Arc<Fetcher>,
    role: Role,
    names: Vec<HostPort>,
    first_round_done: oneshot::Sender<()>,
) {
    let mut known = vec![Vec::new(); names.len()];
    let mut first_round_done = Some(first_round_done);
    loop {
        let results = join_all(names.iter().map(HostPort::resolve)).await;
        for ((name, known), result) in names.iter().zip(&mut known).zip(results) {
            match result {
                Ok(addresses) => *known = addresses,
                Err(error) => tracing::warn!("cannot resolve {name}: {error}"),
            }
        }
        fetcher.peers().set_named(role, &known.concat(), fetcher.crowd()).await;
        if let Some(done) = first_round_done.take() {
            let _ = done.send(());
        }
        sleep(MIN_RESOLVE_INTERVAL).await;
        tokio::select! {
            () = sleep(RESOLVE_INTERVAL - MIN_RESOLVE_INTERVAL) => {}
            () = fetcher.peers().names_due(), if role == Role::Named => {}
        }
    }
}

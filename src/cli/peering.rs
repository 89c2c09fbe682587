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
use crate::serve::offers::{Offerer, SecureCache};
use crate::serve::{Holdings, discovery, port};
use crate::source::{self, HttpClient, Interfaces, Role};
use crate::source::{HostPort, RESOLVE_INTERVAL};
use crate::wire::offer;

/// How long a command waits for names and greetings before it starts without them.
const START_WAIT: Duration = Duration::from_millis(300);
/// An unknown member may have been added to a name just now, so names are resolved again this soon.
const MIN_RESOLVE_INTERVAL: Duration = Duration::from_secs(1);
const LISTEN_RETRY_INTERVAL: Duration = Duration::from_secs(5);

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

/// Whether a command fails if it cannot listen.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PortNeed {
    AtOnce,
    /// A mount that starts again after a crash has readers waiting.
    Whenever,
}

/// The retrieval server, and what goes with it.
struct Server {
    address: SocketAddr,
    /// The chosen interfaces, if peers are found by multicast.
    lan: Option<Vec<String>>,
    holdings: Arc<Holdings>,
    fetcher: Arc<Fetcher>,
    is_rate_limited: bool,
}

impl Server {
    async fn start(&self) -> Result<(), Failure> {
        let Self { fetcher, holdings, .. } = self;
        let (shared_port, bound) = listen::share(self.address, fetcher.peers().node()).await?;
        fetcher.peers().serve_at(bound);
        let crowd = fetcher.join_crowd(bound.port(), self.is_rate_limited).await;
        tokio::spawn(port::serve(shared_port, holdings.clone()));
        if let Some(names) = self.lan.clone() {
            discovery::start(holdings.clone(), crowd, Interfaces { names, server: bound.ip() })
                .await;
        }
        Ok(())
    }

    async fn start_when_possible(self) {
        while self.start().await.is_err() {
            sleep(LISTEN_RETRY_INTERVAL).await;
        }
    }
}

impl PeerArgs {
    /// For a swarm, `--peer` and `--listen` mean its own protocol and not BranchCache.
    pub(super) fn contacts(&self, port_need: PortNeed) -> Contacts {
        if self.lan || self.hosted_cache.is_some() {
            tracing::warn!(
                "--lan and --hosted-cache do nothing for a swarm; use --peer and --listen"
            );
        }
        Contacts {
            peers: self.peer.clone(),
            listen: self.listen,
            is_listening_optional: port_need == PortNeed::Whenever,
        }
    }

    /// Starts all that the options ask for: the retrieval server, discovery, named peers and offers.
    pub(super) async fn start(
        &self,
        fetcher: &Arc<Fetcher>,
        client: &HttpClient,
        is_rate_limited: bool,
        port_need: PortNeed,
    ) -> Result<Peering, Failure> {
        if let Some(unknown) = self.interface.iter().find(|name| !source::interface_exists(name)) {
            return Err(Failure::new(format_args!(
                "there is no interface named \"{}\"",
                Escaped(unknown.as_bytes())
            )));
        }
        let secure_cache = self.secure_cache(client)?;
        let holdings = Holdings::new(fetcher.clone(), None);
        if let Some(address) = self.listen_address() {
            let lan = self.lan.then(|| self.interface.clone());
            let server = Server {
                address,
                lan,
                holdings: holdings.clone(),
                fetcher: fetcher.clone(),
                is_rate_limited,
            };
            match server.start().await {
                Err(failure) if port_need == PortNeed::Whenever => {
                    tracing::warn!("{}; reading on, and trying again", failure.into_message());
                    tokio::spawn(server.start_when_possible());
                }
                result => result?,
            }
        }
        self.follow_named_peers(fetcher).await;
        let offerer = self.hosted_cache.as_ref().map(|_| Offerer::start(holdings, secure_cache));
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

    /// Where 1.0 offers go, if those are asked for.
    fn secure_cache(&self, client: &HttpClient) -> Result<Option<SecureCache>, Failure> {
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
        let url = url
            .map_err(|error| Failure::usage(format_args!("--hosted-cache is unusable: {error}")))?;
        // The cache pulls from the address that it sees, which must not be a proxy's.
        Ok(Some(SecureCache { url, client: client.direct() }))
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

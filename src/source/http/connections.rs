//! Sends one request on a connection from its server's pool, and learns how many that server takes.

use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::Method;
use hyper::body::Incoming;
use lru::LruCache;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::debug;
use url::Url;

use super::connect::{Connection, Connector};
use super::limit::Refusal;
use super::message::{Request, Response, says_busy};
use super::pool::{CLOSE_LAG, LOOK_INTERVAL, Lease, Pool, Sharing};
use super::proxies::Proxies;
use super::secrets::{SecretStore, Secrets};
use crate::format::proxy::Proxy;
use crate::source::SourceError;
use crate::source::turn::Turn;

/// Redirects can name any number of servers.
const MAX_POOLS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// A new connection that gets no answer for so long may be waiting for another of ours to end.
const PATIENCE: Duration = Duration::from_secs(1);
/// On a far link, opening one may take so many times as long as it has at best.
const CONNECT_SPREAD: u32 = 3;

/// The connections of a process to its origins.
pub(in crate::source) struct Connections {
    pub(super) secrets: Arc<SecretStore>,
    proxies: Proxies,
    max_connections: usize,
    connector: Connector,
    pools: Mutex<LruCache<url::Origin, Arc<Pool>>>,
    renewed_at: Mutex<Option<Instant>>,
}

/// One request on its way.
struct Exchange<'a> {
    connector: &'a Connector,
    pool: Arc<Pool>,
    request: &'a Request,
    proxy: Option<&'a Proxy>,
    secrets: Arc<Secrets>,
}

impl Connections {
    pub(super) fn new(secrets: Arc<SecretStore>, proxies: Proxies, max_connections: usize) -> Self {
        Self {
            secrets,
            proxies,
            max_connections,
            connector: Connector::new(),
            pools: LruCache::sparse(MAX_POOLS).into(),
            renewed_at: Mutex::default(),
        }
    }

    /// Other connections with the same settings, which trust these authorities too.
    pub(in crate::source) fn trusting(&self, authorities: Vec<CertificateDer<'static>>) -> Self {
        let same = Self::new(self.secrets.clone(), self.proxies.clone(), self.max_connections);
        Self { connector: self.connector.trusting(authorities), ..same }
    }

    pub(in crate::source) async fn send(
        &self,
        request: &Request,
        turn: &Turn,
    ) -> Result<Response, SourceError> {
        self.send_with(request, Sharing::Shared, turn).await
    }

    /// Repeats a request that was refused beside `others`. If it is served now, they were the cause.
    pub(super) async fn send_alone(
        &self,
        request: &Request,
        others: usize,
        turn: &Turn,
    ) -> Result<Response, SourceError> {
        debug!(others, "asking again on a single connection");
        let response = self.send_with(request, Sharing::Alone, turn).await?;
        if response.status != hyper::StatusCode::FORBIDDEN {
            self.pool(&request.url).back_off(others, Refusal::AtOnce);
        }
        Ok(response)
    }

    /// The most connections that the server of `url` is given now.
    pub(super) fn limit_for(&self, url: &Url) -> usize {
        self.pools.lock().peek(&url.origin()).map_or(self.max_connections, |pool| pool.limit())
    }

    /// Learns that a request which was sent at `began` has met silence. After a change of network
    /// every idle connection is dead, so none is used again. Those at work go on.
    pub(in crate::source) fn renew(&self, began: Instant) {
        let mut renewed_at = self.renewed_at.lock();
        if renewed_at.is_some_and(|renewed_at| renewed_at > began) {
            return;
        }
        debug!("dropping the idle connections, as a request has stalled");
        *renewed_at = Some(Instant::now());
        self.connector.resolver.rotate();
        self.close_unused();
    }

    pub(super) fn close_unused(&self) {
        for (_, pool) in self.pools.lock().iter() {
            pool.close_unused();
        }
    }

    async fn send_with(
        &self,
        request: &Request,
        sharing: Sharing,
        turn: &Turn,
    ) -> Result<Response, SourceError> {
        let exchange = Exchange {
            connector: &self.connector,
            pool: self.pool(&request.url),
            request,
            proxy: if request.is_direct { None } else { self.proxies.for_url(&request.url)? },
            secrets: self.secrets.current(),
        };
        loop {
            let lease = exchange.pool.lease(sharing, turn).await;
            if sharing == Sharing::Alone
                && let Some(closed_at) = exchange.pool.closed_at()
            {
                sleep_until(closed_at + CLOSE_LAG).await;
            }
            if let Some(response) = exchange.run(lease).await? {
                return Ok(response);
            }
        }
    }

    fn pool(&self, url: &Url) -> Arc<Pool> {
        self.pools.lock().get_or_insert(url.origin(), || Pool::new(self.max_connections)).clone()
    }
}

impl Exchange<'_> {
    /// `None` if the request has to get in line again.
    async fn run(&self, mut lease: Lease) -> Result<Option<Response>, SourceError> {
        let began = Instant::now();
        let had_company = self.pool.leases() > 1
            || self.pool.closed_at().is_some_and(|closed_at| began < closed_at + CLOSE_LAG);
        let result = match self.send_on_idle(&mut lease).await? {
            Some(response) => Ok(Some(response)),
            None => self.send_on_new(&mut lease).await,
        };
        let others = self.pool.leases() - 1;
        let is_busy = match &result {
            Ok(response) => response.as_ref().is_some_and(|response| says_busy(response.status())),
            Err(error) => matches!(error, SourceError::Unreachable(_)),
        };
        if is_busy && others > 0 {
            self.pool.back_off(others, Refusal::AtOnce);
        }
        let Some(response) = result? else { return Ok(None) };
        let status = response.status();
        lease.on_answer(!is_busy && status != hyper::StatusCode::FORBIDDEN);
        let company = if had_company || others > 0 { Some(others) } else { None };
        Ok(Some(Response::new(response, lease, company)))
    }

    /// `None` if no idle connection is alive. A server may close one just as it is used.
    async fn send_on_idle(
        &self,
        lease: &mut Lease,
    ) -> Result<Option<hyper::Response<Incoming>>, SourceError> {
        while lease.reuse() {
            let Some(Connection { sender, secrets, .. }) = &mut lease.connection else { break };
            if !Arc::ptr_eq(secrets, &self.secrets) || sender.ready().await.is_err() {
                continue;
            }
            match sender.try_send_request(self.request.encode(self.proxy)?).await {
                Ok(response) => return Ok(Some(response)),
                Err(error) if error.message().is_some() => {}
                Err(error) if self.request.method == Method::GET => {
                    debug!(error = %error.error(), "a kept connection has ended; opening another");
                    lease.discard();
                    break;
                }
                Err(error) => return Err(SourceError::of_network(error.into_error())),
            }
        }
        Ok(None)
    }

    /// `None` if the server answers others and does not take this connection.
    async fn send_on_new(
        &self,
        lease: &mut Lease,
    ) -> Result<Option<hyper::Response<Incoming>>, SourceError> {
        let Some(connection) = self.connect().await? else { return Ok(None) };
        let sender = &mut lease.connection.insert(connection).sender;
        let began = Instant::now();
        let mut answer = pin!(sender.send_request(self.request.encode(self.proxy)?));
        let mut has_displaced = false;
        let mut wait = PATIENCE;
        let response = loop {
            if let Ok(result) = timeout(wait, &mut answer).await {
                break result.map_err(SourceError::of_network)?;
            }
            has_displaced |= self.pool.accepted() > 0;
            self.pool.on_silence(began.elapsed());
            wait = LOOK_INTERVAL;
        };
        if has_displaced && !self.pool.is_parallel() && self.pool.accepted() == 0 {
            self.pool.back_off(1, Refusal::BySilence);
        }
        Ok(Some(response))
    }

    /// Gives up, with `None`, where the server's queue of new connections is full.
    async fn connect(&self) -> Result<Option<Connection>, SourceError> {
        self.pool.await_closing().await;
        let began = Instant::now();
        let url = &self.request.url;
        let mut connecting = pin!(self.connector.connect(url, self.proxy, &self.secrets));
        loop {
            if let Ok(connection) = timeout(LOOK_INTERVAL, &mut connecting).await {
                let connection = connection?;
                self.pool.on_connect(began.elapsed());
                return Ok(Some(connection));
            }
            let Some(quickest) = self.pool.quickest_connect() else { continue };
            if began.elapsed() < PATIENCE.max(quickest * CONNECT_SPREAD) {
                continue;
            }
            if self.pool.was_heard_since(began) {
                self.pool.back_off(self.pool.accepted(), Refusal::BySilence);
                return Ok(None);
            }
            self.pool.on_silence(began.elapsed());
        }
    }
}

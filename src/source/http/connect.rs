//! Opens one connection to a server: straight, through an HTTP proxy, or through a SOCKS proxy.

use std::net::IpAddr;
use std::sync::Arc;

use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{self, HeaderMap};
use hyper::{Request, StatusCode, Uri};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;
use tower_service::Service;
use url::{Host, Url};

use super::payload::Payload;
use super::resolver::Resolver;
use super::secrets::Secrets;
use super::trust_store::TrustStore;
use super::{socks, tls};
use crate::format::credentials::basic;
use crate::format::proxy::{Login, Protocol, Proxy};
use crate::source::SourceError;

pub(super) const NO_HOST: SourceError = SourceError::Protocol("has no usable host name");

/// A socket, perhaps inside a tunnel and TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// An open connection, which is closed when this is dropped.
pub(super) struct Connection {
    pub(super) sender: SendRequest<Payload>,
    /// Those that it was opened with.
    pub(super) secrets: Arc<Secrets>,
    task: Option<JoinHandle<()>>,
}

/// What opening a connection takes besides its address.
pub(super) struct Connector {
    pub(super) resolver: Resolver,
    trust_store: TrustStore,
    /// Trusted besides the system's and the user's.
    authorities: Vec<CertificateDer<'static>>,
    /// Made at the first need, since loading the system's certificates takes time.
    tls: Mutex<Option<(Arc<Secrets>, TlsConnector)>>,
}

impl Connection {
    /// Returns the task that has the socket. That is closed once the task has ended.
    pub(super) fn close(mut self) -> Option<JoinHandle<()>> {
        self.task.take().inspect(JoinHandle::abort)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(task) = &self.task {
            task.abort();
        }
    }
}

/// Whether requests for `url` are handed to the proxy, and do not pass through a tunnel.
pub(super) fn is_forwarded(url: &Url, proxy: &Proxy) -> bool {
    url.scheme() == "http" && matches!(proxy.protocol, Protocol::Http | Protocol::Https)
}

pub(super) fn add_proxy_login(headers: &mut HeaderMap, proxy: &Proxy) {
    if let Some(Login { user, password }) = &proxy.login {
        headers.insert(header::PROXY_AUTHORIZATION, basic(user, password));
    }
}

impl Connector {
    pub(super) fn new() -> Self {
        Self {
            resolver: Resolver::default(),
            trust_store: TrustStore::from_variables(),
            authorities: Vec::new(),
            tls: Mutex::default(),
        }
    }

    /// Another one, which trusts these authorities too.
    pub(super) fn trusting(&self, authorities: Vec<CertificateDer<'static>>) -> Self {
        Self { trust_store: self.trust_store.clone(), authorities, ..Self::new() }
    }

    pub(super) async fn connect(
        &self,
        url: &Url,
        proxy: Option<&Proxy>,
        secrets: &Arc<Secrets>,
    ) -> Result<Connection, SourceError> {
        let host = url.host().ok_or(NO_HOST)?.to_owned();
        let port = url.port_or_known_default().ok_or(NO_HOST)?;
        let mut stream = match proxy {
            None => self.tcp(&host, port).await?,
            Some(proxy) if is_forwarded(url, proxy) => self.to_proxy(proxy, secrets).await?,
            Some(proxy) => self.tunnel(proxy, &host, port, secrets).await?,
        };
        if url.scheme() == "https" {
            stream = self.secure(stream, &host, secrets).await?;
        }
        let handshake = builder().handshake(TokioIo::new(stream));
        let (sender, driver) = handshake.await.map_err(SourceError::of_network)?;
        // A request on the connection gets its error too.
        let task = tokio::spawn(async move { drop(driver.await) });
        Ok(Connection { sender, secrets: secrets.clone(), task: Some(task) })
    }

    async fn tcp(&self, host: &Host, port: u16) -> Result<Box<dyn Stream>, SourceError> {
        let mut connector = HttpConnector::new_with_resolver(self.resolver.clone());
        connector.set_nodelay(true);
        let stream = connector.call(uri(host, port)?).await;
        Ok(Box::new(stream.map_err(SourceError::of_network)?.into_inner()))
    }

    async fn secure(
        &self,
        stream: Box<dyn Stream>,
        host: &Host,
        secrets: &Arc<Secrets>,
    ) -> Result<Box<dyn Stream>, SourceError> {
        let name = match host {
            Host::Domain(name) => ServerName::try_from(name.clone()).map_err(|_| NO_HOST)?,
            Host::Ipv4(address) => IpAddr::from(*address).into(),
            Host::Ipv6(address) => IpAddr::from(*address).into(),
        };
        let handshake = self.tls_connector(secrets)?.connect(name, stream);
        Ok(Box::new(handshake.await.map_err(SourceError::of_network)?))
    }

    fn tls_connector(&self, secrets: &Arc<Secrets>) -> Result<TlsConnector, SourceError> {
        let mut made = self.tls.lock();
        if let Some((with, connector)) = &*made
            && Arc::ptr_eq(with, secrets)
        {
            return Ok(connector.clone());
        }
        let config = tls::client_config(self.trust_store.load()?, secrets, &self.authorities)
            .map_err(SourceError::of_network)?;
        let connector = TlsConnector::from(Arc::new(config));
        *made = Some((secrets.clone(), connector.clone()));
        Ok(connector)
    }

    async fn to_proxy(
        &self,
        proxy: &Proxy,
        secrets: &Arc<Secrets>,
    ) -> Result<Box<dyn Stream>, SourceError> {
        let stream = self.tcp(&proxy.host, proxy.port).await.map_err(at_proxy(proxy))?;
        if proxy.protocol != Protocol::Https {
            return Ok(stream);
        }
        self.secure(stream, &proxy.host, secrets).await.map_err(at_proxy(proxy))
    }

    async fn tunnel(
        &self,
        proxy: &Proxy,
        host: &Host,
        port: u16,
        secrets: &Arc<Secrets>,
    ) -> Result<Box<dyn Stream>, SourceError> {
        let stream = self.to_proxy(proxy, secrets).await?;
        if matches!(proxy.protocol, Protocol::Http | Protocol::Https) {
            return http_tunnel(stream, proxy, &format!("{host}:{port}")).await;
        }
        socks::tunnel(stream, proxy, socks::target(proxy, host, port, &self.resolver).await?).await
    }
}

/// Asks an HTTP proxy to CONNECT.
async fn http_tunnel(
    stream: Box<dyn Stream>,
    proxy: &Proxy,
    authority: &str,
) -> Result<Box<dyn Stream>, SourceError> {
    let broken = |error| at_proxy(proxy)(SourceError::of_network(error));
    let request = Request::connect(authority).header(header::HOST, authority);
    let mut request = request.body(Payload::default()).map_err(|_| NO_HOST)?;
    add_proxy_login(request.headers_mut(), proxy);
    let (mut sender, driver) = builder().handshake(TokioIo::new(stream)).await.map_err(broken)?;
    let asking = async {
        let response = sender.send_request(request).await.map_err(broken)?;
        match response.status() {
            status if status.is_success() => hyper::upgrade::on(response).await.map_err(broken),
            status => Err(refused_tunnel(proxy, status)),
        }
    };
    // `asking` gets any error of the driver's.
    let driving = async {
        let _ = driver.with_upgrades().await;
        std::future::pending().await
    };
    tokio::select! {
        upgraded = asking => Ok(Box::new(TokioIo::new(upgraded?))),
        never = driving => never,
    }
}

fn refused_tunnel(proxy: &Proxy, status: StatusCode) -> SourceError {
    let answer = format!("the proxy {proxy} answered {status}");
    match status.as_u16() {
        407 => SourceError::Proxy(format!("{answer}; check the user and password in its URL")),
        408 | 429 | 500.. => SourceError::Unreachable(answer),
        _ => SourceError::Proxy(answer),
    }
}

/// Says that an error is the proxy's and not the origin's.
fn at_proxy(proxy: &Proxy) -> impl Fn(SourceError) -> SourceError {
    move |error| match error {
        SourceError::Unreachable(cause) => {
            SourceError::Unreachable(format!("the proxy {proxy}: {cause}"))
        }
        other => SourceError::Proxy(format!("the proxy {proxy} {other}")),
    }
}

fn builder() -> http1::Builder {
    let mut builder = http1::Builder::new();
    // Some servers take header names only as they are usually spelled, and some fold their own.
    builder
        .title_case_headers(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true);
    builder
}

fn uri(host: &Host, port: u16) -> Result<Uri, SourceError> {
    format!("http://{host}:{port}").parse().map_err(|_| NO_HOST)
}

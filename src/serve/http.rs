//! An HTTP/1.1 listener that bounds what any one client can hold.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

/// The longest that a client may take to send a request's head, or leave a connection idle.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest that a client may refuse to take more of a response.
const SEND_TIMEOUT: Duration = Duration::from_secs(60);
/// Also the largest request head. A path of 4,095 bytes can triple when it is encoded.
const BUFFER_LEN: usize = 32 * 1024;

pub(crate) type Request = hyper::Request<Incoming>;
pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;
pub(crate) type Response = hyper::Response<Body>;

pub(crate) trait Handler: Send + Sync + 'static {
    fn handle(
        self: Arc<Self>,
        request: Request,
        client: SocketAddr,
    ) -> impl Future<Output = Response> + Send;
}

/// A connection past either limit is closed at once.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionLimits {
    pub(crate) total: usize,
    pub(crate) per_address: usize,
}

pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    /// `[::]` takes IPv4 clients too.
    pub(crate) fn bind(address: SocketAddr, tls: Option<TlsAcceptor>) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(1024)?;
        let socket = TcpListener::from_std(socket.into())?;
        Ok(Self { address: socket.local_addr()?, socket, tls })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) async fn serve<H: Handler>(self, handler: Arc<H>, limits: ConnectionLimits) {
        let open = Arc::new(Mutex::new(OpenConnections::default()));
        loop {
            let (stream, mut client) = match self.socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            client.set_ip(client.ip().to_canonical());
            let Some(place) = Place::take(&open, client.ip(), limits) else { continue };
            let (handler, tls) = (handler.clone(), self.tls.clone());
            tokio::spawn(async move {
                // Whatever goes wrong with a connection concerns its client alone.
                let _ = connection(stream, client, tls, handler).await;
                drop(place);
            });
        }
    }
}

async fn connection<H: Handler>(
    stream: TcpStream,
    client: SocketAddr,
    tls: Option<TlsAcceptor>,
    handler: Arc<H>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(SEND_TIMEOUT))?;
    match tls {
        Some(tls) => {
            exchange(
                tokio::time::timeout(REQUEST_TIMEOUT, tls.accept(stream)).await??,
                client,
                handler,
            )
            .await
        }
        None => exchange(stream, client, handler).await,
    }
}

async fn exchange<H: Handler>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    client: SocketAddr,
    handler: Arc<H>,
) -> io::Result<()> {
    let service = hyper::service::service_fn(|request| {
        let response = handler.clone().handle(request, client);
        async { Ok::<_, Infallible>(response.await) }
    });
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .max_buf_size(BUFFER_LEN)
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service)
        .await
        .map_err(io::Error::other)
}

pub(crate) fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

/// A response that is only a status.
pub(crate) fn status(status: StatusCode) -> Response {
    let mut response = Response::new(full(Bytes::new()));
    *response.status_mut() = status;
    response
}

#[derive(Default)]
struct OpenConnections {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One connection's share of the limits.
struct Place(Arc<Mutex<OpenConnections>>, IpAddr);

impl Place {
    fn take(
        open: &Arc<Mutex<OpenConnections>>,
        client: IpAddr,
        limits: ConnectionLimits,
    ) -> Option<Self> {
        let mut counts = open.lock();
        if counts.total >= limits.total
            || counts.by_address.get(&client) >= Some(&limits.per_address)
        {
            return None;
        }
        counts.total += 1;
        *counts.by_address.entry(client).or_default() += 1;
        Some(Self(open.clone(), client))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut counts = self.0.lock();
        counts.total -= 1;
        if let Some(more) = counts.by_address.remove(&self.1).filter(|&count| count > 1) {
            counts.by_address.insert(self.1, more - 1);
        }
    }
}

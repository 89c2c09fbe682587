//! An HTTP/1.1 listener that bounds what any one client can hold.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::HeaderName;
use hyper::server::conn::http1;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::shares::{Limits, Share, Shares};

/// The longest that a client may take to send a request's head, or leave a connection idle.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest that a client may refuse to take more of a response.
const SEND_TIMEOUT: Duration = Duration::from_secs(60);
/// The kernel would otherwise hold megabytes for each client that does not read.
const UNSENT_LEN: u32 = 128 * 1024;
/// Bytes of request bodies that are still arriving, at all the listeners of a process.
static UPLOADS: LazyLock<Arc<Shares>> =
    LazyLock::new(|| Shares::new(Limits { total: 64 << 20, per_address: 16 << 20 }));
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

    /// The next connection within the limits. One past them is closed at once.
    pub(super) async fn accept(&self, open: &Arc<Shares>) -> (TcpStream, SocketAddr, Share) {
        loop {
            match self.socket.accept().await {
                Ok((stream, mut client)) => {
                    client.set_ip(client.ip().to_canonical());
                    if let Some(share) = open.take(client.ip(), 1) {
                        return (stream, client, share);
                    }
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    pub(crate) async fn serve<H: Handler>(self, handler: Arc<H>, limits: Limits) {
        let open = Shares::new(limits);
        loop {
            let (stream, client, place) = self.accept(&open).await;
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
    SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_LEN)?;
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

/// Sets a header to a value of our own making.
pub(super) fn set(response: &mut Response, name: HeaderName, value: impl ToString) {
    response.headers_mut().extend(value.to_string().parse().ok().map(|value| (name, value)));
}

/// The body of a POST request of at most `limit` bytes, or the status that refuses it.
pub(super) async fn posted(
    request: Request,
    client: SocketAddr,
    limit: usize,
) -> Result<Bytes, StatusCode> {
    if request.method() != Method::POST {
        return Err(StatusCode::METHOD_NOT_ALLOWED);
    }
    let len = hyper::body::Body::size_hint(request.body()).upper().unwrap_or(limit as u64);
    if len > limit as u64 {
        return Err(StatusCode::PAYLOAD_TOO_LARGE);
    }
    let _share = UPLOADS.take(client.ip(), len as usize).ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
    let body =
        tokio::time::timeout(REQUEST_TIMEOUT, Limited::new(request.into_body(), limit).collect())
            .await;
    Ok(body
        .map_err(|_| StatusCode::REQUEST_TIMEOUT)?
        .map_err(|_| StatusCode::BAD_REQUEST)?
        .to_bytes())
}

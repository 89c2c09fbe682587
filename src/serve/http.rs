//! An HTTP/1.1 listener that bounds what any one client can hold.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{self, HeaderName};
use hyper::server::conn::http1;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{SockRef, Socket};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio_rustls::TlsAcceptor;

use super::redact;
use super::shares::{Limits, Share, Shares};
use crate::source::bind_tcp;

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
pub(super) const BUFFER_LEN: usize = 32 * 1024;
/// The wait after a failed `accept`, which mostly means that no file descriptor is free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A request whose body is still to be read.
pub(crate) type Request = hyper::Request<Incoming>;
/// The body of a response. An error in it breaks the connection.
pub(crate) type Body = UnsyncBoxBody<Bytes, io::Error>;
pub(crate) type Response = hyper::Response<Body>;

/// Answers the requests that come to a [`Listener`].
pub(crate) trait Handler: Send + Sync + 'static {
    fn handle(
        self: Arc<Self>,
        request: Request,
        client: SocketAddr,
    ) -> impl Future<Output = Response> + Send;
}

/// A listening TCP socket, with or without TLS.
pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
}

/// What becomes of a connection after its first response.
#[derive(Clone, Copy, PartialEq)]
enum Reuse {
    KeepAlive,
    Close,
}

impl Listener {
    pub(crate) fn bind(address: SocketAddr, tls: Option<TlsAcceptor>) -> io::Result<Self> {
        Self::on(bind_tcp(address)?, tls)
    }

    pub(super) fn on(socket: Socket, tls: Option<TlsAcceptor>) -> io::Result<Self> {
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
                    tracing::debug!(%client, "closed a connection: too many are open");
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Serves for ever, with at most `limits` connections open.
    pub(crate) async fn serve<H: Handler>(self, handler: Arc<H>, limits: Limits) {
        let open = Shares::new(limits);
        loop {
            let (stream, client, share) = self.accept(&open).await;
            let handler = handler.clone();
            let tls = self.tls.clone();
            // Idle connections must leave room for clients that have something to ask.
            let reuse = if open.is_half_taken() { Reuse::Close } else { Reuse::KeepAlive };
            tokio::spawn(async move {
                let _share = share;
                // Whatever goes wrong with a connection concerns its client alone.
                let _ = serve_connection(stream, client, tls, reuse, handler).await;
            });
        }
    }
}

/// Answers one request of `client`, which the host of a shared port has passed on.
pub(super) async fn serve_passed<H: Handler>(
    connection: OwnedFd,
    client: SocketAddr,
    handler: Arc<H>,
) -> io::Result<()> {
    let stream = std::os::unix::net::UnixStream::from(connection);
    stream.set_nonblocking(true)?;
    serve_requests(UnixStream::from_std(stream)?, client, Reuse::Close, handler).await
}

/// Sets a connection up, and answers its requests until it ends.
async fn serve_connection<H: Handler>(
    stream: TcpStream,
    client: SocketAddr,
    tls: Option<TlsAcceptor>,
    reuse: Reuse,
    handler: Arc<H>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_LEN)?;
    SockRef::from(&stream).set_tcp_user_timeout(Some(SEND_TIMEOUT))?;
    let Some(tls) = tls else { return serve_requests(stream, client, reuse, handler).await };
    let stream = tokio::time::timeout(REQUEST_TIMEOUT, tls.accept(stream)).await??;
    serve_requests(stream, client, reuse, handler).await
}

async fn serve_requests<H: Handler>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    client: SocketAddr,
    reuse: Reuse,
    handler: Arc<H>,
) -> io::Result<()> {
    let service = hyper::service::service_fn(|request| {
        let response = respond(handler.clone(), request, client);
        async { Ok::<_, Infallible>(response.await) }
    });
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .max_buf_size(BUFFER_LEN)
        .keep_alive(reuse == Reuse::KeepAlive)
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service)
        .await
        .map_err(io::Error::other)
}

/// Has the handler answer one request, and logs that.
async fn respond<H: Handler>(handler: Arc<H>, request: Request, client: SocketAddr) -> Response {
    let method = request.method().clone();
    let uri = request.uri().clone();
    let response = handler.handle(request, client).await;
    let range = response.headers().get(header::CONTENT_RANGE);
    tracing::debug!(
        %client,
        %method,
        path = %redact::request_path(&uri),
        status = response.status().as_u16(),
        range = range.and_then(|range| range.to_str().ok()),
        "answered a request"
    );
    response
}

/// A body that is all in memory.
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
    if let Ok(value) = value.to_string().parse() {
        response.headers_mut().insert(name, value);
    }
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
    let body = Limited::new(request.into_body(), limit).collect();
    match tokio::time::timeout(REQUEST_TIMEOUT, body).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(_)) => Err(StatusCode::BAD_REQUEST),
        Err(_) => Err(StatusCode::REQUEST_TIMEOUT),
    }
}

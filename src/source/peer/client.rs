//! POST requests to one address, over connections that are reused.
//!
//! This is `hyper` and not `reqwest`: a URL cannot hold the scope of a link-local address, and no
//! proxy, redirect or credential must ever apply to a peer.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{self, HeaderMap};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpSocket;
use tokio::time::{Instant, timeout};

use super::PeerError;
use crate::wire::{WireError, extension};

const MAX_IDLE: usize = 16;
/// Servers close a connection after 15 idle seconds.
const IDLE_LIMIT: Duration = Duration::from_secs(10);
/// What `hyper` may buffer for a connection.
const BUFFER_LEN: usize = 128 * 1024;

#[derive(Clone, Copy)]
pub(crate) struct Patience {
    /// The longest wait for the next bytes.
    pub(crate) silence: Duration,
    pub(crate) total: Duration,
    /// Whether the peer is asked to wait for blocks that it is fetching.
    pub(crate) waits_for_fetch: bool,
}

impl Patience {
    pub(crate) const fn of(time: Duration) -> Self {
        Self { silence: time, total: time, waits_for_fetch: false }
    }
}

type Connection = SendRequest<Full<Bytes>>;

pub(super) struct Client {
    address: SocketAddr,
    local: Option<IpAddr>,
    idle: Mutex<Vec<(Instant, Connection)>>,
}

fn unreachable(error: impl ToString) -> PeerError {
    PeerError::Unreachable(error.to_string())
}

impl Client {
    pub(super) fn new(address: SocketAddr, local: Option<IpAddr>) -> Self {
        // A loopback source reaches nothing else.
        let fits = |local: &IpAddr| {
            local.is_ipv4() == address.is_ipv4()
                && local.is_loopback() == address.ip().is_loopback()
        };
        Self { address, local: local.filter(fits), idle: Mutex::default() }
    }

    pub(super) async fn post(
        &self,
        path: &str,
        body: Bytes,
        limit: usize,
        patience: Patience,
    ) -> Result<(HeaderMap, Bytes), PeerError> {
        let exchange = async {
            let started = timeout(patience.silence, self.start(path, body, patience)).await;
            let (connection, response) = started.map_err(|_| PeerError::Silent)??;
            let (head, mut body) = response.into_parts();
            if head.status != StatusCode::OK {
                return Err(PeerError::Status(head.status));
            }
            let mut bytes = Vec::with_capacity((body.size_hint().lower() as usize).min(limit));
            while let Some(frame) =
                timeout(patience.silence, body.frame()).await.map_err(|_| PeerError::Silent)?
            {
                let data = frame.map_err(unreachable)?.into_data().unwrap_or_default();
                if bytes.len() + data.len() > limit {
                    return Err(WireError::Malformed("more bytes than a response may have").into());
                }
                bytes.extend_from_slice(&data);
            }
            let mut idle = self.idle.lock();
            if idle.len() < MAX_IDLE {
                idle.push((Instant::now(), connection));
            }
            Ok((head.headers, bytes.into()))
        };
        timeout(patience.total, exchange).await.map_err(|_| PeerError::Slow)?
    }

    /// The other side may have closed an idle connection, so a failure on one is not its fault.
    async fn start(
        &self,
        path: &str,
        body: Bytes,
        patience: Patience,
    ) -> Result<(Connection, Response<Incoming>), PeerError> {
        let send = async |mut connection: Connection| {
            let host = SocketAddr::new(self.address.ip(), self.address.port()).to_string();
            let mut request = Request::post(path).header(header::HOST, host);
            if patience.waits_for_fetch {
                request = request.header(extension::PENDING_HEADER, "1");
            }
            let request = request.body(Full::new(body.clone())).map_err(unreachable)?;
            connection.ready().await.map_err(unreachable)?;
            let response = connection.send_request(request).await.map_err(unreachable)?;
            Ok((connection, response))
        };
        if let Some(reused) = self.take_idle()
            && let Ok(started) = send(reused).await
        {
            return Ok(started);
        }
        send(self.connect().await.map_err(unreachable)?).await
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|(since, connection)| since.elapsed() < IDLE_LIMIT && !connection.is_closed());
        idle.pop().map(|(_, connection)| connection)
    }

    async fn connect(&self) -> std::io::Result<Connection> {
        let socket =
            if self.address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        self.local.map_or(Ok(()), |local| socket.bind((local, 0).into()))?;
        socket.set_nodelay(true)?;
        let stream = TokioIo::new(socket.connect(self.address).await?);
        let mut builder = http1::Builder::new();
        let handshake = builder.title_case_headers(true).max_buf_size(BUFFER_LEN).handshake(stream);
        let (connection, driver) = handshake.await.map_err(std::io::Error::other)?;
        tokio::spawn(driver);
        Ok(connection)
    }
}

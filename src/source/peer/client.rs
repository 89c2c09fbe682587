//! The transport for real peers: POST requests to one address, over connections that are reused.
//!
//! It is apart from the client for origins: a URL cannot hold the scope of a link-local address, and no
//! proxy, redirect or credential must ever apply to a peer.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpSocket;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::error::PeerError;
use super::transport::{PeerReply, PeerTransport, Post};
use crate::wire::WireError;
use crate::wire::extension::{self, NodeId};

const MAX_IDLE: usize = 16;
/// A permit for each connection that may be used again, to whichever peer.
static REUSABLE: Semaphore = Semaphore::const_new(128);
/// Servers close a connection after 15 idle seconds.
const IDLE_LIMIT: Duration = Duration::from_secs(10);
/// What `hyper` may buffer for a connection.
const BUFFER_LEN: usize = 128 * 1024;

/// The sending end of an HTTP connection to a peer.
struct Connection {
    sender: SendRequest<Full<Bytes>>,
    is_reusable: bool,
}

/// An HTTP client for one peer.
pub(super) struct Client {
    address: SocketAddr,
    local: Option<IpAddr>,
    /// Each with the time of its last use.
    idle: Mutex<Vec<(Instant, Connection)>>,
}

impl PeerTransport for Client {
    fn post<'a>(&'a self, post: Post<'a>) -> BoxFuture<'a, Result<PeerReply, PeerError>> {
        Box::pin(async move {
            let started = timeout(post.timeouts.idle, self.start(&post)).await;
            let (connection, response) = started.map_err(|_| PeerError::Silent)??;
            let (head, body) = response.into_parts();
            if head.status != StatusCode::OK {
                return Err(PeerError::Status(head.status));
            }
            let body = read_body(body, &post).await?;
            self.put_idle(connection);
            let urn = head.headers.get(extension::NODE_HEADER).and_then(|urn| urn.to_str().ok());
            let is_pending = head.headers.contains_key(extension::PENDING_HEADER);
            Ok(PeerReply { body, node: urn.and_then(NodeId::from_urn), is_pending })
        })
    }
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

    /// The other side may have closed an idle connection, so a failure on one is not its fault.
    async fn start(&self, post: &Post<'_>) -> Result<(Connection, Response<Incoming>), PeerError> {
        if let Some(mut reused) = self.take_idle()
            && let Ok(response) = self.send(&mut reused, post).await
        {
            return Ok((reused, response));
        }
        let mut connection = self.connect().await.map_err(unreachable)?;
        let response = self.send(&mut connection, post).await?;
        Ok((connection, response))
    }

    async fn send(
        &self,
        connection: &mut Connection,
        post: &Post<'_>,
    ) -> Result<Response<Incoming>, PeerError> {
        let without_scope = SocketAddr::new(self.address.ip(), self.address.port());
        let mut request = Request::post(post.path).header(header::HOST, without_scope.to_string());
        if let Some(member) = post.to {
            request = request.header(extension::TO_HEADER, member.urn());
        }
        if post.timeouts.waits_for_fetch {
            request = request.header(extension::PENDING_HEADER, "1");
        }
        let request = request.body(Full::new(post.body.clone())).map_err(unreachable)?;
        connection.sender.ready().await.map_err(unreachable)?;
        connection.sender.send_request(request).await.map_err(unreachable)
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|(since, connection)| {
            since.elapsed() < IDLE_LIMIT && !connection.sender.is_closed()
        });
        idle.pop().map(|(_, connection)| connection)
    }

    fn put_idle(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        if connection.is_reusable && idle.len() < MAX_IDLE {
            idle.push((Instant::now(), connection));
        }
    }

    async fn connect(&self) -> io::Result<Connection> {
        let socket =
            if self.address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        if let Some(local) = self.local {
            socket.bind((local, 0).into())?;
        }
        socket.set_nodelay(true)?;
        let stream = TokioIo::new(socket.connect(self.address).await?);
        let mut builder = http1::Builder::new();
        let handshake = builder.title_case_headers(true).max_buf_size(BUFFER_LEN).handshake(stream);
        let (sender, driver) = handshake.await.map_err(io::Error::other)?;
        let permit = REUSABLE.try_acquire();
        let is_reusable = permit.is_ok();
        tokio::spawn(async move {
            let _permit = permit;
            driver.await
        });
        Ok(Connection { sender, is_reusable })
    }
}

async fn read_body(mut body: Incoming, post: &Post<'_>) -> Result<Bytes, PeerError> {
    let mut bytes = Vec::with_capacity((body.size_hint().lower() as usize).min(post.limit));
    loop {
        let frame =
            timeout(post.timeouts.idle, body.frame()).await.map_err(|_| PeerError::Silent)?;
        let Some(frame) = frame else { return Ok(bytes.into()) };
        let data = frame.map_err(unreachable)?.into_data().unwrap_or_default();
        if bytes.len() + data.len() > post.limit {
            return Err(WireError::Malformed("more bytes than a response may have").into());
        }
        bytes.extend_from_slice(&data);
    }
}

fn unreachable(error: impl ToString) -> PeerError {
    PeerError::Unreachable(error.to_string())
}

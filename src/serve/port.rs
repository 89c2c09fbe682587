//! The retrieval server on a [shared port](SharedPort): what its host asks of the guests.
//!
//! A message for one member goes to that process. Any other request is answered by the host, which
//! asks the guests for what it lacks.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper::header;
use hyper_util::rt::TokioIo;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::Holdings;
use super::http::{self, Listener};
use super::retrieval::{CONNECTIONS, IfPending, PEER_BLOCKS, Retrieval};
use crate::source::{Guest, Guests, PortEvent, SharedPort};
use crate::wire::extension::{BATCH_PATH, PENDING_HEADER};
use crate::wire::retrieval::{Request, Response};

/// A peer gives up after a second of silence.
const SEARCH_TIMEOUT: Duration = Duration::from_millis(500);
/// The guest that was last of use is asked first, and all the others together after this.
const HEAD_START: Duration = Duration::from_millis(20);

/// Serves peers for ever.
pub(crate) async fn serve(port: SharedPort, holdings: Arc<Holdings>) {
    let handler = Arc::new(Retrieval::new(holdings, PEER_BLOCKS).with_guests(port.guests()));
    let mut socket = Some(port.socket().try_clone());
    let on_event = |event| match event {
        PortEvent::Hosting => match socket.take().map(|socket| Listener::on(socket?, None)) {
            Some(Ok(listener)) => drop(tokio::spawn(listener.serve(handler.clone(), CONNECTIONS))),
            Some(Err(error)) => tracing::warn!("cannot serve peers: {error}"),
            None => {}
        },
        PortEvent::Passed(passed) => {
            if let Some(connection) = passed.connection {
                tokio::spawn(http::serve_passed(connection, passed.from, handler.clone()));
            }
        }
    };
    port.run(on_event).await;
}

/// The guest's own response to a message, unless that does not begin in time.
pub(super) async fn forward(
    guest: &Guest,
    client: SocketAddr,
    request: hyper::Request<Full<Bytes>>,
    patience: Duration,
) -> Option<http::Response> {
    let response = timeout(patience, send(guest, client, request)).await.ok()?.ok()?;
    let mut response = response.map(|body| body.map_err(io::Error::other).boxed_unsync());
    response.headers_mut().remove(header::CONNECTION);
    Some(response)
}

/// Adds to `responses` what the guests have. Returns whether one of them says to ask again.
pub(super) async fn complete(
    guests: &Guests,
    client: SocketAddr,
    requests: &[Request],
    responses: &mut [Response],
    if_pending: IfPending,
) -> bool {
    let open = Vec::from_iter(
        (0..requests.len()).filter(|&at| !is_complete(&requests[at], &responses[at])),
    );
    if open.is_empty() {
        return false;
    }
    let batch = Bytes::from_iter(open.iter().flat_map(|&at| requests[at].encode()));
    let mut searches = FuturesUnordered::new();
    for (rank, guest) in guests.prompt().into_iter().enumerate() {
        let batch = batch.clone();
        searches.push(async move {
            if rank > 0 {
                sleep(HEAD_START).await;
            }
            (timeout(SEARCH_TIMEOUT, ask(&guest, client, batch, if_pending)).await, guest)
        });
    }
    let mut is_pending = false;
    while let Some((reply, guest)) = searches.next().await {
        let mut reply = match reply {
            Ok(Ok(reply)) => reply,
            Ok(Err(error)) => {
                debug!(%error, "a process that shares the port did not answer");
                continue;
            }
            Err(_) => {
                guest.record_lateness();
                continue;
            }
        };
        is_pending |= reply.headers().contains_key(PENDING_HEADER);
        for &at in &open {
            let Ok(theirs) = Response::take(reply.body_mut()) else { break };
            if merge(&mut responses[at], theirs) {
                guests.record_use(&guest);
            }
        }
        if open.iter().all(|&at| is_complete(&requests[at], &responses[at])) {
            break;
        }
    }
    is_pending
}

async fn ask(
    guest: &Guest,
    client: SocketAddr,
    batch: Bytes,
    if_pending: IfPending,
) -> io::Result<hyper::Response<Bytes>> {
    let mut request = hyper::Request::post(BATCH_PATH);
    if if_pending == IfPending::Wait {
        request = request.header(PENDING_HEADER, "1");
    }
    let request = request.body(Full::from(batch)).map_err(io::Error::other)?;
    let (head, body) = send(guest, client, request).await?.into_parts();
    let body = body.collect().await.map_err(io::Error::other)?;
    Ok(hyper::Response::from_parts(head, body.to_bytes()))
}

async fn send(
    guest: &Guest,
    client: SocketAddr,
    request: hyper::Request<Full<Bytes>>,
) -> io::Result<hyper::Response<Incoming>> {
    let stream = TokioIo::new(guest.connect(client)?);
    let handshake = http1::Builder::new().max_buf_size(http::BUFFER_LEN).handshake(stream);
    let (mut sender, driver) = handshake.await.map_err(io::Error::other)?;
    tokio::spawn(driver);
    sender.send_request(request).await.map_err(io::Error::other)
}

/// Whether no other process could add to the response.
fn is_complete(request: &Request, response: &Response) -> bool {
    match (request, response) {
        (Request::BlockList { wanted, .. }, Response::BlockList { held, .. }) => held == wanted,
        (Request::SegmentList { segments, .. }, Response::SegmentList { held, .. }) => {
            held.iter().map(ExactSizeIterator::len).sum::<usize>() == segments.len()
        }
        (_, Response::Block { sealed, .. }) => sealed.is_some(),
        _ => true,
    }
}

/// Joins two responses to one request. Returns whether theirs has anything.
fn merge(ours: &mut Response, theirs: Response) -> bool {
    *ours = match (&*ours, theirs) {
        (_, block @ Response::Block { sealed: Some(_), .. }) => block,
        (
            Response::BlockList { held: own, next: own_next, .. },
            Response::BlockList { segment, held, next },
        ) if held.len() > 0 => {
            let held = own.iter().chain(held.iter()).collect();
            let next = [*own_next, next].into_iter().filter(|next| *next > 0).min().unwrap_or(0);
            Response::BlockList { segment, held, next }
        }
        (Response::SegmentList { held: own, .. }, Response::SegmentList { request_id, held })
            if !held.is_empty() =>
        {
            let positions = own.iter().cloned().chain(held).flatten();
            Response::segment_list(request_id, std::collections::BTreeSet::from_iter(positions))
        }
        _ => return false,
    };
    true
}

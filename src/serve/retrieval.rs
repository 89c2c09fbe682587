//! The retrieval server (MS-PCCRR), which gives peers encrypted blocks.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::StatusCode;
use hyper::header::HeaderName;
use tokio::time::Instant;
use tracing::debug;

use super::holdings::{AskedBlock, Load};
use super::http::{self, Handler, Request, Response};
use super::redact::segment_id;
use super::shares::{Limits, Outgoing, Shares};
use super::{Holdings, crowd, disk, port};
use crate::fetch::{FOLLOWER_WAIT, OwnFetches};
use crate::source::{Guest, Guests};
use crate::wire::WireError;
use crate::wire::crowd::{ASK_PATH, HELLO_PATH};
use crate::wire::extension::{self, Claim, NodeId};
use crate::wire::retrieval::{self, MAX_REQUEST_LEN, Versions, is_path};

pub(crate) const CONNECTIONS: Limits = Limits { total: 1024, per_address: 128 };
/// Blocks that are being encrypted or have not been taken yet. Past this, answers are empty.
pub(super) const PEER_BLOCKS: Limits = Limits { total: 256, per_address: 128 };
/// The same for a hosted cache, which serves a whole site.
pub(crate) const HOSTED_CACHE_BLOCKS: Limits = Limits { total: 1024, per_address: 128 };
/// The usual size of a response with one block: 64 KiB, its padding and the other fields.
const BLOCK_RESPONSE_LEN: usize = 64 * 1024 + 128;
/// After this, the port's host answers in place of a guest, and the sender blames the guest alone.
const GUEST_HELLO_TIMEOUT: Duration = Duration::from_secs(3);
/// The sender of an ask mostly gives up sooner.
const GUEST_ASK_TIMEOUT: Duration = Duration::from_secs(15);

/// Answers the Retrieval Protocol, and the messages that we add to it.
pub(crate) struct Retrieval {
    holdings: Arc<Holdings>,
    /// Counts the blocks that are in memory for each client.
    blocks_in_hand: Arc<Shares>,
    /// The other processes that serve on this port.
    guests: Arc<Guests>,
}

/// What a request is, by its path.
#[derive(Clone, Copy)]
enum Endpoint {
    Standard,
    Batch,
    Claim,
    Hello,
    Ask,
}

/// What to do about blocks that this host is fetching just now.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfPending {
    /// Wait a moment for them, and tell the client to ask again if they are still on their way.
    Wait,
    SayMissing,
}

impl Endpoint {
    fn at(path: &str) -> Option<Self> {
        if is_path(path, retrieval::PATH) {
            Some(Self::Standard)
        } else if is_path(path, extension::BATCH_PATH) {
            Some(Self::Batch)
        } else if is_path(path, extension::CLAIM_PATH) {
            Some(Self::Claim)
        } else if is_path(path, HELLO_PATH) {
            Some(Self::Hello)
        } else if is_path(path, ASK_PATH) {
            Some(Self::Ask)
        } else {
            None
        }
    }
}

impl Handler for Retrieval {
    async fn handle(self: Arc<Self>, request: Request, client: SocketAddr) -> Response {
        self.with_node_id(self.route(request, client).await)
    }
}

impl Retrieval {
    pub(crate) fn new(holdings: Arc<Holdings>, blocks_in_hand: Limits) -> Self {
        Self { holdings, blocks_in_hand: Shares::new(blocks_in_hand), guests: Arc::default() }
    }

    pub(super) fn with_guests(self, guests: Arc<Guests>) -> Self {
        Self { guests, ..self }
    }

    /// Adds our node id, by which other mounts know that they may use the extension.
    pub(super) fn with_node_id(&self, result: Result<Response, StatusCode>) -> Response {
        let mut response = result.unwrap_or_else(http::status);
        let is_from_guest = response.headers().contains_key(extension::NODE_HEADER);
        if !is_from_guest {
            let node = self.holdings.fetcher.peers().node().urn();
            http::set(&mut response, HeaderName::from_static(extension::NODE_HEADER), node);
        }
        response
    }

    /// Reads a request and answers it, or gives the status that refuses it.
    pub(super) async fn route(
        &self,
        request: Request,
        client: SocketAddr,
    ) -> Result<Response, StatusCode> {
        let endpoint = Endpoint::at(request.uri().path()).ok_or(StatusCode::NOT_FOUND)?;
        let if_pending = if request.headers().contains_key(extension::PENDING_HEADER) {
            IfPending::Wait
        } else {
            IfPending::SayMissing
        };
        let guest = self.addressed_guest(&request);
        let body = http::posted(request, client, MAX_REQUEST_LEN).await?;
        if let Some(guest) = guest
            && let Some(response) = forward(&guest, endpoint, body.clone(), client).await
        {
            return Ok(response);
        }
        let malformed = |_| StatusCode::BAD_REQUEST;
        let fetcher = &self.holdings.fetcher;
        fetcher.stats().count_peer_request();
        // A hosted cache is no member.
        let member = fetcher.crowd().ok_or(StatusCode::NOT_FOUND);
        let requests = match endpoint {
            Endpoint::Hello => return crowd::answer_hello(member?, &body, client),
            Endpoint::Ask => {
                return crowd::answer_ask(member?, &body, client, &self.blocks_in_hand).await;
            }
            Endpoint::Claim => {
                let claim = Claim::parse(&body).map_err(malformed)?;
                let owners = fetcher.peers().decide(&claim);
                debug!(%client, blocks = claim.blocks.len(), "decided a claim");
                return Ok(Response::new(http::full(extension::encode_nodes(&owners))));
            }
            Endpoint::Batch => extension::parse_batch(&body).map_err(malformed)?,
            Endpoint::Standard => match retrieval::Request::parse(&body) {
                // A request in another version is answered with the versions that we speak.
                Err(WireError::Version) => vec![retrieval::Request::Negotiate(Versions::OURS)],
                parsed => vec![parsed.map_err(malformed)?],
            },
        };
        self.answer(requests, client, if_pending).await
    }

    fn addressed_guest(&self, request: &Request) -> Option<Arc<Guest>> {
        let urn = request.headers().get(extension::TO_HEADER)?.to_str().ok()?;
        self.guests.by_node(NodeId::from_urn(urn)?)
    }

    async fn answer(
        &self,
        requests: Vec<retrieval::Request>,
        client: SocketAddr,
        if_pending: IfPending,
    ) -> Result<Response, StatusCode> {
        let asked = requests.iter().filter_map(AskedBlock::of);
        let blocks: Vec<_> = asked.map(|block| (block.segment, block.index)).collect();
        let mut is_coming = false;
        if if_pending == IfPending::Wait {
            let fetches =
                self.holdings.fetcher.await_own(&blocks, Instant::now() + FOLLOWER_WAIT).await;
            is_coming = fetches == OwnFetches::InFlight;
        }
        let share = self.blocks_in_hand.take(client.ip(), blocks.len());
        let load = if share.is_some() { Load::Normal } else { Load::Busy };

        let is_greeting = matches!(requests[..], [retrieval::Request::Negotiate(_)]);
        let holdings = self.holdings.clone();
        // The share goes along, since the work outlasts a client that hangs up.
        let answer = move || (holdings.answer(&requests, load), requests, share);
        // A greeting needs no disk, and tells others that we are busy and not dead.
        let (mut responses, requests, share) = if is_greeting {
            answer()
        } else {
            disk::run(answer).await.ok_or(StatusCode::SERVICE_UNAVAILABLE)?
        };
        if load == Load::Normal {
            is_coming |=
                port::complete(&self.guests, client, &requests, &mut responses, if_pending).await;
        }
        log_responses(client, &responses, load);

        let mut bytes = Vec::with_capacity(blocks.len() * BLOCK_RESPONSE_LEN);
        for response in &responses {
            response.encode(&mut bytes);
        }
        let outgoing = Outgoing { bytes, _share: share };
        let mut response = Response::new(http::full(Bytes::from_owner(outgoing)));
        if is_coming || load == Load::Busy {
            http::set(&mut response, HeaderName::from_static(extension::PENDING_HEADER), 1);
        }
        Ok(response)
    }
}

/// A guest's response to a hello or an ask.
async fn forward(
    guest: &Guest,
    endpoint: Endpoint,
    body: Bytes,
    client: SocketAddr,
) -> Option<Response> {
    let (path, patience) = match endpoint {
        Endpoint::Hello => (HELLO_PATH, GUEST_HELLO_TIMEOUT),
        Endpoint::Ask => (ASK_PATH, GUEST_ASK_TIMEOUT),
        Endpoint::Standard | Endpoint::Batch | Endpoint::Claim => return None,
    };
    let request = hyper::Request::post(path).body(Full::new(body)).ok()?;
    port::forward(guest, client, request, patience).await
}

/// Logs a line for each block that was asked for, and for each list.
fn log_responses(client: SocketAddr, responses: &[retrieval::Response], load: Load) {
    let is_busy = load == Load::Busy;
    for response in responses {
        match response {
            retrieval::Response::Negotiate(_) => debug!(%client, "answered a greeting"),
            retrieval::Response::BlockList { segment, held, .. } => {
                debug!(%client, segment = %segment_id(segment), held = held.len(), "listed blocks");
            }
            retrieval::Response::Block { segment, index, sealed: Some(_), .. } => {
                debug!(%client, segment = %segment_id(segment), index, "sent a block");
            }
            retrieval::Response::Block { segment, index, sealed: None, .. } => {
                debug!(%client, segment = %segment_id(segment), index, is_busy, "did not send a block");
            }
            retrieval::Response::SegmentList { held, .. } => {
                debug!(%client, ?held, "listed segments");
            }
        }
    }
}

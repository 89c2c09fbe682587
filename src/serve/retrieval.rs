//! The retrieval server (MS-PCCRR), which gives peers encrypted blocks.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::HeaderName;
use tokio::time::Instant;

use super::http::{self, Handler, Request, Response};
use super::shares::{Limits, Outgoing, Shares};
use super::{Holdings, disk};
use crate::fetch::FOLLOWER_WAIT;
use crate::wire::WireError;
use crate::wire::extension::{self, Claim};
use crate::wire::retrieval::{self, MAX_REQUEST_LEN, Versions, is_path};

pub(crate) const CONNECTIONS: Limits = Limits { total: 1024, per_address: 128 };
/// Blocks that are being encrypted or have not been taken yet. Past this, answers are empty.
pub(crate) const PEER_BLOCKS: Limits = Limits { total: 256, per_address: 128 };
pub(crate) const HOSTED_CACHE_BLOCKS: Limits = Limits { total: 1024, per_address: 128 };

pub(crate) struct Retrieval {
    holdings: Arc<Holdings>,
    blocks_in_hand: Arc<Shares>,
}

impl Handler for Retrieval {
    async fn handle(self: Arc<Self>, request: Request, client: SocketAddr) -> Response {
        self.with_node_id(self.route(request, client).await)
    }
}

impl Retrieval {
    pub(crate) fn new(holdings: Arc<Holdings>, blocks_in_hand: Limits) -> Self {
        Self { holdings, blocks_in_hand: Shares::new(blocks_in_hand) }
    }

    /// Adds our node id, by which other mounts know that they may use the extension.
    pub(super) fn with_node_id(&self, result: Result<Response, StatusCode>) -> Response {
        let mut response = result.unwrap_or_else(http::status);
        let node = self.holdings.fetcher.peers().node().urn();
        http::set(&mut response, HeaderName::from_static(extension::NODE_HEADER), node);
        response
    }

    pub(super) async fn route(
        &self,
        request: Request,
        client: SocketAddr,
    ) -> Result<Response, StatusCode> {
        let paths = [retrieval::PATH, extension::BATCH_PATH, extension::CLAIM_PATH];
        let path = paths
            .into_iter()
            .find(|path| is_path(request.uri().path(), path))
            .ok_or(StatusCode::NOT_FOUND)?;
        let waits = request.headers().contains_key(extension::PENDING_HEADER);
        let body = http::posted(request, client, MAX_REQUEST_LEN).await?;
        let malformed = |_| StatusCode::BAD_REQUEST;
        let requests = match path {
            extension::CLAIM_PATH => {
                let owners =
                    self.holdings.fetcher.peers().decide(&Claim::parse(&body).map_err(malformed)?);
                return Ok(Response::new(http::full(extension::encode_nodes(&owners))));
            }
            extension::BATCH_PATH => extension::parse_batch(&body).map_err(malformed)?,
            _ => match retrieval::Request::parse(&body) {
                Err(WireError::Version) => vec![retrieval::Request::Negotiate(Versions::OURS)],
                parsed => vec![parsed.map_err(malformed)?],
            },
        };
        self.answer(requests, client, waits).await
    }

    async fn answer(
        &self,
        requests: Vec<retrieval::Request>,
        client: SocketAddr,
        waits: bool,
    ) -> Result<Response, StatusCode> {
        let block = |request: &retrieval::Request| match request {
            retrieval::Request::Blocks { segment, wanted, .. } => {
                Some((*segment, wanted.iter().next()?))
            }
            _ => None,
        };
        let blocks: Vec<_> = requests.iter().filter_map(block).collect();
        let is_coming =
            waits && self.holdings.fetcher.await_own(&blocks, Instant::now() + FOLLOWER_WAIT).await;
        let share = self.blocks_in_hand.take(client.ip(), blocks.len());
        let is_busy = share.is_none();

        let is_greeting = matches!(requests[..], [retrieval::Request::Negotiate(_)]);
        let holdings = self.holdings.clone();
        let answer = move || {
            let mut bytes = Vec::with_capacity(blocks.len() * (64 * 1024 + 128));
            holdings
                .answer(&requests, !is_busy)
                .iter()
                .for_each(|response| response.encode(&mut bytes));
            Outgoing { bytes, _share: share }
        };
        // A greeting needs no disk, and tells others that we are busy and not dead.
        let outgoing = match is_greeting {
            true => answer(),
            false => disk::in_turn(answer).await.ok_or(StatusCode::SERVICE_UNAVAILABLE)?,
        };
        let mut response = Response::new(http::full(Bytes::from_owner(outgoing)));
        if is_coming || is_busy {
            http::set(&mut response, HeaderName::from_static(extension::PENDING_HEADER), 1);
        }
        Ok(response)
    }
}

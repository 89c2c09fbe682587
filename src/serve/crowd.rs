//! Reads the hellos and asks of a crowd's members, and sends what `fetch` answers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;
use tokio::time::sleep;
use tracing::debug;

use super::http::{self, Response};
use super::shares::{Outgoing, Shares};
use crate::fetch::Crowd;
use crate::format::KIB;
use crate::wire::crowd::{Ask, Hello};

/// Items count as a block for each so many of their bytes.
const BLOCK_LEN: u64 = 64 * KIB;
/// The asker asks again at once, so a reply that only says "later" is held back this long.
const BUSY_PAUSE: Duration = Duration::from_millis(10);

pub(super) fn answer_hello(
    crowd: &Arc<Crowd>,
    body: &[u8],
    client: SocketAddr,
) -> Result<Response, StatusCode> {
    let hello = Hello::parse(body).map_err(|_| StatusCode::BAD_REQUEST)?;
    Ok(Response::new(http::full(crowd.answer_hello(hello, client.ip()).encode())))
}

pub(super) async fn answer_ask(
    crowd: &Arc<Crowd>,
    body: &[u8],
    client: SocketAddr,
    blocks_in_hand: &Arc<Shares>,
) -> Result<Response, StatusCode> {
    let ask = Ask::parse(body).map_err(|_| StatusCode::BAD_REQUEST)?;
    let draft = crowd.answer_ask(&ask, client.ip()).await;
    let share = blocks_in_hand.take(client.ip(), draft.len().div_ceil(BLOCK_LEN) as usize);
    let reply = if share.is_some() {
        crowd.seal(draft).await
    } else {
        sleep(BUSY_PAUSE).await;
        draft.postpone()
    };
    debug!(%client, asked = ask.items.len(), sent = reply.sent().count(), "answered a member");
    let outgoing = Outgoing { bytes: reply.encode(), _share: share };
    Ok(Response::new(http::full(Bytes::from_owner(outgoing))))
}

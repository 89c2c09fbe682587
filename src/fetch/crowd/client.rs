//! Sends the asks and hellos that the host decides on, and tells it how they ended.

use std::sync::Arc;

use bytes::Bytes;
use hyper::StatusCode;
use tokio::time::Instant;
use tracing::debug;

use super::Crowd;
use crate::crowd::{Fault, HELLO_TIMEOUT, MemberAction, Outgoing};
use crate::source::{Kind, Peer, PeerError, Timeouts};
use crate::wire::crowd::{self, Contact, Hello, Reply};
use crate::wire::extension::NodeId;

/// A reply may take so many idle timeouts in all. A member that is slower is of no use.
const IDLE_TIMEOUTS_PER_REPLY: u32 = 4;
const HELLO_TIMEOUTS: Timeouts = Timeouts::of(HELLO_TIMEOUT);

impl Crowd {
    pub(super) fn perform(self: &Arc<Self>, action: MemberAction) {
        match action {
            MemberAction::Ask(outgoing) => {
                tokio::spawn(self.clone().ask(outgoing));
            }
            MemberAction::Greet(member) => {
                tokio::spawn(self.clone().greet(member));
            }
            MemberAction::Seek => self.book.seek_members(),
            MemberAction::ReportWithheld(member) => {
                if let Some(peer) = self.book.peer(&member) {
                    peer.penalize(&PeerError::Withheld);
                }
            }
        }
    }

    async fn ask(self: Arc<Self>, outgoing: Outgoing) {
        let mut answered = None;
        if let Some(peer) = self.usable_peer(&outgoing.to) {
            match post_ask(&peer, &outgoing).await {
                Ok(reply) => answered = reply.map(|reply| (peer, reply)),
                Err(error) => peer.penalize(&error),
            }
        }
        self.update(|state, now| {
            let Some((peer, reply)) = answered else {
                return state.host.on_ask_failed(outgoing.id, now);
            };
            for (id, sealed) in state.host.on_reply(outgoing.id, reply, now) {
                state.claims.on_arrival(id, sealed, &peer);
            }
        });
    }

    async fn greet(self: Arc<Self>, member: Contact) {
        let mut answering = None;
        if let Some(peer) = self.usable_peer(&member) {
            answering = self.exchange_hellos(&peer, Some(member.node)).await;
        }
        if answering.is_none_or(|answering| answering.node != member.node) {
            self.update(|state, now| state.host.on_fault(member.node, Fault::Unavailable, now));
        }
    }

    /// Returns who answered. The peer has to have shown that it is vouchfs.
    pub(in crate::fetch) async fn exchange_hellos(
        self: &Arc<Self>,
        peer: &Peer,
        to: Option<NodeId>,
    ) -> Option<Contact> {
        let ours = self.state.lock().host.hello(Instant::now()).encode();
        let limit = crowd::MAX_HELLO_LEN;
        let reply = peer.post_promptly(crowd::HELLO_PATH, to, ours, limit, HELLO_TIMEOUTS).await;
        match reply.and_then(|reply| Ok(Hello::parse(&reply.body)?)) {
            Ok(hello) => {
                let member =
                    Contact { address: peer.address(), ..hello.from.at(peer.address().ip()) };
                debug!(peer = %peer.address(), knows = hello.sightings.len(), "greeted a member");
                peer.health().record_member(&member, Instant::now());
                self.take_hello(member, hello);
                return Some(member);
            }
            // Release 0.1.0 and hosted caches are no members.
            Err(PeerError::Status(StatusCode::NOT_FOUND)) => peer.health().kind = Kind::Outsider,
            // Members come and go, and no read has waited for this one.
            Err(error) => {
                debug!(peer = %peer.address(), %error, "a member did not answer a hello");
                peer.health().record_failure(&error, Instant::now());
            }
        }
        None
    }

    pub(super) fn take_hello(self: &Arc<Self>, from: Contact, mut hello: Hello) {
        hello.sightings.retain(|sighting| self.book.admits(&sighting.contact));
        self.update(|state, now| state.host.on_hello(from, &hello, now));
    }

    /// The backoff of its address holds too, so that a new id gains a bad peer nothing.
    fn usable_peer(&self, member: &Contact) -> Option<Arc<Peer>> {
        let peer = self.book.peer(member)?;
        let is_in_backoff = peer.health().is_in_backoff(Instant::now());
        if is_in_backoff { None } else { Some(peer) }
    }
}

/// `None` if another process has the member's address by now.
async fn post_ask(peer: &Peer, outgoing: &Outgoing) -> Result<Option<Reply<Bytes>>, PeerError> {
    let Outgoing { to, ask, idle_timeout, .. } = outgoing;
    let total = IDLE_TIMEOUTS_PER_REPLY * *idle_timeout;
    let timeouts = Timeouts { total, ..Timeouts::of(*idle_timeout) };
    let began = Instant::now();
    let posted = peer
        .post_promptly(crowd::ASK_PATH, Some(to.node), ask.encode(), crowd::MAX_REPLY_LEN, timeouts)
        .await?;
    if posted.node != Some(to.node) {
        return Ok(None);
    }
    let count = ask.items.len();
    let len = posted.body.len();
    debug!(peer = %peer.address(), count, len, took = ?began.elapsed(), "a member answered");
    Ok(Some(Reply::parse(&posted.body, count)?))
}

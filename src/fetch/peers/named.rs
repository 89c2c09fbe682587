//! Keeps the peers that the user gave, and finds out what they are.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::registry::{IDLE_TIMEOUT, Peers};
use crate::crowd::MAX_GREETED;
use crate::fetch::crowd::Crowd;
use crate::source::{Kind, Need, Peer, PeerError, Role, Timeouts};
use crate::wire::retrieval::{Request, Versions};

impl Peers {
    /// Makes these the peers of a role that the user gave, and asks new ones what they are.
    pub(crate) async fn set_named(
        &self,
        role: Role,
        addresses: &[SocketAddr],
        crowd: Option<&Arc<Crowd>>,
    ) {
        self.forget(|peer| peer.role() == role && !addresses.contains(&peer.address()));
        let mut usable = Vec::new();
        for address in addresses {
            let Some(peer) = self.add(*address, role) else { continue };
            peer.health().record.role = role;
            if self.is_usable(&peer, Need::Usual) {
                usable.push(peer);
            }
        }
        match crowd {
            Some(crowd) if role == Role::Named => self.greet_some(crowd, usable).await,
            _ => {
                usable.retain(|peer| peer.node().is_none());
                join_all(usable.iter().map(|peer| greet_or_penalize(peer))).await;
            }
        }
    }

    /// One known peer is greeted too, so that two crowds which have grown apart become one.
    async fn greet_some(&self, crowd: &Arc<Crowd>, mut peers: Vec<Arc<Peer>>) {
        fastrand::shuffle(&mut peers);
        let (unknown, known): (Vec<_>, Vec<_>) =
            peers.iter().partition(|peer| peer.kind() == Kind::Unknown);
        let has_more = unknown.len() > MAX_GREETED;
        let chosen = unknown.into_iter().take(MAX_GREETED).chain(known.into_iter().take(1));
        join_all(chosen.map(|peer| self.introduce(crowd, peer))).await;
        // Many addresses may be dead, so a host that has found no senior tries the next ones soon.
        if has_more && crowd.is_last_keeper() {
            self.names_due.notify_one();
        }
    }

    /// A standard peer must never see a hello.
    async fn introduce(&self, crowd: &Arc<Crowd>, peer: &Peer) {
        if peer.node().is_none() {
            greet_or_penalize(peer).await;
        }
        let is_other_mount = peer.node().is_some_and(|node| node != self.node());
        if is_other_mount && !peer.health().is_in_backoff(Instant::now()) {
            crowd.exchange_hellos(peer, None).await;
        }
    }
}

/// The answer to a greeting shows whether the peer is vouchfs.
pub(super) async fn greet(peer: &Peer) -> Result<(), PeerError> {
    let greeting = [Request::Negotiate(Versions::OURS)];
    peer.exchange(&greeting, Timeouts::of(IDLE_TIMEOUT)).await?;
    Ok(())
}

async fn greet_or_penalize(peer: &Peer) {
    if let Err(error) = greet(peer).await {
        peer.penalize(&error);
    }
}

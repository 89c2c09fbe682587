//! What a job or a download holds while it seeks some items in the crowd.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Crowd;
use crate::fetch::progress::Progress;
use crate::source::{Peer, PeerError};
use crate::verify::{ItemId, ItemKey};

/// Some items that are being sought. Other members may wait for each until it is held or released,
/// or this is dropped.
pub(in crate::fetch) struct Claim {
    crowd: Arc<Crowd>,
    number: u64,
    keys: Vec<ItemKey>,
    /// How many items have neither arrived nor been left to us.
    open: usize,
    has_mail: Arc<Notify>,
}

/// What has become of some items of a claim. Each is known by its index there.
pub(in crate::fetch) enum Step {
    /// Each needs [`Claim::accept`] or [`Claim::reject`].
    Arrived(Vec<Delivery>),
    /// Nobody else is getting these. They are in order.
    Fetch(Vec<usize>),
}

/// An item from a member. Its sender had the key, but it has not been verified.
pub(in crate::fetch) struct Delivery {
    pub(in crate::fetch) index: usize,
    pub(in crate::fetch) bytes: Bytes,
    peer: Arc<Peer>,
}

/// The claims of a process, and which item belongs to which.
#[derive(Default)]
pub(super) struct Claims {
    mailboxes: HashMap<u64, Mailbox>,
    owners: HashMap<ItemId, Owner>,
    next_number: u64,
}

/// The claim that seeks an item.
#[derive(Clone, Copy)]
struct Owner {
    claim: u64,
    index: usize,
    /// Whether the claim has yet to hear of it.
    is_waiting: bool,
}

/// What a claim has not been told yet.
struct Mailbox {
    to_fetch: Vec<usize>,
    sealed: Vec<Delivery>,
    progress: Vec<Arc<Progress>>,
    has_mail: Arc<Notify>,
}

impl Crowd {
    /// Starts to seek items. One that shows no sign of coming for `max_silence` is left to the
    /// caller. Any such sign is marked in all of `progress`.
    pub(in crate::fetch) fn claim(
        self: &Arc<Self>,
        keys: Vec<ItemKey>,
        max_silence: Duration,
        progress: Vec<Arc<Progress>>,
    ) -> Claim {
        let has_mail = Arc::new(Notify::new());
        let number = self.update(|state, now| {
            let claims = &mut state.claims;
            claims.next_number += 1;
            let claim = claims.next_number;
            let mut to_fetch = Vec::new();
            for (index, key) in keys.iter().enumerate() {
                if state.host.want(key.id(), max_silence, now) {
                    claims.owners.insert(key.id(), Owner { claim, index, is_waiting: true });
                } else {
                    to_fetch.push(index);
                }
            }
            let has_mail = has_mail.clone();
            let mailbox = Mailbox { to_fetch, sealed: Vec::new(), progress, has_mail };
            claims.mailboxes.insert(claim, mailbox);
            claim
        });
        Claim { crowd: self.clone(), number, open: keys.len(), keys, has_mail }
    }
}

impl Claim {
    /// `None` once every item has arrived or been left to the caller. It is safe to cancel.
    pub(in crate::fetch) async fn next(&mut self) -> Option<Step> {
        while self.open > 0 {
            match self.take_mail() {
                Some(Step::Fetch(indexes)) => {
                    self.open -= indexes.len();
                    return Some(Step::Fetch(indexes));
                }
                Some(Step::Arrived(sealed)) => {
                    self.open -= sealed.len();
                    let opened = self.unseal(sealed);
                    if !opened.is_empty() {
                        return Some(Step::Arrived(opened));
                    }
                }
                None => self.has_mail.notified().await,
            }
        }
        None
    }

    /// Others may be waiting for what we are to fetch, so that comes first.
    fn take_mail(&self) -> Option<Step> {
        let mut state = self.crowd.state.lock();
        let mailbox = state.claims.mailboxes.get_mut(&self.number)?;
        if !mailbox.to_fetch.is_empty() {
            mailbox.to_fetch.sort_unstable();
            return Some(Step::Fetch(std::mem::take(&mut mailbox.to_fetch)));
        }
        let sealed = std::mem::take(&mut mailbox.sealed);
        if sealed.is_empty() { None } else { Some(Step::Arrived(sealed)) }
    }

    fn unseal(&mut self, sealed: Vec<Delivery>) -> Vec<Delivery> {
        let mut opened = Vec::with_capacity(sealed.len());
        for delivery in sealed {
            match self.keys[delivery.index].open(&delivery.bytes) {
                Some(bytes) => opened.push(Delivery { bytes, ..delivery }),
                None => self.reject(&delivery, "a block"),
            }
        }
        opened
    }

    /// Counts a block that was right. The store has had the crowd hold it.
    pub(in crate::fetch) fn accept(&self, delivery: &Delivery) {
        delivery.peer.health().record.bytes += delivery.bytes.len() as u64;
    }

    /// Counts a hint that looks right, and passes it on to those who wait for it.
    pub(in crate::fetch) fn accept_hint(&self, delivery: &Delivery) {
        self.accept(delivery);
        self.crowd.hold_hint(self.keys[delivery.index], delivery.bytes.clone());
    }

    /// Penalises the sender, and seeks the item again. `name` is what the warning calls it.
    pub(in crate::fetch) fn reject(&mut self, delivery: &Delivery, name: impl Display) {
        delivery.peer.health().record.rejected_blocks += 1;
        delivery.peer.penalize(&PeerError::WrongBlock(name.to_string()));
        let id = self.keys[delivery.index].id();
        let is_sought_again = self.crowd.update(|state, now| {
            // It is gone if it has come another way meanwhile.
            let owner = state.claims.owners.get_mut(&id).filter(|owner| owner.claim == self.number);
            let Some(owner) = owner else { return false };
            owner.is_waiting = true;
            state.host.reject(id, now);
            true
        });
        self.open += usize::from(is_sought_again);
    }

    /// Says that those of the items which are not held will not come from us.
    pub(in crate::fetch) fn release(&self, indexes: impl IntoIterator<Item = usize>) {
        let mut state = self.crowd.state.lock();
        let mut has_abandoned = false;
        for index in indexes {
            let id = self.keys[index].id();
            if state.claims.owners.get(&id).is_some_and(|owner| owner.claim == self.number) {
                state.claims.owners.remove(&id);
                state.host.abandon(id);
                has_abandoned = true;
            }
        }
        drop(state);
        if has_abandoned {
            self.crowd.settled.notify_waiters();
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.release(0..self.keys.len());
        self.crowd.state.lock().claims.mailboxes.remove(&self.number);
    }
}

impl Delivery {
    pub(in crate::fetch) fn sender(&self) -> SocketAddr {
        self.peer.address()
    }
}

impl Claims {
    pub(super) fn on_fetch(&mut self, id: ItemId) {
        if let Some((index, mailbox)) = self.end_wait(id) {
            mailbox.to_fetch.push(index);
        }
    }

    pub(super) fn on_arrival(&mut self, id: ItemId, sealed: Bytes, peer: &Arc<Peer>) {
        if let Some((index, mailbox)) = self.end_wait(id) {
            mailbox.sealed.push(Delivery { index, bytes: sealed, peer: peer.clone() });
        }
    }

    /// The host no longer seeks a held item, so a claim that still waits has to get it by itself.
    pub(super) fn on_held(&mut self, id: ItemId) {
        self.on_fetch(id);
        self.owners.remove(&id);
    }

    pub(super) fn on_progress(&self, id: ItemId, time: Instant) {
        let mailbox = self.owners.get(&id).and_then(|owner| self.mailboxes.get(&owner.claim));
        for progress in mailbox.iter().flat_map(|mailbox| &mailbox.progress) {
            progress.mark_at(time);
        }
    }

    /// Wakes the claim that waits for an item, which then finds what the caller puts in its mailbox.
    fn end_wait(&mut self, id: ItemId) -> Option<(usize, &mut Mailbox)> {
        let owner = self.owners.get_mut(&id).filter(|owner| owner.is_waiting)?;
        owner.is_waiting = false;
        let mailbox = self.mailboxes.get_mut(&owner.claim)?;
        mailbox.has_mail.notify_one();
        Some((owner.index, mailbox))
    }
}

//! Answers the asks and hellos of other members.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::shelf::{Content, Item};
use super::{Crowd, State};
use crate::crowd::ReplyTimer;
use crate::wire::crowd::{
    Answer, Ask, Coming, Contact, FULL_REPLY_LEN, Hello, Introduction, Reply,
};

/// A command that is done goes on serving until nobody has asked for this long,
const LINGER_QUIET: Duration = Duration::from_millis(300);
/// but no longer than this.
const MAX_LINGER: Duration = Duration::from_secs(3);

/// A reply whose items are yet to be read and sealed.
pub(crate) struct Draft(Reply<Item>);

impl Crowd {
    /// One that we may not talk to is told of no members.
    pub(crate) fn answer_hello(self: &Arc<Self>, hello: Hello, client: IpAddr) -> Hello {
        let mut ours = self.state.lock().host.hello(Instant::now());
        match self.recognize(hello.from, client) {
            Some(member) => self.take_hello(member, hello),
            None => ours.sightings.clear(),
        }
        ours
    }

    /// The sender of a message, at the address by which we know it. `None` for a stranger.
    fn recognize(&self, sender: Introduction, client: IpAddr) -> Option<Contact> {
        let claimed = sender.at(client);
        let peer = self.book.peer(&claimed)?;
        let member = Contact { address: peer.address(), ..claimed };
        peer.health().record_member(&member, Instant::now());
        Some(member)
    }

    /// Waits a moment if the ask allows that, and all its items are coming.
    pub(crate) async fn answer_ask(self: &Arc<Self>, ask: &Ask, client: IpAddr) -> Draft {
        let member = self.recognize(ask.from, client).map(Arc::new);
        self.update(|state, now| {
            state.last_asked = Some(now);
            if let Some(member) = &member {
                state.host.meet(**member, now);
            }
        });

        let mut timer = ReplyTimer::start(ask, Instant::now());
        loop {
            let settled = self.settled.notified();
            let reply = self.decide(ask, member.as_ref());
            let Some(deadline) = timer.wait_until(&reply, Instant::now()) else {
                return draft(&mut self.state.lock(), ask, reply);
            };
            // Either way the answers are decided again.
            let _ = timeout_at(deadline, settled).await;
        }
    }

    fn decide(&self, ask: &Ask, member: Option<&Arc<Contact>>) -> Reply<()> {
        let last_received = self.stats.last_from_origin();
        self.state.lock().host.answer(member, ask, last_received, Instant::now())
    }

    /// Reads and encrypts the items. One that has left the cache is said to be missing.
    pub(crate) async fn seal(&self, Draft(reply): Draft) -> Reply<Bytes> {
        let blocks = reply.sent().filter_map(|item| match item.content {
            Content::Block { digest, len } => Some((digest, len)),
            Content::Hint(_) => None,
        });
        let blocks = Vec::from_iter(blocks);
        let mut loaded = self.store.load_blocks(blocks).await.into_iter();
        reply.fill(|_, Item { key, content }| {
            let plaintext = match content {
                Content::Block { .. } => loaded.next().flatten().map(|block| block.bytes().clone()),
                Content::Hint(bytes) => Some(bytes),
            };
            let Some(plaintext) = plaintext else {
                self.state.lock().host.lose(key.id());
                return Answer::Missing;
            };
            self.stats.count_served(plaintext.len() as u64);
            Answer::Sent(key.seal(&plaintext))
        })
    }

    /// Gives the members that follow us a moment to get the last items.
    pub(crate) async fn linger(&self) {
        let latest = Instant::now() + MAX_LINGER;
        loop {
            let Some(last_asked) = self.state.lock().last_asked else { return };
            let until = latest.min(last_asked + LINGER_QUIET);
            if Instant::now() >= until {
                return;
            }
            sleep_until(until).await;
        }
    }
}

impl Draft {
    /// The bytes of its items.
    pub(crate) fn len(&self) -> u64 {
        self.0.sent().map(Item::len).sum()
    }

    /// The reply for when there is no memory to send items now.
    pub(crate) fn postpone(self) -> Reply<Bytes> {
        self.0.fill(|_, _| Answer::Coming(Coming::SOON))
    }
}

fn draft(state: &mut State, ask: &Ask, reply: Reply<()>) -> Draft {
    let mut len = 0;
    Draft(reply.fill(|position, ()| {
        let id = ask.items[position].id;
        match state.shelf.get(&id) {
            Some(_) if len >= FULL_REPLY_LEN as u64 => Answer::Coming(Coming::SOON),
            Some(item) => {
                len += item.len();
                Answer::Sent(item)
            }
            None => {
                state.host.lose(id);
                Answer::Missing
            }
        }
    }))
}

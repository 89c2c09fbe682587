//! Who may become a peer: addresses to call, handshakes under way, and those who lied.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::channel::{Channel, Link, Transmit};
use super::options::Options;
use super::{Message, Terms, Time};

const MAX_CALLS: usize = 512;
/// Addresses from peer exchange are taken only while there are fewer calls than this.
const MAX_HEARD_OF: usize = 64;
const TRIES_FOR_HEARD_OF: u32 = 4;
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(3);
const MAX_HALF_OPEN: usize = 1024;
const MAX_BANNED: usize = 1024;
const BAN: Duration = Duration::from_secs(600);

struct Call {
    address: SocketAddr,
    is_named: bool,
    id: u32,
    tries: u32,
    sent_at: Time,
    next: Time,
}

#[derive(Default)]
pub(super) struct Roster {
    calls: Vec<Call>,
    /// Channels that we have answered, whose caller has not shown yet that it hears us.
    half_open: VecDeque<Channel>,
    banned: VecDeque<(SocketAddr, Time)>,
}

fn new_id() -> u32 {
    u32::from_be_bytes(crate::verify::random()).max(1)
}

impl Roster {
    /// A named address is called again whenever it has no channel.
    pub(super) fn add(&mut self, address: SocketAddr, is_named: bool) {
        let limit = if is_named { MAX_CALLS } else { MAX_HEARD_OF };
        if let Some(call) = self.calls.iter_mut().find(|call| call.address == address) {
            call.is_named |= is_named;
        } else if self.calls.len() < limit {
            let (sent_at, next) = Default::default();
            self.calls.push(Call { address, is_named, id: new_id(), tries: 0, sent_at, next });
        }
    }

    pub(super) fn named(&self) -> impl Iterator<Item = SocketAddr> {
        self.calls.iter().filter(|call| call.is_named).map(|call| call.address)
    }

    pub(super) fn ban(&mut self, now: Time, address: SocketAddr) {
        self.banned.truncate(MAX_BANNED - 1);
        self.banned.push_front((address, now + BAN));
    }

    pub(super) fn is_banned(&self, now: Time, address: SocketAddr) -> bool {
        self.banned.iter().any(|(banned, until)| *banned == address && now < *until)
    }

    /// Sends the first datagram to each address that is due and has no channel.
    pub(super) fn call(&mut self, now: Time, terms: &Terms, open: &[Channel], transmit: Transmit) {
        let mut calls = std::mem::take(&mut self.calls);
        calls.retain_mut(|call| {
            if now < call.next {
                return true;
            }
            call.next = now + LAST_RETRY.min(FIRST_RETRY * (1 << call.tries.min(8)));
            if open.iter().any(|channel| channel.link.address == call.address)
                || self.is_banned(now, call.address)
                || (!call.is_named && call.tries == TRIES_FOR_HEARD_OF)
            {
                return call.is_named;
            }
            (call.tries, call.sent_at) = (call.tries + 1, now);
            let handshake = Message::Handshake(call.id, terms.options(terms.codec, true));
            Link::new(call.address, 0, terms.codec).send(&handshake, transmit);
            true
        });
        self.calls = calls;
    }

    /// Ends the call that `id` belongs to, and says how long ago it was made.
    ///
    /// A host with several addresses may answer from another one, so the ID alone counts.
    pub(super) fn answered(&mut self, now: Time, id: u32) -> Option<(SocketAddr, Duration)> {
        let call = self.calls.iter_mut().find(|call| call.id == id)?;
        (call.id, call.tries) = (new_id(), 0);
        Some((call.address, now - call.sent_at))
    }

    pub(super) fn is_calling(&self, id: u32) -> bool {
        self.calls.iter().any(|call| call.id == id)
    }

    /// Sends the second datagram, and nothing more until the third comes.
    pub(super) fn answer(
        &mut self,
        now: Time,
        link: Link,
        terms: &Terms,
        theirs: &Options,
        transmit: Transmit,
    ) {
        let is_same = |known: &&Channel| {
            (known.link.address, known.link.remote_id) == (link.address, link.remote_id)
        };
        let id = self.half_open.iter().find(is_same).map(|known| known.id).unwrap_or_else(|| {
            let id = new_id();
            self.half_open.truncate(MAX_HALF_OPEN - 1);
            self.half_open.push_front(Channel::new(now, id, link, theirs, Duration::ZERO));
            id
        });
        link.send(&Message::Handshake(id, terms.options(link.codec, false)), transmit);
    }

    pub(super) fn confirm(&mut self, id: u32, from: SocketAddr) -> Option<Channel> {
        let is_meant = |channel: &Channel| channel.id == id && channel.link.address == from;
        self.half_open.remove(self.half_open.iter().position(is_meant)?)
    }
}

/// Whether `to` may be told of `about`. Plain peer exchange is for private networks only.
pub(super) fn may_tell(to: SocketAddr, about: SocketAddr) -> bool {
    let is_private = |ip| match ip {
        IpAddr::V4(ip) => ip.is_private(),
        IpAddr::V6(ip) => ip.is_unique_local(),
    };
    let (to, port, about) = (to.ip(), about.port(), about.ip());
    port > 0 && ((is_private(to) && is_private(about)) || (to.is_loopback() && about.is_loopback()))
}

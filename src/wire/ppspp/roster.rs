//! Who may become a peer: addresses to call, handshakes under way, and banned addresses.
//!
//! A handshake has three datagrams: the call, the answer, and any datagram that confirms the answer.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::channel::Channel;
use super::link::{Link, Transmit};
use super::options::{Options, Side};
use super::{Message, NO_CHANNEL, Terms, Time};

const MAX_CALLS: usize = 512;
/// Addresses from peer exchange are taken only while there are fewer calls than this.
const MAX_EXCHANGED: usize = 64;
const TRIES_FOR_EXCHANGED: u32 = 4;
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(3);
const MAX_HALF_OPEN: usize = 1024;
const MAX_BANNED: usize = 1024;
const BAN_DURATION: Duration = Duration::from_secs(600);

/// How we came to know an address.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Contact {
    /// The user named it. It is called again whenever it has no channel.
    Named,
    /// It came from peer exchange or an earlier channel, and is forgotten after a few tries.
    Exchanged,
}

/// An address to which we send first handshakes.
struct Call {
    address: SocketAddr,
    contact: Contact,
    /// Our id for the channel that would open.
    id: u32,
    tries: u32,
    sent_at: Time,
    next_at: Time,
}

/// A call that the peer has answered.
pub(super) struct Answered {
    pub(super) address: SocketAddr,
    pub(super) round_trip: Duration,
}

/// The addresses that have no open channel yet, or may not have one.
#[derive(Default)]
pub(super) struct Roster {
    calls: Vec<Call>,
    /// Channels that we have answered, whose caller has not shown yet that it hears us.
    half_open: VecDeque<Channel>,
    /// Each with the end of its ban.
    banned: VecDeque<(SocketAddr, Time)>,
}

impl Roster {
    pub(super) fn add(&mut self, address: SocketAddr, contact: Contact) {
        if let Some(call) = self.calls.iter_mut().find(|call| call.address == address) {
            if contact == Contact::Named {
                call.contact = Contact::Named;
            }
            return;
        }
        let limit = match contact {
            Contact::Named => MAX_CALLS,
            Contact::Exchanged => MAX_EXCHANGED,
        };
        if self.calls.len() < limit {
            self.calls.push(Call {
                address,
                contact,
                id: new_channel_id(),
                tries: 0,
                sent_at: Time::ZERO,
                next_at: Time::ZERO,
            });
        }
    }

    pub(super) fn named(&self) -> impl Iterator<Item = SocketAddr> {
        self.calls.iter().filter(|call| call.contact == Contact::Named).map(|call| call.address)
    }

    pub(super) fn ban(&mut self, now: Time, address: SocketAddr) {
        self.banned.truncate(MAX_BANNED - 1);
        self.banned.push_front((address, now + BAN_DURATION));
    }

    pub(super) fn is_banned(&self, now: Time, address: SocketAddr) -> bool {
        self.banned.iter().any(|(banned, until)| *banned == address && now < *until)
    }

    /// Sends the first datagram to each address that is due and has no channel.
    pub(super) fn call(&mut self, now: Time, terms: &Terms, open: &[Channel], transmit: Transmit) {
        let mut calls = std::mem::take(&mut self.calls);
        calls.retain_mut(|call| {
            if now < call.next_at {
                return true;
            }
            call.next_at = now + retry_interval(call.tries);
            let is_named = call.contact == Contact::Named;
            let is_open = open.iter().any(|channel| channel.link.address == call.address);
            let is_given_up = !is_named && call.tries == TRIES_FOR_EXCHANGED;
            if is_open || is_given_up || self.is_banned(now, call.address) {
                return is_named;
            }
            call.tries += 1;
            call.sent_at = now;
            let handshake =
                Message::Handshake(call.id, terms.options(terms.codec, Side::Initiator));
            Link::new(call.address, NO_CHANNEL, terms.codec).send(&handshake, transmit);
            true
        });
        self.calls = calls;
    }

    /// Ends the call that `id` belongs to.
    ///
    /// A host with several addresses may answer from another one, so the ID alone counts.
    pub(super) fn answered(&mut self, now: Time, id: u32) -> Option<Answered> {
        let call = self.calls.iter_mut().find(|call| call.id == id)?;
        call.id = new_channel_id();
        call.tries = 0;
        Some(Answered { address: call.address, round_trip: now - call.sent_at })
    }

    pub(super) fn is_calling(&self, id: u32) -> bool {
        self.calls.iter().any(|call| call.id == id)
    }

    /// Whether a handshake under way has this id of ours.
    pub(super) fn has(&self, id: u32) -> bool {
        self.is_calling(id) || self.half_open.iter().any(|channel| channel.id == id)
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
        let earlier = self.half_open.iter().find(|known| {
            known.link.address == link.address && known.link.remote_id == link.remote_id
        });
        let id = match earlier {
            Some(known) => known.id,
            None => {
                let id = new_channel_id();
                self.half_open.truncate(MAX_HALF_OPEN - 1);
                self.half_open.push_front(Channel::new(now, id, link, theirs, Duration::ZERO));
                id
            }
        };
        link.send(&Message::Handshake(id, terms.options(link.codec, Side::Responder)), transmit);
    }

    /// Takes the half-open channel that a third datagram belongs to.
    pub(super) fn confirm(&mut self, id: u32, from: SocketAddr) -> Option<Channel> {
        let is_meant = |channel: &Channel| channel.id == id && channel.link.address == from;
        let position = self.half_open.iter().position(is_meant)?;
        self.half_open.remove(position)
    }
}

/// A channel id that others cannot guess, and that is never [`NO_CHANNEL`].
fn new_channel_id() -> u32 {
    u32::from_be_bytes(crate::verify::random()).max(1)
}

/// The wait before the next call. It doubles with each try, up to [`LAST_RETRY`].
fn retry_interval(tries: u32) -> Duration {
    // More doublings would change nothing, and could overflow.
    let doublings = tries.min(8);
    LAST_RETRY.min(FIRST_RETRY * (1 << doublings))
}

/// Whether `to` may be told of `about`. Plain peer exchange is for private networks only.
pub(super) fn may_tell(to: SocketAddr, about: SocketAddr) -> bool {
    let is_private = |ip| match ip {
        IpAddr::V4(ip) => ip.is_private(),
        IpAddr::V6(ip) => ip.is_unique_local(),
    };
    let are_private = is_private(to.ip()) && is_private(about.ip());
    let are_loopback = to.ip().is_loopback() && about.ip().is_loopback();
    about.port() > 0 && (are_private || are_loopback)
}

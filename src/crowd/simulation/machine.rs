//! One host, with its reader.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::network::Queue;
use super::scenario::{Conduct, Work};
use crate::crowd::outbox::AskId;
use crate::crowd::{Host, ReplyTimer};
use crate::verify::ItemId;
use crate::wire::crowd::{Ask, Contact, Introduction};

/// The default of `--timeout`.
pub(super) const TIMEOUT: Duration = Duration::from_secs(30);

/// A simulated host.
pub(super) struct Machine {
    pub(super) host: Host,
    pub(super) contact: Arc<Contact>,
    pub(super) conduct: Conduct,
    pub(super) reader: Reader,
    pub(super) link: Queue,
    pub(super) planned_wake: Option<Instant>,
    /// Its own asks without a reply so far.
    pub(super) open_asks: Vec<AskId>,
    /// The asks of others that wait here for items.
    pub(super) held_asks: Vec<HeldAsk>,
    /// How many items it awaits from the origin.
    pub(super) fetching: usize,
    pub(super) asks_sent: u64,
    pub(super) answered: u64,
    pub(super) items_served: usize,
}

/// An ask that has arrived.
pub(super) struct HeldAsk {
    pub(super) from: usize,
    pub(super) id: AskId,
    pub(super) ask: Ask,
    pub(super) timer: ReplyTimer,
    pub(super) planned_recheck: Option<Instant>,
}

/// A program that reads all items, with readahead.
pub(super) struct Reader {
    work: Work,
    order: Vec<usize>,
    /// By the item's number.
    has_item: Vec<bool>,
    /// How far in `order` it has read, and how far it has asked.
    read: usize,
    asked: usize,
    last_arrival: Option<Instant>,
    pub(super) longest_wait: Duration,
}

impl Machine {
    pub(super) fn new(number: usize, me: Introduction, reader: Reader, now: Instant) -> Self {
        Self {
            host: Host::new(me, TIMEOUT, now),
            contact: Arc::new(me.at(Ipv4Addr::from_bits(number as u32).into())),
            conduct: Conduct::Honest,
            reader,
            link: Queue::default(),
            planned_wake: None,
            open_asks: Vec::new(),
            held_asks: Vec::new(),
            fetching: 0,
            asks_sent: 0,
            answered: 0,
            items_served: 0,
        }
    }

    /// Has the host seek what has come into the reader's window.
    pub(super) fn read_on(&mut self, now: Instant) {
        for item in self.reader.take_due(now) {
            self.host.want(item_id(item), TIMEOUT / 3, now);
        }
    }

    pub(super) fn on_item(&mut self, id: ItemId, now: Instant) {
        self.host.hold(id, now);
        self.reader.on_item(u128::from_be_bytes(id.0) as usize, now);
    }

    /// Returns whether the ask was open.
    pub(super) fn close_ask(&mut self, id: AskId) -> bool {
        self.open_asks.extract_if(.., |open| *open == id).count() > 0
    }
}

/// A machine's address is its number.
pub(super) fn number_of(contact: &Contact) -> usize {
    match contact.address.ip() {
        std::net::IpAddr::V4(ip) => ip.to_bits() as usize,
        std::net::IpAddr::V6(ip) => panic!("no machine has the address {ip}"),
    }
}

pub(super) fn item_id(number: usize) -> ItemId {
    ItemId((number as u128).to_be_bytes())
}

impl Reader {
    pub(super) fn new(work: Work, rng: &mut fastrand::Rng) -> Self {
        let mut order = Vec::from_iter(0..work.items);
        if work.is_shuffled {
            rng.shuffle(&mut order);
        }
        Self {
            work,
            order,
            has_item: vec![false; work.items],
            read: 0,
            asked: 0,
            last_arrival: None,
            longest_wait: Duration::ZERO,
        }
    }

    /// When it got its last item, if it has them all.
    pub(super) fn finished_at(&self) -> Option<Instant> {
        if self.read == self.work.items { self.last_arrival } else { None }
    }

    fn take_due(&mut self, now: Instant) -> Vec<usize> {
        self.last_arrival.get_or_insert(now);
        let Work { items, window, batch, .. } = self.work;
        let end = self.read + window.min(batch + 2 * self.read);
        let end = (end / batch * batch).clamp(self.asked, items);
        let start = std::mem::replace(&mut self.asked, end);
        self.order[start..end].to_vec()
    }

    fn on_item(&mut self, item: usize, now: Instant) {
        self.has_item[item] = true;
        if let Some(last) = self.last_arrival.replace(now) {
            self.longest_wait = self.longest_wait.max(now - last);
        }
        while self.order.get(self.read).is_some_and(|next| self.has_item[*next]) {
            self.read += 1;
        }
    }
}

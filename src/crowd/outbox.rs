//! Merges the items for each member into few asks, and bounds the asks that are open.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::verify::ItemId;
use crate::wire::crowd::{Ask, Contact, MAX_ITEMS};
use crate::wire::extension::NodeId;

/// So many open asks to one member may wait there for items.
const MAX_WAITING: usize = 6;
/// The further ones are answered at once, so that a new item never queues behind those.
const MAX_OPEN_PER_MEMBER: usize = MAX_WAITING + 2;
/// Past this many open asks in all, each member gets only one.
const CROWDED_OPEN: usize = 32;
const MAX_OPEN: usize = 128;
/// While an ask is younger than this, further items for that member gather for the next.
const GATHER_TIME: Duration = Duration::from_millis(2);

/// Names an ask until its reply or its failure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AskId {
    pub(super) member: NodeId,
    number: u64,
}

/// An ask to send.
pub(crate) struct Outgoing {
    pub(crate) id: AskId,
    pub(crate) to: Contact,
    pub(crate) ask: Ask,
    /// How long the member may be silent.
    pub(crate) idle_timeout: Duration,
}

/// An item, and which of its turns with members this is. An earlier turn's answer is ignored.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Turn {
    pub(super) item: ItemId,
    pub(super) number: u64,
}

/// The items that are to be asked for, or have been, by member.
#[derive(Default)]
pub(super) struct Outbox {
    /// Ordered, so that a simulation repeats exactly.
    members: BTreeMap<NodeId, Queue>,
    open_count: usize,
    next_number: u64,
}

/// The items for one member.
struct Queue {
    contact: Contact,
    /// Not asked for yet.
    new: VecDeque<Turn>,
    /// Said to be coming.
    again: VecDeque<Turn>,
    open: Vec<OpenAsk>,
    last_delivery: Option<Instant>,
}

/// An ask without a reply so far.
#[derive(Clone)]
pub(super) struct OpenAsk {
    pub(super) id: AskId,
    pub(super) to: Contact,
    pub(super) turns: Vec<Turn>,
    /// How long its reply may wait for items.
    pub(super) wait: Duration,
    pub(super) sent_at: Instant,
}

impl Outbox {
    pub(super) fn push_new(&mut self, to: Contact, turn: Turn) {
        self.queue_for(to).new.push_back(turn);
    }

    pub(super) fn push_again(&mut self, to: Contact, turn: Turn) {
        self.queue_for(to).again.push_back(turn);
    }

    fn queue_for(&mut self, contact: Contact) -> &mut Queue {
        self.members.entry(contact.node).or_insert_with(|| Queue {
            contact,
            new: VecDeque::new(),
            again: VecDeque::new(),
            open: Vec::new(),
            last_delivery: None,
        })
    }

    /// Opens the asks that are due. Turns for which `is_current` is false are dropped.
    /// `wait_for` says how long a reply may wait for a turn's item.
    pub(super) fn open_due(
        &mut self,
        is_current: impl Fn(&Turn) -> bool,
        wait_for: impl Fn(&Turn) -> Duration,
        now: Instant,
    ) -> Vec<OpenAsk> {
        let mut opened = Vec::new();
        for (member, queue) in &mut self.members {
            while queue.may_open(self.open_count) && queue.gathers_until() <= Some(now) {
                let may_wait = queue.has_room_to_wait();
                let turns = queue.take_turns(may_wait, &is_current);
                let Some(wait) = turns.iter().map(&wait_for).min() else { break };
                let wait = if may_wait { wait } else { Duration::ZERO };
                self.next_number += 1;
                self.open_count += 1;
                let id = AskId { member: *member, number: self.next_number };
                let ask = OpenAsk { id, to: queue.contact, turns, wait, sent_at: now };
                queue.open.push(ask.clone());
                opened.push(ask);
            }
        }
        self.members.retain(|_, queue| queue.turns().next().is_some());
        opened
    }

    /// When items that are gathering now will be due.
    pub(super) fn next_due(&self) -> Option<Instant> {
        let ready = self.members.values().filter(|queue| queue.may_open(self.open_count));
        ready.filter_map(Queue::gathers_until).min()
    }

    pub(super) fn close(&mut self, id: AskId) -> Option<OpenAsk> {
        let open = &mut self.members.get_mut(&id.member)?.open;
        let ask = open.remove(open.iter().position(|ask| ask.id == id)?);
        self.open_count -= 1;
        Some(ask)
    }

    pub(super) fn record_delivery(&mut self, member: NodeId, now: Instant) {
        if let Some(queue) = self.members.get_mut(&member) {
            queue.last_delivery = Some(now);
        }
    }

    /// When the member last sent an item, in this spell of asking it.
    pub(super) fn last_delivery(&self, member: NodeId) -> Option<Instant> {
        self.members.get(&member)?.last_delivery
    }

    pub(super) fn turns_at(&self, member: NodeId) -> Vec<Turn> {
        self.members.get(&member).into_iter().flat_map(Queue::turns).collect()
    }

    pub(super) fn turns(&self) -> Vec<Turn> {
        self.members.values().flat_map(Queue::turns).collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.members.is_empty()
    }
}

impl Queue {
    fn may_open(&self, open_in_all: usize) -> bool {
        let limit = if self.open.is_empty() { MAX_OPEN } else { CROWDED_OPEN };
        let has_items = !self.new.is_empty() || (!self.again.is_empty() && self.has_room_to_wait());
        has_items && open_in_all < limit && self.open.len() < MAX_OPEN_PER_MEMBER
    }

    fn has_room_to_wait(&self) -> bool {
        self.open.iter().filter(|ask| !ask.wait.is_zero()).count() < MAX_WAITING
    }

    /// `None` if the next ask need not wait for more items.
    fn gathers_until(&self) -> Option<Instant> {
        if self.new.len() + self.again.len() >= MAX_ITEMS {
            return None;
        }
        Some(self.open.last()?.sent_at + GATHER_TIME)
    }

    fn take_turns(&mut self, may_wait: bool, is_current: impl Fn(&Turn) -> bool) -> Vec<Turn> {
        let mut turns = Vec::new();
        while turns.len() < MAX_ITEMS {
            let again = if may_wait { self.again.pop_front() } else { None };
            let Some(turn) = again.or_else(|| self.new.pop_front()) else { break };
            if is_current(&turn) {
                turns.push(turn);
            }
        }
        turns
    }

    fn turns(&self) -> impl Iterator<Item = Turn> {
        let asked = self.open.iter().flat_map(|ask| &ask.turns);
        asked.chain(&self.again).chain(&self.new).copied()
    }
}

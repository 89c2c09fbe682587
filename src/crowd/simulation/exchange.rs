//! Carries asks and replies, as `fetch::crowd` does.

use tokio::time::Instant;

use super::machine::{HeldAsk, number_of};
use super::scenario::Conduct;
use super::world::{self, World};
use crate::crowd::outbox::AskId;
use crate::crowd::{Outgoing, ReplyTimer};
use crate::verify::ItemId;
use crate::wire::crowd::{Answer, Ask, Coming, FULL_REPLY_LEN, Reply};

/// What happens to a machine about items.
pub(super) enum Event {
    Asked {
        from: usize,
        id: AskId,
        ask: Ask,
    },
    /// An ask that waits here may be due.
    Recheck,
    Replied(AskId, Reply<Content>),
    /// It has been refused, or has waited as long as it would.
    GaveUp(AskId),
    Fetched(ItemId),
    /// These have been verified and stored.
    Verified(Vec<ItemId>),
}

/// The bytes of an item.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    Right,
    Wrong,
}

impl World {
    pub(super) fn on_exchange_event(&mut self, number: usize, event: Event) {
        let now = self.now;
        let machine = &mut self.machines[number];
        match event {
            Event::Asked { from, id, ask } => {
                let asker = *self.machines[from].contact;
                self.machines[number].host.meet(asker, now);
                let timer = ReplyTimer::start(&ask, now);
                self.answer(number, HeldAsk { from, id, ask, timer, planned_recheck: None });
            }
            Event::Recheck => self.answer_held(number, |held| held.planned_recheck == Some(now)),
            Event::Replied(id, reply) if machine.close_ask(id) => self.on_reply(number, id, reply),
            Event::GaveUp(id) if machine.close_ask(id) => machine.host.on_ask_failed(id, now),
            Event::Replied(..) | Event::GaveUp(_) => {}
            Event::Fetched(item) => {
                machine.fetching -= 1;
                self.verify(number, vec![item]);
            }
            Event::Verified(items) => {
                for item in items {
                    machine.on_item(item, now);
                }
                machine.read_on(now);
                self.answer_held(number, |_| true);
            }
        }
    }

    pub(super) fn fetch(&mut self, number: usize, item: ItemId) {
        if self.machines[number].conduct == Conduct::Hoarding {
            return;
        }
        self.machines[number].fetching += 1;
        self.download(number, item);
    }

    pub(super) fn ask(&mut self, number: usize, Outgoing { id, to, ask, idle_timeout }: Outgoing) {
        let to = number_of(&to);
        self.machines[number].asks_sent += 1;
        self.machines[number].open_asks.push(id);
        let is_refused = self.machines[to].conduct == Conduct::Killed;
        let patience = if is_refused { 2 * self.scenario.network.lan_delay } else { idle_timeout };
        self.plan_exchange(self.now + patience, number, Event::GaveUp(id));
        let ready = self.process(1, 0);
        let len = ask.encode().len();
        let event = world::Event::Exchange(Event::Asked { from: number, id, ask });
        self.send(number, to, len, ready, event);
    }

    fn answer_held(&mut self, number: usize, is_due: impl Fn(&HeldAsk) -> bool) {
        let held_asks = &mut self.machines[number].held_asks;
        for held in Vec::from_iter(held_asks.extract_if(.., |held| is_due(held))) {
            self.answer(number, held);
        }
    }

    /// Replies, or holds the ask.
    fn answer(&mut self, number: usize, mut held: HeldAsk) {
        let now = self.now;
        let asker = self.machines[held.from].contact.clone();
        let machine = &mut self.machines[number];
        let last_received = (machine.fetching > 0).then_some(now);
        let mut reply = machine.host.answer(Some(&asker), &held.ask, last_received, now);
        match machine.conduct {
            Conduct::Corrupt => reply.answers.fill(Answer::Sent(())),
            Conduct::Hoarding => reply.answers.fill(Answer::Coming(Coming::SOON)),
            _ => {}
        }
        if let Some(deadline) = held.timer.wait_until(&reply, now) {
            let is_new = held.planned_recheck.replace(deadline) != Some(deadline);
            machine.held_asks.push(held);
            if is_new {
                self.plan_exchange(deadline, number, Event::Recheck);
            }
            return;
        }

        let content =
            if machine.conduct == Conduct::Corrupt { Content::Wrong } else { Content::Right };
        let mut len = 0;
        let reply = reply.fill(|_, ()| {
            if len >= FULL_REPLY_LEN {
                return Answer::Coming(Coming::SOON);
            }
            len += self.scenario.work.item_len;
            Answer::Sent(content)
        });
        machine.answered += 1;
        machine.items_served += reply.sent().count();
        let event = world::Event::Exchange(Event::Replied(held.id, reply));
        self.send(number, held.from, len, now, event);
    }

    fn on_reply(&mut self, number: usize, id: AskId, reply: Reply<Content>) {
        let host = &mut self.machines[number].host;
        let mut right = Vec::new();
        for (item, content) in host.on_reply(id, reply, self.now) {
            match content {
                Content::Right => right.push(item),
                Content::Wrong => host.reject(item, self.now),
            }
        }
        if !right.is_empty() {
            self.verify(number, right);
        }
    }

    fn verify(&mut self, number: usize, items: Vec<ItemId>) {
        let done = self.process(0, items.len()) + self.jitter();
        self.plan_exchange(done, number, Event::Verified(items));
    }

    fn plan_exchange(&mut self, at: Instant, number: usize, event: Event) {
        self.plan(at, number, world::Event::Exchange(event));
    }
}

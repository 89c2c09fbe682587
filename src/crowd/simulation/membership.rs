//! Carries announcements and hellos, as `serve::discovery` and `fetch::peers::named` do.

use std::time::Duration;

use super::machine::number_of;
use super::scenario::{Conduct, Discovery};
use super::world::{self, World};
use crate::crowd::{Fault, HELLO_TIMEOUT, LISTENING_TIME, MAX_GREETED, SETTLING_TIME};
use crate::wire::crowd::{Contact, Hello};

const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(30);
const RESOLVE_INTERVAL: Duration = Duration::from_secs(10);

/// What happens to a machine about members.
pub(super) enum Event {
    Mount,
    /// It announces itself if it has heard of nobody.
    Listened,
    /// The same if it has heard of no senior.
    Settled,
    /// The interval of its announcements, or of resolving the name, is over.
    Round,
    /// A machine has replied to its announcement.
    Met(usize),
    Greeted(usize, Hello),
    GreetedBack(usize, Hello),
    Unanswered(usize),
}

impl World {
    pub(super) fn on_membership_event(&mut self, number: usize, event: Event) {
        let now = self.now;
        match event {
            Event::Mount => {
                self.mounted += 1;
                if self.scenario.discovery == Discovery::Named {
                    self.greet_named(number, MAX_GREETED);
                } else {
                    self.plan_membership(LISTENING_TIME, number, Event::Listened);
                    self.plan_membership(SETTLING_TIME, number, Event::Settled);
                }
                self.plan_round(number);
            }
            Event::Listened if self.machines[number].host.is_alone() => self.announce(number),
            Event::Settled if self.machines[number].host.is_last_keeper() => self.announce(number),
            Event::Listened | Event::Settled => {}
            Event::Round => {
                let chance = self.machines[number].host.announcement_chance();
                if self.scenario.discovery == Discovery::Named {
                    self.greet_named(number, 1);
                } else if self.rng.f64() < chance {
                    self.announce(number);
                }
                self.plan_round(number);
            }
            Event::Met(other) => {
                let other = *self.machines[other].contact;
                self.machines[number].host.meet(other, now);
            }
            Event::Greeted(other, hello) => {
                let ours = self.machines[number].host.hello(now);
                self.machines[number].answered += 1;
                self.take_hello(number, other, &hello);
                let len = ours.encode().len();
                let event = world::Event::Membership(Event::GreetedBack(number, ours));
                self.send(number, other, len, now, event);
            }
            Event::GreetedBack(other, hello) => self.take_hello(number, other, &hello),
            Event::Unanswered(other) => {
                let other = self.machines[other].contact.node;
                self.machines[number].host.on_fault(other, Fault::Unavailable, now);
            }
        }
    }

    pub(super) fn greet(&mut self, number: usize, member: &Contact) {
        let other = number_of(member);
        let conducts = [number, other].map(|end| self.machines[end].conduct);
        if conducts.iter().all(|conduct| conduct.is_reachable()) {
            let hello = self.machines[number].host.hello(self.now);
            let len = hello.encode().len();
            let event = world::Event::Membership(Event::Greeted(number, hello));
            return self.send(number, other, len, self.now, event);
        }
        let is_refused = conducts[1] == Conduct::Killed;
        let wait = if is_refused { 2 * self.scenario.network.lan_delay } else { HELLO_TIMEOUT };
        self.plan_membership(wait, number, Event::Unanswered(other));
    }

    pub(super) fn seek_members(&mut self, number: usize) {
        match self.scenario.discovery {
            Discovery::Multicast => self.announce(number),
            Discovery::Named => self.greet_named(number, 1),
        }
    }

    fn greet_named(&mut self, number: usize, count: usize) {
        for _ in 0..count {
            let other = self.rng.usize(..self.mounted);
            if other != number {
                let member = *self.machines[other].contact;
                self.greet(number, &member);
            }
        }
    }

    /// The others hear it at once, which spares an event for each pair of hosts.
    fn announce(&mut self, number: usize) {
        if !self.machines[number].conduct.is_reachable() {
            return;
        }
        let member = *self.machines[number].contact;
        for other in (0..self.mounted).filter(|other| *other != number) {
            if !self.machines[other].conduct.is_reachable() || self.is_lost() {
                continue;
            }
            let host = &mut self.machines[other].host;
            let replies = host.answers_announcement(member.node);
            host.meet(member, self.now);
            self.poll(other);
            if replies && !self.is_lost() {
                let round_trip = 2 * self.scenario.network.lan_delay;
                self.plan_membership(round_trip, number, Event::Met(other));
            }
        }
    }

    fn take_hello(&mut self, number: usize, from: usize, hello: &Hello) {
        let from = *self.machines[from].contact;
        self.machines[number].host.on_hello(from, hello, self.now);
    }

    fn plan_round(&mut self, number: usize) {
        let interval = match self.scenario.discovery {
            Discovery::Multicast => ANNOUNCE_INTERVAL,
            Discovery::Named => RESOLVE_INTERVAL,
        };
        self.plan_membership(interval, number, Event::Round);
    }

    fn plan_membership(&mut self, after: Duration, number: usize, event: Event) {
        self.plan(self.now + after, number, world::Event::Membership(event));
    }
}

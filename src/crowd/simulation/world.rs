//! Takes the events in the order of time.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::machine::{Machine, Reader, TIMEOUT, item_id, number_of};
use super::network::{HEADER_LEN, Queue, RETRANSMISSION};
use super::scenario::{Conduct, Outcome, Scenario};
use super::uplink::Uplink;
use super::{exchange, membership};
use crate::crowd::{Action, MemberAction};
use crate::wire::crowd::{Introduction, Standing};
use crate::wire::extension::NodeId;

/// A crowd that needs longer than this has hung.
const TIME_LIMIT: Duration = Duration::from_secs(3600);

/// All the machines, and what is on its way.
pub(super) struct World {
    pub(super) scenario: Scenario,
    pub(super) now: Instant,
    pub(super) rng: fastrand::Rng,
    /// In the order of mounting.
    pub(super) machines: Vec<Machine>,
    /// How many have mounted.
    pub(super) mounted: usize,
    pub(super) uplink: Uplink,
    pub(super) items_from_origin: usize,
    wrongly_blamed: usize,
    processors: Queue,
    /// Each with the machine that it happens to. Those of one time keep their order.
    events: BTreeMap<(Instant, u64), (usize, Event)>,
    event_count: u64,
}

/// What happens to a machine.
pub(super) enum Event {
    BeginReading,
    Turn(Conduct),
    Wake,
    SliceSent,
    Membership(membership::Event),
    Exchange(exchange::Event),
}

/// Panics if a host that has to finish does not.
pub(super) fn simulate(scenario: &Scenario) -> Outcome {
    let mut world = World::new(scenario.clone());
    let reading_begins = world.now + scenario.mounting + scenario.pause;
    for number in 0..scenario.hosts {
        if let Some(Some(mishap)) = scenario.mishaps.get(number) {
            world.plan(reading_begins + mishap.after, number, Event::Turn(mishap.conduct));
        }
        world.plan(reading_begins, number, Event::BeginReading);
    }

    let mut unfinished = 0;
    while let Some(machine) = world.machines.get(unfinished) {
        if machine.reader.finished_at().is_some() || !machine.conduct.has_to_finish() {
            unfinished += 1;
        } else {
            assert!(world.now < reading_begins + TIME_LIMIT, "host {unfinished} never finished");
            world.step();
        }
    }
    world.outcome(reading_begins)
}

impl World {
    fn new(scenario: Scenario) -> Self {
        let mut world = Self {
            now: Instant::now(),
            rng: fastrand::Rng::with_seed(scenario.seed),
            machines: Vec::new(),
            mounted: 0,
            uplink: Uplink::default(),
            items_from_origin: 0,
            wrongly_blamed: 0,
            processors: Queue::default(),
            events: BTreeMap::new(),
            event_count: 0,
            scenario,
        };
        let Scenario { hosts, mounting, work, .. } = world.scenario;
        let mut delays = Vec::from_iter((0..hosts).map(|_| mounting.mul_f64(world.rng.f64())));
        delays.sort();
        for (number, delay) in delays.into_iter().enumerate() {
            let node = NodeId::from_bytes(world.rng.u128(..).to_be_bytes());
            let standing = Standing { since: delay.as_millis() as u64, is_warm: false };
            let me = Introduction { node, standing, port: 1 };
            let reader = Reader::new(work, &mut world.rng);
            world.machines.push(Machine::new(number, me, reader, world.now + delay));
            world.plan(world.now + delay, number, Event::Membership(membership::Event::Mount));
        }
        world
    }

    pub(super) fn plan(&mut self, at: Instant, machine: usize, event: Event) {
        self.event_count += 1;
        self.events.insert((at, self.event_count), (machine, event));
    }

    /// Sends a message over TCP, so a loss only delays it. It leaves once `ready`.
    pub(super) fn send(
        &mut self,
        from: usize,
        to: usize,
        len: usize,
        ready: Instant,
        event: Event,
    ) {
        if !self.machines[from].conduct.is_reachable() || !self.machines[to].conduct.is_reachable()
        {
            return;
        }
        let network = self.scenario.network;
        let sent = self.machines[from].link.send(len + HEADER_LEN, network.lan_rate, ready);
        let mut arrival = sent + network.lan_delay + self.jitter();
        while self.is_lost() {
            arrival += RETRANSMISSION;
        }
        self.plan(arrival, to, event);
    }

    /// Exponentially distributed.
    pub(super) fn jitter(&mut self) -> Duration {
        self.scenario.network.jitter.mul_f64(-(1.0 - self.rng.f64()).ln())
    }

    pub(super) fn is_lost(&mut self) -> bool {
        self.rng.f64() < self.scenario.network.loss
    }

    /// Returns when the processors are done with so many asks and items.
    pub(super) fn process(&mut self, asks: u32, items: usize) -> Instant {
        let Some(shared) = self.scenario.network.shared_processors else { return self.now };
        let cost = shared.per_ask * asks + shared.per_item * items as u32;
        self.processors.add(cost / shared.count, self.now)
    }

    fn step(&mut self) {
        let ((at, _), (number, event)) = self.events.pop_first().expect("hosts always wake again");
        self.now = at;
        let machine = &mut self.machines[number];
        match event {
            Event::SliceSent => return self.on_slice_sent(),
            _ if !machine.conduct.is_running() => return,
            Event::BeginReading => machine.read_on(at),
            Event::Turn(conduct) => self.turn(number, conduct),
            Event::Wake if machine.planned_wake != Some(at) => return,
            Event::Wake => machine.planned_wake = None,
            Event::Membership(event) => self.on_membership_event(number, event),
            Event::Exchange(event) => self.on_exchange_event(number, event),
        }
        self.poll(number);
    }

    fn turn(&mut self, number: usize, conduct: Conduct) {
        let machine = &mut self.machines[number];
        machine.conduct = conduct;
        if conduct == Conduct::Hoarding {
            for item in 0..self.scenario.work.items {
                machine.host.want(item_id(item), TIMEOUT, self.now);
            }
        }
    }

    /// Does what a host has decided, and plans its next waking.
    pub(super) fn poll(&mut self, number: usize) {
        for action in self.machines[number].host.poll(self.now) {
            match action {
                Action::Fetch(id) => self.fetch(number, id),
                Action::Member(MemberAction::Ask(outgoing)) => self.ask(number, outgoing),
                Action::Member(MemberAction::Greet(member)) => self.greet(number, &member),
                Action::Member(MemberAction::Seek) => self.seek_members(number),
                Action::Member(MemberAction::ReportWithheld(member)) => {
                    let conduct = self.machines[number_of(&member)].conduct;
                    self.wrongly_blamed += usize::from(conduct == Conduct::Honest);
                }
                Action::Progress(..) => {}
            }
        }
        let machine = &mut self.machines[number];
        let wake = machine.host.next_wake().max(self.now);
        if machine.planned_wake.is_none_or(|planned| wake < planned) {
            machine.planned_wake = Some(wake);
            self.plan(wake, number, Event::Wake);
        }
    }

    fn outcome(&self, reading_began: Instant) -> Outcome {
        let counted = self.machines.iter().filter(|machine| machine.conduct.has_to_finish());
        let counted = Vec::from_iter(counted);
        let items = self.scenario.work.items as f64;
        let finished = counted.iter().filter_map(|machine| machine.reader.finished_at()).max();
        let asks: u64 = counted.iter().map(|machine| machine.asks_sent).sum();
        let most_served = counted.iter().map(|machine| machine.items_served).max().unwrap();
        Outcome {
            time: finished.unwrap() - reading_began,
            copies: self.items_from_origin as f64 / items,
            asks: asks as f64 / counted.len() as f64,
            most_answered: counted.iter().map(|machine| machine.answered).max().unwrap(),
            most_served: most_served as f64 / items,
            wrongly_blamed: self.wrongly_blamed,
            longest_wait: counted.iter().map(|machine| machine.reader.longest_wait).max().unwrap(),
        }
    }
}

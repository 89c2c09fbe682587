//! Leads each wanted item from keeper to keeper and to a holder, or else to the origin.

use std::time::Duration;

use tokio::time::Instant;

use super::directory::Asker;
use super::host::{Action, Host, MemberAction};
use super::members::{Fault, rank};
use super::outbox::{AskId, OpenAsk, Outgoing, Turn};
use crate::verify::ItemId;
use crate::wire::crowd::{
    Answer, Ask, Asked, AskedAs, Coming, Contact, MAX_PASSED_OVER, MAX_WAIT, Reply,
};
use crate::wire::extension::NodeId;

/// A reply may wait this long for an item, or as long as the item has been coming.
const MIN_WAIT: Duration = Duration::from_millis(200);
/// So many replies at least come in the time for which an item may show no sign of coming.
const REPLIES_PER_SILENCE: u32 = 4;
/// After so many turns of asking members for an item, the host fetches it.
const MAX_TURNS: u32 = 96;

/// An item that this host wants.
pub(super) struct Want {
    pub(super) stage: Stage,
    pub(super) began: Instant,
    /// When an item last came that was wanted no later than this one.
    pub(super) last_advance: Instant,
    /// How long it may show no sign of coming.
    max_silence: Duration,
    /// The last advance, or when its member last sent any item or said that the origin is sending.
    last_sign: Option<Instant>,
    /// The latest members that lacked it, or took too long over it.
    passed_over: Vec<NodeId>,
    turns: u32,
}

/// How far a wanted item has come.
pub(super) enum Stage {
    Asking(Asking),
    /// It has arrived from this member, and is being verified.
    Checking {
        from: NodeId,
        waited: Duration,
    },
    Fetching {
        since: Instant,
    },
}

/// One turn of asking one member.
#[derive(Clone)]
pub(super) struct Asking {
    turn: u64,
    pub(super) member: Contact,
    role: AskedAs,
    since: Instant,
    /// What the member said last.
    pub(super) coming: Option<Coming>,
}

impl Host {
    /// Starts to seek an item. Returns false, and does nothing, if it is being sought already.
    ///
    /// The host fetches it itself once it has shown no sign of coming for `max_silence`.
    pub(crate) fn want(&mut self, id: ItemId, max_silence: Duration, now: Instant) -> bool {
        if self.wants.contains_key(&id) {
            return false;
        }
        let want = Want {
            stage: Stage::Fetching { since: now },
            began: now,
            last_advance: now,
            max_silence,
            last_sign: None,
            passed_over: Vec::new(),
            turns: 0,
        };
        self.wants.insert(id, want);
        if self.directory.is_held(id) {
            self.directory.withdraw(id);
        }
        self.start_climb(id, now);
        true
    }

    /// Records that this host has verified an item, and can send it.
    pub(crate) fn hold(&mut self, id: ItemId, now: Instant) {
        if let Some(want) = self.wants.remove(&id) {
            self.suspects.on_held(id, want.began);
            match want.stage {
                Stage::Checking { waited, .. } => {
                    self.patience.on_delivered(waited, self.timeout / 2, now);
                }
                Stage::Fetching { since } => {
                    let last = self.last_fetched.replace(now);
                    self.patience.on_fetched(now - last.map_or(since, |last| last.max(since)), now);
                }
                Stage::Asking(_) => {}
            }
        }
        self.directory.record(id).is_held = true;
        if self.directory.is_filling_up() {
            self.me.standing.is_warm = true;
        }
    }

    /// Ends the search for an item that did not come.
    pub(crate) fn abandon(&mut self, id: ItemId) {
        if self.wants.remove(&id).is_some() {
            self.suspects.on_abandoned(id);
            self.directory.withdraw(id);
        }
    }

    /// Records that an item which was held is gone.
    pub(crate) fn lose(&mut self, id: ItemId) {
        if self.directory.is_held(id) {
            self.directory.withdraw(id);
        }
    }

    /// Says that the bytes which came for an item are wrong. It is sought again.
    pub(crate) fn reject(&mut self, id: ItemId, now: Instant) {
        let Some(want) = self.wants.get(&id) else { return };
        let Stage::Checking { from, .. } = want.stage else { return };
        self.on_fault(from, Fault::BadBytes, now);
        self.start_climb(id, now);
    }

    /// Returns the items that came. Each needs `hold` or `reject`.
    pub(crate) fn on_reply<T>(
        &mut self,
        id: AskId,
        reply: Reply<T>,
        now: Instant,
    ) -> Vec<(ItemId, T)> {
        let Some(ask) = self.outbox.close(id) else { return Vec::new() };
        let member = ask.to;
        self.members.on_reached();
        self.members.meet(member, now);
        self.patience.on_reply((now - ask.sent_at).saturating_sub(ask.wait), now);
        let last_delivery = self.outbox.last_delivery(member.node);

        let mut arrived = Vec::new();
        for (turn, answer) in ask.turns.into_iter().zip(reply.answers) {
            let Some((want, asking)) = self.current(turn) else { continue };
            match answer {
                Answer::Sent(bytes) => {
                    let waited = want.silence(&asking, last_delivery, now);
                    want.stage = Stage::Checking { from: member.node, waited };
                    arrived.push((turn.item, bytes));
                }
                Answer::Coming(coming) => {
                    if coming.is_moving {
                        want.on_sign(now);
                    }
                    let role = AskedAs::Holder;
                    want.stage = Stage::Asking(Asking { role, coming: Some(coming), ..asking });
                    self.outbox.push_again(member, turn);
                }
                Answer::Listed(holder) | Answer::Busy(holder) => {
                    self.ask_member(turn.item, holder, AskedAs::Holder, now);
                }
                Answer::Unlisted if asking.role == AskedAs::Keeper => {
                    self.climb_past(turn.item, &member, reply.next_keeper, now);
                }
                Answer::Unlisted | Answer::Missing => {
                    want.pass_over(member.node);
                    self.start_climb(turn.item, now);
                }
            }
        }
        if !arrived.is_empty() {
            self.outbox.record_delivery(member.node, now);
            self.suspects.on_delivery(member.node);
        }
        arrived
    }

    pub(crate) fn on_ask_failed(&mut self, id: AskId, now: Instant) {
        self.on_fault(id.member, Fault::Unavailable, now);
        self.outbox.close(id);
    }

    pub(super) fn on_let_down(&mut self, turn: Turn, now: Instant) {
        if self.current(turn).is_some() {
            self.start_climb(turn.item, now);
        }
    }

    /// A host is its own first keeper.
    pub(super) fn start_climb(&mut self, id: ItemId, now: Instant) {
        let Some(want) = self.wants.get(&id) else { return };
        let members = &self.members;
        let is_useless = |node| want.passed_over.contains(&node) || members.is_avoided(node, now);
        let earlier = self.directory.record(id).list(&Asker::Me, is_useless);
        if let Some(holder) = earlier.iter().find_map(Asker::contact) {
            return self.ask_member(id, holder, AskedAs::Holder, now);
        }
        match self.members.keeper(&[]) {
            Some(keeper) => self.ask_member(id, keeper, AskedAs::Keeper, now),
            None => self.fetch(id, now),
        }
    }

    /// Each keeper is senior to the last, so a climb ends.
    fn climb_past(&mut self, id: ItemId, keeper: &Contact, named: Option<Contact>, now: Instant) {
        let is_above = |next: &Contact| rank(next) < rank(keeper);
        match named.filter(is_above).or(self.members.most_senior().filter(is_above)) {
            Some(next) => self.ask_member(id, next, AskedAs::Keeper, now),
            None => self.fetch(id, now),
        }
    }

    fn ask_member(&mut self, id: ItemId, member: Contact, role: AskedAs, now: Instant) {
        let Some(want) = self.wants.get_mut(&id) else { return };
        want.turns += 1;
        if want.turns > MAX_TURNS {
            return self.fetch(id, now);
        }
        // The one who named it did not know yet, and will hear with the next ask.
        if member.node == self.me.node || self.members.is_avoided(member.node, now) {
            return self.start_climb(id, now);
        }
        self.next_turn += 1;
        let turn = self.next_turn;
        want.stage = Stage::Asking(Asking { turn, member, role, since: now, coming: None });
        self.outbox.push_new(member, Turn { item: id, number: turn });
    }

    pub(super) fn fetch(&mut self, id: ItemId, now: Instant) {
        if let Some(want) = self.wants.get_mut(&id) {
            want.stage = Stage::Fetching { since: now };
            self.actions.push(Action::Fetch(id));
        }
    }

    pub(super) fn open_asks(&mut self, now: Instant) {
        let wants = &self.wants;
        let is_current =
            |turn: &Turn| wants.get(&turn.item).and_then(|want| want.asking_in(*turn)).is_some();
        let wait_for = |turn: &Turn| wants[&turn.item].reply_wait(now);
        for OpenAsk { id, to, turns, wait, .. } in self.outbox.open_due(is_current, wait_for, now) {
            let items = turns.iter().filter_map(|turn| wants.get(&turn.item)?.asked(turn.item));
            let avoided = self.members.avoided(now);
            let ask = Ask {
                from: self.me,
                wait,
                is_limited: self.is_limited,
                avoided,
                items: items.collect(),
            };
            let idle_timeout = wait + self.patience.for_reply(now);
            let outgoing = Outgoing { id, to, ask, idle_timeout };
            self.actions.push(Action::Member(MemberAction::Ask(outgoing)));
        }
    }

    /// The want of a turn that is still going on.
    fn current(&mut self, turn: Turn) -> Option<(&mut Want, Asking)> {
        let want = self.wants.get_mut(&turn.item)?;
        let asking = want.asking_in(turn)?.clone();
        Some((want, asking))
    }
}

impl Want {
    /// `None` if the turn is over.
    pub(super) fn asking_in(&self, turn: Turn) -> Option<&Asking> {
        match &self.stage {
            Stage::Asking(asking) if asking.turn == turn.number => Some(asking),
            _ => None,
        }
    }

    /// When this turn began, or an item last came that was wanted no later.
    pub(super) fn waiting_since(&self, asking: &Asking) -> Instant {
        asking.since.max(self.last_advance)
    }

    /// How long it has waited without the member of this turn sending any item.
    pub(super) fn silence(
        &self,
        asking: &Asking,
        last_delivery: Option<Instant>,
        now: Instant,
    ) -> Duration {
        let since = self.waiting_since(asking);
        now - last_delivery.map_or(since, |time| time.max(since))
    }

    /// It grows, so that a long wait costs few asks.
    fn reply_wait(&self, now: Instant) -> Duration {
        let Stage::Asking(asking) = &self.stage else { return MIN_WAIT };
        (now - asking.since).min(self.max_silence / REPLIES_PER_SILENCE).clamp(MIN_WAIT, MAX_WAIT)
    }

    fn asked(&self, id: ItemId) -> Option<Asked> {
        let Stage::Asking(asking) = &self.stage else { return None };
        Some(Asked { id, role: asking.role, passed_over: self.passed_over.clone() })
    }

    pub(super) fn pass_over(&mut self, member: NodeId) {
        if self.passed_over.len() == MAX_PASSED_OVER {
            self.passed_over.remove(0);
        }
        self.passed_over.push(member);
    }

    pub(super) fn on_sign(&mut self, time: Instant) {
        if time > self.began {
            self.last_sign = self.last_sign.max(Some(time));
        }
    }

    pub(super) fn last_sign(&self) -> Option<Instant> {
        self.last_sign
    }

    /// Whether it has shown no sign of coming for as long as the caller allows.
    pub(super) fn is_hopeless(&self, now: Instant) -> bool {
        now > self.last_sign.unwrap_or(self.began) + self.max_silence
    }
}

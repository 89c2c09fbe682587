//! One member of a crowd. Its methods take what has happened, and `poll` says what to do.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::asking::Want;
use super::directory::Directory;
use super::members::{Fault, Members};
use super::outbox::{Outbox, Outgoing};
use super::patience::Patience;
use super::suspicion::Suspects;
use crate::verify::ItemId;
use crate::wire::crowd::{Contact, Hello, Introduction};
use crate::wire::extension::NodeId;

/// How often the items that members owe are looked over.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
/// How often the members are looked over, if nothing has been learned about them.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);
/// Greetings follow news of members after this long, by when a starting host has heard of most.
const UPKEEP_DELAY: Duration = Duration::from_millis(30);
/// The least time between two searches for members.
const SEEK_INTERVAL: Duration = Duration::from_millis(500);
/// A starting host listens this long, and announces itself only if it is still alone. That bounds
/// the rate of announcements, however many hosts start at once.
pub(crate) const LISTENING_TIME: Duration = Duration::from_millis(12);
/// By then all that started together know a senior, unless they have to announce themselves again.
pub(crate) const SETTLING_TIME: Duration = Duration::from_secs(2);
/// About so many members of a crowd announce themselves in each interval.
const ANNOUNCERS: u64 = 16;

/// One member's state. `asking`, `answering` and `suspicion` have its other methods.
pub(crate) struct Host {
    pub(super) me: Introduction,
    /// How long a read may go without progress.
    pub(super) timeout: Duration,
    /// Whether it limits the rate at which it reads from origins.
    pub(super) is_limited: bool,
    pub(super) members: Members,
    pub(super) directory: Directory,
    pub(super) wants: HashMap<ItemId, Want>,
    pub(super) outbox: Outbox,
    pub(super) patience: Patience,
    pub(super) suspects: Suspects,
    pub(super) actions: Vec<Action>,
    pub(super) next_turn: u64,
    /// When an item that this host fetched last arrived.
    pub(super) last_fetched: Option<Instant>,
    next_review: Instant,
    next_upkeep: Instant,
    next_seek: Instant,
}

/// What a host is to do.
pub(crate) enum Action {
    /// Get the item from outside the crowd, and report with `hold` or `abandon`.
    Fetch(ItemId),
    /// The item has not come, but showed a sign of coming at this time.
    Progress(ItemId, Instant),
    Member(MemberAction),
}

/// What a host is to do about another member.
pub(crate) enum MemberAction {
    /// Send this, and report with `on_reply` or `on_ask_failed`.
    Ask(Outgoing),
    /// Exchange hellos with this member, and report with `on_hello` or `on_fault`.
    Greet(Contact),
    /// This member is avoided from now on, since it sent none of the items that it promised.
    ReportWithheld(Contact),
    /// Look for members as at the start. Every senior in the table has failed, and there may be others.
    Seek,
}

impl Host {
    pub(crate) fn new(me: Introduction, timeout: Duration, now: Instant) -> Self {
        Self {
            me,
            timeout,
            is_limited: false,
            members: Members::new(me),
            directory: Directory::default(),
            wants: HashMap::new(),
            outbox: Outbox::default(),
            patience: Patience::default(),
            suspects: Suspects::default(),
            actions: Vec::new(),
            next_turn: 0,
            last_fetched: None,
            next_review: now,
            next_upkeep: now,
            next_seek: now,
        }
    }

    pub(crate) fn limited(self, is_limited: bool) -> Self {
        Self { is_limited, ..self }
    }

    /// Returns all that is to be done now. Call it after any other method, and at `next_wake`.
    pub(crate) fn poll(&mut self, now: Instant) -> Vec<Action> {
        if now >= self.next_review {
            self.next_review = now + REVIEW_INTERVAL;
            self.review_wants(now);
        }
        if now >= self.next_upkeep {
            self.next_upkeep = now + UPKEEP_INTERVAL;
            let due = self.members.take_due_greetings(now);
            self.actions.extend(due.into_iter().map(MemberAction::Greet).map(Action::Member));
        }
        self.open_asks(now);
        std::mem::take(&mut self.actions)
    }

    pub(crate) fn next_wake(&self) -> Instant {
        if self.outbox.is_empty() {
            return self.next_upkeep;
        }
        let periodic = self.next_upkeep.min(self.next_review);
        self.outbox.next_due().map_or(periodic, |due| due.min(periodic))
    }

    pub(crate) fn introduction(&self) -> Introduction {
        self.me
    }

    /// Whether no other member is known.
    pub(crate) fn is_alone(&self) -> bool {
        self.members.is_empty()
    }

    /// Whether a request to a member has failed, and none has ever been answered.
    pub(crate) fn is_walled_off(&self) -> bool {
        self.members.is_reach_doubtful()
    }

    /// Whether no senior member is known.
    pub(crate) fn is_last_keeper(&self) -> bool {
        self.members.keeper(&[]).is_none()
    }

    /// Records a message from a member.
    pub(crate) fn meet(&mut self, member: Contact, now: Instant) {
        let was_alone = self.is_alone();
        let keeper = self.members.keeper(&[]);
        self.members.meet(member, now);
        if was_alone || self.members.keeper(&[]) != keeper {
            self.hasten_upkeep(now);
        }
    }

    /// Whether this host is one of the few that answer the member's announcement.
    pub(crate) fn answers_announcement(&self, member: NodeId) -> bool {
        self.members.is_neighbour(member)
    }

    /// The chance with which this host announces itself in an interval. The last keeper always does,
    /// so that two crowds which have grown apart become one.
    pub(crate) fn announcement_chance(&self) -> f64 {
        if self.is_last_keeper() {
            return 1.0;
        }
        (ANNOUNCERS as f64 / self.members.estimated_count() as f64).min(1.0)
    }

    pub(crate) fn hello(&self, now: Instant) -> Hello {
        Hello { from: self.me, sightings: self.members.sightings(now) }
    }

    /// Takes a hello, or the answer to ours.
    pub(crate) fn on_hello(&mut self, from: Contact, hello: &Hello, now: Instant) {
        self.members.on_hello(from, &hello.sightings, now);
        self.hasten_upkeep(now);
    }

    /// Avoids a member, and seeks elsewhere what it was to send.
    pub(crate) fn on_fault(&mut self, member: NodeId, fault: Fault, now: Instant) {
        let had_keeper = !self.is_last_keeper();
        self.members.on_fault(member, fault, now);
        if had_keeper && self.is_last_keeper() {
            self.seek_members(now);
        }
        self.hasten_upkeep(now);
        for turn in self.outbox.turns_at(member) {
            self.on_let_down(turn, now);
        }
    }

    pub(super) fn seek_members(&mut self, now: Instant) {
        if now >= self.next_seek {
            self.next_seek = now + SEEK_INTERVAL;
            self.actions.push(Action::Member(MemberAction::Seek));
        }
    }

    fn hasten_upkeep(&mut self, now: Instant) {
        self.next_upkeep = self.next_upkeep.min(now + UPKEEP_DELAY);
    }
}

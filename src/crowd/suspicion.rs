//! Tells a member that withholds items from one whose origin is slow.
//!
//! Both say that the items are coming, and send none. So the host fetches one of them itself as a
//! trial, and blames the member only if that arrives before the member has sent any. A slow origin
//! thus gets one more item to send, and not all of them again.

use tokio::time::Instant;

use super::host::{Action, Host, MemberAction};
use super::members::Fault;
use super::outbox::Turn;
use crate::verify::ItemId;
use crate::wire::crowd::Contact;
use crate::wire::extension::NodeId;

/// A member that sends other items may take so many timeouts over any one.
const MAX_TIMEOUTS_BEHIND_OTHERS: u32 = 4;

/// The members that are on trial, and those that have lost one.
#[derive(Default)]
pub(super) struct Suspects {
    /// There is one at a time, which bounds what trials cost a slow origin.
    trial: Option<Trial>,
    outrun: Vec<Contact>,
    /// Of the items that have come since the last review, when the oldest was wanted.
    oldest_arrived: Option<Instant>,
}

/// An item that this host fetches, and the members that were overdue when it began to.
struct Trial {
    item: ItemId,
    began: Instant,
    members: Vec<Contact>,
}

impl Suspects {
    pub(super) fn on_delivery(&mut self, member: NodeId) {
        if let Some(trial) = &mut self.trial {
            trial.members.retain(|suspect| suspect.node != member);
        }
    }

    pub(super) fn on_held(&mut self, id: ItemId, wanted_at: Instant) {
        self.oldest_arrived = Some(self.oldest_arrived.map_or(wanted_at, |at| at.min(wanted_at)));
        if let Some(trial) = self.trial.take_if(|trial| trial.item == id) {
            self.outrun.extend(trial.members);
        }
    }

    pub(super) fn on_abandoned(&mut self, id: ItemId) {
        self.trial.take_if(|trial| trial.item == id);
    }

    /// Returns whether the item is to be fetched as a trial.
    fn on_overdue(&mut self, member: Contact, item: ItemId, now: Instant) -> bool {
        let trial = self.trial.get_or_insert(Trial { item, began: now, members: Vec::new() });
        if trial.began == now && !trial.members.contains(&member) {
            trial.members.push(member);
        }
        trial.item == item
    }
}

impl Host {
    /// Gives up on the members that send nothing, and on the crowd where nothing moves.
    pub(super) fn review_wants(&mut self, now: Instant) {
        for member in std::mem::take(&mut self.suspects.outrun) {
            self.actions.push(Action::Member(MemberAction::ReportWithheld(member)));
            self.patience.on_withheld(now);
            self.on_fault(member.node, Fault::Withheld, now);
        }
        // The latest comes first and so makes the trial, since an honest member would send it last.
        let mut turns = self.outbox.turns();
        turns.sort_unstable_by_key(|turn| std::cmp::Reverse(turn.number));
        for turn in turns {
            self.review(turn, now);
        }
        self.suspects.oldest_arrived = None;
    }

    fn review(&mut self, turn: Turn, now: Instant) {
        let Some(want) = self.wants.get_mut(&turn.item) else { return };
        let Some(asking) = want.asking_in(turn).cloned() else { return };
        // An item may be queued at the origin behind older ones, which come by way of other members.
        if self.suspects.oldest_arrived.is_some_and(|wanted_at| wanted_at <= want.began) {
            want.last_advance = now;
            want.on_sign(now);
        }
        let delivery = self.outbox.last_delivery(asking.member.node);
        if let Some(time) = delivery {
            want.on_sign(time);
        }
        if let Some(time) = want.last_sign() {
            self.actions.push(Action::Progress(turn.item, time));
        }
        if want.is_hopeless(now) {
            return self.fetch(turn.item, now);
        }

        let Some(coming) = &asking.coming else { return };
        let silence = want.silence(&asking, delivery, now);
        let member = asking.member;
        if silence > self.patience.for_item(coming, now) {
            if self.suspects.on_overdue(member, turn.item, now) {
                self.fetch(turn.item, now);
            }
        } else if now > want.waiting_since(&asking) + MAX_TIMEOUTS_BEHIND_OTHERS * self.timeout {
            want.pass_over(member.node);
            self.start_climb(turn.item, now);
        }
    }
}

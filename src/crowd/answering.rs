//! Answers the asks of other members, as a keeper and as a holder.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::asking::{Asking, Stage};
use super::directory::Asker;
use super::host::Host;
use crate::wire::crowd::{Answer, Ask, Asked, AskedAs, Coming, Contact, MAX_BY_WAY_OF, Reply};
use crate::wire::extension::NodeId;

/// Once one of the items that a reply waits for is there, it waits this long for the others.
const GATHER_WAIT: Duration = Duration::from_millis(3);
/// An item is moving for this long after the origin sent any bytes.
const MOVING_PERIOD: Duration = Duration::from_secs(1);
/// The same after a member said so. It covers the time between two replies.
const RELAYED_MOVING_PERIOD: Duration = Duration::from_millis(1500);

/// Says how long the reply to one ask waits for items that are coming.
pub(crate) struct ReplyTimer {
    deadline: Instant,
    has_waited: bool,
}

/// One item of an ask, with all that the ask says about it.
struct Question<'a> {
    item: &'a Asked,
    avoided: &'a [NodeId],
    /// Whether the asker would get it sooner from the origin than by way of us.
    is_faster: bool,
    /// Whether our origin has lately sent any bytes.
    is_receiving: bool,
    now: Instant,
}

impl Host {
    /// Decides the answers. The caller adds the bytes, and may call again while items are coming.
    ///
    /// `asker` is `None` for a stranger, which is not listed and is told of no member.
    /// `last_received` is when an origin last sent this host any bytes.
    pub(crate) fn answer(
        &mut self,
        asker: Option<&Arc<Contact>>,
        ask: &Ask,
        last_received: Option<Instant>,
        now: Instant,
    ) -> Reply<()> {
        let is_receiving = last_received.is_some_and(|time| now < time + MOVING_PERIOD);
        let is_faster = self.is_limited && !ask.is_limited;
        let mut answers = Vec::with_capacity(ask.items.len());
        for item in &ask.items {
            let question = Question { item, avoided: &ask.avoided, is_faster, is_receiving, now };
            answers.push(match (asker, item.role) {
                (Some(asker), AskedAs::Keeper) => self.answer_as_keeper(asker, &question),
                (Some(asker), AskedAs::Holder) => self.answer_as_holder(asker, &question),
                (None, _) => self.answer_stranger(ask.from.node, &question),
            });
        }
        let next_keeper = asker.and_then(|_| self.members.keeper(&ask.avoided));
        // A keeper that gets its own items from below never finds out for itself that its seniors fail.
        if asker.is_some() && !ask.avoided.is_empty() {
            self.members.on_accused(&ask.avoided);
            if next_keeper.is_none() && !self.is_last_keeper() {
                self.seek_members(now);
            }
        }
        Reply { next_keeper, answers }
    }

    fn answer_stranger(&self, stranger: NodeId, question: &Question) -> Answer<()> {
        match (self.offer(stranger, question), question.item.role) {
            (Some(answer), _) => answer,
            (None, AskedAs::Keeper) => Answer::Unlisted,
            (None, AskedAs::Holder) => Answer::Missing,
        }
    }

    fn answer_as_keeper(&mut self, asker: &Arc<Contact>, question: &Question) -> Answer<()> {
        let members = &self.members;
        let is_useless = |node| question.excludes(node) || members.is_avoided(node, question.now);
        let record = self.directory.record(question.item.id);
        let is_held = record.is_held;
        let earlier = record.list(&Asker::Other(asker.clone()), is_useless);
        let first_other = earlier.iter().find_map(Asker::contact);
        // Serving it ourselves spares the asker an exchange.
        if is_held || (earlier.contains(&Asker::Me) && !question.excludes(self.me.node)) {
            let answer = self.answer_as_holder(asker, question);
            if answer != Answer::Missing {
                return answer;
            }
        }
        first_other.map_or(Answer::Unlisted, Answer::Listed)
    }

    fn answer_as_holder(&mut self, asker: &Arc<Contact>, question: &Question) -> Answer<()> {
        let Some(answer) = self.offer(asker.node, question) else { return Answer::Missing };
        let is_useless = |node| question.excludes(node);
        match self.directory.record(question.item.id).admit(asker, is_useless, question.now) {
            Ok(()) => answer,
            Err(follower) => Answer::Busy(follower),
        }
    }

    /// The item, or word that it is coming.
    fn offer(&self, asker: NodeId, question: &Question) -> Option<Answer<()>> {
        if self.directory.is_held(question.item.id) {
            return Some(Answer::Sent(()));
        }
        if question.is_faster {
            return None;
        }
        self.coming(asker, question).map(Answer::Coming)
    }

    /// `None` if we do not expect the item, or expect it by way of the asker. After members have
    /// failed, old referrals can lead in a circle, which this breaks.
    fn coming(&self, asker: NodeId, question: &Question) -> Option<Coming> {
        let want = self.wants.get(&question.item.id)?;
        let mut by_way_of = Vec::new();
        match &want.stage {
            Stage::Fetching { .. } => {
                let is_moving = question.is_receiving;
                return Some(Coming { is_fetcher: true, is_moving, by_way_of });
            }
            Stage::Asking(Asking { member, coming: Some(coming), .. }) => {
                by_way_of.push(member.node);
                by_way_of.extend(coming.by_way_of.iter().take(MAX_BY_WAY_OF - 1));
            }
            Stage::Asking(_) | Stage::Checking { .. } => {}
        }
        if by_way_of.contains(&asker) {
            return None;
        }
        let is_moving =
            want.last_sign().is_some_and(|time| question.now < time + RELAYED_MOVING_PERIOD);
        Some(Coming { is_fetcher: false, is_moving, by_way_of })
    }
}

impl ReplyTimer {
    pub(crate) fn start(ask: &Ask, now: Instant) -> Self {
        Self { deadline: now + ask.wait, has_waited: false }
    }

    /// `None` if the reply is to be sent now. Otherwise the answers are decided again when an item
    /// comes, and at this time at the latest.
    pub(crate) fn wait_until(&mut self, reply: &Reply<()>, now: Instant) -> Option<Instant> {
        if !reply.is_all_coming() {
            let is_filling = self.has_waited && reply.is_any_coming();
            self.deadline = if is_filling { self.deadline.min(now + GATHER_WAIT) } else { now };
        }
        self.has_waited = true;
        (now < self.deadline).then_some(self.deadline)
    }
}

impl Question<'_> {
    /// Whether the asker has no use for this member.
    fn excludes(&self, node: NodeId) -> bool {
        self.avoided.contains(&node) || self.item.passed_over.contains(&node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crowd::members::tests::{contact, member};
    use crate::verify::ItemId;

    #[test]
    fn a_host_with_a_rate_limit_lets_only_its_like_wait_for_it() {
        let now = Instant::now();
        let timeout = Duration::from_secs(30);
        let id = ItemId([7; 16]);
        let mut host = Host::new(member(0, 1), timeout, now).limited(true);
        host.want(id, timeout, now);
        let answer = |host: &mut Host, is_limited| {
            let items = vec![Asked { id, role: AskedAs::Holder, passed_over: Vec::new() }];
            let from = member(1, 2);
            let ask = Ask { from, wait: Duration::ZERO, is_limited, avoided: Vec::new(), items };
            host.answer(Some(&Arc::new(contact(1, 2))), &ask, None, now).answers.remove(0)
        };
        assert!(matches!(answer(&mut host, true), Answer::Coming(_)));
        assert_eq!(answer(&mut host, false), Answer::Missing);
        host.hold(id, now);
        assert_eq!(answer(&mut host, false), Answer::Sent(()));
    }
}

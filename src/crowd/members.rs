//! The few members that a host knows, and which of them is its keeper.
//!
//! Members are sorted into buckets by how many leading bits of their id they share with ours. Each
//! bucket keeps its most senior few, so the table grows with the logarithm of the crowd.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;

use crate::wire::crowd::{Contact, Introduction, MAX_AVOIDED, MAX_SIGHTINGS, Sighting};
use crate::wire::extension::NodeId;

/// The first of a bucket may be our keeper, and the others stand in for it.
const BUCKET_LEN: usize = 8;
/// Ids that share more bits than this go into one bucket, so that chosen ids cannot grow the table.
const LAST_BUCKET: u32 = (MAX_SIGHTINGS / BUCKET_LEN - 1) as u32;
/// A level of the tree takes so many bits. Two give each keeper three branches at each level.
const LEVEL_BITS: u32 = 2;
/// About so many members answer an announcement.
const NEIGHBOURS: usize = 8;
/// A member greets so many new named peers in a round, and hears of the rest from those.
pub(crate) const MAX_GREETED: usize = 16;
/// No read waits for a hello, so a busy member may take its time.
pub(crate) const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
const GREETING_INTERVAL: Duration = Duration::from_secs(20);
/// A member is forgotten when nobody has heard from it for this long.
const EXPIRY: Duration = Duration::from_secs(100);
const MAX_BACKOFFS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const MAX_BACKOFF: Duration = Duration::from_secs(600);

/// How a member has failed us.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// It refused, was silent or sent nonsense.
    Unavailable,
    /// It kept saying that items were coming, and sent none.
    Withheld,
    BadBytes,
}

/// What a host knows of the crowd.
pub(super) struct Members {
    me: Introduction,
    /// The most senior first.
    entries: Vec<Entry>,
    backoffs: LruCache<NodeId, Backoff>,
    reach: Reach,
}

/// Whether this host's requests get through to any member.
#[derive(PartialEq)]
enum Reach {
    Untried,
    /// One has failed, and none has been answered. A firewall may let only multicast pass.
    Doubtful,
    Proven,
}

/// One member in the table.
struct Entry {
    contact: Contact,
    bucket: u32,
    heard_at: Instant,
    greeted_at: Option<Instant>,
    /// It has failed, and has not been heard from since its backoff ended.
    is_doubted: bool,
    /// Another member avoids it. That is hearsay, so it only has to make room for others.
    is_accused: bool,
}

/// A time for which a member is not asked.
#[derive(Clone, Copy)]
struct Backoff {
    until: Instant,
    len: Duration,
}

impl Fault {
    /// Each further backoff is twice the one before.
    fn first_backoff(self) -> Duration {
        Duration::from_secs(match self {
            Self::Unavailable => 5,
            Self::Withheld | Self::BadBytes => 60,
        })
    }
}

/// Orders members by seniority. The oldest comes first, so a newcomer displaces no keeper.
pub(super) fn rank(contact: &Contact) -> (u64, NodeId) {
    (contact.standing.since, contact.node)
}

impl Members {
    pub(super) fn new(me: Introduction) -> Self {
        Self {
            me,
            entries: Vec::new(),
            backoffs: LruCache::sparse(MAX_BACKOFFS),
            reach: Reach::Untried,
        }
    }

    /// Records a message from the member itself.
    pub(super) fn meet(&mut self, contact: Contact, now: Instant) {
        if self.is_in_backoff(contact.node, now) {
            return;
        }
        let is_doubted = self.is_reach_doubtful();
        if let Some(entry) = self.insert(contact, now) {
            entry.is_doubted = is_doubted;
        }
    }

    pub(super) fn is_reach_doubtful(&self) -> bool {
        self.reach == Reach::Doubtful
    }

    /// Records that some member has answered, or greeted us.
    pub(super) fn on_reached(&mut self) {
        self.reach = Reach::Proven;
    }

    /// Records a hello from the member, or its answer to ours. That spares it our next one.
    pub(super) fn on_hello(&mut self, from: Contact, sightings: &[Sighting], now: Instant) {
        self.on_reached();
        self.meet(from, now);
        if let Some(entry) = self.entry_mut(from.node) {
            entry.greeted_at = Some(now);
        }
        for Sighting { contact, age } in sightings {
            // Others may still tell of a member that has failed us.
            let has_failed = self.backoffs.contains(&contact.node);
            if *age < EXPIRY && !has_failed {
                self.insert(*contact, now.checked_sub(*age).unwrap_or(now));
            }
        }
    }

    /// Returns the member's entry, unless its bucket has enough that are more senior.
    fn insert(&mut self, contact: Contact, heard_at: Instant) -> Option<&mut Entry> {
        if contact.node == self.me.node {
            return None;
        }
        if self.entry(contact.node).is_none() {
            let bucket = self.me.node.shared_bits(contact.node).min(LAST_BUCKET);
            let place = self.entries.partition_point(|other| rank(&other.contact) < rank(&contact));
            let entry = Entry {
                contact,
                bucket,
                heard_at,
                greeted_at: None,
                is_doubted: false,
                is_accused: false,
            };
            self.entries.insert(place, entry);
            self.trim(bucket);
        }
        let entry = self.entry_mut(contact.node)?;
        entry.heard_at = entry.heard_at.max(heard_at);
        Some(entry)
    }

    /// A doubted member gives way first, then an accused one, and otherwise the most junior.
    fn trim(&mut self, bucket: u32) {
        let places = (0..self.entries.len()).filter(|at| self.entries[*at].bucket == bucket);
        if places.clone().count() > BUCKET_LEN
            && let Some(worst) = places.max_by_key(|at| self.entries[*at].disrepute())
        {
            self.entries.remove(worst);
        }
    }

    pub(super) fn on_accused(&mut self, nodes: &[NodeId]) {
        for entry in &mut self.entries {
            entry.is_accused |= nodes.contains(&entry.contact.node);
        }
    }

    /// Starts a backoff. Asks that fail together start only one.
    pub(super) fn on_fault(&mut self, node: NodeId, fault: Fault, now: Instant) {
        if let Some(entry) = self.entry_mut(node) {
            entry.is_doubted = true;
            entry.greeted_at = None;
        }
        // No read is to find out about each of the others in turn.
        if self.reach == Reach::Untried && fault == Fault::Unavailable {
            self.reach = Reach::Doubtful;
            for entry in &mut self.entries {
                entry.is_doubted = true;
                entry.greeted_at = None;
            }
        }
        let doubled = match self.backoffs.get(&node) {
            Some(last) if now < last.until && last.len >= fault.first_backoff() => return,
            Some(last) if now < last.until + MAX_BACKOFF => 2 * last.len,
            _ => Duration::ZERO,
        };
        let len = doubled.clamp(fault.first_backoff(), MAX_BACKOFF);
        self.backoffs.put(node, Backoff { until: now + len, len });
    }

    /// A member in the table has to answer a greeting too, so that no read finds out that it is dead.
    pub(super) fn is_avoided(&self, node: NodeId, now: Instant) -> bool {
        self.backoffs.peek(&node).is_some_and(|backoff| {
            now < backoff.until || self.entry(node).is_some_and(|entry| entry.is_doubted)
        })
    }

    /// The avoided members, the latest to fail first.
    pub(super) fn avoided(&self, now: Instant) -> Vec<NodeId> {
        let failed = self.backoffs.iter().map(|(node, _)| *node);
        failed.filter(|node| self.is_avoided(*node, now)).take(MAX_AVOIDED).collect()
    }

    /// Of the members that are senior to us, the most senior at the level nearest to us.
    pub(super) fn keeper(&self, avoided: &[NodeId]) -> Option<Contact> {
        let seniors = self.trusted().take_while(|entry| self.is_senior(&entry.contact));
        let candidates = seniors.filter(|entry| !avoided.contains(&entry.contact.node));
        candidates.min_by_key(|entry| std::cmp::Reverse(entry.level())).map(|entry| entry.contact)
    }

    pub(super) fn most_senior(&self) -> Option<Contact> {
        self.trusted().next().map(|entry| entry.contact)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.trusted().next().is_none()
    }

    /// Whether the member is about as near to us as the nearest few.
    pub(super) fn is_neighbour(&self, node: NodeId) -> bool {
        self.me.node.shared_bits(node) >= self.neighbourhood_bits()
    }

    /// The nearer our nearest members are, the larger the crowd must be.
    pub(super) fn estimated_count(&self) -> u64 {
        (NEIGHBOURS as u64) << self.neighbourhood_bits()
    }

    fn neighbourhood_bits(&self) -> u32 {
        let mut buckets = Vec::from_iter(self.trusted().map(|entry| entry.bucket));
        buckets.sort_unstable();
        buckets.len().checked_sub(NEIGHBOURS).map_or(0, |farthest| buckets[farthest])
    }

    pub(super) fn sightings(&self, now: Instant) -> Vec<Sighting> {
        let sighting =
            |entry: &Entry| Sighting { contact: entry.contact, age: now - entry.heard_at };
        self.trusted().map(sighting).collect()
    }

    /// Forgets the silent members, and returns those to greet now: our keeper, those whose keeper we
    /// should be, and the doubted ones whose backoff is over.
    pub(super) fn take_due_greetings(&mut self, now: Instant) -> Vec<Contact> {
        self.entries.retain(|entry| now < entry.heard_at + EXPIRY);
        let keeper = self.keeper(&[]).and_then(|keeper| self.entry(keeper.node));
        let keeper_node = keeper.map(|keeper| keeper.contact.node);
        let own_level = keeper.map_or(0, |keeper| keeper.level() + 1);

        let mut due = Vec::new();
        let mut seen_buckets = 0u64;
        for at in 0..self.entries.len() {
            let entry = &self.entries[at];
            let is_wanted = if entry.is_doubted {
                !self.is_in_backoff(entry.contact.node, now)
            } else {
                let leads_bucket = seen_buckets & 1 << entry.bucket == 0;
                seen_buckets |= 1 << entry.bucket;
                keeper_node == Some(entry.contact.node)
                    || (leads_bucket && entry.level() >= own_level)
            };
            if is_wanted && entry.greeted_at.is_none_or(|at| now >= at + GREETING_INTERVAL) {
                due.push(entry.contact);
                self.entries[at].greeted_at = Some(now);
            }
        }
        due
    }

    fn is_senior(&self, contact: &Contact) -> bool {
        rank(contact) < (self.me.standing.since, self.me.node)
    }

    fn is_in_backoff(&self, node: NodeId, now: Instant) -> bool {
        self.backoffs.peek(&node).is_some_and(|backoff| now < backoff.until)
    }

    fn trusted(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| !entry.is_doubted)
    }

    fn entry(&self, node: NodeId) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.contact.node == node)
    }

    fn entry_mut(&mut self, node: NodeId) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.contact.node == node)
    }
}

impl Entry {
    fn disrepute(&self) -> (bool, bool) {
        (self.is_doubted, self.is_accused)
    }

    fn level(&self) -> u32 {
        self.bucket / LEVEL_BITS
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::wire::crowd::Standing;

    /// A member whose id starts with `first_byte`.
    pub(in crate::crowd) fn member(first_byte: u8, since: u64) -> Introduction {
        let mut id = [0; 16];
        id[0] = first_byte;
        id[8..].copy_from_slice(&since.to_be_bytes());
        let standing = Standing { since, is_warm: false };
        Introduction { node: NodeId::from_bytes(id), standing, port: 1 }
    }

    pub(in crate::crowd) fn contact(first_byte: u8, since: u64) -> Contact {
        member(first_byte, since).at([10, 0, 0, first_byte].into())
    }

    #[test]
    fn the_keeper_is_the_nearest_senior_and_a_failed_one_returns_only_by_answering() {
        let start = Instant::now();
        let mut members = Members::new(member(0b0000_0000, 50));
        let far = contact(0b1000_0000, 1);
        let near = contact(0b0010_0000, 20);
        let nearer_but_junior = contact(0b0000_0001, 60);
        for contact in [far, near, nearer_but_junior, contact(0b0001_0000, 30)] {
            members.meet(contact, start);
        }
        assert_eq!(members.keeper(&[]), Some(near));
        assert_eq!(members.take_due_greetings(start), [near, nearer_but_junior]);
        assert_eq!(members.take_due_greetings(start), []);

        members.on_reached();
        members.on_fault(near.node, Fault::Unavailable, start);
        assert_eq!(members.keeper(&[contact(0b0001_0000, 30).node]), Some(far));
        let later = start + Duration::from_secs(6);
        assert_eq!(members.avoided(later), [near.node]);
        assert!(members.take_due_greetings(later).contains(&near));
        members.on_hello(near, &[], later);
        assert_eq!(members.keeper(&[]), Some(near));
    }

    #[test]
    fn a_host_that_has_reached_nobody_trusts_only_those_who_answer_a_greeting() {
        let now = Instant::now();
        let mut members = Members::new(member(0, 50));
        let [first, second, third] = [1, 2, 3].map(|since| contact(0b1000_0000, since));
        members.meet(first, now);
        members.meet(second, now);
        members.on_fault(first.node, Fault::Unavailable, now);
        members.meet(third, now);
        assert_eq!(members.keeper(&[]), None);
        assert_eq!(members.take_due_greetings(now), [second, third]);
        members.on_hello(third, &[], now);
        assert_eq!(members.keeper(&[]), Some(third));
    }

    #[test]
    fn a_senior_that_others_avoid_makes_room_for_one_that_they_can_use() {
        let now = Instant::now();
        let mut members = Members::new(member(0, 50));
        let liars = Vec::from_iter((0..BUCKET_LEN as u64).map(|since| contact(0x80, since)));
        let honest = contact(0x80, 40);
        for contact in liars.iter().chain([&honest]) {
            members.meet(*contact, now);
        }
        let avoided = Vec::from_iter(liars.iter().map(|liar| liar.node));
        assert_eq!(members.keeper(&avoided), None);
        members.on_accused(&avoided);
        members.meet(honest, now);
        assert_eq!(members.keeper(&avoided), Some(honest));
    }

    #[test]
    fn the_table_stays_small_and_tells_the_size_of_the_crowd() {
        let now = Instant::now();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut members = Members::new(member(0, 0));
        for since in 1..=10_000 {
            let node = NodeId::from_bytes(rng.u128(..).to_be_bytes());
            members.meet(Contact { node, ..contact(1, since) }, now);
        }
        assert!(members.entries.len() < 100, "{}", members.entries.len());
        assert!((2_500..40_000).contains(&members.estimated_count()));
        members.take_due_greetings(now + EXPIRY);
        assert!(members.is_empty());
    }
}

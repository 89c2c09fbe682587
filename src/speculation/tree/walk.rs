//! Tells a walk from other use of a tree, and keeps the [`Plan`] of what lies ahead of it.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;

use super::flow::Flow;
use super::key::Key;
use super::plan::{Cursor, Order, Plan, SMALL_LEN, units_of_file};
use super::work::{Kind, Listing, Node, PAGE, Place, Work};
use super::{FileRead, Job, Outcome, Owner};
use crate::format::Name;

/// A person takes longer than this between two steps, and a walk does not.
pub(super) const PAUSE: Duration = Duration::from_secs(2);
/// So many steps into a directory from the listing above it make a walk.
const DESCENTS: u32 = 3;
/// Between two steps in one directory, the other threads of a walk read at most so many files.
const MAX_READS_BETWEEN: u64 = 8;
const KNOWN_DIRECTORIES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Room for every directory of the deepest path, twice.
const MAX_ENCLOSING: usize = 512;

/// What a walk knows of one of its jobs.
pub(super) struct WalkJob {
    /// Its key in the plan. `None` for the listing of an enclosing directory.
    planned_at: Option<Key>,
    walk_number: u64,
}

/// What a walk is fetched ahead for.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    Nothing,
    Listings,
    Files,
}

/// One run of steps without a pause.
pub(super) struct Walk<N> {
    /// Tells the jobs of an earlier walk from this one's.
    number: u64,
    last_step: Instant,
    descents: u32,
    files_read: u64,
    scope: Scope,
    directories: LruCache<Key, KnownDirectory<N>>,
    plan: Plan<N>,
    /// Directories that the program is in, whose entries are yet to be planned; the nearest first.
    /// Listing them costs no allowance, since the program has mostly fetched them itself.
    enclosing: VecDeque<Listing<N>>,
    /// Those whose listing is on its way.
    enclosing_begun: Vec<Key>,
}

/// What a walk has seen of one directory.
struct KnownDirectory<N> {
    node: N,
    /// Whether the program has listed it.
    is_listed: bool,
    /// What of it has been planned.
    planned: Scope,
    visit: Visit,
}

/// Steps in one directory, with few reads elsewhere between them.
#[derive(Default)]
struct Visit {
    began_with_listing: bool,
    /// How many files the whole walk had read at its last step.
    last_at: u64,
    /// How many of the directory's files were read, and between which positions.
    reads: u64,
    read_span: Range<u64>,
}

impl<N: Node> Walk<N> {
    pub(super) fn new(number: u64, now: Instant) -> Self {
        Self {
            number,
            last_step: now,
            descents: 0,
            files_read: 0,
            scope: Scope::Nothing,
            directories: LruCache::sparse(KNOWN_DIRECTORIES),
            plan: Plan::new(),
            enclosing: VecDeque::new(),
            enclosing_begun: Vec::new(),
        }
    }

    pub(super) fn on_list(&mut self, Place { key: dir, node }: &Place<N>, now: Instant) {
        self.step(now);
        let parent = dir.parent().and_then(|parent| self.directories.peek(&parent));
        let is_descent = parent.is_some_and(|parent| parent.is_listed);
        let last_at = self.files_read;
        let known = self.directory(dir, node);
        known.visit = Visit { began_with_listing: true, last_at, ..Visit::default() };
        let was_listed = std::mem::replace(&mut known.is_listed, true);
        if is_descent && !was_listed {
            self.descents += 1;
        }
        if self.descents >= DESCENTS && self.scope == Scope::Nothing {
            self.scope = Scope::Listings;
        }
        if is_descent && self.scope != Scope::Nothing {
            self.plan.move_to(Cursor { wants_from: dir.clone(), at: dir.clone() }, 1);
            self.enter(dir.clone(), 0);
        }
    }

    /// Returns whether the read is a step of a walk. No other earns any allowance.
    pub(super) fn on_read(&mut self, place: &Place<N>, read: &FileRead, now: Instant) -> bool {
        // A walk is given the starts of files, which this program has no use for.
        if read.offset >= SMALL_LEN {
            return false;
        }
        self.step(now);
        self.files_read += 1;
        let dir = &place.key;
        let position = read.position;
        let file = dir.child(read.name);
        let is_expected = self.plan.expects(&file);
        let scope = self.scope;
        let files_read = self.files_read;
        let known = self.directory(dir, &place.node);
        known.visit.count_read(position, files_read);
        if !is_expected && !known.visit.shows_walk(scope) {
            return false;
        }
        // `cp -r` takes the files of a listing in an order of its own.
        let wants_from = if known.is_listed { dir.clone() } else { file.clone() };
        let from = if known.is_listed { position - position % PAGE as u64 } else { position };
        self.scope = Scope::Files;
        self.plan.remove(&file);
        self.plan.move_to(Cursor { wants_from, at: file }, units_of_file(read.len));
        self.enter(dir.clone(), from);
        true
    }

    pub(super) fn on_finished(&mut self, job: WalkJob, work: Work<N>, outcome: Outcome<N>) {
        if job.walk_number != self.number {
            return;
        }
        match &job.planned_at {
            Some(key) => self.plan.finish(key),
            None => self.enclosing_begun.retain(|dir| dir != work.key()),
        }
        match (outcome, work) {
            (Outcome::Outage, _) => self.restart(),
            (Outcome::Listed(entries), Work::List(listing)) => self.plan_entries(&listing, entries),
            _ => {}
        }
    }

    pub(super) fn due_jobs(&mut self, flow: &mut Flow) -> Vec<Job<N>> {
        let walk_number = self.number;
        let job = |work, planned_at| Job {
            work,
            owner: Owner::Walk(WalkJob { planned_at, walk_number }),
        };
        let mut jobs = Vec::new();
        while !flow.is_full()
            && let Some(listing) = self.enclosing.pop_front()
        {
            self.enclosing_begun.push(listing.dir.clone());
            let work = Work::List(listing);
            flow.begin(&work);
            jobs.push(job(work, None));
        }
        if !flow.is_full() {
            let order = self.order_at_cursor();
            for (key, work) in self.plan.take_due(order, flow) {
                jobs.push(job(work, Some(key)));
            }
        }
        jobs
    }

    fn restart(&mut self) {
        *self = Self::new(self.number + 1, self.last_step);
    }

    fn step(&mut self, now: Instant) {
        if now > self.last_step + PAUSE {
            self.restart();
        }
        self.last_step = now;
    }

    fn directory(&mut self, key: &Key, node: &N) -> &mut KnownDirectory<N> {
        let unseen = || KnownDirectory {
            node: node.clone(),
            is_listed: false,
            planned: Scope::Nothing,
            visit: Visit::default(),
        };
        self.directories.get_or_insert_mut_ref(key, unseen)
    }

    /// Has `dir` planned from position `from` on, and the listed directories above it in full.
    fn enter(&mut self, mut dir: Key, mut from: u64) {
        let mut queued = 0;
        while let Some(known) = self.directories.get_mut(&dir) {
            if known.planned < self.scope {
                known.planned = self.scope;
                let listing = Listing { dir: dir.clone(), node: known.node.clone(), from };
                self.enclosing.insert(queued, listing);
                queued += 1;
            }
            let Some(parent) = dir.parent() else { break };
            if !self.directories.peek(&parent).is_some_and(|known| known.is_listed) {
                break;
            }
            dir = parent;
            from = 0;
        }
        self.enclosing.truncate(MAX_ENCLOSING);
    }

    /// What comes next is unknown while the listing of a directory around the cursor is on its way.
    fn order_at_cursor(&self) -> Order {
        let position = self.plan.position();
        if self.enclosing_begun.iter().any(|dir| position.is_within(dir)) {
            Order::Unknown
        } else {
            Order::Known
        }
    }

    /// Adds a page that has arrived to the plan, and after it the next page.
    fn plan_entries(&mut self, listing: &Listing<N>, entries: Vec<(Name, N)>) {
        let scope = self.scope;
        self.directory(&listing.dir, &listing.node).planned = scope;
        if let (Some(next_page), Some((last, _))) = (listing.next(&entries), entries.last()) {
            self.plan.insert(listing.dir.child(last).successor(), Work::List(next_page));
        }
        for (name, node) in entries {
            let key = listing.dir.child(&name);
            let work = match node.kind() {
                Kind::Directory { .. } if !self.is_planned(&key) => {
                    Work::List(Listing::first_of(key.clone(), node))
                }
                Kind::File { len: len @ 1.., is_divisible }
                    if scope == Scope::Files && (is_divisible || len <= SMALL_LEN) =>
                {
                    Work::Read { key: key.clone(), node, len: len.min(SMALL_LEN) }
                }
                _ => continue,
            };
            self.plan.insert(key, work);
        }
        self.plan.trim();
    }

    fn is_planned(&self, dir: &Key) -> bool {
        self.directories.peek(dir).is_some_and(|known| known.planned >= self.scope)
    }
}

impl Visit {
    /// The read is number `files_read` of the whole walk.
    fn count_read(&mut self, position: u64, files_read: u64) {
        if files_read > self.last_at + MAX_READS_BETWEEN {
            *self = Self::default();
        }
        if self.reads == 0 {
            self.read_span = position..position;
        }
        self.last_at = files_read;
        self.reads += 1;
        self.read_span.start = self.read_span.start.min(position);
        self.read_span.end = self.read_span.end.max(position + 1);
    }

    /// Whether its reads are those of a walk. A program that merely uses a directory leaves out most
    /// of its files.
    fn shows_walk(&self, scope: Scope) -> bool {
        let are_neighbours =
            self.reads >= 4 && 2 * self.reads >= self.read_span.end - self.read_span.start;
        let has_read_quarter = self.reads >= 2 && 4 * self.reads >= self.read_span.end;
        are_neighbours || (self.began_with_listing && (scope == Scope::Files || has_read_quarter))
    }
}

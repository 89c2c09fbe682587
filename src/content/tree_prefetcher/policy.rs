//! Tells a walk from other use of a tree, and keeps the [`Plan`] of what lies ahead of it.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;

use super::flow::Flow;
use super::plan::{Cursor, Key, Listing, Order, PAGE, Plan, SMALL_LEN, Work, units_of_file};
use crate::content::{Directory, Entry, FileContent, Node};
use crate::format::TreePath;

/// A person takes longer than this between two steps, and a walk does not.
pub(super) const PAUSE: Duration = Duration::from_secs(2);
/// So many steps into a directory from the listing above it make a walk.
const DESCENTS: u32 = 3;
const KNOWN_DIRECTORIES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Room for every directory of the deepest path, twice.
const MAX_ENCLOSING: usize = 512;

/// Decides what to fetch ahead. Each event returns the jobs that are to begin.
pub(super) struct Policy {
    walk: Walk,
    flow: Flow,
}

/// Work that has begun. It goes back to [`Policy::on_finished`].
pub(super) struct Job {
    pub(super) work: Work,
    /// Its key in the plan. `None` for the listing of an enclosing directory.
    planned_at: Option<Key>,
    walk_number: u64,
}

/// How a job ended.
pub(super) enum Outcome {
    Listed(Vec<Entry>),
    Read,
    Failed,
    /// No source answers, so further work would fail too.
    Outage,
}

/// What a walk is fetched ahead for.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    Nothing,
    Listings,
    Files,
}

/// One run of steps without a pause.
struct Walk {
    /// Tells the jobs of an earlier walk from this one's.
    number: u64,
    last_step: Instant,
    descents: u32,
    scope: Scope,
    directories: LruCache<Key, KnownDirectory>,
    plan: Plan,
    /// Directories that the program is in, whose entries are yet to be planned; the nearest first.
    /// Listing them costs no allowance, since the program has mostly fetched them itself.
    enclosing: VecDeque<Listing>,
    /// Those whose listing is on its way.
    enclosing_begun: Vec<Key>,
}

/// What a walk has seen of one directory.
struct KnownDirectory {
    content: Arc<dyn Directory>,
    /// Whether the program has listed it.
    is_listed: bool,
    /// What of it has been planned.
    planned: Scope,
    /// How many of its files were read, and between which positions.
    reads: u64,
    read_span: Range<u64>,
}

impl Policy {
    pub(super) fn new(now: Instant) -> Self {
        Self { walk: Walk::new(0, now), flow: Flow::new() }
    }

    pub(super) fn on_list(
        &mut self,
        path: &TreePath,
        content: &Arc<dyn Directory>,
        now: Instant,
    ) -> Vec<Job> {
        let walk = &mut self.walk;
        walk.step(now);
        let dir = Key::of(path);
        let parent = dir.parent().and_then(|parent| walk.directories.peek(&parent));
        let is_descent = parent.is_some_and(|parent| parent.is_listed);
        let was_listed = std::mem::replace(&mut walk.directory(&dir, content).is_listed, true);
        if is_descent && !was_listed {
            walk.descents += 1;
        }
        if walk.descents >= DESCENTS && walk.scope == Scope::Nothing {
            walk.scope = Scope::Listings;
        }
        if !is_descent || walk.scope == Scope::Nothing {
            return Vec::new();
        }
        walk.plan.move_to(Cursor { wants_from: dir.clone(), at: dir.clone() }, 1);
        walk.enter(dir, 0);
        self.due_jobs()
    }

    pub(super) fn on_read(
        &mut self,
        path: &TreePath,
        content: &Arc<dyn Directory>,
        position: u64,
        entry: &Entry,
        now: Instant,
    ) -> Vec<Job> {
        let walk = &mut self.walk;
        walk.step(now);
        let dir = Key::of(path);
        let scope = walk.scope;
        let known = walk.directory(&dir, content);
        known.count_read(position);
        if !known.shows_walk(scope) {
            return Vec::new();
        }
        let file = dir.child(&entry.name);
        // `cp -r` takes the files of a listing in an order of its own.
        let wants_from = if known.is_listed { dir.clone() } else { file.clone() };
        let from = if known.is_listed { position - position % PAGE as u64 } else { position };
        walk.scope = Scope::Files;
        walk.plan.remove(&file);
        walk.plan.move_to(Cursor { wants_from, at: file }, units_of_file(entry));
        walk.enter(dir, from);
        self.due_jobs()
    }

    pub(super) fn on_finished(&mut self, job: Job, outcome: Outcome, took: Duration) -> Vec<Job> {
        self.flow.end(&job.work, took);
        let walk = &mut self.walk;
        if job.walk_number != walk.number {
            return self.due_jobs();
        }
        match &job.planned_at {
            Some(key) => walk.plan.finish(key),
            None => walk.enclosing_begun.retain(|dir| dir != job.work.key()),
        }
        match (outcome, job.work) {
            (Outcome::Outage, _) => walk.restart(),
            (Outcome::Listed(entries), Work::List(listing)) => walk.plan_entries(listing, entries),
            _ => {}
        }
        self.due_jobs()
    }

    fn due_jobs(&mut self) -> Vec<Job> {
        let Self { walk, flow } = self;
        let walk_number = walk.number;
        let mut jobs = Vec::new();
        while !flow.is_full()
            && let Some(listing) = walk.enclosing.pop_front()
        {
            walk.enclosing_begun.push(listing.dir.clone());
            let work = Work::List(listing);
            flow.begin(&work);
            jobs.push(Job { work, planned_at: None, walk_number });
        }
        if !flow.is_full() {
            let order = walk.order_at_cursor();
            for (key, work) in walk.plan.take_due(order, flow) {
                jobs.push(Job { work, planned_at: Some(key), walk_number });
            }
        }
        jobs
    }
}

impl Walk {
    fn new(number: u64, now: Instant) -> Self {
        Self {
            number,
            last_step: now,
            descents: 0,
            scope: Scope::Nothing,
            directories: LruCache::sparse(KNOWN_DIRECTORIES),
            plan: Plan::default(),
            enclosing: VecDeque::new(),
            enclosing_begun: Vec::new(),
        }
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

    fn directory(&mut self, key: &Key, content: &Arc<dyn Directory>) -> &mut KnownDirectory {
        let unseen = || KnownDirectory {
            content: content.clone(),
            is_listed: false,
            planned: Scope::Nothing,
            reads: 0,
            read_span: 0..0,
        };
        self.directories.get_or_insert_mut_ref(key, unseen)
    }

    /// Has `dir` planned from position `from` on, and the listed directories above it in full.
    fn enter(&mut self, mut dir: Key, mut from: u64) {
        let mut queued = 0;
        while let Some(known) = self.directories.get_mut(&dir) {
            if known.planned < self.scope {
                known.planned = self.scope;
                let listing = Listing { dir: dir.clone(), content: known.content.clone(), from };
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
    fn plan_entries(&mut self, listing: Listing, entries: Vec<Entry>) {
        let Listing { dir, content, from } = listing;
        let scope = self.scope;
        self.directory(&dir, &content).planned = scope;
        let end = from + entries.len() as u64;
        if let Some(last) = entries.last()
            && end < content.count()
        {
            let next_page = Listing { dir: dir.clone(), content, from: end };
            self.plan.insert(dir.child(&last.name).successor(), Work::List(next_page));
        }
        for entry in entries {
            let key = dir.child(&entry.name);
            let work = match &entry.node {
                Node::Directory(content) if !self.is_planned(&key) => {
                    Work::List(Listing { dir: key.clone(), content: content.clone(), from: 0 })
                }
                Node::File(file) if scope == Scope::Files && is_worth_fetching(file) => {
                    Work::Read(key.clone(), entry)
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

impl KnownDirectory {
    fn count_read(&mut self, position: u64) {
        if self.reads == 0 {
            self.read_span = position..position;
        }
        self.reads += 1;
        self.read_span.start = self.read_span.start.min(position);
        self.read_span.end = self.read_span.end.max(position + 1);
    }

    /// Whether its reads are those of a walk. A program that merely uses a directory leaves out most
    /// of its files.
    fn shows_walk(&self, scope: Scope) -> bool {
        if !self.is_listed {
            let has_read_half = 2 * self.reads >= self.read_span.end - self.read_span.start;
            return self.reads >= 4 && has_read_half;
        }
        let has_read_quarter = 4 * self.reads >= self.read_span.end;
        scope == Scope::Files || self.reads >= 16 || (self.reads >= 2 && has_read_quarter)
    }
}

/// A FLIC file without sizes is fetched whole for any of its bytes.
fn is_worth_fetching(file: &FileContent) -> bool {
    file.len() > 0 && (file.len() <= SMALL_LEN || !file.is_flic())
}

//! Notices directories whose entries a program uses in no order, and keeps a [`Sweep`] for each.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use tokio::time::Instant;

use super::flow::Flow;
use super::key::Key;
use super::sweep::{Evidence, Sweep};
use super::work::{Node, Place, Work, entry_count};
use super::{FileRead, Job, Outcome, Owner};
use crate::speculation::{Limits, MIN_SCATTERED_READS};

/// A use counts for its directory and those above it, so many in all.
pub(crate) const LEVELS: usize = 4;
/// The uses of a data set are spread over so many entries of its top, or over most of a smaller one.
const SPREAD: u64 = 8;
const MIN_SPREAD: u64 = 4;
/// After this long without a use, the next one is taken to be another program's.
pub(super) const EXPIRY: Duration = Duration::from_secs(600);
const KNOWN_DIRECTORIES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// Past so many paths, all are forgotten. They then take 4 MB.
const MAX_SEEN: usize = 450_000;
/// So many sweeps take their turn at a time.
const MAX_ACTIVE: usize = 16;

/// What has been used below each directory, apart from walks.
pub(super) struct DataSets<N> {
    areas: LruCache<Key, Area<N>>,
    /// The hashes of the paths that have been counted.
    seen: HashSet<u64>,
    /// The directories whose sweeps were used last, the latest first.
    active: VecDeque<Key>,
    sweeps_begun: u64,
    last_use: Instant,
}

/// A directory and all below it.
struct Area<N> {
    /// The hashes of the first few of its own entries that were used.
    touched: Vec<u64>,
    evidence: Evidence,
    /// With its number.
    sweep: Option<(u64, Sweep<N>)>,
}

/// What a program has done with an entry.
#[derive(Clone, Copy)]
enum Use {
    LookedInto,
    Read { len: u64 },
}

impl<N: Node> DataSets<N> {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            areas: LruCache::sparse(KNOWN_DIRECTORIES),
            seen: HashSet::new(),
            active: VecDeque::new(),
            sweeps_begun: 0,
            last_use: now,
        }
    }

    pub(super) fn on_lookup(&mut self, dirs: &[Place<N>], now: Instant) {
        if let [dir, above @ ..] = dirs {
            self.count(&dir.key, above, Use::LookedInto, now);
        }
    }

    pub(super) fn on_read(&mut self, dirs: &[Place<N>], file: &FileRead, now: Instant) {
        self.count(&dirs[0].key.child(file.name), dirs, Use::Read { len: file.len }, now);
    }

    pub(super) fn on_finished(
        &mut self,
        dir: &Key,
        number: u64,
        work: Work<N>,
        outcome: Outcome<N>,
    ) {
        let Some(Area { sweep: Some((current, sweep)), .. }) = self.areas.peek_mut(dir) else {
            return;
        };
        if *current != number {
            return;
        }
        match (work, outcome) {
            (_, Outcome::Outage) => self.forget(),
            (Work::List(listing), Outcome::Listed(entries)) => sweep.on_listed(&listing, entries),
            (Work::List(listing), _) => sweep.on_listed(&listing, Vec::new()),
            (Work::Read { .. }, _) => {}
        }
    }

    pub(super) fn due_jobs(&mut self, flow: &mut Flow, limits: Limits) -> Vec<Job<N>> {
        let mut jobs = Vec::new();
        for dir in &self.active {
            let Some(Area { evidence, sweep: Some((number, sweep)), .. }) =
                self.areas.peek_mut(dir)
            else {
                continue;
            };
            while !flow.is_full()
                && let Some(work) = sweep.next_work(evidence, limits)
            {
                flow.begin(&work);
                jobs.push(Job { work, owner: Owner::Sweep(dir.clone(), *number) });
            }
        }
        jobs
    }

    pub(super) fn forget(&mut self) {
        *self = Self { sweeps_begun: self.sweeps_begun, ..Self::new(self.last_use) };
    }

    /// Counts the first use of `entry` for each of the directories `above` it, from the top down.
    fn count(&mut self, entry: &Key, above: &[Place<N>], what: Use, now: Instant) {
        if now > std::mem::replace(&mut self.last_use, now) + EXPIRY {
            self.forget();
        }
        if self.seen.len() == MAX_SEEN {
            self.seen.clear();
        }
        if !self.seen.insert(hash(entry)) {
            return;
        }
        let mut is_in_larger_set = false;
        for (level, dir) in above.iter().enumerate().rev() {
            let child = if level == 0 { entry } else { &above[level - 1].key };
            let area = self.areas.get_or_insert_mut_ref(&dir.key, Area::unused);
            area.count(child, what);
            area.evidence.is_in_larger_set = is_in_larger_set;
            if area.sweep.is_none() && area.is_data_set(entry_count(&dir.node)) {
                self.sweeps_begun += 1;
                area.sweep = Some((self.sweeps_begun, Sweep::of(dir)));
            }
            let Some((_, sweep)) = &area.sweep else { continue };
            is_in_larger_set = true;
            let takes_all_below = sweep.is_fetching();
            self.activate(&dir.key);
            if takes_all_below {
                break;
            }
        }
    }

    fn activate(&mut self, dir: &Key) {
        self.active.retain(|other| other != dir);
        self.active.push_front(dir.clone());
        self.active.truncate(MAX_ACTIVE);
    }
}

impl<N> Area<N> {
    fn unused() -> Self {
        Self { touched: Vec::new(), evidence: Evidence::default(), sweep: None }
    }

    /// The use is of its entry `child`, or below that.
    fn count(&mut self, child: &Key, what: Use) {
        let child = hash(child);
        if (self.touched.len() as u64) < SPREAD && !self.touched.contains(&child) {
            self.touched.push(child);
        }
        self.evidence.uses += 1;
        if let Use::Read { len } = what {
            self.evidence.count_read(len);
        }
    }

    fn is_data_set(&self, entry_count: u64) -> bool {
        let spread = (entry_count - entry_count / 4).clamp(MIN_SPREAD, SPREAD);
        self.touched.len() as u64 >= spread && self.evidence.uses >= MIN_SCATTERED_READS
    }
}

fn hash(key: &Key) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(key)
}

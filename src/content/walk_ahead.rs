//! Readahead for trees: once a program is evidently walking one, fetches the listings and small
//! files that come next, in the order of a depth-first walk.
//!
//! Work is weighed in units. A listing is one, and so is each block of a file.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::walk::Blocks;
use super::{ContentError, Directory, Entry, Layout, Node};
use crate::fetch::{Fetcher, Persistence};
use crate::format::pccrc::BLOCK_LEN;
use crate::format::{KIB, MIB, TreePath};

/// Of a larger file only the start is fetched; its own readahead does the rest.
const SMALL_LEN: u64 = 256 * KIB;
/// A walk may be ahead by this, and by `GROWTH` for each unit that the program has used.
const FIRST_WINDOW: u64 = 32;
const GROWTH: u64 = 4;
const MAX_WINDOW: u64 = 384;
const PARALLEL_ITEMS: u32 = 64;
/// The bytes that may be on their way at once, at first and at most.
const FLOW: Range<u64> = 384 * KIB..4 * MIB;
/// What a listing or a request is taken to weigh.
const LEAST_LEN: u64 = 4 * KIB;
/// Work that takes longer shows that the link is full, and that the program's own reads are waiting.
const SLOW: Duration = Duration::from_secs(1);
/// A person takes longer than this between two steps, and a walk does not.
const PAUSE: Duration = Duration::from_secs(2);
/// So many steps into a directory from the listing above it make a walk.
const DESCENTS: u32 = 3;
const DIRECTORIES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const MAX_AHEAD: usize = 8192;
const PAGE: usize = 1024;

pub(crate) struct WalkAhead {
    fetcher: Arc<Fetcher>,
    walk: Mutex<Walk>,
}

/// A path with NUL between its names, which sorts as a depth-first walk goes.
type Key = Vec<u8>;

struct Walk {
    last_step: Instant,
    /// Tells the work of an earlier walk from this one's.
    number: u64,
    descents: u32,
    reach: Reach,
    directories: LruCache<Key, Visit>,
    ahead: BTreeMap<Key, Item>,
    /// Where the program is, and from where on it may yet want things.
    cursor: Range<Key>,
    used: u64,
    spent: u64,
    flow: Flow,
}

/// What is on its way, also for walks that have ended.
#[derive(Clone, Copy)]
struct Flow {
    items: u32,
    len: u64,
    limit: u64,
}

impl Flow {
    fn is_full(&self) -> bool {
        self.items == PARALLEL_ITEMS || self.len >= self.limit
    }

    fn end(&mut self, len: u64, took: Duration) {
        if took > SLOW {
            self.limit = (self.limit / 2).max(LEAST_LEN);
        } else if 2 * self.len >= self.limit {
            self.limit = (self.limit + 2 * len).min(FLOW.end);
        }
        (self.items, self.len) = (self.items - 1, self.len - len);
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Reach {
    Nothing,
    Listings,
    Files,
}

struct Visit {
    content: Arc<dyn Directory>,
    is_listed: bool,
    /// What of it has been put ahead.
    reach: Reach,
    /// How many of its files were read, and between which positions.
    reads: u64,
    span: Range<u64>,
}

struct Item {
    /// `None` once it has begun.
    work: Option<Work>,
    units: u64,
}

enum Work {
    /// A directory, with its key, from a position on.
    List(Key, Arc<dyn Directory>, u64),
    Read(Entry),
}

impl Work {
    fn len(&self) -> u64 {
        match self {
            Self::List(..) => LEAST_LEN,
            Self::Read(entry) => entry.len().clamp(LEAST_LEN, SMALL_LEN),
        }
    }
}

/// A FLIC file without sizes is fetched whole for any of its bytes.
fn is_worth_fetching(file: &dyn Layout) -> bool {
    file.len() > 0 && (file.len() <= SMALL_LEN || file.as_flic().is_none())
}

fn key(path: &TreePath) -> Key {
    path.components().flat_map(|name| [&[0], name].concat()).collect()
}

fn child(dir: &[u8], entry: &Entry) -> Key {
    [dir, &[0], entry.name.as_bytes()].concat()
}

fn parent(key: &[u8]) -> Option<&[u8]> {
    key.iter().rposition(|byte| *byte == 0).map(|end| &key[..end])
}

fn units(entry: &Entry) -> u64 {
    entry.len().min(SMALL_LEN).div_ceil(BLOCK_LEN).max(1)
}

impl WalkAhead {
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self {
            fetcher,
            walk: Walk::new(0, Flow { items: 0, len: 0, limit: FLOW.start }).into(),
        })
    }

    /// Notes that a program has begun to list a directory.
    pub(crate) fn on_list(self: &Arc<Self>, path: &TreePath, content: &Arc<dyn Directory>) {
        let (mut walk, key) = (self.walk.lock(), key(path));
        walk.step();
        let is_descent =
            parent(&key).and_then(|up| walk.directories.peek(up)).is_some_and(|up| up.is_listed);
        let was_listed = std::mem::replace(&mut walk.visit(&key, content).is_listed, true);
        walk.descents += u32::from(is_descent && !was_listed);
        if walk.descents >= DESCENTS && walk.reach == Reach::Nothing {
            walk.reach = Reach::Listings;
        }
        if is_descent && walk.reach > Reach::Nothing {
            walk.arrive(&key, key.clone()..key.clone(), 0, 1);
            self.advance(&mut walk);
        }
    }

    /// Notes the first read of a file, which has this position in its directory.
    pub(crate) fn on_read(
        self: &Arc<Self>,
        (path, content): (&TreePath, &Arc<dyn Directory>),
        position: u64,
        entry: &Entry,
    ) {
        let (mut walk, dir) = (self.walk.lock(), key(path));
        walk.step();
        let reach = walk.reach;
        let visit = walk.visit(&dir, content);
        let (is_evident, is_listed) = (visit.shows_walk(position, reach), visit.is_listed);
        if is_evident {
            walk.reach = Reach::Files;
            let file = child(&dir, entry);
            walk.ahead.remove(&file);
            // `cp -r` takes the files of a listing in an order of its own.
            let (from, position) = if is_listed {
                (dir.clone(), position / PAGE as u64 * PAGE as u64)
            } else {
                (file.clone(), position)
            };
            walk.arrive(&dir, from..file, position, units(entry));
            self.advance(&mut walk);
        }
    }

    /// Starts what lies within the window.
    fn advance(self: &Arc<Self>, walk: &mut Walk) {
        let allowance = FIRST_WINDOW + GROWTH * walk.used;
        let (mut lead, mut passed) = (0, Vec::new());
        for (key, item) in walk.ahead.range_mut::<Key, _>(&walk.cursor.start..) {
            if item.work.is_none() && *key < walk.cursor.end {
                passed.push(key.clone());
                continue;
            }
            lead += item.units;
            if lead > MAX_WINDOW || walk.spent >= allowance || walk.flow.is_full() {
                break;
            }
            if let Some(work) = item.work.take() {
                walk.spent += item.units;
                (walk.flow.items, walk.flow.len) =
                    (walk.flow.items + 1, walk.flow.len + work.len());
                tokio::spawn(self.clone().carry_out(work, walk.number));
            }
        }
        passed.iter().for_each(|key| drop(walk.ahead.remove(key)));
    }

    async fn carry_out(self: Arc<Self>, work: Work, number: u64) {
        let began = Instant::now();
        let found = match &work {
            Work::List(_, directory, from) => directory.list(*from, PAGE).await,
            Work::Read(entry) => self.read(entry).await.map(|()| Vec::new()),
        };
        let mut walk = self.walk.lock();
        walk.flow.end(work.len(), began.elapsed());
        match (found, work) {
            _ if walk.number != number => {}
            // Any failure is met again, and reported, by the program that gets there.
            (Err(error), _) if error.is_outage() => return walk.restart(),
            (Ok(entries), Work::List(dir, content, from)) => {
                walk.put_ahead(dir, content, from, entries)
            }
            _ => {}
        }
        self.advance(&mut walk);
    }

    async fn read(&self, entry: &Entry) -> Result<(), ContentError> {
        let mut blocks = Blocks::of(entry, 0..SMALL_LEN);
        while let Some(batch) = blocks.next().await? {
            let blocks = Vec::from_iter(batch.into_iter().map(|(block, _)| block));
            self.fetcher.get(&blocks, Persistence::Brief).await?;
        }
        Ok(())
    }
}

impl Visit {
    /// Notes a read. A program that merely uses a directory leaves out most of its files.
    fn shows_walk(&mut self, position: u64, reach: Reach) -> bool {
        let start = if self.reads == 0 { position } else { self.span.start.min(position) };
        (self.reads, self.span) = (self.reads + 1, start..self.span.end.max(position + 1));
        match self.is_listed {
            true => {
                reach == Reach::Files
                    || self.reads >= 16
                    || (self.reads >= 2 && 4 * self.reads >= self.span.end)
            }
            false => self.reads >= 4 && 2 * self.reads >= self.span.end - self.span.start,
        }
    }
}

impl Walk {
    fn new(number: u64, flow: Flow) -> Self {
        Self {
            last_step: Instant::now(),
            number,
            descents: 0,
            reach: Reach::Nothing,
            directories: LruCache::sparse(DIRECTORIES),
            ahead: BTreeMap::new(),
            cursor: Key::new()..Key::new(),
            used: 0,
            spent: 0,
            flow,
        }
    }

    fn restart(&mut self) {
        *self = Self::new(self.number + 1, self.flow);
    }

    fn step(&mut self) {
        if self.last_step.elapsed() > PAUSE {
            self.restart();
        }
        self.last_step = Instant::now();
    }

    fn visit(&mut self, key: &Key, content: &Arc<dyn Directory>) -> &mut Visit {
        let new = || Visit {
            content: content.clone(),
            is_listed: false,
            reach: Reach::Nothing,
            reads: 0,
            span: 0..0,
        };
        self.directories.get_or_insert_mut_ref(key, new)
    }

    /// Moves the cursor, and sees that `dir` and the listed directories above it are looked into.
    fn arrive(&mut self, dir: &[u8], cursor: Range<Key>, position: u64, units: u64) {
        (self.cursor, self.used) = (cursor, self.used + units);
        for (height, dir) in std::iter::successors(Some(dir), |dir| parent(dir)).enumerate() {
            let Some(visit) =
                self.directories.get_mut(dir).filter(|visit| height == 0 || visit.is_listed)
            else {
                break;
            };
            if std::mem::replace(&mut visit.reach, self.reach) < self.reach {
                let work = Work::List(
                    dir.into(),
                    visit.content.clone(),
                    if height == 0 { position } else { 0 },
                );
                // These come first, and no name gives such a key.
                let key = [&self.cursor.end[..], &[0, 0], &(height as u16).to_be_bytes()].concat();
                self.ahead.insert(key, Item { work: Some(work), units: 0 });
            }
        }
    }

    fn put_ahead(&mut self, dir: Key, content: Arc<dyn Directory>, from: u64, entries: Vec<Entry>) {
        self.visit(&dir, &content).reach = self.reach;
        if let Some(last) =
            entries.last().filter(|_| from + (entries.len() as u64) < content.count())
        {
            let rest = Work::List(dir.clone(), content, from + entries.len() as u64);
            self.ahead
                .insert([child(&dir, last), vec![1]].concat(), Item { work: Some(rest), units: 1 });
        }
        for entry in entries {
            let (key, units) = (child(&dir, &entry), units(&entry));
            let is_known =
                self.directories.peek(&key).is_some_and(|visit| visit.reach >= self.reach);
            let work = match &entry.node {
                Node::Directory(content) if !is_known => {
                    Work::List(key.clone(), content.clone(), 0)
                }
                Node::File(file) if self.reach == Reach::Files && is_worth_fetching(&**file) => {
                    Work::Read(entry)
                }
                _ => continue,
            };
            self.ahead.insert(key, Item { work: Some(work), units });
        }
        if self.ahead.len() > MAX_AHEAD {
            self.ahead = self.ahead.split_off(&self.cursor.start);
            while self.ahead.len() > MAX_AHEAD / 4 * 3 {
                self.ahead.pop_last();
            }
        }
    }
}

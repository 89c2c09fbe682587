//! Drives a [`Guesser`] over a tree in memory, and lets a test choose the order in which jobs end.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::flow::MAX_REQUESTS;
use super::{FileRead, Guesser, Job, Kind, LEVELS, Node, Outcome, PAGE, Place, Work};
use crate::format::{Name, TreePath};
use crate::speculation::Limits;
use crate::speculation::tests::SLOW_LINK;

/// A file with its length, or a directory.
#[derive(Clone)]
pub(in crate::speculation) enum Item {
    File(u64),
    Directory(Rc<[(Name, Item)]>),
}

impl Node for Item {
    fn kind(&self) -> Kind {
        match self {
            Self::File(len) => Kind::File { len: *len, is_divisible: true },
            Self::Directory(entries) => Kind::Directory { count: entries.len() as u64 },
        }
    }
}

impl Item {
    /// The tree of these files, which have their lengths beside them.
    pub(in crate::speculation) fn tree_of(files: &[(&str, u64)]) -> Self {
        let mut below = BTreeMap::<&str, Vec<_>>::new();
        for &(path, len) in files {
            let (name, rest) = path.split_once('/').unwrap_or((path, ""));
            below.entry(name).or_default().push((rest, len));
        }
        directory(below.into_iter().map(|(name, files)| match files[..] {
            [("", len)] => (name.to_owned(), Self::File(len)),
            _ => (name.to_owned(), Self::tree_of(&files)),
        }))
    }

    fn entries(&self) -> &[(Name, Self)] {
        match self {
            Self::File(_) => &[],
            Self::Directory(entries) => entries,
        }
    }
}

/// The names have to be in order.
pub(super) fn directory(entries: impl IntoIterator<Item = (String, Item)>) -> Item {
    let named = |(name, item): (String, Item)| (Name::new(name.as_bytes()).unwrap(), item);
    Item::Directory(entries.into_iter().map(named).collect())
}

/// A directory of files that are named by their numbers.
pub(super) fn files(count: usize, len: u64) -> Item {
    directory((0..count).map(|number| (format!("{number:04}"), Item::File(len))))
}

/// A program, and a network that ends jobs only when it is told to.
pub(in crate::speculation) struct Simulation {
    top: Item,
    guesser: Guesser<Item>,
    pub(super) limits: Limits,
    pub(super) now: Instant,
    /// Where the program begins to read each file.
    pub(super) offset: u64,
    pub(super) running: Vec<Job<Item>>,
    /// The paths of all work so far, in the order in which it began.
    pub(in crate::speculation) files: Vec<String>,
    pub(super) listings: Vec<String>,
}

impl Simulation {
    pub(in crate::speculation) fn new(top: Item) -> Self {
        let now = Instant::now();
        Self {
            top,
            guesser: Guesser::new(now),
            limits: SLOW_LINK,
            now,
            offset: 0,
            running: Vec::new(),
            files: Vec::new(),
            listings: Vec::new(),
        }
    }

    /// A directory, and then those above it.
    fn places(&self, dir: &str) -> Vec<Place<Item>> {
        let mut path = TreePath::default();
        let mut item = &self.top;
        let mut places = vec![Place::new(&path, item.clone())];
        for wanted in dir.split_terminator('/') {
            let entry =
                item.entries().iter().find(|(name, _)| name.as_bytes() == wanted.as_bytes());
            let (name, below) = entry.unwrap();
            path = path.join(name).unwrap();
            item = below;
            places.insert(0, Place::new(&path, item.clone()));
        }
        places.truncate(LEVELS);
        places
    }

    pub(in crate::speculation) fn list(&mut self, dir: &str) {
        let jobs = self.guesser.on_list(&self.places(dir)[0], self.limits, self.now);
        self.begin(jobs);
    }

    pub(in crate::speculation) fn look_into(&mut self, dir: &str) {
        let jobs = self.guesser.on_lookup(&self.places(dir), self.limits, self.now);
        self.begin(jobs);
    }

    pub(in crate::speculation) fn read_by_name(&mut self, dir: &str, file: &str) {
        let places = self.places(dir);
        let entries = places[0].node.entries();
        let position = entries.iter().position(|(name, _)| name.as_bytes() == file.as_bytes());
        self.read(dir, [position.unwrap() as u64]);
    }

    /// Whether a guess has brought this file or listing.
    pub(in crate::speculation) fn has_arrived(&self, path: &str) -> bool {
        let has_begun = self.files.iter().chain(&self.listings).any(|begun| begun == path);
        has_begun && !self.running.iter().any(|job| job.work.key().to_string() == path)
    }

    pub(super) fn read(&mut self, dir: &str, positions: impl IntoIterator<Item = u64>) {
        let places = self.places(dir);
        for position in positions {
            let (name, Item::File(len)) = &places[0].node.entries()[position as usize] else {
                panic!("entry {position} of {dir} is no file");
            };
            let read =
                FileRead { name, position, len: *len, offset: self.offset, is_foreseen: false };
            let jobs = self.guesser.on_read(&places, &read, self.limits, self.now);
            self.begin(jobs);
        }
    }

    fn begin(&mut self, jobs: Vec<Job<Item>>) {
        for job in jobs {
            let begun = if job.work.is_listing() { &mut self.listings } else { &mut self.files };
            begun.push(job.work.key().to_string());
            self.running.push(job);
        }
        assert!(self.running.len() <= MAX_REQUESTS as usize);
    }

    /// Returns the jobs that follow, without beginning them.
    pub(super) fn finish(
        &mut self,
        job: Job<Item>,
        outcome: Outcome<Item>,
        took: Duration,
    ) -> Vec<Job<Item>> {
        self.guesser.on_finished(job, outcome, took, self.limits)
    }

    pub(super) fn end(&mut self, index: usize, took: Duration) {
        let job = self.running.remove(index);
        let outcome = match &job.work {
            Work::List(listing) => {
                let rest = &listing.node.entries()[listing.from as usize..];
                Outcome::Listed(rest.iter().take(PAGE).cloned().collect())
            }
            Work::Read { .. } => Outcome::Read,
        };
        let jobs = self.finish(job, outcome, took);
        self.begin(jobs);
    }

    /// Ends the jobs that are running now, as one round trip would.
    pub(in crate::speculation) fn pass_round_trip(&mut self) {
        for _ in 0..self.running.len() {
            self.end(0, Duration::ZERO);
        }
        while let Some(index) = self.running.iter().position(|job| self.is_local(job)) {
            self.end(index, Duration::ZERO);
        }
    }

    /// Whether it lists a directory for the second time.
    fn is_local(&self, job: &Job<Item>) -> bool {
        let path = job.work.key().to_string();
        job.work.is_listing() && self.listings.iter().filter(|begun| **begun == path).count() > 1
    }

    /// Ends jobs, oldest first, until only those for `held` are left.
    pub(super) fn end_all_but(&mut self, held: &[&str]) {
        let is_free = |job: &Job<Item>| !held.contains(&job.work.key().to_string().as_str());
        while let Some(index) = self.running.iter().position(is_free) {
            self.end(index, Duration::ZERO);
        }
    }

    pub(super) fn end_all(&mut self) {
        self.end_all_but(&[]);
    }
}

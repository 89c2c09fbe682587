//! Drives the policy over trees in memory, and chooses the order in which its jobs end.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::flow::MAX_REQUESTS;
use super::plan::{FIRST_ALLOWANCE, GROWTH, MAX_LEAD, PAGE, Work};
use super::policy::{Job, Outcome, PAUSE, Policy};
use crate::content::{ContentError, Directory, Entry, Extent, FileContent, Layout, Node, fixed};
use crate::format::{Name, TreePath};

struct SmallFile;

impl Layout for SmallFile {
    fn len(&self) -> u64 {
        3000
    }

    fn extents(&self, _: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
        unreachable!("the policy reads nothing")
    }
}

fn entry(name: &str, node: Node) -> Entry {
    let name = Name::new(name.as_bytes()).unwrap();
    Entry { name, mode: 0o755, mtime: Default::default(), node, version: 0 }
}

fn directory(name: &str, entries: Vec<Entry>) -> Entry {
    let placed: Vec<_> = entries.iter().map(|one| (std::slice::from_ref(&one.name), one)).collect();
    entry(name, fixed::directory(&placed))
}

fn files(count: usize) -> Vec<Entry> {
    (0..count)
        .map(|number| entry(&format!("{number:04}"), Node::File(FileContent::of_blocks(SmallFile))))
        .collect()
}

/// Twenty directories, each with `count` files and then a directory of one more.
fn tree(count: usize) -> Entry {
    let branch = |number| {
        let mut entries = files(count);
        entries.push(directory("sub", files(1)));
        directory(&format!("{number:02}"), entries)
    };
    directory("top", (0..20).map(branch).collect())
}

/// A program, and a network that ends jobs only when it is told to.
struct Simulation {
    top: Entry,
    policy: Policy,
    now: Instant,
    running: Vec<Job>,
    /// The paths of all work so far, in the order in which it began.
    files: Vec<String>,
    listings: Vec<String>,
}

impl Simulation {
    fn new(top: Entry) -> Self {
        let now = Instant::now();
        let policy = Policy::new(now);
        Self { top, policy, now, running: Vec::new(), files: Vec::new(), listings: Vec::new() }
    }

    fn open(&self, dir: &str) -> (TreePath, Arc<dyn Directory>) {
        let path = TreePath::parse(dir.as_bytes()).unwrap();
        let entry = self.top.resolve(&path).now_or_never().unwrap().unwrap();
        (path, entry.directory().unwrap())
    }

    fn list(&mut self, dir: &str) {
        let (path, content) = self.open(dir);
        let jobs = self.policy.on_list(&path, &content, self.now);
        self.begin(jobs);
    }

    fn read(&mut self, dir: &str, positions: impl IntoIterator<Item = u64>) {
        let (path, content) = self.open(dir);
        for position in positions {
            let entry = content.list(position, 1).now_or_never().unwrap().unwrap().remove(0);
            let jobs = self.policy.on_read(&path, &content, position, &entry, self.now);
            self.begin(jobs);
        }
    }

    /// Starts like `tar`: lists the top and its first directory, and reads files there.
    fn walking(top: Entry, reads: u64) -> Self {
        let mut simulation = Self::new(top);
        simulation.list("");
        simulation.list("00");
        simulation.read("00", 0..reads);
        simulation
    }

    fn begin(&mut self, jobs: Vec<Job>) {
        for job in jobs {
            let begun = if job.work.is_listing() { &mut self.listings } else { &mut self.files };
            begun.push(job.work.key().to_string());
            self.running.push(job);
        }
        assert!(self.running.len() <= MAX_REQUESTS as usize);
    }

    fn end(&mut self, index: usize, took: Duration) {
        let job = self.running.remove(index);
        let outcome = match &job.work {
            Work::List(listing) => {
                let page = listing.content.list(listing.from, PAGE);
                Outcome::Listed(page.now_or_never().unwrap().unwrap())
            }
            Work::Read(..) => Outcome::Read,
        };
        let jobs = self.policy.on_finished(job, outcome, took);
        self.begin(jobs);
    }

    /// Ends jobs, oldest first, until only those for `held` are left.
    fn end_all_but(&mut self, held: &[&str]) {
        let is_free = |job: &Job| !held.contains(&job.work.key().to_string().as_str());
        while let Some(index) = self.running.iter().position(is_free) {
            self.end(index, Duration::ZERO);
        }
    }

    fn end_all(&mut self) {
        self.end_all_but(&[]);
    }
}

#[test]
fn the_same_files_begin_in_the_same_order_however_the_listings_arrive() {
    // The allowance is 108. Three listings take the rest.
    let mut expected = Vec::new();
    for dir in ["00", "01"] {
        expected.extend((0..50).map(|number| format!("{dir}/{number:04}")));
        expected.push(format!("{dir}/sub/0000"));
    }
    expected.extend(["02/0000".to_owned(), "02/0001".to_owned()]);

    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut simulation = Simulation::walking(tree(50), 20);
        while !simulation.running.is_empty() {
            simulation.end(rng.usize(..simulation.running.len()), Duration::ZERO);
        }
        assert_eq!(simulation.files, expected, "seed {seed}");
        let work = simulation.files.len() + simulation.listings.len();
        assert!(work as u64 <= 2 * (FIRST_ALLOWANCE + GROWTH * 19), "seed {seed}");
    }
}

#[test]
fn a_late_listing_holds_up_only_the_files_after_it() {
    let mut simulation = Simulation::walking(tree(20), 20);
    simulation.end_all_but(&["01"]);
    assert_eq!(simulation.files.last().unwrap(), "00/sub/0000");
    assert!(simulation.listings.iter().any(|dir| dir == "19"));
    simulation.end_all();
    assert!(simulation.files.iter().any(|file| file == "02/0019"));
}

#[test]
fn a_listing_that_fails_holds_up_nothing() {
    let mut simulation = Simulation::walking(tree(20), 20);
    simulation.end_all_but(&["01"]);
    let job = simulation.running.remove(0);
    let jobs = simulation.policy.on_finished(job, Outcome::Failed, Duration::ZERO);
    assert!(jobs.iter().any(|job| job.work.key().to_string() == "02/0000"));
}

#[test]
fn files_and_listings_are_fetched_many_at_once() {
    let mut simulation = Simulation::walking(tree(100), 50);
    simulation.end(0, Duration::ZERO);
    simulation.end(0, Duration::ZERO);
    assert_eq!(simulation.running.len(), MAX_REQUESTS as usize);

    // Listings far ahead do not wait until all the files before them have begun.
    for _ in 0..5 {
        simulation.end(0, Duration::ZERO);
    }
    assert!(simulation.listings.iter().any(|dir| dir == "03"));
    assert!(simulation.files.len() < 100);
}

#[test]
fn a_walk_that_only_lists_gets_listings_and_no_files() {
    let mut simulation = Simulation::new(tree(5));
    for dir in ["", "00", "00/sub"] {
        simulation.list(dir);
    }
    assert!(simulation.running.is_empty());
    simulation.list("01");
    simulation.end(0, Duration::ZERO);
    simulation.end(0, Duration::ZERO);
    assert!(simulation.running.len() >= 19);
    simulation.end_all();
    assert!(simulation.files.is_empty() && simulation.listings.iter().any(|dir| dir == "05/sub"));
}

#[test]
fn a_large_directory_is_fetched_across_its_pages_and_only_so_far_ahead() {
    let mut simulation =
        Simulation::walking(directory("top", vec![directory("00", files(3000))]), 2);
    for position in 2..1000 {
        simulation.end_all();
        simulation.read("00", [position]);
    }
    simulation.end_all();
    // The second page's listing is one of the units.
    assert_eq!(*simulation.files.last().unwrap(), format!("00/{:04}", 999 + MAX_LEAD - 1));
}

#[test]
fn scattered_reads_and_reads_between_pauses_make_no_walk() {
    let mut simulation = Simulation::new(tree(50));
    simulation.read("03", [40, 11, 27, 2, 48]);
    simulation.list("04");
    simulation.read("04", [30, 12, 45]);
    for position in 0..10 {
        simulation.now += PAUSE * 2;
        simulation.read("05", [position]);
    }
    assert!(simulation.running.is_empty());

    simulation.read("06", [10, 11, 13, 14]);
    simulation.end_all();
    assert!(simulation.files.iter().any(|file| file == "06/0015"));
}

#[test]
fn slow_answers_lower_the_parallelism_and_an_outage_ends_the_walk() {
    let mut simulation =
        Simulation::walking(directory("top", vec![directory("00", files(500))]), 90);
    for _ in 0..100 {
        simulation.end(0, Duration::from_secs(3));
    }
    assert_eq!(simulation.running.len(), 1);

    let job = simulation.running.remove(0);
    assert!(simulation.policy.on_finished(job, Outcome::Outage, Duration::ZERO).is_empty());
}

//! Programs that go through a tree in order.

use std::time::Duration;

use super::Outcome;
use super::flow::MAX_REQUESTS;
use super::plan::{FIRST_ALLOWANCE, GROWTH, MAX_LEAD};
use super::simulation::{Item, Simulation, directory, files};
use super::walk::PAUSE;

const FILE_LEN: u64 = 3000;

/// Twenty directories, each with `count` files and then a directory of one more.
fn tree(count: usize) -> Item {
    let names = (0..count).map(|number| (format!("{number:04}"), Item::File(FILE_LEN)));
    let branch = directory(names.chain([("sub".into(), files(1, FILE_LEN))]));
    directory((0..20).map(|number| (format!("{number:02}"), branch.clone())))
}

/// Starts like `tar`: lists the top and its first directory, and reads files there.
fn walking(top: Item, reads: u64) -> Simulation {
    let mut simulation = Simulation::new(top);
    simulation.list("");
    simulation.list("00");
    simulation.read("00", 0..reads);
    simulation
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
        let mut simulation = walking(tree(50), 20);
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
    let mut simulation = walking(tree(20), 20);
    simulation.end_all_but(&["01"]);
    assert_eq!(simulation.files.last().unwrap(), "00/sub/0000");
    assert!(simulation.listings.iter().any(|dir| dir == "19"));
    simulation.end_all();
    assert!(simulation.files.iter().any(|file| file == "02/0019"));
}

#[test]
fn a_listing_that_fails_holds_up_nothing() {
    let mut simulation = walking(tree(20), 20);
    simulation.end_all_but(&["01"]);
    let job = simulation.running.remove(0);
    let jobs = simulation.finish(job, Outcome::Failed, Duration::ZERO);
    assert!(jobs.iter().any(|job| job.work.key().to_string() == "02/0000"));
}

#[test]
fn files_and_listings_are_fetched_many_at_once() {
    let mut simulation = walking(tree(100), 50);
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
    let mut simulation = walking(directory([("00".into(), files(3000, FILE_LEN))]), 2);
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
    let mut simulation = walking(directory([("00".into(), files(500, FILE_LEN))]), 90);
    for _ in 0..100 {
        simulation.end(0, Duration::from_secs(3));
    }
    assert_eq!(simulation.running.len(), 1);

    let job = simulation.running.remove(0);
    assert!(simulation.finish(job, Outcome::Outage, Duration::ZERO).is_empty());
}

#[test]
fn reads_in_the_middle_of_large_files_are_no_walk() {
    for (offset, is_walk) in [(0, true), (2_000_000, false)] {
        let mut simulation = Simulation::new(files(12, 4_000_000));
        simulation.offset = offset;
        simulation.list("");
        simulation.read("", 0..4);
        simulation.end_all();
        assert_eq!(!simulation.files.is_empty(), is_walk);
    }
}

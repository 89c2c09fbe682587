//! Programs that use a data set in no order.

use std::collections::HashSet;

use super::data_sets::EXPIRY;
use super::simulation::{Item, Simulation, directory, files};
use crate::speculation::CacheRoom;

const FILE_LEN: u64 = 65_000;
const FILES: u64 = 1000;

fn data_set(folders: u64) -> Item {
    let folder = files((FILES / folders) as usize, FILE_LEN);
    directory((0..folders).map(|number| (format!("{number:03}"), folder.clone())))
}

fn shuffled(seed: u64) -> Vec<u64> {
    let mut numbers = Vec::from_iter(0..FILES);
    fastrand::Rng::with_seed(seed).shuffle(&mut numbers);
    numbers
}

/// Returns how many of the files had not been guessed when they were read.
fn read(simulation: &mut Simulation, folders: u64, numbers: &[u64]) -> usize {
    let mut misses = 0;
    for number in numbers {
        let dir = format!("{:03}", number % folders);
        let position = number / folders;
        misses += usize::from(!simulation.files.contains(&format!("{dir}/{position:04}")));
        simulation.look_into(&dir);
        simulation.read(&dir, [position]);
        simulation.pass_round_trip();
    }
    misses
}

#[test]
fn a_shuffled_pass_misses_little_more_than_its_first_eighth() {
    for (seed, folders) in (0..).zip([1, 2, 10, 100, 500]) {
        let mut simulation = Simulation::new(data_set(folders));
        let misses = read(&mut simulation, folders, &shuffled(seed));
        assert!(misses < 170, "{misses} in {folders} folders");
    }
}

#[test]
fn a_random_tenth_is_taken_for_neither_a_pass_nor_a_walk() {
    for seed in 0..10 {
        for folders in [1, 2, 10, 100, 500] {
            let mut simulation = Simulation::new(data_set(folders));
            read(&mut simulation, folders, &shuffled(seed)[..100]);
            simulation.end_all();
            let guessed = HashSet::<&String>::from_iter(&simulation.files).len();
            assert!(guessed < 70, "{guessed} in {folders} folders with seed {seed}");
        }
    }
}

#[test]
fn a_large_set_is_not_fetched_without_room_in_the_cache_or_without_credit() {
    let mut without_room = Simulation::new(data_set(1));
    without_room.limits.cache_room = CacheRoom::Full;
    let mut without_credit = Simulation::new(data_set(1));
    without_credit.limits.credit = 0;
    for mut simulation in [without_room, without_credit] {
        // Half of a directory would make a walk.
        read(&mut simulation, 1, &shuffled(1)[..450]);
        assert_eq!(simulation.files.len(), 0);
    }
}

#[test]
fn samples_that_lie_far_apart_in_time_do_not_add_up_to_a_pass() {
    let mut simulation = Simulation::new(data_set(1));
    for sample in shuffled(1).chunks(100) {
        read(&mut simulation, 1, sample);
        simulation.now += 2 * EXPIRY;
    }
    assert_eq!(simulation.files.len(), 0);
}

//! Plays patterns of access through the guesser, on a link that delivers at once.

use std::collections::HashSet;

use super::*;
use crate::format::MIB;

const FRAME_LEN: u64 = 16 * KIB;
const SLOW_LINK: Limits =
    Limits { max_reach: 2 * MIB, on_link: 2 * MIB + 512 * KIB, credit: u64::MAX };

/// A leaf whose frames, once fetched, stay in memory.
struct Player {
    guesser: Guesser,
    frames: Vec<FrameUse>,
    present: HashSet<usize>,
    limits: Limits,
    /// The accesses that had to wait, and those that sent anything.
    misses: usize,
    requests: usize,
}

impl Player {
    fn new(frame_count: usize) -> Self {
        Self {
            guesser: Guesser::default(),
            frames: vec![
                FrameUse { len: FRAME_LEN, is_deep: false, state: State::Untouched };
                frame_count
            ],
            present: HashSet::new(),
            limits: SLOW_LINK,
            misses: 0,
            requests: 0,
        }
    }

    fn read_small_file(&mut self, frame: usize) {
        self.access(Stream::Files, frame, frame..frame + 1, 0);
    }

    fn access(&mut self, stream: Stream, frame: usize, entry: Range<usize>, subtree_end: usize) {
        let entry_id = entry.start as u64;
        let access = Access { stream, wanted: &[frame], entry_id, entry, subtree_end };
        let is_present = |index| self.present.contains(&index);
        let guesses = self.guesser.on_access(&mut self.frames, &access, self.limits, is_present);
        let is_miss = self.present.insert(frame);
        self.misses += usize::from(is_miss);
        self.requests += usize::from(is_miss || !guesses.is_empty());
        self.present.extend(guesses);
    }

    fn fetched_len(&self) -> u64 {
        self.present.len() as u64 * FRAME_LEN
    }
}

#[test]
fn a_walk_waits_twice_and_then_is_fetched_in_few_requests() {
    let mut player = Player::new(1000);
    for frame in 0..1000 {
        player.read_small_file(frame);
    }
    assert_eq!(player.misses, 2);
    // About ten until the reach is full, and then one for each MiB.
    assert!(player.requests <= 10 + 16, "{}", player.requests);
}

#[test]
fn scattered_small_files_and_random_reads_cost_about_their_own_frames() {
    let mut player = Player::new(2048);
    for frame in [1000, 100, 1900, 500] {
        player.read_small_file(frame);
    }
    assert_eq!(player.fetched_len(), 4 * FRAME_LEN);

    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut player = Player::new(2048);
        for _ in 0..100 {
            player.access(Stream::Files, rng.usize(..2048), 0..2048, 0);
        }
        assert!(player.fetched_len() <= 200 * FRAME_LEN, "{}", player.present.len());
    }
}

#[test]
fn reading_one_file_through_fetches_nothing_beside_it() {
    let mut player = Player::new(1000);
    for frame in 400..600 {
        player.access(Stream::Files, frame, 400..600, 0);
    }
    assert_eq!((player.misses, player.fetched_len()), (2, 200 * FRAME_LEN));
}

#[test]
fn a_shuffled_pass_waits_for_few_of_its_frames() {
    let mut order = Vec::from_iter(0..1000);
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let mut player = Player::new(1000);
    for frame in order {
        player.read_small_file(frame);
    }
    assert!(player.misses < 60, "{}", player.misses);
}

#[test]
fn nothing_is_guessed_that_the_cache_has_or_that_link_or_credit_have_no_room_for() {
    let mut cached = Player::new(100);
    for frame in &mut cached.frames {
        frame.state = State::Needless;
    }
    let mut crowded = Player::new(100);
    crowded.limits.on_link = 0;
    let mut spent = Player::new(100);
    spent.limits.credit = 0;
    for mut player in [cached, crowded, spent] {
        for frame in 0..20 {
            player.read_small_file(frame);
        }
        assert_eq!(player.fetched_len(), 20 * FRAME_LEN);
    }
}

#[test]
fn a_slower_link_gets_a_shorter_reach() {
    let mut player = Player::new(1000);
    player.limits = Limits { max_reach: 32 * KIB, on_link: 64 * KIB, ..SLOW_LINK };
    for frame in 0..20 {
        player.read_small_file(frame);
    }
    assert!((21..=22).contains(&player.present.len()));
}

#[test]
fn a_guess_that_memory_has_lost_shortens_the_reach() {
    let mut player = Player::new(1000);
    for frame in 0..10 {
        player.read_small_file(frame);
    }
    assert_eq!(player.guesser.files.reach, 2 * MIB);
    player.present.clear();
    player.read_small_file(10);
    assert_eq!(player.guesser.files.reach, MIB + MIB / 2);
}

#[test]
fn a_listing_brings_some_of_those_below_it_and_a_record_all_that_follows() {
    for (subtree_end, expected) in [(11, 1), (13, 3), (500, 5)] {
        let mut player = Player::new(1000);
        player.access(Stream::Index, 10, 10..11, subtree_end);
        assert_eq!(player.present.len(), expected);
    }
    let mut player = Player::new(400);
    player.access(Stream::Recorded, 0, 0..0, 0);
    assert_eq!(player.present.len(), 400);
}

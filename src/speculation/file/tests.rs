//! Each pattern of reads in one file, and what it costs.

use std::ops::Range;

use super::Readahead;
use super::simulation::{WINDOW, cost_of};
use crate::format::{KIB, MAX_FILE_LEN, MIB};

const FILE_LEN: u64 = 64 * MIB;

/// Reads of `len` bytes, one at each multiple of `step`.
fn every(step: u64, len: u64) -> impl DoubleEndedIterator<Item = Range<u64>> + Clone {
    (0..FILE_LEN / step).map(move |number| number * step..number * step + len)
}

fn shuffled(seed: u64) -> Vec<Range<u64>> {
    let mut reads = Vec::from_iter(every(64 * KIB, 64 * KIB));
    fastrand::Rng::with_seed(seed).shuffle(&mut reads);
    reads
}

#[test]
fn a_stream_in_either_direction_misses_only_at_its_start() {
    for len in [4 * KIB, 64 * KIB, 128 * KIB, MIB] {
        for cost in [cost_of(FILE_LEN, every(len, len)), cost_of(FILE_LEN, every(len, len).rev())] {
            assert!(cost.misses <= 4, "{cost:?} for reads of {len}");
        }
    }
}

#[test]
fn a_window_is_never_larger_than_allowed_or_than_twice_what_was_read() {
    let mut readahead = Readahead::new(FILE_LEN);
    for read in every(128 * KIB, 128 * KIB) {
        let most = read.end + WINDOW.min(2 * read.end);
        assert!(readahead.on_read(read, |_| WINDOW).ranges.iter().all(|guess| guess.end <= most));
    }
}

#[test]
fn a_look_at_a_header_guesses_nothing() {
    assert_eq!(cost_of(FILE_LEN, [0..16 * KIB, 16 * KIB..80 * KIB]).traffic, 1.0);
}

#[test]
fn a_stride_in_either_direction_fetches_its_runs_and_not_the_gaps() {
    for (step, len) in [(256 * KIB, 4 * KIB), (MIB, 64 * KIB), (1000 * KIB, 300 * KIB)] {
        let reads = every(step, len);
        for cost in [cost_of(FILE_LEN, reads.clone()), cost_of(FILE_LEN, reads.rev())] {
            assert!(cost.misses <= 4 && cost.traffic < 1.1, "{cost:?} for {len} of {step}");
        }
    }
}

#[test]
fn streams_that_take_turns_are_each_followed() {
    let turns = every(128 * KIB, 128 * KIB).take(128).flat_map(|read| {
        (0..4).map(move |stream| read.start + stream * 16 * MIB..read.end + stream * 16 * MIB)
    });
    let cost = cost_of(FILE_LEN, turns);
    assert!(cost.misses <= 8, "{cost:?}");
}

#[test]
fn a_shuffled_pass_is_told_from_a_tenth() {
    for seed in 0..20 {
        let reads = shuffled(seed);
        let tenth = cost_of(FILE_LEN, reads[..reads.len() / 10].to_vec());
        let pass = cost_of(FILE_LEN, reads);
        assert!(tenth.traffic < 1.5 && pass.misses < 200, "{tenth:?} {pass:?} with seed {seed}");
    }
}

#[test]
fn a_postponed_guess_is_offered_again() {
    let mut readahead = Readahead::new(FILE_LEN);
    readahead.on_read(0..MIB, |_| WINDOW);
    let first = readahead.on_read(MIB..2 * MIB, |_| WINDOW).ranges.remove(0);
    readahead.postpone(&(first.start + MIB..first.end));
    let again = readahead.on_read(2 * MIB..2 * MIB + KIB, |_| WINDOW).ranges.remove(0);
    assert_eq!(again, first.start + MIB..first.end);
}

#[test]
fn a_guess_that_has_waited_loses_what_was_read_at_either_end() {
    let mut readahead = Readahead::new(FILE_LEN);
    readahead.on_read(10 * KIB..20 * KIB, |_| WINDOW);
    for (guess, left) in [(15..30, 20..30), (5..15, 5..10), (12..18, 18..18), (20..30, 20..30)] {
        let in_bytes = |range: Range<u64>| range.start * KIB..range.end * KIB;
        assert_eq!(readahead.unread_part(in_bytes(guess)), in_bytes(left));
    }
}

#[test]
fn any_reads_give_guesses_within_the_file_even_at_the_largest_offsets() {
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let file_len = if rng.bool() { MAX_FILE_LEN } else { rng.u64(1..FILE_LEN) };
        let mut start = rng.u64(..file_len);
        let mut step = 0;
        let reads = (0..100).map(|_| {
            if rng.u8(..8) == 0 {
                step = rng.i64(..) >> rng.u32(..52);
            }
            start = start.saturating_add_signed(step).min(file_len - 1);
            start..(start + rng.u64(1..MIB)).min(file_len)
        });
        assert!(cost_of(file_len, reads).traffic >= 1.0);
    }
}

//! The rounds of a measurement. With `BASELINE=PATH`, each also runs with that build of vouchfs.

use std::path::PathBuf;

use crate::rig::OTHER_BINARY;

/// Contenders take turns this many times, and the median counts.
pub const ROUNDS: usize = 5;
/// For work that takes long and varies little.
pub const SLOW_ROUNDS: usize = 3;

/// Gives the number of each round, and switches the rig to the build that it is for.
pub fn rounds(count: usize) -> impl Iterator<Item = usize> {
    let baseline = std::env::var_os("BASELINE").map(|path| std::fs::canonicalize(path).unwrap());
    let mut turns: Vec<(usize, Option<PathBuf>)> = Vec::new();
    for number in 0..count {
        turns.push((number, None));
        if baseline.is_some() {
            // Each build goes first in every other round, so that neither gains from the order.
            turns.insert(turns.len() - number % 2, (number, baseline.clone()));
        }
    }
    let mut turns = turns.into_iter();
    std::iter::from_fn(move || {
        let (number, binary) = turns.next().unzip();
        *OTHER_BINARY.lock().unwrap() = binary.flatten();
        number
    })
}

/// Whether this is the baseline's turn, in which other programs need not be measured again.
pub fn is_baseline() -> bool {
    OTHER_BINARY.lock().unwrap().is_some()
}

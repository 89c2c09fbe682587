//! Feeds any bytes to our parsers, for the fuzzers in `fuzz/` and for a quick property test.
//!
//! A target is a family of parsers, and the first byte of an input is a place in that family. Add a
//! parser at the end of its family, so that the inputs in `fuzz/findings` keep their meaning.

mod address;
mod descriptor;
mod discovery;
pub(crate) mod flic;
mod headers;
mod icn;
mod index;
mod keys;
mod peer;
mod settings;
mod stored;
mod swarm;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::hint::black_box;
use std::path::Path;
use std::{fs, io};

/// Each has a file of its name in `fuzz/fuzz_targets`.
const TARGETS: [(&str, &[Parser]); 12] = [
    ("address", address::PARSERS),
    ("descriptor", descriptor::PARSERS),
    ("discovery", discovery::PARSERS),
    ("flic", flic::PARSERS),
    ("headers", headers::PARSERS),
    ("icn", icn::PARSERS),
    ("index", index::PARSERS),
    ("keys", keys::PARSERS),
    ("peer", peer::PARSERS),
    ("settings", settings::PARSERS),
    ("stored", stored::PARSERS),
    ("swarm", swarm::PARSERS),
];

type Seeds = Vec<Vec<u8>>;

struct Parser {
    /// Parses the bytes and uses the result as the product does. `None` means that they were refused.
    feed: fn(&[u8]) -> Option<()>,
    /// Inputs that `feed` accepts.
    seeds: fn() -> Seeds,
}

/// Gives one input to a target, and panics if that shows a fault.
pub fn run(target: &str, input: &[u8]) {
    feed(parsers(target), input);
}

/// Writes a target's valid inputs into a folder, for a fuzzer to start from.
pub fn write_seeds(target: &str, folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let write = |(number, seed)| fs::write(folder.join(format!("seed-{number}")), seed);
    seeds(parsers(target)).into_iter().enumerate().try_for_each(write)
}

fn parsers(target: &str) -> &'static [Parser] {
    TARGETS.iter().find(|(name, _)| *name == target).expect("the target is in the table").1
}

fn feed(parsers: &[Parser], input: &[u8]) -> Option<()> {
    let (&place, bytes) = input.split_first()?;
    (parsers.get(usize::from(place))?.feed)(bytes)
}

fn seeds(parsers: &[Parser]) -> Seeds {
    let inputs = |(place, parser): (u8, &Parser)| {
        (parser.seeds)().into_iter().map(move |seed| [vec![place], seed].concat())
    };
    (0..).zip(parsers).flat_map(inputs).collect()
}

fn literals(texts: &[&str]) -> Seeds {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

/// Keeps the compiler from dropping the work that made a value.
fn keep<T>(value: T) {
    black_box(value);
}

fn show(value: impl Display) {
    keep(value.to_string());
}

/// Messages quote the input, so making one is part of the test.
fn accepted<T>(result: Result<T, impl Display>) -> Option<T> {
    result.map_err(show).ok()
}

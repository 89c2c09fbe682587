//! Feeds any bytes to our parsers, for the fuzzers in `fuzz/` and for a quick property test.
//!
//! A target is a family of parsers, and the first byte of an input is an index into that family.
//! Add a parser at the end of its family, so that the inputs in `fuzz/findings` keep their meaning.

mod address;
mod answers;
mod bundle;
mod descriptor;
mod discovery;
pub(crate) mod flic;
mod headers;
mod icn;
mod index;
mod keys;
mod options;
mod peer;
mod settings;
mod state;
mod stored;
mod swarm;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::hint::black_box;
use std::path::Path;
use std::{fs, io};

/// The targets by name. Each has a file of its name in `fuzz/fuzz_targets`.
const TARGETS: [(&str, &[Parser]); 16] = [
    ("address", address::PARSERS),
    ("answers", answers::PARSERS),
    ("bundle", bundle::PARSERS),
    ("descriptor", descriptor::PARSERS),
    ("discovery", discovery::PARSERS),
    ("flic", flic::PARSERS),
    ("headers", headers::PARSERS),
    ("icn", icn::PARSERS),
    ("index", index::PARSERS),
    ("keys", keys::PARSERS),
    ("options", options::PARSERS),
    ("peer", peer::PARSERS),
    ("settings", settings::PARSERS),
    ("state", state::PARSERS),
    ("stored", stored::PARSERS),
    ("swarm", swarm::PARSERS),
];

/// Valid inputs, from which a fuzzer starts.
type Seeds = Vec<Vec<u8>>;

/// One parser under test.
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
    for (number, seed) in seeds(parsers(target)).into_iter().enumerate() {
        fs::write(folder.join(format!("seed-{number}")), seed)?;
    }
    Ok(())
}

fn parsers(target: &str) -> &'static [Parser] {
    let (_, parsers) =
        TARGETS.iter().find(|(name, _)| *name == target).expect("the target is in the table");
    parsers
}

/// Gives an input to the parser that its first byte chooses.
fn feed(parsers: &[Parser], input: &[u8]) -> Option<()> {
    let (&index, bytes) = input.split_first()?;
    let parser = parsers.get(usize::from(index))?;
    (parser.feed)(bytes)
}

/// The seeds of all these parsers, each after the byte that chooses its parser.
fn seeds(parsers: &[Parser]) -> Seeds {
    let mut inputs = Vec::new();
    for (index, parser) in (0u8..).zip(parsers) {
        for seed in (parser.seeds)() {
            inputs.push([vec![index], seed].concat());
        }
    }
    inputs
}

fn literals(texts: &[&str]) -> Seeds {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

/// Keeps the compiler from dropping the work that made a value.
fn keep<T>(value: T) {
    black_box(value);
}

/// Formats a value, as a message or a log line would.
fn show(value: impl Display) {
    keep(value.to_string());
}

/// The value of a parser that accepted its input. An error is formatted, since messages quote the
/// input.
fn accepted<T>(result: Result<T, impl Display>) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(error) => {
            show(error);
            None
        }
    }
}

/// The answer of a `feed` function whose input counts as accepted only under a condition.
fn accepted_if(condition: bool) -> Option<()> {
    condition.then_some(())
}

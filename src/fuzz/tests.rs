//! Runs every target on its seeds, on seeded changes to them, and on what fuzzers have found.

use std::path::PathBuf;

use super::*;
use crate::wire::mutate;

const MUTATIONS_PER_TARGET: usize = 10_000;

/// What a parser must do with an input.
#[derive(PartialEq)]
enum Expected {
    Accepted,
    NoPanic,
}

fn folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz").join(name)
}

#[test]
fn parsers_accept_their_seeds_and_survive_damage_and_past_findings() {
    let mut faults = Vec::new();
    for (target, parsers) in TARGETS {
        assert!(parsers.iter().all(|parser| !(parser.seeds)().is_empty()), "{target}");
        // Nonces and signatures differ from run to run, so a fault is reported with its whole input.
        let mut check = |input: &[u8], expected: Expected| {
            let fault = match std::panic::catch_unwind(|| feed(parsers, input)) {
                Ok(None) if expected == Expected::Accepted => "refuses the seed",
                Ok(_) => return,
                Err(_) => "panics on",
            };
            faults.push(format!("{target} {fault} {}", hex::encode(input)));
        };
        let seeds = seeds(parsers);
        for seed in &seeds {
            check(seed, Expected::Accepted);
        }
        let mut rng = fastrand::Rng::with_seed(1);
        for seed in seeds.iter().cycle().take(MUTATIONS_PER_TARGET) {
            let (parser_index, bytes) = seed.split_at(1);
            check(&[parser_index, &mutate(&mut rng, bytes)].concat(), Expected::NoPanic);
        }
        for finding in fs::read_dir(folder("findings").join(target)).into_iter().flatten() {
            check(&fs::read(finding.unwrap().path()).unwrap(), Expected::NoPanic);
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

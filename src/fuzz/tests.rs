//! Runs every target on its seeds, on seeded changes to them, and on what fuzzers have found.

use std::path::PathBuf;

use super::*;
use crate::wire::mutate;

const MUTATIONS_PER_TARGET: usize = 10_000;

fn folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz").join(name)
}

#[test]
fn parsers_accept_their_seeds_and_survive_damage_and_past_findings() {
    let mut faults = Vec::new();
    for (target, parsers) in TARGETS {
        assert!(parsers.iter().all(|parser| !(parser.seeds)().is_empty()), "{target}");
        let (mut rng, seeds) = (fastrand::Rng::with_seed(1), seeds(parsers));
        // Nonces and signatures differ from run to run, so a fault is reported with its whole input.
        let mut check = |input: &[u8], is_seed: bool| {
            let fault = match std::panic::catch_unwind(|| feed(parsers, input)) {
                Ok(None) if is_seed => "refuses the seed",
                Ok(_) => return,
                Err(_) => "panics on",
            };
            faults.push(format!("{target} {fault} {}", hex::encode(input)));
        };
        seeds.iter().for_each(|seed| check(seed, true));
        for seed in seeds.iter().cycle().take(MUTATIONS_PER_TARGET) {
            check(&[&seed[..1], &mutate(&mut rng, &seed[1..])].concat(), false);
        }
        for finding in fs::read_dir(folder("findings").join(target)).into_iter().flatten() {
            check(&fs::read(finding.unwrap().path()).unwrap(), false);
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

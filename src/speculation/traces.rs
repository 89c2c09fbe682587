//! Replays what the kernel asked of a mount while real programs ran.
//!
//! `tests/fixtures/make-traces` records the traces. A line is `file LEN PATH` for each file of the
//! tree, and then `lookup PATH`, `list PATH` or `read OFFSET LEN PATH` for each request.

use std::collections::HashSet;
use std::ops::Range;

use super::file::simulation::{Cost, cost_of};
use super::tree::simulation::{Item, Simulation};

/// One run of a program.
struct Trace {
    /// Each with its length.
    files: Vec<(&'static str, u64)>,
    requests: Vec<Request>,
}

enum Request {
    Lookup(&'static str),
    List(&'static str),
    Read(&'static str, Range<u64>),
}

/// What a program in a tree has cost.
#[derive(Debug)]
struct TreeCost {
    /// The listings and files that it needed. Without guesses, it waits a round trip for each.
    needed: usize,
    waits: usize,
    /// The bytes of the files that it read, and of those that were guessed in vain.
    used_len: u64,
    wasted_len: u64,
}

/// A program that waits a round trip for whatever has not arrived, and otherwise takes no time.
struct Program {
    simulation: Simulation,
    needed: HashSet<&'static str>,
    waits: usize,
}

macro_rules! trace {
    ($name:literal) => {
        Trace::parse(include_str!(concat!("../../tests/fixtures/traces/", $name)))
    };
}

impl Trace {
    fn parse(text: &'static str) -> Self {
        let number = |word: &str| word.parse::<u64>().unwrap();
        let mut trace = Self { files: Vec::new(), requests: Vec::new() };
        for line in text.lines() {
            match Vec::from_iter(line.split(' '))[..] {
                ["file", len, path] => trace.files.push((path, number(len))),
                ["lookup", path] => trace.requests.push(Request::Lookup(path)),
                ["list", path] => trace.requests.push(Request::List(path)),
                ["read", offset, len, path] => {
                    let range = number(offset)..number(offset) + number(len);
                    trace.requests.push(Request::Read(path, range));
                }
                _ => panic!("{line}"),
            }
        }
        trace
    }

    fn cost_in_only_file(&self) -> Cost {
        let [(_, len)] = self.files[..] else { panic!("there are several files") };
        let reads = self.requests.iter().filter_map(|request| match request {
            Request::Read(_, range) => Some(range.start..range.end.min(len)),
            Request::Lookup(_) | Request::List(_) => None,
        });
        cost_of(len, reads)
    }

    fn cost_in_tree(&self) -> TreeCost {
        let simulation = Simulation::new(Item::tree_of(&self.files));
        let mut program = Program { simulation, needed: HashSet::new(), waits: 0 };
        for request in &self.requests {
            program.make(request);
        }
        let Program { simulation, needed, waits } = program;
        let mut cost = TreeCost { needed: needed.len(), waits, used_len: 0, wasted_len: 0 };
        for (path, len) in &self.files {
            if needed.contains(path) {
                cost.used_len += len;
            } else if simulation.files.iter().any(|guessed| guessed == path) {
                cost.wasted_len += len;
            }
        }
        cost
    }
}

impl Program {
    fn make(&mut self, request: &Request) {
        let split = |path: &'static str| path.rsplit_once('/').unwrap_or(("", path));
        match *request {
            Request::Lookup(path) => {
                self.simulation.look_into(split(path).0);
                self.need(split(path).0);
            }
            Request::List(path) => {
                let dir = if path == "." { "" } else { path };
                self.simulation.list(dir);
                self.need(dir);
            }
            Request::Read(path, _) if self.needed.contains(path) => {}
            Request::Read(path, _) => {
                let (dir, name) = split(path);
                self.simulation.read_by_name(dir, name);
                self.need(path);
            }
        }
    }

    fn need(&mut self, path: &'static str) {
        if self.needed.insert(path) && !self.simulation.has_arrived(path) {
            self.simulation.pass_round_trip();
            self.waits += 1;
        }
    }
}

#[test]
fn tac_misses_only_at_the_end_of_its_file() {
    let cost = trace!("tac").cost_in_only_file();
    assert!(cost.misses <= 3, "{cost:?}");
}

#[test]
fn pyarrow_fetches_little_besides_its_three_columns() {
    let cost = trace!("pyarrow").cost_in_only_file();
    assert!(cost.traffic < 1.5, "{cost:?}");
}

#[test]
fn sqlite_fetches_little_besides_the_rows_that_it_looks_up() {
    let cost = trace!("sqlite").cost_in_only_file();
    assert!(cost.traffic < 1.3, "{cost:?}");
}

#[test]
fn tar_waits_for_few_of_its_files() {
    let cost = trace!("tar").cost_in_tree();
    assert!(cost.waits < cost.needed / 10, "{cost:?}");
}

#[test]
fn git_log_waits_for_few_of_its_loose_objects() {
    let cost = trace!("git").cost_in_tree();
    assert!(cost.waits < cost.needed / 5, "{cost:?}");
}

#[test]
fn python_waits_for_half_of_what_it_imports_from_a_small_tree() {
    let cost = trace!("python").cost_in_tree();
    assert!(cost.waits < cost.needed / 2 && cost.wasted_len < 3 * cost.used_len, "{cost:?}");
}

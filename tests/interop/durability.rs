//! The order in which `get` writes, syncs and renames, as strace sees it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs;

use crate::args;
use crate::rig::{self, BINARY, Rig, noise, tree};

/// One system call. It began and ended at these lines of the trace.
struct Call {
    name: String,
    arguments: String,
    began: usize,
    ended: usize,
}

impl Call {
    /// The path of its first argument, which is a descriptor.
    fn path(&self) -> &str {
        self.arguments.split(['<', '>']).nth(1).unwrap()
    }

    /// Its string argument of this index, as a path in that directory.
    fn path_in_directory(&self, index: usize) -> String {
        format!("{}/{}", self.path(), self.arguments.split('"').nth(1 + 2 * index).unwrap())
    }

    fn is_sync(&self) -> bool {
        matches!(self.name.as_str(), "syncfs" | "fsync" | "fdatasync")
    }

    fn syncs(&self, path: &str) -> bool {
        self.is_sync() && (self.name == "syncfs" || self.path() == path)
    }
}

/// Runs `get`, and returns the calls by which it changed or synced something in `copy`.
fn trace_get(rig: &Rig, options: &[&OsStr]) -> Vec<Call> {
    let calls =
        "trace=/^(pwrite64|ftruncate|fchmod|utimensat|mkdirat|renameat2?|syncfs|fsync|fdatasync)$";
    let line =
        args!["-fyqq", "-s0", "-o", "trace", "-e", calls, "-e", "signal=none", BINARY, "get"];
    rig::run(rig.program("strace").args(line).args(options).arg("--cache-size=0")).ok();

    let mut calls: Vec<Call> = Vec::new();
    let mut unfinished = HashMap::<&str, usize>::new();
    let trace = fs::read_to_string(rig.path("trace")).unwrap();
    for (number, line) in trace.lines().enumerate() {
        let (thread, text) = line.split_once(' ').unwrap();
        if text.trim_start().starts_with("<...") {
            calls[unfinished[thread]].ended = number;
        } else if let Some((name, arguments)) = text.trim_start().split_once('(') {
            unfinished.insert(thread, calls.len());
            let name = name.to_owned();
            calls.push(Call { name, arguments: arguments.into(), began: number, ended: number });
        }
    }
    calls.retain(|call| call.arguments.contains(rig.path("copy").to_str().unwrap()));
    calls
}

/// Returns how many files were renamed.
#[track_caller]
fn assert_synced_in_order(calls: &[Call]) -> usize {
    let renames = Vec::from_iter(calls.iter().filter(|call| call.name.starts_with("rename")));
    for rename in &renames {
        let temporary = rename.path_in_directory(0);
        let writes = calls.iter().filter(|call| !call.is_sync() && call.path() == temporary);
        let written = writes.map(|call| call.ended).max().unwrap();
        let is_between = |call: &Call| written < call.began && call.ended < rename.began;
        assert!(
            calls.iter().any(|call| call.syncs(&temporary) && is_between(call)),
            "{} got its name before it was synced",
            rename.path_in_directory(1)
        );
    }
    for change in calls.iter().filter(|call| !call.is_sync()) {
        assert!(
            calls.iter().any(|call| call.syncs(change.path()) && call.began > change.ended),
            "{}({} was never synced",
            change.name,
            change.arguments
        );
    }
    renames.len()
}

#[test]
fn a_tree_is_synced_in_batches_before_its_files_get_their_names_and_again_after() {
    let rig = Rig::default();
    for number in 0..1500 {
        rig.write(&format!("www/{}/{number}", number % 10), noise(number, 100));
    }
    rig.publish(&rig.path("www"), &[]);
    let calls = trace_get(&rig, args!["www", "copy"]);
    assert_eq!(assert_synced_in_order(&calls), 1500);
    assert!(calls.iter().filter(|call| call.is_sync()).count() < 150);
    tree::assert_equal(&rig.path("copy"), &rig.path("www"));

    // Files that are there already may come from a run that never synced them.
    let calls = trace_get(&rig, args!["www", "copy"]);
    assert_eq!(assert_synced_in_order(&calls), 0);
    assert_eq!(calls.last().unwrap().name, "syncfs");
}

#[test]
fn a_single_file_is_synced_before_it_gets_its_name_and_again_after() {
    let rig = Rig::default();
    rig.publish(&rig.write("www/image", noise(1, 200_000)), args!["-o", "image.ci"]);
    for (dest, renames) in [("copy/new/image", 1), ("copy/named", 1), ("copy/named", 0)] {
        let calls = trace_get(&rig, args!["image.ci", dest, "--origin", "www"]);
        assert_eq!(assert_synced_in_order(&calls), renames);
        assert!(calls.iter().any(|call| call.syncs(rig.path(dest).to_str().unwrap())));
    }
}

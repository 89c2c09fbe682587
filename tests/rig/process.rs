//! What the kernel says of a process.

use std::fs;

/// The state letter of each thread of a process.
fn thread_states(pid: u32) -> Vec<char> {
    let mut states = Vec::new();
    for task in fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten() {
        let stat = fs::read_to_string(task.path().join("stat")).unwrap_or_default();
        states.extend(stat.rsplit_once(") ").and_then(|(_, rest)| rest.chars().next()));
    }
    states
}

pub fn is_stopped(pid: u32) -> bool {
    thread_states(pid).iter().all(|state| *state == 'T')
}

pub fn has_ended(pid: u32) -> bool {
    thread_states(pid).iter().all(|state| *state == 'Z')
}

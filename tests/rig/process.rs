//! What the kernel says of a process.

use std::fs;

use rustix::process::Signal;

use super::signal;

/// The state letter of each thread of a process.
fn thread_states(pid: u32) -> Vec<char> {
    let mut states = Vec::new();
    for task in fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten() {
        let stat = fs::read_to_string(task.path().join("stat")).unwrap_or_default();
        states.extend(stat.rsplit_once(") ").and_then(|(_, rest)| rest.chars().next()));
    }
    states
}

/// The supervisor of the process that serves a mount. Release 0.1.0 has none.
pub fn supervisor_of(pid: u32) -> Option<u32> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().parse().ok()?;
    let line_of = |pid| fs::read(format!("/proc/{pid}/cmdline")).ok();
    (line_of(parent) == line_of(pid)).then_some(parent)
}

/// Kills the process that serves a mount so that it stays dead, as a power cut would.
pub fn kill_for_good(pid: u32) {
    let Some(supervisor) = supervisor_of(pid) else { return signal(pid, Signal::KILL) };
    signal(supervisor, Signal::STOP);
    signal(pid, Signal::KILL);
    signal(supervisor, Signal::KILL);
}

pub fn is_stopped(pid: u32) -> bool {
    thread_states(pid).iter().all(|state| *state == 'T')
}

pub fn has_ended(pid: u32) -> bool {
    thread_states(pid).iter().all(|state| *state == 'Z')
}

//! A read-only filesystem that mounts remote files by a trusted root and verifies every block.
//!
//! The supported interface is the `vouchfs` command line. `docs/architecture.md` describes the
//! modules, and which of them may import which.
//!
//! A read enters at `fs`, becomes blocks in `content`, and is fetched by `fetch` from `cache` or
//! `source`. `verify` checks every block. `cli` wires them together.

#![warn(missing_docs)]

mod blocking;
mod cache;
mod cli;
mod content;
mod crowd;
mod descriptors;
mod fetch;
mod format;
mod fs;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod publish;
mod request_log;
mod serve;
mod source;
mod speculation;
mod verify;
mod wire;

/// Runs the `vouchfs` command with this process's arguments.
///
/// Call it from `main` before any thread starts, because `vouchfs mount` forks.
pub fn run() -> std::process::ExitCode {
    cli::run()
}

//! Moves a mount to the background once it answers, and not before.
//!
//! Until then the child shares the terminal and the process group, so its errors and a Ctrl-C work
//! as they do in any command.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use rustix::process::{Pid, WaitOptions};

use super::Failure;

/// The child's line to the command that is waiting for it.
pub(super) struct Daemon(PipeWriter);

/// Which process [`fork`] has returned in.
pub(super) enum Forked {
    Child(Daemon),
    /// The child is ready.
    Parent,
}

/// Returns at once in the child, and in the parent once the child is ready or has failed.
///
/// No other thread may be running, except one that [`super::disk::try_at_start`] has given up.
pub(super) fn fork() -> Result<Forked, Failure> {
    let (mut reader, writer) = io::pipe().map_err(failed)?;
    // SAFETY: another thread can hold no lock but the allocator's, which `fork` itself takes care of.
    let child = match unsafe { libc::fork() } {
        -1 => return Err(failed(io::Error::last_os_error())),
        0 => return Ok(Forked::Child(Daemon(writer))),
        pid => Pid::from_raw(pid),
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Forked::Parent);
    }
    let ended = rustix::process::waitpid(child, WaitOptions::empty()).ok().flatten();
    Err(match ended.and_then(|(_, status)| status.exit_status()) {
        Some(code @ 1..) => Failure::silent(code as u8),
        _ => Failure::new("the mount's process was ended before the mount answered"),
    })
}

impl Daemon {
    /// Lets go of the terminal and the working directory, and lets the command return.
    pub(super) fn detach(mut self) -> Result<(), Failure> {
        let mut detach = || -> io::Result<()> {
            rustix::process::setsid()?;
            std::env::set_current_dir("/")?;
            let null = File::options().read(true).write(true).open("/dev/null")?;
            rustix::stdio::dup2_stdin(&null)?;
            rustix::stdio::dup2_stdout(&null)?;
            rustix::stdio::dup2_stderr(&null)?;
            self.0.write_all(&[0])
        };
        detach().map_err(failed)
    }
}

fn failed(error: io::Error) -> Failure {
    Failure::new(format_args!("cannot move to the background: {error}"))
}

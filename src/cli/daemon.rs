//! Moves a mount to the background once it answers, and not before.
//!
//! Until then its processes share the terminal and the process group, so their errors and a Ctrl-C
//! work as they do in any command.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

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
    let Some(child) = fork_process().map_err(failed)? else {
        return Ok(Forked::Child(Daemon(writer)));
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Forked::Parent);
    }
    Err(match waitpid(child, None) {
        Ok(WaitStatus::Exited(_, code @ 1..)) => Failure::silent(code as u8),
        _ => Failure::new("the mount's process was ended before the mount answered"),
    })
}

/// `None` in the child. The rule on threads is that of [`fork`].
pub(super) fn fork_process() -> io::Result<Option<Pid>> {
    // SAFETY: another thread can hold no lock but the allocator's, which `fork` itself takes care of.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            // Each child would draw the same numbers.
            fastrand::seed(getrandom::u64().map_err(io::Error::other)?);
            Ok(None)
        }
        pid => Ok(Some(Pid::from_raw(pid))),
    }
}

/// Lets go of the terminal and the working directory.
pub(super) fn leave_session() -> Result<(), Failure> {
    let leave = || -> io::Result<()> {
        rustix::process::setsid()?;
        std::env::set_current_dir("/")?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        Ok(rustix::stdio::dup2_stderr(&null)?)
    };
    leave().map_err(failed)
}

impl Daemon {
    pub(super) fn let_command_return(mut self) {
        // The command may have been killed while it waited.
        let _ = self.0.write_all(&[0]);
    }
}

fn failed(error: io::Error) -> Failure {
    Failure::new(format_args!("cannot move to the background: {error}"))
}

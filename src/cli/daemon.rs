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

/// Returns `Some` in the child. In the parent it returns `None` once the child is ready.
///
/// No thread may have been started.
pub(super) fn fork() -> Result<Option<Daemon>, Failure> {
    let (mut reader, writer) = io::pipe().map_err(failed)?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    let child = match unsafe { libc::fork() } {
        -1 => return Err(failed(io::Error::last_os_error())),
        0 => return Ok(Some(Daemon(writer))),
        pid => Pid::from_raw(pid),
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(None);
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

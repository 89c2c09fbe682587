//! How a command ends when it fails: one message and an exit code.

use std::fmt::Display;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::ExitCode;

use super::{helper, logging};
use crate::content::{ContentError, OpenError};
use crate::format::Escaped;
use crate::fs::mounts::MountError;
use crate::publish::PublishError;

pub(super) const EXIT_CODES: &str =
    "Exit codes: 0 success, 1 failure, 2 wrong usage, 3 failed verification.";
const GENERAL: u8 = 1;
const USAGE: u8 = 2;
const VERIFICATION: u8 = 3;

/// A command's last message and its exit code.
#[derive(Debug)]
pub(super) struct Failure {
    /// `None` where the cause has been told already.
    message: Option<String>,
    code: u8,
}

impl Failure {
    pub(super) fn new(message: impl Display) -> Self {
        Self { message: Some(message.to_string()), code: GENERAL }
    }

    pub(super) fn usage(message: impl Display) -> Self {
        Self { code: USAGE, ..Self::new(message) }
    }

    /// Prints help or a usage error.
    pub(super) fn of_clap(error: clap::Error) -> Self {
        match error.print() {
            Ok(()) => Self::silent(error.exit_code() as u8),
            Err(unprinted) => Self::on_stdout(unprinted),
        }
    }

    /// With the exit codes that mount(8) expects of a helper.
    pub(super) fn for_mount(self) -> Self {
        let code = match self.code {
            0 => 0,
            USAGE => helper::USAGE,
            _ => helper::FAILED,
        };
        Self { code, ..self }
    }

    pub(super) fn silent(code: u8) -> Self {
        Self { message: None, code }
    }

    /// For `map_err`: "cannot `verb` `path`: cause".
    pub(super) fn at<E: Display>(verb: &str, path: &Path) -> impl Fn(E) -> Self {
        move |error| Self::new(format_args!("cannot {verb} {}: {error}", Escaped::path(path)))
    }

    /// For a failed write to standard output. A closed pipe ends the command quietly, as SIGPIPE would.
    pub(super) fn on_stdout(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::silent(128 + libc::SIGPIPE as u8),
            _ => Self::new(format_args!("cannot write to standard output: {error}")),
        }
    }

    pub(super) fn verification_if(is_verification: bool, message: impl Display) -> Self {
        Self { code: if is_verification { VERIFICATION } else { GENERAL }, ..Self::new(message) }
    }

    /// For the log of a command that goes on.
    pub(super) fn into_message(self) -> String {
        self.message.unwrap_or_default()
    }

    /// Puts the message into a mount's log too.
    pub(super) fn log(&self) {
        if let Some(message) = &self.message {
            logging::record_failure(message);
        }
    }

    /// For a call from mount(8). An automounter shows nobody what that prints.
    pub(super) fn log_unattended(&self) {
        if self.message.is_some() && !logging::has_log() && !io::stderr().is_terminal() {
            logging::to_default();
            self.log();
        }
    }

    pub(super) fn report(self) -> ExitCode {
        if let Some(message) = self.message {
            logging::report(&message);
        }
        self.code.into()
    }

    /// Reports and ends the process, whatever its other threads are stuck in.
    pub(super) fn exit(self) -> ! {
        let code = self.code;
        self.report();
        std::process::exit(code.into())
    }
}

impl From<ContentError> for Failure {
    fn from(error: ContentError) -> Self {
        Self::verification_if(error.is_verification_failure(), error)
    }
}

impl From<OpenError> for Failure {
    fn from(error: OpenError) -> Self {
        if error.is_usage() {
            return Self::usage(error);
        }
        Self::verification_if(error.is_verification_failure(), error)
    }
}

impl From<MountError> for Failure {
    fn from(error: MountError) -> Self {
        Self::new(error)
    }
}

impl From<PublishError> for Failure {
    fn from(error: PublishError) -> Self {
        Self::new(error)
    }
}

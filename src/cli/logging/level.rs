//! The options that say how much is logged.

use tracing::Level;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub(in crate::cli) struct LogArgs {
    /// How much to log: error, warn, info, debug or trace [default: warn, and info in a mount's log]
    #[arg(long, global = true, value_name = "LEVEL", value_parser = parse_level)]
    log_level: Option<Level>,

    /// Log each request, as --log-level debug does; -vv is --log-level trace
    #[arg(short, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
}

/// The most detailed level that each output shows. A greater [`Level`] is more detailed.
#[derive(Clone, Copy)]
pub(super) struct Levels {
    pub(super) terminal: Level,
    /// For a log file or the journal.
    pub(super) log: Level,
}

impl Levels {
    /// The most detailed level that anything uses. `status` keeps warnings, whatever is shown.
    pub(super) fn needed(self) -> Level {
        self.terminal.max(self.log).max(Level::WARN)
    }
}

impl LogArgs {
    pub(super) fn levels(&self) -> Levels {
        let verbose = match self.verbose {
            0 => None,
            1 => Some(Level::DEBUG),
            _ => Some(Level::TRACE),
        };
        match self.log_level.max(verbose) {
            Some(level) => Levels { terminal: level, log: level },
            None => Levels { terminal: Level::WARN, log: Level::INFO },
        }
    }
}

fn parse_level(text: &str) -> Result<Level, &'static str> {
    match text.trim().to_ascii_lowercase().as_str() {
        "error" => Ok(Level::ERROR),
        "warn" | "warning" => Ok(Level::WARN),
        "info" => Ok(Level::INFO),
        "debug" => Ok(Level::DEBUG),
        "trace" => Ok(Level::TRACE),
        _ => Err("expected error, warn, info, debug or trace"),
    }
}

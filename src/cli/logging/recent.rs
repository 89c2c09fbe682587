//! The lines that were logged lately: to hold back repeats, and to show problems in `status`.

use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use tracing::Level;

/// A line is logged once in this time, however often it happens.
const REPEAT_WINDOW: Duration = Duration::from_secs(10);
/// The most different lines of one level in that time, so that warnings leave room for errors.
/// `status` still counts every failure.
const LINES_PER_WINDOW: usize = 100;
const KEPT_PROBLEMS: usize = 10;

/// A warning or an error. The field names are part of `status --json`.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::cli) struct Problem {
    pub(in crate::cli) time: String,
    pub(in crate::cli) message: String,
}

impl Problem {
    pub(super) fn now(message: String) -> Self {
        Self { time: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(), message }
    }

    pub(in crate::cli) fn age(&self) -> Duration {
        humantime::parse_rfc3339(&self.time)
            .ok()
            .and_then(|time| time.elapsed().ok())
            .unwrap_or_default()
    }
}

/// What was logged lately at `info` and above.
pub(super) struct Recent {
    lines: VecDeque<Logged>,
    problems: VecDeque<Problem>,
}

/// A line that was let through.
struct Logged {
    at: Instant,
    level: Level,
    message: String,
}

impl Recent {
    pub(super) const fn new() -> Self {
        Self { lines: VecDeque::new(), problems: VecDeque::new() }
    }

    /// Whether to log this message, which is then remembered.
    pub(super) fn admits(&mut self, level: Level, message: &str, now: Instant) -> bool {
        self.lines.retain(|line| now < line.at + REPEAT_WINDOW);
        let is_repeat = self.lines.iter().any(|line| line.message == message);
        let of_level = self.lines.iter().filter(|line| line.level == level).count();
        if is_repeat || of_level >= LINES_PER_WINDOW {
            return false;
        }
        self.lines.push_back(Logged { at: now, level, message: message.to_owned() });
        true
    }

    pub(super) fn add_problem(&mut self, problem: Problem) {
        if self.problems.len() == KEPT_PROBLEMS {
            self.problems.pop_front();
        }
        self.problems.push_back(problem);
    }

    pub(super) fn problems(&self) -> Vec<Problem> {
        self.problems.iter().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_floods_are_held_back_for_a_while() {
        let mut recent = Recent::new();
        let now = Instant::now();
        assert_eq!(
            ["a", "a", "b"].map(|line| recent.admits(Level::WARN, line, now)),
            [true, false, true]
        );
        assert_eq!(
            (0..500).filter(|i| recent.admits(Level::WARN, &i.to_string(), now)).count(),
            98
        );
        assert!(recent.admits(Level::WARN, "a", now + REPEAT_WINDOW));
    }

    #[test]
    fn a_flood_of_warnings_leaves_room_for_errors() {
        let mut recent = Recent::new();
        let now = Instant::now();
        for number in 0..LINES_PER_WINDOW {
            assert!(recent.admits(Level::WARN, &number.to_string(), now));
        }
        assert!(!recent.admits(Level::WARN, "a warning", now));
        assert!(recent.admits(Level::ERROR, "an error", now));
    }
}

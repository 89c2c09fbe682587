//! Sends log lines to the terminal, a file or the journal, and keeps the last problems for `status`.

use std::collections::VecDeque;
use std::fmt::{self, Write};
use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, fmt as format};

use super::{Failure, dirs, output};
use crate::format::{Escaped, MIB};

/// A line is logged once in this time, however often it happens.
const REPEAT_WINDOW: Duration = Duration::from_secs(10);
/// The most different lines in that time. `status` still counts every failure.
const LINES_PER_WINDOW: usize = 100;
const KEPT_PROBLEMS: usize = 10;
/// The default log is started afresh past this size; the old one is kept beside it.
const MAX_DEFAULT_LOG_LEN: u64 = 8 * MIB;

type Sink = Box<dyn Layer<Registry> + Send + Sync>;

/// The field names are part of `status --json`.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Problem {
    pub(super) time: String,
    pub(super) message: String,
}

impl Problem {
    pub(super) fn age(&self) -> Duration {
        humantime::parse_rfc3339(&self.time)
            .ok()
            .and_then(|time| time.elapsed().ok())
            .unwrap_or_default()
    }
}

/// Where a mount's log is, and its last problems.
pub(super) struct Log {
    pub(super) place: String,
    recent: Arc<Mutex<Recent>>,
}

impl Log {
    pub(super) fn problems(&self) -> Vec<Problem> {
        self.recent.lock().problems.iter().cloned().collect()
    }
}

pub(super) fn to_terminal() -> Log {
    install(None, "standard error".into())
}

pub(super) fn to_file(path: &Path) -> Result<Log, Failure> {
    let file = File::options().append(true).create(true).mode(0o600).open(path);
    let file = Arc::new(file.map_err(Failure::at("open the log file", path))?);
    let sink = format::layer().with_target(false).log_internal_errors(false).with_writer(file);
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    Ok(install(Some(Box::new(sink)), Escaped::path(&path).to_string()))
}

/// For a daemon: the journal if there is one, and otherwise a file in the state folder.
pub(super) fn to_default() -> Log {
    if let Ok(journal) = tracing_journald::layer() {
        let sink = Box::new(journal.with_syslog_identifier("vouchfs".into()));
        return install(Some(sink), "the journal (journalctl -t vouchfs)".into());
    }
    let in_state_folder = || {
        let dir = dirs::state()?;
        DirBuilder::new().recursive(true).mode(0o700).create(&dir).ok()?;
        let path = dir.join("mount.log");
        if path.metadata().is_ok_and(|log| log.len() > MAX_DEFAULT_LOG_LEN) {
            std::fs::rename(&path, dir.join("mount.log.old")).ok()?;
        }
        to_file(&path).ok()
    };
    in_state_folder().unwrap_or_else(|| install(None, "nowhere; pass --log-file".into()))
}

fn install(sink: Option<Sink>, place: String) -> Log {
    let recent = Arc::default();
    let has_sink = sink.is_some();
    Registry::default().with(sink).with(Gate(Arc::clone(&recent))).init();
    if has_sink {
        std::panic::set_hook(Box::new(|panic| tracing::error!("internal error: {panic}")));
    }
    Log { place, recent }
}

#[derive(Default)]
struct Recent {
    lines: VecDeque<(Instant, String)>,
    problems: VecDeque<Problem>,
}

impl Recent {
    fn admits(&mut self, message: &str, now: Instant) -> bool {
        self.lines.retain(|(at, _)| now < *at + REPEAT_WINDOW);
        let is_new =
            self.lines.len() < LINES_PER_WINDOW && self.lines.iter().all(|(_, l)| l != message);
        if is_new {
            self.lines.push_back((now, message.to_owned()));
        }
        is_new
    }
}

/// Lets our own lines through at a bounded rate, and shows them on standard error.
struct Gate(Arc<Mutex<Recent>>);

impl<S: Subscriber> Layer<S> for Gate {
    /// Other crates may log URLs with their secrets.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        metadata.target().starts_with("vouchfs") && *metadata.level() <= Level::INFO
    }

    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        self.0.lock().admits(&message_of(event), Instant::now())
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (message, level) = (message_of(event), *event.metadata().level());
        if level == Level::INFO {
            return;
        }
        output::note(format_args!(
            "vouchfs: {}{message}",
            if level == Level::WARN { "warning: " } else { "" }
        ));
        let problems = &mut self.0.lock().problems;
        if problems.len() == KEPT_PROBLEMS {
            problems.pop_front();
        }
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        problems.push_back(Problem { time, message });
    }
}

fn message_of(event: &Event<'_>) -> String {
    let mut message = String::new();
    // Writing to a string cannot fail.
    event.record(&mut |_: &tracing::field::Field, value: &dyn fmt::Debug| {
        _ = write!(message, "{value:?}")
    });
    message
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_floods_are_held_back_for_a_while() {
        let (mut recent, now) = (Recent::default(), Instant::now());
        assert_eq!(["a", "a", "b"].map(|line| recent.admits(line, now)), [true, false, true]);
        assert_eq!((0..500).filter(|i| recent.admits(&i.to_string(), now)).count(), 98);
        assert!(recent.admits("a", now + REPEAT_WINDOW));
    }
}

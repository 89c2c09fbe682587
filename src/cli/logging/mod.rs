//! Sends log lines to standard error and to a mount's log, and keeps the last problems for `status`.
//!
//! Standard error is written directly until a mount answers. A mount's log is always written through
//! a [`Queue`], so that a disk or a journal that hangs holds up no other thread.

mod file;
mod level;
mod line;
mod queue;
mod recent;
mod sink;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Instant;

use parking_lot::Mutex;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata};
use tracing_subscriber::Registry;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::{Failure, dirs, disk};
use crate::blocking::Hung;
use crate::format::Escaped;
use file::LogFile;
use level::Levels;
pub(super) use level::LogArgs;
use line::{Fields, Line};
use queue::Queue;
pub(super) use recent::Problem;
use recent::Recent;
use sink::Sink;

/// The way to a mount's log file or to the journal.
static LOG_QUEUE: OnceLock<Queue> = OnceLock::new();
/// The way to standard error, once threads may no longer wait for it.
static TERMINAL_QUEUE: OnceLock<Queue> = OnceLock::new();
static RECENT: Mutex<Recent> = Mutex::new(Recent::new());

/// Where a mount's log is, and its last problems.
pub(super) struct Log {
    pub(super) destination: String,
}

impl Log {
    /// The last warnings and errors, oldest first.
    pub(super) fn problems(&self) -> Vec<Problem> {
        let mut problems = RECENT.lock().problems();
        if LOG_QUEUE.get().is_some_and(Queue::is_hung) {
            problems
                .push(Problem::now(format!("cannot write the log {}: {Hung}", self.destination)));
        }
        problems
    }
}

/// Writes out what is queued when it is dropped.
pub(super) struct FlushGuard;

impl Drop for FlushGuard {
    fn drop(&mut self) {
        flush();
    }
}

/// Starts logging to standard error. This starts no thread, so the process may still fork.
///
/// For a service, a standard error that goes to the journal is its log.
pub(super) fn install(args: &LogArgs, is_service: bool) -> FlushGuard {
    let mut levels = args.levels();
    if is_service && sink::is_terminal_the_journal() {
        levels.terminal = levels.log;
    }
    Registry::default().with(Logger { levels }).init();
    FlushGuard
}

/// Prints the last message of a command that has failed. It may hold a root, so it is no log line.
pub(super) fn report(message: &str) {
    sink::to_terminal(Level::ERROR, &format!("vouchfs: {message}"));
}

/// Writes such a message to the mount's log, if there is one.
pub(super) fn record_failure(message: &str) {
    if let Some(queue) = LOG_QUEUE.get() {
        queue.push(Line::error(message));
        queue.flush();
    }
}

pub(super) fn has_log() -> bool {
    LOG_QUEUE.get().is_some()
}

/// Waits until the lines so far are written, unless their disk hangs.
pub(super) fn flush() {
    for queue in [&LOG_QUEUE, &TERMINAL_QUEUE].into_iter().filter_map(OnceLock::get) {
        queue.flush();
    }
}

/// From now on no thread waits for standard error, which may be a file or a pipe that nobody reads.
pub(super) fn stop_waiting_for_terminal() {
    TERMINAL_QUEUE.get_or_init(|| Queue::start(|| Ok(Sink::Terminal)).0);
}

/// For a mount whose only log is standard error.
pub(super) fn to_terminal() -> Log {
    let name = if sink::is_terminal_the_journal() { "the journal" } else { "standard error" };
    Log { destination: name.into() }
}

pub(super) fn to_file(path: &Path) -> Result<Log, Failure> {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let destination = Escaped::path(&absolute).to_string();
    start_log(destination, move || LogFile::named(absolute).map(Sink::File))
        .map_err(Failure::at("open the log file", path))
}

/// For a daemon: the journal if there is one, and otherwise a file in the state folder.
pub(super) fn to_default() -> Log {
    let journal = || start_log("the journal (journalctl -t vouchfs)".into(), Sink::journal).ok();
    let in_folder = |dir: PathBuf| {
        let path = dir.join("mount.log");
        start_log(Escaped::path(&path).to_string(), move || LogFile::bounded(path).map(Sink::File))
            .ok()
    };
    journal()
        .or_else(|| in_folder(dirs::state()?))
        .unwrap_or_else(|| Log { destination: "nowhere; pass --log-file".into() })
}

/// If `open` hangs, the lines wait in the queue for it.
fn start_log(
    destination: String,
    open: impl FnOnce() -> io::Result<Sink> + Send + 'static,
) -> io::Result<Log> {
    let (queue, opened) = Queue::start(open);
    let outcome = disk::wait_at_start(&opened);
    if let Ok(Err(error)) = outcome {
        return Err(error);
    }
    LOG_QUEUE.get_or_init(|| queue);
    std::panic::set_hook(Box::new(|panic| tracing::error!("internal error: {panic}")));
    if let Err(hung) = outcome {
        tracing::warn!(
            "cannot open the log {destination}: {hung}; it is written when the disk is back"
        );
    }
    Ok(Log { destination })
}

/// The one `tracing` layer: it filters events, makes lines of them, and sends those on.
struct Logger {
    levels: Levels,
}

impl Layer<Registry> for Logger {
    /// Other crates may log URLs with their secrets.
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, Registry>) -> bool {
        metadata.target().starts_with("vouchfs") && *metadata.level() <= self.levels.needed()
    }

    /// With this, a line or span that is off costs one comparison.
    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.levels.needed().into())
    }

    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, Registry>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        span.extensions_mut().insert(fields);
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, context: Context<'_, Registry>) {
        if let Some(span) = context.span(id)
            && let Some(fields) = span.extensions_mut().get_mut::<Fields>()
        {
            values.record(fields);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, Registry>) {
        let line = Line::of(event, &context);
        let level = line.level;
        if level <= Level::INFO {
            let mut recent = RECENT.lock();
            if !recent.admits(level, &line.message, Instant::now()) {
                return;
            }
            if level <= Level::WARN && event.metadata().target() != crate::request_log::HARMLESS {
                recent.add_problem(Problem::now(line.message.clone()));
            }
        }
        if level <= self.levels.log
            && let Some(queue) = LOG_QUEUE.get()
        {
            queue.push(line.clone());
        }
        if level <= self.levels.terminal {
            match TERMINAL_QUEUE.get() {
                Some(queue) => queue.push(line),
                None => Sink::Terminal.write(&[line]),
            }
        }
    }
}

//! A bounded queue of log lines, with the thread that writes them.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::line::Line;
use super::sink::Sink;
use crate::blocking::HANG_LIMIT;

/// The memory that waiting lines may take: about 20,000 debug lines. Further ones are dropped.
const MAX_WAITING_SIZE: usize = 4 << 20;

/// Takes lines for a [`Sink`] without ever waiting for it.
pub(super) struct Queue(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    /// Wakes the writer.
    has_lines: Condvar,
    /// Wakes those who flush.
    has_written: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Vec<Line>,
    waiting_size: usize,
    /// How many lines found the queue full since the writer last emptied it.
    dropped: u64,
    /// When the writer began to open the sink, or to write the lines that it has taken.
    busy_since: Option<Instant>,
}

impl Queue {
    /// Starts the writer, which calls `open` and sends the outcome to the receiver.
    pub(super) fn start(
        open: impl FnOnce() -> io::Result<Sink> + Send + 'static,
    ) -> (Self, mpsc::Receiver<io::Result<()>>) {
        let shared = Arc::new(Shared::default());
        shared.state.lock().busy_since = Some(Instant::now());
        let queue = Self(shared.clone());
        let (report, opened) = mpsc::channel();
        // Whoever asked may have stopped waiting for the report.
        std::thread::spawn(move || match open() {
            Ok(sink) => {
                let _ = report.send(Ok(()));
                shared.write_for_ever(sink);
            }
            Err(error) => {
                let _ = report.send(Err(error));
            }
        });
        (queue, opened)
    }

    pub(super) fn push(&self, line: Line) {
        let mut state = self.0.state.lock();
        if state.waiting_size >= MAX_WAITING_SIZE {
            state.dropped += 1;
            return;
        }
        state.waiting_size += line.size();
        state.waiting.push(line);
        self.0.has_lines.notify_one();
    }

    pub(super) fn is_hung(&self) -> bool {
        self.0.state.lock().busy_since.is_some_and(|since| since.elapsed() >= HANG_LIMIT)
    }

    /// Waits until all lines are written or the sink counts as hung, and for [`HANG_LIMIT`] at most.
    pub(super) fn flush(&self) {
        let mut state = self.0.state.lock();
        let deadline = state.busy_since.unwrap_or_else(Instant::now) + HANG_LIMIT;
        let has_work = |state: &mut State| state.busy_since.is_some() || !state.waiting.is_empty();
        self.0.has_written.wait_while_until(&mut state, has_work, deadline);
    }
}

impl Shared {
    fn write_for_ever(&self, mut sink: Sink) {
        loop {
            let mut state = self.state.lock();
            state.busy_since = None;
            self.has_written.notify_all();
            self.has_lines.wait_while(&mut state, |state| state.waiting.is_empty());
            let batch = std::mem::take(&mut *state);
            state.busy_since = Some(Instant::now());
            drop(state);

            sink.write(&batch.waiting);
            if batch.dropped > 0 {
                tracing::warn!("the log could not keep up, and lacks {} lines", batch.dropped);
            }
        }
    }
}

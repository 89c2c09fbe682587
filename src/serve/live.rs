//! The source of a PPSPP live stream: cuts its input into chunks, and may record them.

use std::fs::File;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use rustix::event::{PollFd, PollFlags, poll};

use super::swarm::push_len;

/// What a pipe holds.
const READ_LEN: usize = 64 * 1024;

/// Cuts a stream into chunks, and hands them on to be signed, in whole munros where it can.
pub(crate) struct Injector {
    pub(crate) chunk_len: usize,
    /// Whether a chunk also ends where a read of the input does.
    pub(crate) is_variable: bool,
    /// The chunks of a whole munro.
    pub(crate) munro_len: usize,
    /// How long chunks wait for the rest of their munro before they are signed as smaller ones.
    pub(crate) max_delay: Option<Duration>,
    pub(crate) recording: Option<Recording>,
}

/// A copy of a whole stream.
pub(crate) struct Recording {
    /// Opened to append, so that it stays shorter if another program cuts it.
    pub(crate) file: File,
    /// How many bytes the stream has had.
    pub(crate) stream_len: u64,
    /// The length of each chunk, if that varies.
    pub(crate) lens: Vec<u32>,
}

impl Injector {
    /// Returns at the end of `input`, which a short chunk marks. `append` says whether it had room.
    pub(crate) fn run(
        mut self,
        mut input: File,
        append: impl Fn(&[Bytes]) -> bool,
    ) -> io::Result<Option<Recording>> {
        let mut buffer = vec![0; READ_LEN];
        // What has been read and is no chunk yet, the chunks that wait, and how many came before them.
        let mut rest = BytesMut::new();
        let mut waiting = Vec::new();
        let mut appended = 0;
        let mut deadline = None;
        loop {
            let mut is_over = false;
            if wait_until_readable(&input, deadline) {
                let len = input.read(&mut buffer)?;
                is_over = len == 0;
                rest.extend_from_slice(&buffer[..len]);
                self.record(&buffer[..len])?;
            }
            while rest.len() >= self.chunk_len || (self.is_variable && !rest.is_empty()) {
                waiting
                    .push(Bytes::copy_from_slice(&rest.split_to(self.chunk_len.min(rest.len()))));
            }
            if is_over {
                waiting.push(rest.split().freeze());
            }
            let is_due = is_over || deadline.is_some_and(|deadline| Instant::now() >= deadline);
            let unit = if is_due { 1 } else { self.munro_len };
            let ready = ((appended + waiting.len()) / unit * unit).saturating_sub(appended);
            if ready > 0 {
                appended += ready;
                deadline = None;
                if !append(&Vec::from_iter(waiting.drain(..ready))) {
                    return Err(io::Error::other(
                        "the stream has outgrown 32-bit addresses; use --addressing chunks64",
                    ));
                }
            }
            if is_over {
                return Ok(self.recording);
            }
            if deadline.is_none() && !waiting.is_empty() {
                deadline = self.max_delay.map(|delay| Instant::now() + delay);
            }
        }
    }

    fn record(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(Recording { file, stream_len, lens }) = &mut self.recording else { return Ok(()) };
        *stream_len += bytes.len() as u64;
        if self.is_variable {
            for chunk in bytes.chunks(self.chunk_len) {
                push_len(lens, chunk.len())?;
            }
        }
        file.write_all(bytes).map_err(|error| io::Error::other(format!("--save failed: {error}")))
    }
}

/// Returns false if the deadline passes first, or a signal comes.
fn wait_until_readable(input: &File, deadline: Option<Instant>) -> bool {
    let wait = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let wait = wait.and_then(|wait| wait.try_into().ok());
    poll(&mut [PollFd::new(input, PollFlags::IN)], wait.as_ref()) == Ok(1)
}

//! The places where log lines end up, and the form that a line has in each.

use std::io;
use std::os::unix::net::UnixDatagram;

use tracing::Level;

use super::file::LogFile;
use super::line::Line;
use crate::cli::output;

const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";

/// An open output. Opening one and writing to it may block for ever.
pub(super) enum Sink {
    Terminal,
    File(LogFile),
    Journal(UnixDatagram),
}

impl Sink {
    pub(super) fn journal() -> io::Result<Self> {
        // The socket stays unconnected, to outlive a restart of the journal, which ignores an empty entry.
        let socket = UnixDatagram::unbound()?;
        socket.send_to(&[], JOURNAL_SOCKET)?;
        Ok(Self::Journal(socket))
    }

    /// There is nowhere to report a failure, so lines that cannot be written are lost.
    pub(super) fn write(&mut self, lines: &[Line]) {
        match self {
            Self::Terminal => {
                for line in lines {
                    to_terminal(line.level, &terminal_form(line));
                }
            }
            Self::File(file) => {
                let _ = file.append(&String::from_iter(lines.iter().map(file_form)));
            }
            Self::Journal(socket) => {
                for line in lines {
                    let _ = socket.send_to(journal_form(line).as_bytes(), JOURNAL_SOCKET);
                }
            }
        }
    }
}

/// systemd names the stream that it has connected to the journal. A child may have another by now.
pub(super) fn is_terminal_the_journal() -> bool {
    let Ok(named) = std::env::var("JOURNAL_STREAM") else { return false };
    rustix::fs::fstat(io::stderr())
        .is_ok_and(|own| named == format!("{}:{}", own.st_dev, own.st_ino))
}

/// The journal takes the priority of a line from its start.
pub(super) fn to_terminal(level: Level, text: &str) {
    if is_terminal_the_journal() {
        output::note(format_args!("<{}>{text}", priority(level)));
    } else {
        output::note(text);
    }
}

fn priority(level: Level) -> libc::c_int {
    match level {
        Level::ERROR => libc::LOG_ERR,
        Level::WARN => libc::LOG_WARNING,
        Level::INFO => libc::LOG_NOTICE,
        _ => libc::LOG_DEBUG,
    }
}

fn terminal_form(line: &Line) -> String {
    let Line { spans, message, .. } = line;
    match line.level {
        Level::ERROR => format!("vouchfs: {message}"),
        Level::WARN => format!("vouchfs: warning: {message}"),
        Level::INFO if is_terminal_the_journal() => format!("{spans}{message}"),
        level => {
            let time = humantime::format_rfc3339_millis(line.time);
            format!("{time} {level:>5} {spans}{message}")
        }
    }
}

fn file_form(line: &Line) -> String {
    let time = humantime::format_rfc3339_micros(line.time);
    format!("{time} {:>5} {}{}\n", line.level, line.spans, line.message)
}

/// An entry of systemd's native journal protocol, in the form for values without line breaks.
fn journal_form(line: &Line) -> String {
    let priority = priority(line.level);
    let mut message = format!("{}{}", line.spans, line.message);
    // The journal notes when a line arrives, and `journalctl` shows that in whole seconds.
    if line.level > Level::INFO {
        message = format!("{} {message}", humantime::format_rfc3339_millis(line.time));
    }
    let place = line.metadata.map(|metadata| {
        let file = metadata.file().unwrap_or_default();
        let line = metadata.line().unwrap_or_default();
        format!("TARGET={}\nCODE_FILE={file}\nCODE_LINE={line}\n", metadata.target())
    });
    let place = place.unwrap_or_default();
    format!("PRIORITY={priority}\nSYSLOG_IDENTIFIER=vouchfs\n{place}MESSAGE={message}\n")
}

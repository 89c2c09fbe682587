//! The places where log lines end up, and the form that a line has in each.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use tracing::Level;

use super::line::Line;
use crate::cli::{files, output};
use crate::format::MIB;

/// The default log is started afresh past this size; the old one is kept beside it.
const MAX_DEFAULT_LOG_LEN: u64 = 8 * MIB;
const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";

/// An open output. Opening one and writing to it may block for ever.
pub(super) enum Sink {
    Terminal,
    File(File),
    Journal(UnixDatagram),
}

impl Sink {
    pub(super) fn file(path: &Path) -> io::Result<Self> {
        File::options().append(true).create(true).mode(0o600).open(path).map(Self::File)
    }

    /// Also makes the file's folder, and moves a long file aside.
    pub(super) fn rotated_file(path: &Path) -> io::Result<Self> {
        files::create_private_parent(path)?;
        if path.metadata().is_ok_and(|log| log.len() > MAX_DEFAULT_LOG_LEN) {
            fs::rename(path, path.with_added_extension("old"))?;
        }
        Self::file(path)
    }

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
                    output::note(terminal_form(line));
                }
            }
            Self::File(file) => {
                let text = String::from_iter(lines.iter().map(file_form));
                let _ = file.write_all(text.as_bytes());
            }
            Self::Journal(socket) => {
                for line in lines {
                    let _ = socket.send_to(journal_form(line).as_bytes(), JOURNAL_SOCKET);
                }
            }
        }
    }
}

fn terminal_form(line: &Line) -> String {
    let Line { spans, message, .. } = line;
    match line.level() {
        Level::ERROR => format!("vouchfs: {message}"),
        Level::WARN => format!("vouchfs: warning: {message}"),
        level => {
            let time = humantime::format_rfc3339_millis(line.time);
            format!("{time} {level:>5} {spans}{message}")
        }
    }
}

fn file_form(line: &Line) -> String {
    let time = humantime::format_rfc3339_micros(line.time);
    format!("{time} {:>5} {}{}\n", line.level(), line.spans, line.message)
}

/// An entry of systemd's native journal protocol, in the form for values without line breaks.
fn journal_form(line: &Line) -> String {
    let priority = match line.level() {
        Level::ERROR => libc::LOG_ERR,
        Level::WARN => libc::LOG_WARNING,
        Level::INFO => libc::LOG_NOTICE,
        _ => libc::LOG_DEBUG,
    };
    let mut message = format!("{}{}", line.spans, line.message);
    // The journal notes when a line arrives, and `journalctl` shows that in whole seconds.
    if line.level() > Level::INFO {
        message = format!("{} {message}", humantime::format_rfc3339_millis(line.time));
    }
    let target = line.metadata.target();
    let code_file = line.metadata.file().unwrap_or_default();
    let code_line = line.metadata.line().unwrap_or_default();
    format!(
        "PRIORITY={priority}\nSYSLOG_IDENTIFIER=vouchfs\nTARGET={target}\n\
         CODE_FILE={code_file}\nCODE_LINE={code_line}\nMESSAGE={message}\n"
    )
}

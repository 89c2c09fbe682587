//! `vouchfs cat`

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::pin::pin;

use tracing::debug_span;

use super::process::Runtime;
use super::source::{Session, SourceArgs};
use super::{Failure, output};
use crate::content::{ContentError, Entry, FileContent, Node, Opened, Reader};
use crate::format::{Escaped, KIB, TreePath};
use crate::request_log::logged;

/// Small enough that a slow link shows output early.
const READ_LEN: u64 = 256 * KIB;
/// Smaller pieces are written together; larger ones are not copied for it.
const GATHER_LEN: usize = 32 * 1024;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,

    /// The file within a tree or list
    path: Option<OsString>,
}

pub(super) fn run(args: &Args) -> Result<(), Failure> {
    Runtime::start()?.block_on(async {
        let session = args.source.open().await?;
        let result = copy(&session, args.path.as_deref()).await;
        session.finish_with(result).await
    })
}

async fn copy(session: &Session, path: Option<&OsStr>) -> Result<(), Failure> {
    let entry = entry_at(&session.opened, path).await?;
    let content = match (&entry.node, path) {
        (Node::File(content), _) => content.clone(),
        (_, Some(_)) => return Err(Failure::new(format_args!("{} is a directory", entry.name))),
        (_, None) => {
            return Err(Failure::usage("the source is a directory; name a file in it as PATH"));
        }
    };
    // `Stdout` itself would search every block for line ends.
    let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(Failure::on_stdout)?;
    let mut stdout = BufWriter::with_capacity(GATHER_LEN, File::from(stdout));
    let live = match &content {
        FileContent::Swarm(swarm) => swarm.as_live(),
        FileContent::Blocks(_) => None,
    };
    let reader = Reader::new(content.clone(), session.fetcher().clone());
    let mut whole = reader.whole_check().await?;
    let mut offset = match live {
        Some(live) => live.start().await,
        None => 0,
    };
    if offset > 0 {
        output::note(format_args!(
            "vouchfs: the stream's start is discarded; it is written from byte {offset} on"
        ));
    }
    let shown = Escaped(path.map_or(entry.name.as_bytes(), OsStr::as_bytes));
    loop {
        let has_more = match live {
            Some(live) => live.grows_past(offset).await.map_err(ContentError::from)?,
            None => offset < reader.len(),
        };
        if !has_more {
            break;
        }
        let span = debug_span!("read", path = %shown, offset, len = READ_LEN);
        for piece in logged(&span, pin!(reader.read(offset, READ_LEN))).await? {
            whole.update(&piece);
            offset += piece.len() as u64;
            stdout.write_all(&piece).map_err(Failure::on_stdout)?;
        }
        stdout.flush().map_err(Failure::on_stdout)?;
    }
    Ok(whole.finish(&entry.name).await?)
}

/// What is at `path`, as a mount of the source would have it; the source itself without a path.
pub(super) async fn entry_at(opened: &Opened, path: Option<&OsStr>) -> Result<Entry, Failure> {
    let Some(path) = path else { return Ok(opened.entry.clone()) };
    let path = TreePath::parse(path.as_bytes())
        .map_err(|e| Failure::usage(format_args!("PATH is unusable: {e}")))?;
    let top = opened.top_directory();
    let span = debug_span!("lookup", %path);
    Ok(logged(&span, pin!(top.resolve(&path))).await?)
}

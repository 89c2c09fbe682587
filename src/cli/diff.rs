//! `vouchfs diff`: lists what differs between two revisions, and what an update would fetch.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use super::process::Runtime;
use super::source::SourceArgs;
use super::{Failure, output};
use crate::content::{Blocks, Changes, Entry, Opened, SourceSpec};
use crate::format::{Root, TreePath};

/// A report is built in memory, and an index that repeats its pages can claim any number.
const MAX_CHANGES: usize = 1 << 22;
const MAX_BLOCKS: usize = 1 << 26;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: SourceArgs,

    /// The earlier root
    old: Option<Root>,

    /// The later root [default: the source's current one]
    new: Option<Root>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The field names here and below are part of the JSON output.
#[derive(Serialize)]
struct Report {
    old: String,
    new: String,
    changes: Vec<Change>,
    /// The bytes of added and changed files that were in no removed or changed file.
    update_bytes: u64,
}

/// One entry that differs.
#[derive(Serialize)]
struct Change {
    path: String,
    change: &'static str,
}

/// How an entry differs between the two revisions.
#[derive(Clone, Copy, PartialEq)]
enum Difference {
    Added,
    Removed,
    Changed,
    /// Only the mode or the time differs.
    Touched,
}

/// The start of a block's hash, which is enough to tell blocks apart.
type BlockName = [u8; 16];

/// The blocks of the files that differ.
#[derive(Default)]
struct BlockTally {
    /// Those of the earlier revision.
    old: HashSet<BlockName>,
    /// Those of the later revision, with their lengths.
    new: HashMap<BlockName, u64>,
    /// How many were looked at, with repeats.
    count: usize,
}

pub(super) fn run(mut args: Args) -> Result<(), Failure> {
    let old =
        args.old.ok_or_else(|| Failure::usage("OLD, the earlier root, is missing; try --help"))?;
    args.source.pin_root(args.new);
    let report = Runtime::start()?.block_on(async {
        let session = args.source.open_for_inspection().await?;
        let earlier =
            session.opener.open(&SourceSpec { root: Some(old), ..session.spec.clone() }).await?;
        let report = compare(&earlier, &session.opened).await;
        session.finish_with(report).await
    })?;
    if args.json {
        return output::json(&report);
    }
    for Change { path, change } in &report.changes {
        output::line(format_args!("{change:8} {path}"))?;
    }
    output::line(format_args!(
        "An update costs at most {} and the changed listings",
        output::size(report.update_bytes)
    ))
}

async fn compare(old: &Opened, new: &Opened) -> Result<Report, Failure> {
    let mut walk = Changes::between(
        TreePath::default(),
        Some(&old.top_directory()),
        Some(&new.top_directory()),
    );
    let mut changes = Vec::new();
    let mut blocks = BlockTally::default();
    while let Some((path, old, new)) = walk.next().await? {
        let Some(difference) = Difference::between(old.as_ref(), new.as_ref()) else { continue };
        changes.push(Change { path: path.to_string(), change: difference.name() });
        if difference != Difference::Touched {
            if let Some(old) = &old {
                blocks.add_old(old).await?;
            }
            if let Some(new) = &new {
                blocks.add_new(new).await?;
            }
        }
        if changes.len() > MAX_CHANGES || blocks.count > MAX_BLOCKS {
            return Err(Failure::new(format_args!(
                "the changes pass the limit of {MAX_CHANGES} entries or {MAX_BLOCKS} blocks"
            )));
        }
    }
    let update_bytes = blocks.update_bytes();
    Ok(Report { old: old.root.to_string(), new: new.root.to_string(), changes, update_bytes })
}

impl Difference {
    /// For two entries that are not the same. `None` if that is not worth a line.
    fn between(old: Option<&Entry>, new: Option<&Entry>) -> Option<Self> {
        let Some(old) = old else { return Some(Self::Added) };
        let Some(new) = new else { return Some(Self::Removed) };
        let are_directories = old.directory().is_some() && new.directory().is_some();
        if are_directories && old.mode == new.mode {
            // What changes in a directory is listed by itself, and changes the directory's time.
            None
        } else if are_directories || old.version == new.version {
            Some(Self::Touched)
        } else {
            Some(Self::Changed)
        }
    }

    /// The word in the output.
    fn name(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Changed => "changed",
            Self::Touched => "touched",
        }
    }
}

impl BlockTally {
    async fn add_old(&mut self, entry: &Entry) -> Result<(), Failure> {
        let mut blocks = Blocks::of(&entry.node, 0..u64::MAX);
        while self.count <= MAX_BLOCKS
            && let Some(batch) = blocks.next().await?
        {
            self.count += batch.len();
            self.old.extend(batch.into_iter().map(|(block, _)| block.digest.prefix::<16>()));
        }
        Ok(())
    }

    async fn add_new(&mut self, entry: &Entry) -> Result<(), Failure> {
        let mut blocks = Blocks::of(&entry.node, 0..u64::MAX);
        while self.count <= MAX_BLOCKS
            && let Some(batch) = blocks.next().await?
        {
            self.count += batch.len();
            self.new
                .extend(batch.into_iter().map(|(block, len)| (block.digest.prefix::<16>(), len)));
        }
        Ok(())
    }

    /// The length of the new blocks that are not among the old.
    fn update_bytes(&self) -> u64 {
        self.new.iter().filter(|(name, _)| !self.old.contains(*name)).map(|(_, len)| len).sum()
    }
}

//! `vouchfs diff`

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

#[derive(Serialize)]
struct Change {
    path: String,
    /// `added`, `removed`, `changed`, or `touched` where only the mode or time differs.
    change: &'static str,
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
        session.finish().await;
        report
    })?;
    if args.json {
        return output::json(&report);
    }
    report
        .changes
        .iter()
        .try_for_each(|Change { path, change }| output::line(format_args!("{change:8} {path}")))?;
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
    let (mut changes, mut had, mut needs, mut blocks) =
        (Vec::new(), HashSet::new(), HashMap::new(), 0);
    while let Some((path, old, new)) = walk.next().await? {
        let is_dir = |entry: &Entry| entry.directory().is_some();
        let change = match (&old, &new) {
            (None, _) => "added",
            (_, None) => "removed",
            // What changes in a directory is listed by itself, and changes the directory's time.
            (Some(old), Some(new)) if is_dir(old) && is_dir(new) && old.mode == new.mode => {
                continue;
            }
            (Some(old), Some(new))
                if old.version == new.version || (is_dir(old) && is_dir(new)) =>
            {
                "touched"
            }
            _ => "changed",
        };
        changes.push(Change { path: path.to_string(), change });
        for (entry, is_new) in [(old, false), (new, true)] {
            let mut rest =
                entry.filter(|_| change != "touched").map(|entry| Blocks::of(&entry, 0..u64::MAX));
            while blocks <= MAX_BLOCKS
                && let Some(rest) = &mut rest
                && let Some(batch) = rest.next().await?
            {
                blocks += batch.len();
                let named =
                    batch.into_iter().map(|(block, len)| (block.digest.prefix::<16>(), len));
                if is_new { needs.extend(named) } else { had.extend(named.map(|(name, _)| name)) }
            }
        }
        if changes.len() > MAX_CHANGES || blocks > MAX_BLOCKS {
            return Err(Failure::new(format_args!(
                "the changes pass the limit of {MAX_CHANGES} entries or {MAX_BLOCKS} blocks"
            )));
        }
    }
    let update_bytes =
        needs.iter().filter(|(name, _)| !had.contains(*name)).map(|(_, len)| len).sum();
    Ok(Report { old: old.root.to_string(), new: new.root.to_string(), changes, update_bytes })
}

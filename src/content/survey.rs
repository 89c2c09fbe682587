//! Asks a server for files of each kind of name in a tree, to find those that it refuses or rewrites.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::{Blocks, ContentError, Entry, Node, crawl};
use crate::fetch::{Block, Fetcher, Persistence, RemoteFile};
use crate::format::MIB;

/// The first so many files are all tried. After those, only one of each new kind of name is.
const TRIED_AT_FIRST: u64 = 1000;
const MAX_TRIED: u64 = 5000;
const MAX_LISTED: usize = 200_000;
/// After so many faults the server's state is plain.
const MAX_FAULTS: usize = 100;
/// Each of these has taken a whole timeout.
const MAX_OUTAGES: usize = 3;
const PARALLEL_FILES: usize = 8;
/// A cache that fetches a file of this size whole is slow enough to be noticed.
const TELLING_LEN: u64 = 64 * MIB;

/// What a server does with the files of a tree.
#[derive(Default)]
pub(crate) struct Survey {
    /// How many files have been seen that are read by ranges.
    pub(crate) files: u64,
    pub(crate) tried: u64,
    /// The path of each file that did not read, and why.
    pub(crate) faults: Vec<(String, ContentError)>,
    /// Of the files that did read, the best for trying ranges, and its length.
    pub(crate) large_file: Option<(Arc<RemoteFile>, u64)>,
}

/// The outcome for one file.
struct Trial {
    file: Arc<RemoteFile>,
    len: u64,
    result: Result<(), ContentError>,
}

impl Survey {
    /// `new_fetcher` makes one without a cache. Each file gets its own, so that an equal block of
    /// another file cannot stand in.
    pub(crate) async fn of(
        top: &Entry,
        new_fetcher: impl Fn() -> Arc<Fetcher>,
    ) -> Result<Self, ContentError> {
        let mut survey = Self::default();
        let mut kinds = HashSet::new();
        let mut running = FuturesUnordered::new();
        let mut entries = pin!(crawl::entries_below(std::slice::from_ref(top)).take(MAX_LISTED));
        while let Some(entry) = entries.next().await {
            let entry = entry?;
            let Node::File(content) = &entry.node else { continue };
            let (Some(file), 1..) = (content.remote_file(), content.len()) else { continue };
            survey.files += 1;
            let mut is_worth_trying =
                survey.files <= TRIED_AT_FIRST || survey.is_better(entry.len());
            for kind in kinds_of(&file.label) {
                is_worth_trying |= kinds.insert(kind);
            }
            if is_worth_trying && !survey.has_seen_enough() {
                survey.tried += 1;
                running.push(try_file(entry, file, new_fetcher()));
            }
            if running.len() == PARALLEL_FILES
                && let Some(trial) = running.next().await
            {
                survey.add(trial);
            }
        }
        while let Some(trial) = running.next().await {
            survey.add(trial);
        }
        survey.faults.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(survey)
    }

    fn add(&mut self, Trial { file, len, result }: Trial) {
        match result {
            Ok(()) if self.is_better(len) => self.large_file = Some((file, len)),
            Ok(()) => {}
            Err(error) => self.faults.push((file.label.clone(), error)),
        }
    }

    fn has_seen_enough(&self) -> bool {
        let outages = self.faults.iter().filter(|(_, error)| error.is_outage()).count();
        self.tried >= MAX_TRIED || self.faults.len() >= MAX_FAULTS || outages >= MAX_OUTAGES
    }

    /// A larger file tells more, and beyond a point only costs the origin more.
    fn is_better(&self, len: u64) -> bool {
        match self.large_file {
            None => true,
            Some((_, known)) if known < TELLING_LEN => len > known,
            Some((_, known)) => (TELLING_LEN..known).contains(&len),
        }
    }
}

/// Reads the first block from the plain file, even where a bundle has it.
async fn try_file(entry: Entry, file: Arc<RemoteFile>, fetcher: Arc<Fetcher>) -> Trial {
    let reading = async {
        let plain = Arc::new(RemoteFile { bundled: None, ..RemoteFile::clone(&file) });
        for (block, _) in Blocks::of(&entry.node, 0..1).next().await?.unwrap_or_default() {
            let block = Block { file: plain.clone(), ..block };
            // A server that limits the rate of requests would else seem to refuse files.
            fetcher.get_one(block, Persistence::UntilDeadline).await?;
        }
        Ok(())
    };
    let result = reading.await;
    Trial { file, len: entry.len(), result }
}

/// What a server's rules may look at: each folder's name, each extension, and odd characters.
fn kinds_of(path: &str) -> Vec<String> {
    let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
    let mut kinds = Vec::from_iter(folders.split('/').map(|folder| format!("{folder}/")));
    let is_numbered = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    let extensions = name.split('.').skip(1).filter(|part| !is_numbered(part));
    kinds.extend(extensions.map(|extension| format!(".{extension}")));
    kinds.extend(name.chars().filter(|c| c.is_ascii() && !c.is_alphanumeric()).map(String::from));
    if !name.is_ascii() {
        kinds.push("not ASCII".to_owned());
    }
    if let Some(first) = name.chars().next().filter(|first| !first.is_alphanumeric()) {
        kinds.push(format!("starts with {first}"));
    }
    kinds
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_of_a_new_kind_by_its_folder_extension_or_characters() {
        let known = HashSet::<_>::from_iter(kinds_of("fonts/Inter_1.2.woff2"));
        let is_new = |path| kinds_of(path).iter().any(|kind| !known.contains(kind));
        assert!(!is_new("fonts/Other_3.4.woff2"));
        for path in [".git/a.woff2", "fonts/a.var.woff2", "fonts/_a.woff2", "fonts/a+", "fonts/é"]
        {
            assert!(is_new(path), "{path}");
        }
    }
}

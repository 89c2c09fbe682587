//! Where the records of workloads come from, and where they go.

use std::path::PathBuf;
use std::sync::Arc;

use crate::cache::file_name_for;
use crate::cli::files;
use crate::cli::files::read_record;
use crate::cli::source::Session;
use crate::cli::{Failure, dirs};
use crate::content::{Kind, Workload};
use crate::format::Escaped;
use crate::format::record::{self, Use};
use crate::publish::replace_file;

/// How many of a record's files a program has to read before the rest is fetched. Our own record may
/// be of any program, so it needs more evidence than one that a publisher chose.
const PUBLISHED_DOUBT: u32 = 1;
const OWN_DOUBT: u32 = 2;

#[derive(clap::Args)]
#[command(next_help_heading = "Prefetch")]
pub(super) struct PrefetchArgs {
    /// Add what programs read from this mount to this record, for --prefetch here or elsewhere
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,

    /// Fetch at once what this record lists
    #[arg(long, value_name = "FILE")]
    prefetch: Option<PathBuf>,

    /// Fetch no file or listing before it is used, by a record or during a walk, and keep no record
    #[arg(long)]
    pub(super) no_prefetch: bool,
}

pub(super) struct Records {
    pub(super) workload: Arc<Workload>,
    /// Each file to write, with the earlier uses that it keeps.
    outputs: Vec<(PathBuf, Vec<Use>)>,
}

impl PrefetchArgs {
    pub(super) fn start(&self, session: &Session) -> Result<Records, Failure> {
        let workload = Workload::new(session.fetcher().clone(), session.opened.top_directory());
        self.prefetch
            .as_deref()
            .map(read_record)
            .transpose()?
            .into_iter()
            .for_each(|uses| workload.expect(uses, 0));
        let mut outputs = Vec::new();
        if let Some(path) = &self.record {
            let path = std::path::absolute(path).map_err(Failure::at("write", path))?;
            let mut earlier = Vec::new();
            match path.metadata().is_ok_and(|present| present.len() > 0) {
                true => earlier = read_record(&path)?,
                false => replace_file(&path, &record::encode([].iter()), 0o666)
                    .map_err(Failure::at("write", &path))?,
            }
            outputs.push((path, earlier));
        }
        if self.no_prefetch || session.fetcher().cache().quota() == 0 {
            return Ok(Records { workload, outputs });
        }
        if let Some(state) = dirs::state() {
            let path = state.join("records").join(file_name_for(session.spec.location.expose()));
            let earlier = read_record(&path).unwrap_or_default();
            workload.expect(earlier.clone(), OWN_DOUBT);
            outputs.extend(
                files::create_private_parent(&path).is_ok().then_some((path.clone(), earlier)),
            );
        }
        if let Kind::Tree(published) = &session.opened.kind {
            let (published, workload) = (published.clone(), workload.clone());
            tokio::spawn(async move {
                match published.load().await {
                    Ok(uses) => workload.expect(uses, PUBLISHED_DOUBT),
                    Err(error) => tracing::warn!("{error}"),
                }
            });
        }
        Ok(Records { workload, outputs })
    }
}

impl Records {
    pub(super) async fn save(self: &Arc<Self>) {
        let records = self.clone();
        let save = move || {
            for (path, earlier) in &records.outputs {
                let new = records
                    .workload
                    .record(earlier)
                    .filter(|new| !std::fs::read(path).is_ok_and(|old| old == *new));
                if let Some(Err(error)) = new.map(|new| replace_file(path, &new, 0o666)) {
                    tracing::warn!("cannot write {}: {error}", Escaped::path(path));
                }
            }
        };
        drop(tokio::task::spawn_blocking(save).await);
    }
}

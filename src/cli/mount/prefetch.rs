//! The prefetch options of a mount: which access records it replays, and where it saves its own.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::blocking::{self, BlockingPool};
use crate::cli::source::Session;
use crate::cli::{Failure, dirs, disk, files};
use crate::content::{AccessRecorder, Kind, TreePrefetcher};
use crate::fetch::Guessing;
use crate::format::record::{self, Use};
use crate::format::{Escaped, TreePath};
use crate::publish::replace_file;

/// How many of a record's files a program has to read before the rest is fetched. Our own record may
/// be of any program, so it needs more evidence than one that a publisher chose.
const PUBLISHED_READS_NEEDED: u32 = 1;
const OWN_READS_NEEDED: u32 = 2;

#[derive(clap::Args)]
#[command(next_help_heading = "Prefetch")]
pub(super) struct PrefetchArgs {
    /// Add what programs read from this mount to this record, for --prefetch here or elsewhere
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,

    /// Fetch at once what this record lists
    #[arg(long, value_name = "FILE")]
    prefetch: Option<PathBuf>,

    /// Fetch ahead only within a file that is being read, and keep no record
    #[arg(long)]
    no_prefetch: bool,
}

/// What a mount records, and the files that it saves that to.
pub(super) struct Records {
    pub(super) recorder: Arc<AccessRecorder>,
    files: Vec<RecordFile>,
}

/// A record that this mount adds to.
struct RecordFile {
    path: PathBuf,
    /// What it held at the start, which is kept.
    earlier: Arc<[Use]>,
    /// Each file has its own, since they may be on different disks.
    disk: BlockingPool,
}

impl PrefetchArgs {
    pub(super) fn guessing(&self) -> Guessing {
        if self.no_prefetch { Guessing::Off } else { Guessing::NeighboursAndRecord }
    }

    pub(super) fn tree_prefetcher(&self, session: &Session) -> Option<Arc<TreePrefetcher>> {
        if self.no_prefetch { None } else { Some(TreePrefetcher::new(session.fetcher().clone())) }
    }

    pub(super) fn record_mut(&mut self) -> &mut Option<PathBuf> {
        &mut self.record
    }

    /// Loads the records, and starts to replay them. After a restart, a bad file ends nothing.
    pub(super) fn start(
        &self,
        session: &Session,
        subdir: TreePath,
        is_restart: bool,
    ) -> Result<Records, Failure> {
        let recorder =
            AccessRecorder::new(session.fetcher().clone(), session.opened.top_directory(), subdir);
        if !is_restart && let Some(path) = &self.prefetch {
            recorder.replay_now(files::read_record(path)?);
        }
        let mut files = Vec::new();
        match self.record.as_deref().map(RecordFile::named).transpose() {
            Ok(named) => files.extend(named),
            Err(failure) if is_restart => tracing::warn!("{}", failure.into_message()),
            Err(failure) => return Err(failure),
        }
        if self.no_prefetch || session.fetcher().cache().quota() == 0 {
            return Ok(Records { recorder, files });
        }
        if let Some(own) = RecordFile::own(session) {
            recorder.replay_after(OWN_READS_NEEDED, own.earlier.to_vec());
            files.push(own);
        }
        if let Kind::Tree(published) = &session.opened.kind {
            let published = published.clone();
            let recorder = recorder.clone();
            tokio::spawn(async move {
                match published.load_record().await {
                    Ok(uses) => recorder.replay_after(PUBLISHED_READS_NEEDED, uses),
                    Err(error) => tracing::warn!("{error}"),
                }
            });
        }
        Ok(Records { recorder, files })
    }
}

impl Records {
    /// Gives up on a file whose disk hangs.
    pub(super) async fn save(&self) {
        let saves = self.files.iter().map(|file| file.save(self.recorder.clone()));
        futures_util::future::join_all(saves).await;
    }
}

impl RecordFile {
    fn new(path: PathBuf, earlier: Vec<Use>) -> Self {
        Self { path, earlier: earlier.into(), disk: BlockingPool::new(1) }
    }

    /// The file of `--record`. A new one is made now, so that a wrong path fails the mount.
    fn named(path: &Path) -> Result<Self, Failure> {
        let path = std::path::absolute(path).map_err(Failure::at("write", path))?;
        let owned = path.clone();
        let has_content = move || owned.metadata().is_ok_and(|present| present.len() > 0);
        if blocking::unless_hung(has_content).map_err(Failure::at("write", &path))? {
            let earlier = files::read_record(&path)?;
            return Ok(Self::new(path, earlier));
        }
        disk::probe(&path).map_err(Failure::at("write", &path))?;
        replace_file(&path, &record::encode([].iter()), 0o666)
            .map_err(Failure::at("write", &path))?;
        Ok(Self::new(path, Vec::new()))
    }

    /// The source's record in the state folder. `None` if that cannot be used, or hangs: saving
    /// would then replace a record that was never read.
    fn own(session: &Session) -> Option<Self> {
        let id = session.spec.id();
        let dir = dirs::state()?.join("records");
        let path = dir.join(session.opened.source_key(&id));
        // Release 0.1.0 kept a record for each spelling of the address.
        let legacy_path = dir.join(id.spelling_key());
        let load = move || {
            files::create_private_parent(&path).ok()?;
            let read = |path| files::read_limited_blocking(path, record::MAX_LEN);
            let bytes = read(&path).or_else(|_| read(&legacy_path)).unwrap_or_default();
            Some((path, bytes))
        };
        let (path, bytes) = disk::try_at_start(load).ok()??;
        Some(Self::new(path, record::parse(&bytes).unwrap_or_default()))
    }

    async fn save(&self, recorder: Arc<AccessRecorder>) {
        let path = self.path.clone();
        let earlier = self.earlier.clone();
        let write = move || {
            let Some(new) = recorder.encode(&earlier) else { return Ok(()) };
            if std::fs::read(&path).is_ok_and(|old| old == new) {
                return Ok(());
            }
            replace_file(&path, &new, 0o666)
        };
        let written = self.disk.run_unless_hung(write).await;
        if let Err(error) = written.unwrap_or_else(|hung| Err(hung.into())) {
            tracing::warn!("cannot write {}: {error}", Escaped::path(&self.path));
        }
    }
}

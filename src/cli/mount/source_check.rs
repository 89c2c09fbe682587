//! Finds out whether a mount that started from its cache has a source that cannot be right.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use crate::cli::disk;
use crate::content::{Opened, SourceSpec};
use crate::fetch::Mirrors;
use crate::format::TreePath;
use crate::source::{Location, SourceError};

/// How long the answer of the servers holds.
const VERDICT_LIFE: Duration = Duration::from_secs(30);
const SERVER_WAIT: Duration = Duration::from_secs(10);

/// What is wrong with the source, if anything.
type Verdict = Shared<BoxFuture<'static, Option<String>>>;

/// Asks the servers when someone wants to know, so that a warm start costs them nothing.
#[derive(Default)]
pub(super) struct SourceCheck(Mutex<Option<(Instant, Verdict)>>);

/// Says so if each place that the files would come from is a local path that does not exist.
pub(super) fn missing_folder(spec: &SourceSpec) -> Option<String> {
    let places =
        if spec.origins.is_empty() { vec![spec.location.clone()] } else { spec.origins.clone() };
    let first = places[0].clone();
    let is_missing = |place: &Location| place.as_local().is_some_and(|path| !path.exists());
    if !disk::try_at_start(move || places.iter().all(is_missing)).ok()? {
        return None;
    }
    Some(format!(
        "{first} does not exist, so only what is cached can be read; the address of a server \
         starts with http:// or https://"
    ))
}

impl SourceCheck {
    /// `None` also if the servers have not answered within `wait`.
    pub(super) async fn trouble(
        &self,
        spec: &SourceSpec,
        shown: &Opened,
        wait: Duration,
    ) -> Option<String> {
        let (since, verdict) = {
            let mut last = self.0.lock();
            last.take_if(|(since, _)| since.elapsed() > VERDICT_LIFE);
            last.get_or_insert_with(|| (Instant::now(), start(spec.clone(), shown))).clone()
        };
        timeout(wait.saturating_sub(since.elapsed()), verdict).await.ok()?
    }
}

fn start(spec: SourceSpec, shown: &Opened) -> Verdict {
    let needed = shown.needed_files();
    let task = tokio::spawn(async move {
        if let Ok(Some(missing)) = spawn_blocking(move || missing_folder(&spec)).await {
            return Some(missing);
        }
        for (mirrors, path) in needed {
            if let Some(refusal) = refusal_of_all(&mirrors, &path).await {
                return Some(format!("only what is cached can be read: {refusal}"));
            }
        }
        None
    });
    task.map(|joined| joined.ok().flatten()).boxed().shared()
}

/// A mirror that cannot be reached may be right, and this host offline.
async fn refusal_of_all(mirrors: &Mirrors, path: &TreePath) -> Option<String> {
    let mut first = None;
    for mirror in mirrors.iter().map(Arc::as_ref) {
        match mirror.check(path, SERVER_WAIT).await {
            Err(error) if is_refusal(&error) => {
                first.get_or_insert(format!("{} {error}", mirror.location().join(path)));
            }
            _ => return None,
        }
    }
    first
}

fn is_refusal(error: &SourceError) -> bool {
    !error.is_transient() && !error.is_interception()
}

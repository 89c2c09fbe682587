//! What a mount says of itself to `vouchfs status` and in its metrics.

use std::time::Duration;

use tokio::time::timeout;

use super::running::Running;
use crate::cli::logging::Problem;
use crate::cli::status::{CacheUse, FileUse, Signed, Status};
use crate::content::{self, Opened};
use crate::format::{Escaped, TreePath};

/// How long `status` waits for a disk or an index.
const STATUS_WAIT: Duration = Duration::from_secs(1);
/// A mount counts as unhealthy for this long after a warning or an error.
const TROUBLE_LASTS: Duration = Duration::from_secs(300);

/// What only the cache's disk can tell.
struct OnDisk {
    used_bytes: u64,
    pins: Vec<TreePath>,
    /// Whether the pins are of another root, which this mount will never catch up with.
    are_pins_elsewhere: bool,
}

impl Running {
    /// `within` is the path that was asked about.
    pub(super) async fn status(&self, within: Option<TreePath>) -> Status {
        let shown = self.shown();
        let fetcher = self.session.fetcher();
        let on_disk = self.ask_disk(shown.clone()).await;
        let pins = on_disk.as_ref().map_or(&[][..], |on_disk| &on_disk.pins);
        let file = timeout(STATUS_WAIT, self.file_use(&shown, within, pins)).await.ok().flatten();

        let recent_errors = self.log.problems();
        let disk_trouble = match &on_disk {
            None => Some("the cache's disk does not answer"),
            Some(on_disk) if on_disk.are_pins_elsewhere => {
                Some("the pins are of another root than this mount shows; mount the source again")
            }
            Some(_) => None,
        };
        let mut trouble = self.trouble(&shown, &recent_errors).or(disk_trouble.map(str::to_owned));
        let traffic = fetcher.snapshot();
        if trouble.is_none() && traffic.bytes.origin == 0 {
            trouble = self.source_check.trouble(&self.session.spec, &shown, STATUS_WAIT).await;
        }
        Status {
            healthy: trouble.is_none(),
            trouble,
            saved_bytes: traffic.bytes.peers + traffic.bytes.cache,
            mountpoint: Escaped::path(&self.mountpoint).to_string(),
            source: self.session.spec.location.to_string(),
            subdir: if self.subdir.is_top() { None } else { Some(self.subdir.to_string()) },
            root: shown.root.to_string(),
            trust: shown.trust,
            signed: shown.head.as_ref().and_then(|head| head.signed.as_ref()).map(Signed::of),
            pid: std::process::id(),
            restarts: self.restarts,
            uptime_seconds: self.since.elapsed().as_secs(),
            listen: fetcher.peers().server(),
            file,
            traffic,
            failed_requests: self.filesystem.failed_requests(),
            cache: CacheUse {
                dir: Escaped::path(fetcher.cache().dir()).to_string(),
                used_bytes: on_disk.as_ref().map(|on_disk| on_disk.used_bytes),
                quota_bytes: fetcher.cache().quota(),
            },
            pins: pins
                .iter()
                .filter_map(|pin| self.in_mount(pin))
                .map(|pin| pin.to_string())
                .collect(),
            log: self.log.destination.clone(),
            recent_errors,
        }
    }

    /// The part of the mount that a path of the tree covers, if any.
    fn in_mount(&self, path: &TreePath) -> Option<TreePath> {
        if self.subdir.is_within(path) {
            Some(TreePath::default())
        } else {
            path.relative_to(&self.subdir)
        }
    }

    /// `None` if the disk does not answer in time.
    async fn ask_disk(&self, shown: Opened) -> Option<OnDisk> {
        let pinner = self.pinner.clone();
        // A signed mount follows its pins, and so does one that is moving them right now.
        let stays = shown.head.is_none() && self.change_lock.try_lock().is_ok();
        let asking = self.session.fetcher().run_on_disk(move |fetcher| OnDisk {
            used_bytes: fetcher.cache().used(),
            pins: pinner.paths(),
            are_pins_elsewhere: stays && pinner.is_pinned_elsewhere(&shown),
        });
        timeout(STATUS_WAIT, asking).await.ok()?
    }

    async fn file_use(
        &self,
        shown: &Opened,
        path: Option<TreePath>,
        pins: &[TreePath],
    ) -> Option<FileUse> {
        let path = path.filter(|path| !path.is_top())?;
        let entry = shown.top_directory().resolve(&path).await.ok()?;
        let local_bytes = content::local_bytes(self.session.fetcher(), &entry).await.ok()??;
        let pinned = pins.iter().any(|pin| path.is_within(pin));
        Some(FileUse {
            path: self.in_mount(&path)?.to_string(),
            size: entry.len(),
            local_bytes,
            pinned,
        })
    }

    /// Why the mount is not healthy, if it is not.
    fn trouble(&self, shown: &Opened, recent: &[Problem]) -> Option<String> {
        if let Some(last) = recent.last().filter(|last| last.age() < TROUBLE_LASTS) {
            return Some(last.message.clone());
        }
        let signed = shown.head.as_ref().and_then(|head| head.signed.as_ref());
        if signed.is_some_and(|signed| signed.has_expired()) {
            return Some("the revision has expired".into());
        }
        let troubles = self.troubles.lock();
        let lasting = troubles.update.clone().or(troubles.pins.clone());
        if lasting.is_none() && shown.has_stand_in() {
            return Some("the newest revision has not been loaded".into());
        }
        lasting
    }
}

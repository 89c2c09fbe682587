//! Switches a mounted tree to a new revision in one step, under running programs.
//!
//! The kernel first forgets each name that will change, and keeps no new answers. So for those names
//! it asks us every time, and gets the old tree until the moment at which it gets the new one.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::inodes::{Dir, Renewal, TOP};
use super::{Filesystem, Kernel};
use crate::content::{ContentError, Entries, Entry, Pair, Pairs};
use crate::format::Name;
use crate::format::index::Totals;

/// What the kernel has to forget.
#[derive(Default)]
struct Stale {
    names: Vec<(u64, Name)>,
    has_unknown_names: bool,
}

/// While this lives, the kernel may keep no answer.
struct Switching<'a>(&'a Filesystem);

impl Drop for Switching<'_> {
    fn drop(&mut self) {
        self.0.inodes.lock().is_switching = false;
    }
}

impl Filesystem {
    /// After a failure, the old revision is still whole.
    pub(crate) async fn switch(
        &self,
        top: &Entry,
        totals: Totals,
        kernel: &Kernel,
    ) -> Result<(), ContentError> {
        self.inodes.lock().is_switching = true;
        let _switching = Switching(self);
        // What the new tree has in the place of each directory that the kernel knows.
        let (mut found, mut renewals) = (HashMap::<u64, Option<Entry>>::new(), Vec::new());
        let changed = loop {
            let mut unplanned = {
                let mut inodes = self.inodes.lock();
                let unplanned = Vec::from_iter(
                    inodes
                        .directories()
                        .filter(|dir| !found.contains_key(&dir.attributes.ino))
                        .cloned(),
                );
                if unplanned.is_empty() {
                    inodes.is_switching = false;
                    break Vec::from_iter(
                        renewals.into_iter().filter_map(|renewal| inodes.renew(renewal)),
                    );
                }
                unplanned
            };
            unplanned.sort_by_cached_key(|dir| dir.path.components().count());
            let mut stale = Stale::default();
            for dir in unplanned {
                let parent = found.get(&dir.parent).and_then(|parent| parent.as_ref()?.directory());
                let entry = match parent.zip(dir.path.names().last()) {
                    _ if dir.attributes.ino == TOP => Some(top.clone()),
                    Some((parent, name)) => parent.find(&name).await?.map(|(_, entry)| entry),
                    None => None,
                };
                let entry = entry.filter(|entry| entry.directory().is_some());
                if let Some(entry) = entry.as_ref().filter(|entry| !dir.is_as(entry)) {
                    renewals.push(self.compare(&dir, entry, &mut stale).await?);
                }
                found.insert(dir.attributes.ino, entry);
            }
            tell(kernel, move |kernel| {
                stale.names.iter().for_each(|(dir, name)| kernel.forget_name(*dir, name));
                if stale.has_unknown_names {
                    kernel.forget_all_names();
                }
            })
            .await;
        };
        *self.totals.lock() = totals;
        self.recorder.set_top(top.clone());
        tell(kernel, move |kernel| changed.into_iter().for_each(|dir| kernel.forget_listing(dir)))
            .await;
        Ok(())
    }

    /// Adds the names that come to mean something else to `stale`.
    async fn compare(
        &self,
        dir: &Arc<Dir>,
        entry: &Entry,
        stale: &mut Stale,
    ) -> Result<Renewal, ContentError> {
        let (ino, mut renewal) = (
            dir.attributes.ino,
            Renewal { ino: dir.attributes.ino, entry: entry.clone(), kept: Vec::new() },
        );
        let (mut old, mut last_error) = (Some(dir.content.clone()), None);
        // The old listing may be gone for good, which must not hold up every later revision.
        for _ in 0..2 {
            let mut pairs = Pairs(Entries::of(old.take()), Entries::of(entry.directory()));
            let outcome: Result<(), ContentError> = async {
                while let Some(Pair { old, new }) = pairs.next().await? {
                    match (old, new) {
                        (Some(old), Some((position, new)))
                            if super::inodes::has_one_inode(&old, &new) =>
                        {
                            let known = self.inodes.lock().known(ino, &new);
                            renewal.kept.extend(known.map(|child| (child, position)));
                        }
                        (Some(entry), _) | (_, Some((_, entry))) => {
                            stale.names.push((ino, entry.name))
                        }
                        (None, None) => {}
                    }
                }
                Ok(())
            }
            .await;
            last_error = outcome.err();
            if last_error.as_ref().is_none_or(ContentError::is_outage) {
                break;
            }
            // The names that only the old listing had go with the directory's own.
            stale.names.extend(dir.path.names().last().map(|name| (dir.parent, name)));
            stale.has_unknown_names = true;
        }
        last_error.map_or(Ok(renewal), Err)
    }
}

/// The kernel may first wait for requests that we have yet to answer.
async fn tell(kernel: &Kernel, news: impl FnOnce(&Kernel) + Send + 'static) {
    let kernel = kernel.clone();
    drop(spawn_blocking(move || news(&kernel)).await);
}

//! Gives every copy in an index folder its audience, once all files of a run are known.
//!
//! Copies are named by their content, so an open and a closed file can share one. A copy is
//! therefore created for the file at hand, and gets its final permissions here.

use std::collections::HashMap;
use std::fs::File;
use std::io;

use parking_lot::Mutex;

use super::PublishError;
use super::access::{Audience, Reopened};
use super::scan::{Area, StoredFile};
use super::store::Store;
use crate::verify::Digest;

/// The first half of the hash that names a copy. It is as hard to forge for given bytes as a
/// 128-bit key is to guess, and halves the memory.
pub(super) type CopyKey = [u8; 16];

/// For each copy, the widest audience among the files that have its bytes.
#[derive(Default)]
pub(super) struct Audiences(Mutex<HashMap<CopyKey, Audience>>);

impl Audiences {
    pub(super) fn add(&self, copy: CopyKey, audience: Audience) {
        let mut audiences = self.0.lock();
        let widest = audiences.entry(copy).or_insert(audience);
        *widest = widest.or(audience);
    }

    pub(super) fn get(&self, copy: &Digest) -> Option<Audience> {
        self.0.lock().get(&copy.prefix()).copied()
    }
}

impl Store {
    /// Grants each copy in `area` its audience. Returns how many have none and are not private.
    pub(super) fn grant_copies(
        &self,
        area: Area,
        audiences: &Audiences,
    ) -> Result<u64, PublishError> {
        let mut unclaimed = 0;
        self.scan(area, |copy| {
            let Some(audience) = audiences.get(&copy.digest) else {
                if !self.access.is_granted(&copy.stat, Audience::PUBLISHER) {
                    unclaimed += 1;
                }
                return Ok(());
            };
            if self.access.is_granted(&copy.stat, audience) {
                return Ok(());
            }
            self.change_or_remove(copy, |file| match audience {
                Audience::Everyone => match self.access.reopen(file)? {
                    Reopened::Done => Ok(()),
                    Reopened::NeedsRewrite => copy.rewrite(),
                },
                Audience::Only { .. } => self.access.grant(file, audience),
            })
        })?;
        Ok(unclaimed)
    }

    /// Takes from each copy in `area` the readers beyond its limit, if it has one.
    pub(super) fn limit_copies(
        &self,
        area: Area,
        limit_of: impl Fn(&StoredFile) -> Option<Audience>,
    ) -> Result<(), PublishError> {
        self.scan(area, |copy| {
            if self.access.is_granted(&copy.stat, Audience::PUBLISHER) {
                return Ok(());
            }
            match limit_of(copy) {
                None | Some(Audience::Everyone) => Ok(()),
                Some(limit) => self.change_or_remove(copy, |file| self.access.limit(file, limit)),
            }
        })
    }

    /// A copy whose permissions cannot be changed, such as another user's, must not stay open.
    fn change_or_remove(
        &self,
        copy: &StoredFile,
        change: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        if copy.open().and_then(|file| change(&file)).is_err() {
            copy.remove()?;
            self.access.count_removed_copy();
        }
        Ok(())
    }
}

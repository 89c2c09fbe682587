//! The two stores of a hosted cache, which share one quota.

use std::path::Path;

use super::quota::{Quota, Recorded};
use super::{Cache, DEFAULT_QUOTA, MIN_QUOTA};
use crate::format::Escaped;

const VERIFIED_FOLDER: &str = "hosted-verified";
const UNVERIFIED_FOLDER: &str = "hosted-unverified";
/// In the unverified store, which every hosted cache has: the explicit size of both together.
const QUOTA_FILE: &str = "total-quota";

/// Which offers a hosted cache takes. Only one of version 1.0 brings what verifying needs.
#[derive(Clone, Copy)]
pub(crate) enum Offers {
    Unverifiable,
    Both,
}

impl Offers {
    /// The smallest quota that gives each store in use enough.
    pub(crate) fn min_quota(self) -> u64 {
        match self {
            Self::Unverifiable => MIN_QUOTA,
            Self::Both => 2 * MIN_QUOTA,
        }
    }

    fn verified_share(self, quota: u64) -> u64 {
        match self {
            Self::Unverifiable => 0,
            Self::Both => quota / 2,
        }
    }
}

/// The stores of a hosted cache. Neither can evict from the other.
pub(crate) struct HostedStores {
    pub(crate) verified: Cache,
    pub(crate) unverified: Cache,
}

/// The disk space and the quota of both stores together.
pub(crate) struct HostedUse {
    pub(crate) used: u64,
    pub(crate) quota: u64,
}

impl HostedStores {
    /// The explicit size that a hosted cache in `dir` last started with.
    pub(crate) fn recorded_size(dir: &Path) -> Option<u64> {
        Recorded::read(&dir.join(UNVERIFIED_FOLDER).join(QUOTA_FILE)).map(Recorded::bytes)
    }

    /// Opens the stores, which take their shares of `size` as their quotas. This does not touch the disk.
    pub(crate) fn open(dir: &Path, size: Option<u64>, offers: Offers) -> Self {
        let open = |name: &str, share: u64| match size {
            None if share > 0 => Cache::new(&dir.join(name), Quota::of_folder(share)),
            _ => Cache::open(&dir.join(name), share),
        };
        let quota = size.unwrap_or(DEFAULT_QUOTA);
        let verified_share = offers.verified_share(quota);
        Self {
            verified: open(VERIFIED_FOLDER, verified_share),
            unverified: open(UNVERIFIED_FOLDER, quota - verified_share),
        }
    }

    /// Makes `size` the quota of the hosted cache in `dir`, and evicts down to it.
    pub(crate) fn set_size(dir: &Path, size: u64, offers: Offers) {
        let stores = Self::open(dir, Some(size), offers);
        stores.verified.confirm_size();
        stores.unverified.confirm_size();
        if let Err(error) = Recorded::Explicit(size).write(&stores.unverified.dir.join(QUOTA_FILE))
        {
            tracing::warn!("cannot store the quota in {}: {error}", Escaped::path(dir));
        }
    }

    /// `None` if no hosted cache has stored anything in `dir`.
    pub(crate) fn use_in(dir: &Path) -> Option<HostedUse> {
        let mut stores = Vec::new();
        for name in [VERIFIED_FOLDER, UNVERIFIED_FOLDER] {
            stores.push(Cache::unevicting(&dir.join(name)));
        }
        if !stores.iter().any(Cache::exists) {
            return None;
        }
        let used: u64 = stores.iter().map(Cache::used).sum();
        let quota = Self::recorded_size(dir).unwrap_or(used.max(DEFAULT_QUOTA));
        Some(HostedUse { used, quota })
    }
}

//! Opens a source that has neither a stated root nor revisions, by the root that its address gives.

use super::probe::{Finding, Probe};
use super::trust::{Channel, Offer, Signature};
use super::{Opened, Opener, SourceSpec, Trust, accept};
use crate::content::OpenError;
use crate::format::Root;
use crate::format::state::PinnedRevision;

impl Opener {
    pub(super) async fn open_unsigned(
        &self,
        spec: &SourceSpec,
        pinned: &[PinnedRevision],
    ) -> Result<Opened, OpenError> {
        let error = match self.open_current(spec, pinned).await {
            Ok(opened) => return Ok(opened),
            Err(error) => error,
        };
        if !error.may_be_offline() || spec.location.as_local().is_some() {
            return Err(error);
        }
        // The pinned root comes first, since only that is known to be whole.
        let sealed = pinned.iter().filter(|revision| revision.seal.is_some());
        let mut candidates: Vec<Root> = sealed.map(|revision| revision.head.root).collect();
        candidates.extend(self.memory.last_roots(spec).await);
        candidates.dedup();
        for root in candidates {
            if let Ok(opened) = self.open_remembered(spec, root, pinned).await {
                tracing::warn!("{error}; using the root that it last gave");
                return Ok(opened);
            }
        }
        Err(error)
    }

    async fn open_current(
        &self,
        spec: &SourceSpec,
        pinned: &[PinnedRevision],
    ) -> Result<Opened, OpenError> {
        let Finding { found, channel } = Probe::new(self, spec).identify().await?;
        let trust = self.accept_unsigned(spec, found.root(), channel).await?;
        let opened = self.load_found(spec, found, trust, pinned).await?;
        if spec.location.as_local().is_none() && opened.may_be_remembered(&spec.location) {
            self.memory.set_last_root(spec, opened.root).await;
        }
        Ok(opened)
    }

    async fn open_remembered(
        &self,
        spec: &SourceSpec,
        root: Root,
        pinned: &[PinnedRevision],
    ) -> Result<Opened, OpenError> {
        let trust = self.accept_unsigned(spec, root, Channel::Remembered).await?;
        self.load_by_hash(spec, root, trust, pinned).await
    }

    /// Under `--trust`, the root manifest of a FLIC file is fetched first, since it holds the signature.
    async fn accept_unsigned(
        &self,
        spec: &SourceSpec,
        root: Root,
        channel: Channel,
    ) -> Result<Trust, OpenError> {
        if let Root::Flic(digest) = root
            && !spec.trusted.is_empty()
        {
            let manifest = self.flic_root(spec, digest, &self.flic_stores(spec)).await?;
            let signature = Signature::Manifest(&manifest, crate::format::index::unix_now());
            return accept(spec, &Offer { root, channel, signature });
        }
        accept(spec, &Offer::unsigned(root, channel))
    }
}

//! Opens a source by a root that is known in advance, so that the cache or a peer is enough while
//! the origin is down.

use std::sync::Arc;

use super::probe::{Found, Probe};
use super::trust::{Channel, Offer};
use super::{Author, Opened, Opener, SourceSpec, Trust, accept, address};
use crate::content::{ContentError, OpenError};
use crate::fetch::{Block, BlockKind, FetchError, Persistence, RemoteFile};
use crate::format::state::PinnedRevision;
use crate::format::{Root, TreePath, pccrc};
use crate::verify::Digest;

impl Opener {
    /// Opens the root that `--root` or a list states.
    pub(super) async fn open_stated(
        &self,
        spec: &SourceSpec,
        root: Root,
        pinned: &[PinnedRevision],
    ) -> Result<Opened, OpenError> {
        let trust = accept(spec, &Offer::unsigned(root, Channel::Stated))?;
        if let Root::File(digest) = root {
            let found = self.stated_file(spec, digest).await?;
            return self.load_found(spec, found, trust, pinned).await;
        }
        match self.load_by_hash(spec, root, trust, pinned).await {
            Err(OpenError::Content(ContentError::Fetch(error))) => {
                Err(self.explain(spec, root, error).await)
            }
            other => other,
        }
    }

    /// Opens a pinned revision, for the sake of its pins alone. Nothing of it is shown or remembered.
    pub(in crate::content) async fn open_for_pins(
        &self,
        spec: &SourceSpec,
        revision: &PinnedRevision,
    ) -> Result<Opened, OpenError> {
        let root = revision.head.root;
        let stated = SourceSpec { root: Some(root), author: Author::User, ..spec.clone() };
        match root {
            Root::File(digest) if spec.is_list() => {
                self.load_pinned_list(&stated, digest, revision).await
            }
            _ => self.open_stated(&stated, root, &[]).await,
        }
    }

    /// Loads a root without asking the address which root it has.
    pub(super) async fn load_by_hash(
        &self,
        spec: &SourceSpec,
        root: Root,
        trust: Trust,
        pinned: &[PinnedRevision],
    ) -> Result<Opened, OpenError> {
        let found = match root {
            Root::Tree(digest) => {
                let folders = address::index_folders(&spec.location);
                return Ok(Opened::new(root, trust, self.load_tree(spec, digest, folders).await?));
            }
            Root::Flic(digest) => Found::Flic(digest),
            Root::File(digest) => self.cached_file(spec, digest).await?,
            Root::Swarm(_) | Root::Live(_) => {
                return Err(OpenError::Unrecognised(spec.location.to_string()));
            }
        };
        self.load_found(spec, found, trust, pinned).await
    }

    /// The descriptor or list that `spec` states the root of, from wherever it is.
    pub(super) async fn stated_file(
        &self,
        spec: &SourceSpec,
        digest: Digest,
    ) -> Result<Found, OpenError> {
        match self.cached_file(spec, digest).await {
            Ok(found) => Ok(found),
            Err(_) => self.find_stated(spec).await,
        }
    }

    /// A descriptor or list from the cache or a peer. Its address has only the current one.
    async fn cached_file(&self, spec: &SourceSpec, digest: Digest) -> Result<Found, FetchError> {
        let file = Arc::new(RemoteFile::plain("the root".into(), [].into(), TreePath::default()));
        let block = Block { digest, file, kind: BlockKind::Whole { max_len: pccrc::MAX_LEN } };
        let file = self.fetcher.get_one(block, Persistence::Brief).await?;
        if address::may_be_served(&spec.location) && spec.origins.is_empty() {
            return Ok(Found::Served(file));
        }
        Ok(Found::File(file))
    }

    /// What the address has now, if that is the stated root.
    async fn find_stated(&self, spec: &SourceSpec) -> Result<Found, OpenError> {
        let finding = Probe::new(self, spec).identify().await?;
        accept(spec, &Offer::unsigned(finding.found.root(), finding.channel))?;
        Ok(finding.found)
    }

    /// A source that answers but lacks the root can say what it has instead, which helps more.
    async fn explain(&self, spec: &SourceSpec, root: Root, error: FetchError) -> OpenError {
        let is_tree = matches!(root, Root::Tree(_));
        let is_worth_asking = if is_tree { !error.is_outage() } else { error.is_missing() };
        if !is_worth_asking {
            return error.into();
        }
        match self.find_stated(spec).await {
            Err(refusal @ OpenError::Refused(..)) => refusal,
            Err(cause) if is_tree && !error.is_verification_failure() => cause,
            _ => error.into(),
        }
    }
}

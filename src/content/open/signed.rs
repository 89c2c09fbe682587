//! Finds the newest revision of a signed tree, and refuses what is not one.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;

use super::probe::{self, Found, Probe};
use super::{Opened, Opener, SourceSpec, Trust};
use crate::content::OpenError;
use crate::format::index::{Head, Revision};
use crate::format::{Escaped, Root};
use crate::source::Location;
use crate::verify::keys::KeyKind;

/// Once one mirror has given a valid head, the others get this long to give a newer one.
const MIRROR_WAIT: Duration = Duration::from_secs(1);

/// Each message follows the address that the head came from.
#[derive(Debug, thiserror::Error)]
pub(crate) enum HeadError {
    #[error("is not signed; publish it with --sign")]
    Unsigned,
    #[error("has no valid signature by a key given with --trust")]
    OtherKey,
    #[error("is signed for the tree \"{0}\" and not \"{1}\"; if that is right, say so with --tree")]
    OtherTree(String, String),
    #[error("has revision {0}, older than revision {1}, which was seen before")]
    Older(u64, u64),
    #[error("has another root than revision {0} had when it was first seen")]
    Forked(u64),
    #[error("has a head that expired at {}; publish it again", humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(*.0)))]
    Expired(u64),
}

impl SourceSpec {
    pub(super) fn is_signed_tree(&self) -> bool {
        self.trusted.iter().any(|key| key.kind() == KeyKind::Ed25519)
            && !probe::has_extension(&self.location, ".toml")
    }

    /// The revision of `head`, if it may follow `known`.
    fn admit(&self, head: &Head, known: Option<&Head>) -> Result<u64, HeadError> {
        head.signed
            .as_ref()
            .filter(|_| matches!(head.root, Root::Tree(_)))
            .ok_or(HeadError::Unsigned)?;
        let new = head.signed_by(&self.trusted).ok_or(HeadError::OtherKey)?;
        let last = known.and_then(|known| Some((known.root, known.signed.as_ref()?)));
        let shown = |name: &str| Escaped(name.as_bytes()).to_string();
        if let Some(tree) = self
            .tree
            .as_ref()
            .or(last.map(|(_, last)| &last.tree))
            .filter(|tree| **tree != new.tree)
        {
            return Err(HeadError::OtherTree(shown(&new.tree), shown(tree)));
        }
        match last.filter(|(_, last)| last.tree == new.tree) {
            Some((_, &Revision { revision, .. })) if revision > new.revision => {
                Err(HeadError::Older(new.revision, revision))
            }
            Some((root, last)) if last.revision == new.revision && root != head.root => {
                Err(HeadError::Forked(new.revision))
            }
            _ if new.has_expired() => Err(HeadError::Expired(new.expires.unwrap_or(0))),
            _ => Ok(new.revision),
        }
    }
}

fn pinned_address(spec: &SourceSpec) -> Vec<u8> {
    [spec.location.expose(), b"\0pinned"].concat()
}

impl Opener {
    pub(super) async fn open_signed(&self, spec: &SourceSpec) -> Result<Opened, OpenError> {
        let known = self.recall(spec.location.expose());
        let error = match self.newest_head(spec, known.as_ref()).await {
            Ok(head) => {
                let opened = self.open_head(spec, head).await?;
                self.accept(spec, &opened);
                return Ok(opened);
            }
            Err(error) => error,
        };
        let is_fitting =
            |known: &Head| matches!(spec.admit(known, None), Ok(_) | Err(HeadError::Expired(_)));
        let may_go_on = error.may_be_offline()
            || matches!(
                error,
                OpenError::Head(_, HeadError::Expired(_)) | OpenError::NotPublished(_)
            );
        // Another command may have seen a newer revision than the one that the pins are of.
        let has_pins = self.fetcher.cache().has_pins(spec.location.expose());
        let pinned = self.recall(&pinned_address(spec)).filter(|_| has_pins);
        let Some(known) = pinned.or(known).filter(|known| may_go_on && is_fitting(known)) else {
            return Err(error);
        };
        let Ok(opened) = self.open_head(spec, known).await else { return Err(error) };
        tracing::warn!("{error}; using the last revision that was valid");
        Ok(Opened { trust: Trust::Remembered, ..opened })
    }

    /// The revision after `current`, if one is out. Call [`Self::accept`] once it is in use.
    pub(crate) async fn next_revision(
        &self,
        spec: &SourceSpec,
        current: &Head,
    ) -> Result<Option<Opened>, OpenError> {
        let highest = self
            .recall(spec.location.expose())
            .filter(|known| spec.admit(known, Some(current)).is_ok());
        let head = self.newest_head(spec, highest.as_ref().or(Some(current))).await?;
        if head == *current {
            return Ok(None);
        }
        let older = self.decoded.take_held();
        let opened = self.open_head(spec, head).await;
        opened
            .inspect_err(|_| older.into_iter().for_each(|object| self.decoded.hold(object)))
            .map(Some)
    }

    /// From now on, no older revision is taken from this source.
    pub(crate) fn accept(&self, spec: &SourceSpec, opened: &Opened) {
        if let Some((heads, head)) = self.remembered.as_ref().zip(opened.head.as_ref()) {
            heads.remember(spec.location.expose(), head);
        }
    }

    /// Without a network, the next start takes this revision if the source has pins.
    pub(crate) fn note_pinned(&self, spec: &SourceSpec, opened: &Opened) {
        if let Some((heads, head)) = self.remembered.as_ref().zip(opened.head.as_ref()) {
            heads.remember(&pinned_address(spec), head);
        }
    }

    fn recall(&self, address: &[u8]) -> Option<Head> {
        self.remembered.as_ref()?.recall(address, true)
    }

    async fn open_head(&self, spec: &SourceSpec, head: Head) -> Result<Opened, OpenError> {
        let Root::Tree(digest) = head.root else {
            return Err(OpenError::Head(spec.location.to_string(), HeadError::Unsigned));
        };
        let (kind, entry, totals) =
            self.open_tree(spec, digest, probe::index_folders(&spec.location)).await?;
        Ok(Opened { root: head.root, trust: Trust::Signed, kind, entry, totals, head: Some(head) })
    }

    /// Asks the source and its mirrors. If none has a valid head, the first refusal is the error.
    async fn newest_head(
        &self,
        spec: &SourceSpec,
        known: Option<&Head>,
    ) -> Result<Head, OpenError> {
        let (found, has_found) = tokio::sync::watch::channel(false);
        let ask = |location: &Location| {
            let location_is_source = *location == spec.location;
            let (spec, mut has_found, found) = (
                SourceSpec { location: location.clone(), ..spec.clone() },
                has_found.clone(),
                &found,
            );
            async move {
                let (probe, address) = (Probe::new(self, &spec), spec.location.to_string());
                let is_late = async {
                    drop(has_found.wait_for(|found| *found).await);
                    tokio::time::sleep(MIRROR_WAIT).await;
                };
                let head = tokio::select! {
                    finding = probe.tree() => match finding?.0 {
                        Found::Tree(head, ..) => *head,
                        other => Head::unsigned(other.root()),
                    },
                    () = is_late => return Err(OpenError::Missing(address)),
                };
                let revision =
                    spec.admit(&head, known).map_err(|why| OpenError::Head(address, why))?;
                // A mirror that only repeats what we know must not cut a slow source short.
                if location_is_source || Some(&head) != known {
                    found.send_replace(true);
                }
                Ok((revision, head))
            }
        };
        let mut answers =
            join_all([&spec.location].into_iter().chain(&spec.origins).map(ask)).await;
        answers.sort_by_key(|answer| match answer {
            Ok((revision, _)) => (0, u64::MAX - revision),
            Err(OpenError::Head(..)) => (1, 0),
            Err(_) => (2, 0),
        });
        answers.swap_remove(0).map(|(_, head)| head)
    }
}

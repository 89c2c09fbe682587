//! Opens a revision that a mount has accepted before, without asking which one is current.

use std::collections::BTreeMap;

use bytes::Bytes;
use minicbor::bytes::ByteSlice;
use serde::{Deserialize, Serialize};

use super::{Opened, Opener, SourceSpec, Trust, address};
use crate::content::OpenError;
use crate::format::Root;
use crate::format::index::Head;
use crate::format::state::PinnedRevision;
use crate::verify::{Algorithm, name_batch};

/// What was accepted. It never leaves the memory of the mount's processes, so it needs no seal.
#[derive(Serialize, Deserialize)]
struct Accepted {
    head: Head,
    entries: BTreeMap<String, Head>,
    trust: Trust,
    follows_revisions: bool,
}

impl Opened {
    /// What [`Opener::open_again`] needs. That has the root objects, since a descriptor or a list
    /// may have changed at its address by then, and the cache may be off.
    pub(crate) fn describe(&self) -> Vec<u8> {
        let accepted = Accepted {
            head: self.head_or_root(),
            entries: self.entry_heads(),
            trust: self.trust,
            follows_revisions: self.head.is_some(),
        };
        let accepted = serde_json::to_vec(&accepted).expect("heads can be written as JSON");
        let objects = self.root_objects.iter().chain(&self.local_files);
        let parts = [&accepted[..]].into_iter().chain(objects.map(|object| &object[..]));
        minicbor::to_vec(Vec::from_iter(parts.map(<&ByteSlice>::from)))
            .expect("a vector takes any bytes")
    }
}

impl Opener {
    pub(crate) async fn open_again(
        &self,
        spec: &SourceSpec,
        description: &[u8],
    ) -> Result<Opened, OpenError> {
        let unreadable = || OpenError::Unrecognised(spec.location.to_string());
        let parts: Vec<&ByteSlice> = minicbor::decode(description).map_err(|_| unreadable())?;
        let (accepted, objects) = parts.split_first().ok_or_else(unreadable)?;
        let accepted = serde_json::from_slice(accepted).map_err(|_| unreadable())?;
        let objects = objects.iter().map(|object| Bytes::copy_from_slice(object)).collect();
        let objects = name_batch(Algorithm::Sha256, objects);
        self.fetcher.with_objects(&objects, self.open_accepted(spec, accepted)).await
    }

    async fn open_accepted(
        &self,
        spec: &SourceSpec,
        accepted: Accepted,
    ) -> Result<Opened, OpenError> {
        let Accepted { head, entries, trust, follows_revisions } = accepted;
        let root = head.root;
        let opened = match root {
            Root::Live(_) => self.open_swarm(spec).await?,
            Root::Swarm(_) => {
                self.open_swarm(&SourceSpec { root: Some(root), ..spec.clone() }).await?
            }
            Root::Tree(digest) => {
                let folders = address::index_folders(&spec.location);
                Opened::new(root, trust, self.load_tree(spec, digest, folders).await?)
            }
            Root::File(_) | Root::Flic(_) => {
                let source = String::new();
                let revision = PinnedRevision {
                    source,
                    head: head.clone(),
                    entries,
                    opened_at: 0,
                    seal: None,
                };
                self.open_for_pins(spec, &revision).await?
            }
        };
        Ok(Opened { trust, head: follows_revisions.then_some(head), ..opened })
    }
}

//! Publishes a directory to a prefix in a bucket, with no state but what is there.
//!
//! The new index is made in a staging folder, beside the listings of the last revision. Then all
//! that the bucket lacks is sent, and one conditional write of the head makes it the revision.
//!
//! | Module | Its job |
//! |---|---|
//! | `current` | Reads the head with its state, and replaces both |
//! | `staging`, `download` | Make the staging folder, and bring index objects into it |
//! | `inventory` | Knows what the bucket has |
//! | `plan`, `sender` | Say what it lacks, and send that |
//! | `layout` | Where things lie there, and their headers |
//! | `prune` | Drops old revisions |

mod current;
mod download;
mod inventory;
mod layout;
mod plan;
mod prune;
mod sender;
mod staging;

use tokio::runtime::Handle;

use super::bundles::BundleChoice;
use super::history::{History, Writer};
use super::lineage::Lineage;
use super::private::PrivateFiles;
use super::state::{Past, TreeState};
use super::tree::{PublishedTree, Source, Storage, Target, TreeJob};
use super::{Hasher, PublishError};
use crate::format::state::UploadState;
use crate::source::Bucket;
use current::Current;
use download::Downloader;
use inventory::Inventory;
pub(super) use layout::STATES;
use plan::Plan;
pub(crate) use prune::prune_bucket;
pub(crate) use sender::Sent;
use staging::Staging;

/// A bucket, and the runtime that its requests run on.
#[derive(Clone, Copy)]
pub(crate) struct Remote<'a> {
    pub(crate) bucket: &'a Bucket,
    pub(crate) runtime: &'a Handle,
}

/// What becomes of files that not everyone may read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Private {
    Refuse,
    Include,
}

impl TreeJob<'_> {
    pub(crate) fn run_to_bucket(
        &self,
        remote: Remote,
        lineage: Lineage,
        private: Private,
    ) -> Result<(PublishedTree, Sent), PublishError> {
        let Remote { bucket, runtime } = remote;
        let source = Source::open(self.dir)?;
        let mut current = runtime.block_on(Current::read(bucket))?;
        let tree_state = self.follow(&current, lineage)?;
        let earlier = current.state(self.exclude.is_reset)?;
        let has_plain_files = matches!(self.storage, Storage::InPlace);
        let listing = runtime.spawn(Inventory::take(bucket.clone(), has_plain_files));

        let staging = Staging::create()?;
        let store = &staging.store;
        store.save_patterns(&earlier.exclude)?;
        if earlier.bundle {
            store.settle_bundling(BundleChoice::Bundle)?;
        }
        let mut downloader = Downloader::new(remote, store);
        let mut secret = self.hasher.secret;
        if let Some(head) = &current.head {
            downloader.listings(head.root)?;
            secret =
                lineage.choose_secret(secret, store, head.root, |part| downloader.object(part));
        }
        let job = TreeJob { hasher: Hasher { secret, ..self.hasher }, ..*self };
        let private_files = PrivateFiles::default();
        let target = Target::Bucket((private == Private::Refuse).then_some(&private_files));
        let built = job.build(store, &source, &tree_state.history, target)?;

        let mut inventory = runtime.block_on(listing).expect("the listing does not panic")?;
        for path in downloader.damaged() {
            inventory.forget(path);
        }
        let previous = current.head.as_ref().map(|head| head.root);
        let plan = Plan::new(&job, &source, remote, store, inventory, built.root)
            .after(previous, &earlier)?;
        let delivery = plan.carry_out()?;

        let head = tree_state.head_for(built.root, self.signing)?;
        let mut roots = earlier.roots;
        roots.retain(|root| *root != built.root.to_string());
        roots.push(built.root.to_string());
        let state = UploadState {
            roots,
            was_signed: earlier.was_signed || head.signed.is_some(),
            bundle: built.is_bundled,
            exclude: built.patterns,
            settled: if has_plain_files { delivery.settled } else { earlier.settled },
            pruning_until: None,
            published_at: None,
            ..earlier
        };
        if !runtime.block_on(current.replace(&head, state))? {
            return Err(plan::lose(remote, delivery.journal));
        }
        Ok((PublishedTree { head, totals: built.totals, bundles: built.bundles }, delivery.sent))
    }

    /// Settles the new revision, before any file is hashed.
    fn follow(&self, current: &Current, lineage: Lineage) -> Result<TreeState, PublishError> {
        let place = current.place();
        current.refuse_while_pruning()?;
        if let Some(head) = &current.head {
            lineage.check(head, self.signing, &place)?;
        }
        let past = match &current.head {
            Some(head) => Past::Head { head, was_signed: current.was_signed() },
            None if current.is_lost => Past::Lost,
            None => Past::Nothing,
        };
        let roots = Vec::from_iter(current.head.as_ref().map(|head| head.root));
        let history = History { roots, writer: Writer::Later };
        Ok(TreeState::after(past, history, self.signing, self.default_name(), place.into())?)
    }
}

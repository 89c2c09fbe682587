//! Closes a single file's objects in a folder that it may share with other publications.
//!
//! Such a folder has no history. Roots of the file's name count as its earlier versions, and are
//! closed with it. An object that a root of another name also uses stays as readable as that root.

use std::collections::{BTreeSet, HashSet};

use tracing::warn;

use super::manifests::{ManifestReader, Step};
use crate::format::Escaped;
use crate::format::icn::IcnName;
use crate::publish::PublishError;
use crate::publish::access::Audience;
use crate::publish::copies::Audiences;
use crate::publish::scan::Area;
use crate::publish::store::Store;
use crate::verify::Digest;

/// A closed file that has just been written to `store`.
pub(super) struct ClosedFile<'a> {
    pub(super) store: &'a Store,
    pub(super) manifests: &'a ManifestReader,
    pub(super) audience: Audience,
    /// Its objects.
    pub(super) objects: &'a Audiences,
    pub(super) root: Digest,
    pub(super) name: &'a IcnName,
    /// The root whose content comes before the file's.
    pub(super) appended_to: Option<Digest>,
}

/// A root in the folder, other than the one just written.
struct OtherRoot {
    digest: Digest,
    name: Option<IcnName>,
    readers: Audience,
    /// Whether it is encrypted with a key that this run lacks.
    is_sealed: bool,
    /// Whether it states the same hash of the whole file.
    has_same_content: bool,
}

/// So many roots that keep a file's bytes readable are named in the warning.
const MAX_NAMED_ROOTS: usize = 3;

impl ClosedFile<'_> {
    /// Closes the earlier versions, and widens `objects` by the publications that share them.
    pub(super) fn reconcile(&self) -> Result<(), PublishError> {
        let (versions, neighbours): (Vec<_>, Vec<_>) =
            self.find_roots()?.into_iter().partition(|root| self.is_earlier_version(root));
        let earlier = Audiences::default();
        for root in &versions {
            self.for_each_object(root.digest, |object| earlier.add(object.prefix(), self.audience));
        }
        let mut open_holders = Vec::new();
        for root in &neighbours {
            let mut holds_its_bytes = root.has_same_content;
            self.for_each_object(root.digest, |object| {
                for audiences in [self.objects, &earlier] {
                    if audiences.get(&object).is_some() {
                        audiences.add(object.prefix(), root.readers);
                        holds_its_bytes = true;
                    }
                }
            });
            if holds_its_bytes && self.is_more_open(root) {
                open_holders.push(root);
            }
        }
        self.report_versions(&versions);
        self.report_holders(&open_holders);
        self.report_earlier_parts(&neighbours);
        self.store.limit_copies(Area::Top, |copy| match self.objects.get(&copy.digest) {
            Some(_) => None,
            None => earlier.get(&copy.digest),
        })
    }

    /// An appended file has none: the roots of its name hold the parts before it.
    fn is_earlier_version(&self, root: &OtherRoot) -> bool {
        self.appended_to.is_none() && root.name.as_ref() == Some(self.name)
    }

    fn is_more_open(&self, root: &OtherRoot) -> bool {
        !self.audience.covers(root.readers)
    }

    fn find_roots(&self) -> Result<Vec<OtherRoot>, PublishError> {
        let content = self.manifests.read(&self.root).and_then(|root| root.node?.digest);
        let mut roots = Vec::new();
        self.store.scan(Area::Top, |object| {
            if self.objects.get(&object.digest).is_some() {
                return Ok(());
            }
            let Some(manifest) = self.manifests.read(&object.digest) else { return Ok(()) };
            // Only a root defines how the objects below it are named.
            let is_root = manifest.node.as_ref().is_some_and(|node| !node.definitions.is_empty())
                || manifest.name.as_ref() == Some(self.name)
                || self.appended_to == Some(object.digest);
            if is_root {
                roots.push(OtherRoot {
                    digest: object.digest,
                    name: manifest.name,
                    readers: self.store.access.present_audience(&object.open()?)?,
                    is_sealed: manifest.node.is_none(),
                    has_same_content: content.is_some()
                        && manifest.node.is_some_and(|node| node.digest == content),
                });
            }
            Ok(())
        })?;
        Ok(roots)
    }

    fn report_versions(&self, versions: &[OtherRoot]) {
        let folder = Escaped::path(&self.store.path);
        if versions.iter().any(|root| self.is_more_open(root) && root.is_sealed) {
            warn!(
                "an earlier version in {folder} is encrypted with another key, so its data cannot \
                 be found and closed; publish to an empty folder, and delete this one"
            );
        } else if versions.iter().any(|root| self.is_more_open(root)) {
            warn!(
                "the earlier roots named {} in {folder} are closed with it; if one is of another \
                 file, publish that again with a --name of its own",
                self.name
            );
        }
    }

    fn report_holders(&self, holders: &[&OtherRoot]) {
        if holders.is_empty() {
            return;
        }
        let names = holders.iter().filter_map(|root| root.name.as_ref());
        let names = BTreeSet::from_iter(names.map(IcnName::to_string));
        warn!(
            "some of its bytes stay readable, since more open roots in {} have them too: {}; \
             unless those are of open files, publish this file once with --name set to each, \
             and without --append",
            Escaped::path(&self.store.path),
            Vec::from_iter(names.into_iter().take(MAX_NAMED_ROOTS)).join(", ")
        );
    }

    fn report_earlier_parts(&self, neighbours: &[OtherRoot]) {
        let Some(earlier) = self.appended_to else { return };
        let is_part =
            |root: &OtherRoot| root.digest == earlier || root.name.as_ref() == Some(self.name);
        if let Some(part) = neighbours.iter().find(|root| is_part(root) && self.is_more_open(root))
        {
            warn!(
                "the earlier parts in {} stay readable; to close them, publish this file once \
                 with --name {} and without --append",
                Escaped::path(&self.store.path),
                part.name.as_ref().unwrap_or(self.name)
            );
        }
    }

    fn for_each_object(&self, root: Digest, mut visit: impl FnMut(Digest)) {
        let mut seen = HashSet::new();
        self.manifests.visit_objects(root, |object| {
            visit(object.digest());
            let is_new = object.is_manifest() && seen.insert(object.digest());
            if is_new { Step::Descend } else { Step::Skip }
        });
    }
}

//! Closes a single file's objects in a folder that it may share with other publications.
//!
//! Such a folder has no history. Roots of the file's name count as its earlier versions, and are
//! closed with it. An object that a root of another name also uses stays as readable as that root.

use std::collections::HashSet;

use tracing::warn;

use super::manifests::ManifestReader;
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
    /// The name of its earlier versions. An appended file has none.
    pub(super) name: Option<&'a IcnName>,
}

/// The other roots in the folder.
#[derive(Default)]
struct Roots {
    earlier_versions: Vec<Digest>,
    /// Each with those who can read it.
    others: Vec<(Digest, Audience)>,
}

impl ClosedFile<'_> {
    /// Closes the earlier versions, and widens `objects` by the publications that share them.
    pub(super) fn reconcile(&self) -> Result<(), PublishError> {
        let roots = self.find_roots()?;
        let earlier = Audiences::default();
        for root in roots.earlier_versions {
            self.for_each_object(root, |object| earlier.add(object.prefix(), self.audience));
        }
        let mut shares_objects = false;
        for (root, readers) in roots.others {
            self.for_each_object(root, |object| {
                for audiences in [self.objects, &earlier] {
                    if audiences.get(&object).is_some() {
                        audiences.add(object.prefix(), readers);
                        shares_objects |= self.audience.or(readers) != self.audience;
                    }
                }
            });
        }
        if shares_objects {
            warn!(
                "some of its bytes stay readable, since a more open root of another name in {} has \
                 them too; if that file is closed as well, publish it again",
                Escaped::path(&self.store.path)
            );
        }
        self.store.limit_copies(Area::Top, |copy| match self.objects.get(&copy.digest) {
            Some(_) => None,
            None => earlier.get(&copy.digest),
        })
    }

    fn find_roots(&self) -> Result<Roots, PublishError> {
        let mut roots = Roots::default();
        let mut has_sealed_version = false;
        self.store.scan(Area::Top, |object| {
            if self.objects.get(&object.digest).is_some() {
                return Ok(());
            }
            let Some(manifest) = self.manifests.read(&object.digest) else { return Ok(()) };
            let readers = self.store.access.present_audience(&object.stat);
            if self.name.is_some() && manifest.name.as_ref() == self.name {
                roots.earlier_versions.push(object.digest);
                let is_too_open = self.audience.or(readers) != self.audience;
                has_sealed_version |= manifest.node.is_none() && is_too_open;
            } else if manifest.node.is_some_and(|node| !node.definitions.is_empty()) {
                // Only a root defines how the objects below it are named.
                roots.others.push((object.digest, readers));
            }
            Ok(())
        })?;
        if has_sealed_version {
            warn!(
                "an earlier version in {} is encrypted with another key, so its data cannot be \
                 found and closed; publish to an empty folder, and delete this one",
                Escaped::path(&self.store.path)
            );
        }
        Ok(roots)
    }

    fn for_each_object(&self, root: Digest, mut visit: impl FnMut(Digest)) {
        let mut seen = HashSet::new();
        self.manifests.visit_objects(root, |object| {
            visit(object.digest());
            object.is_manifest() && seen.insert(object.digest())
        });
    }
}

//! Reads the manifests that earlier runs wrote, to learn which objects belong to which file.

use std::fs::File;

use bytes::Bytes;

use super::{FlicOptions, names};
use crate::format::flic::{Inherited, Keyring, Manifest, ManifestError, Node, Wrapping};
use crate::format::icn::{self, IcnName, Object, ObjectKind};
use crate::publish::folder;
use crate::verify::{Algorithm, Digest, RunningHash};

/// A folder of FLIC objects, and the key of this run if it has one.
pub(in crate::publish) struct ManifestReader {
    folder: Option<File>,
    keyring: Keyring,
}

/// An object that a walk from a root has come to.
#[derive(Clone, Copy)]
pub(in crate::publish) enum Reached {
    Manifest(Digest),
    Data(Digest),
}

impl Reached {
    pub(in crate::publish) fn digest(self) -> Digest {
        match self {
            Self::Manifest(digest) | Self::Data(digest) => digest,
        }
    }

    pub(in crate::publish) fn is_manifest(self) -> bool {
        matches!(self, Self::Manifest(_))
    }
}

/// Whether a walk goes on to the objects below the one at hand.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::publish) enum Step {
    Descend,
    Skip,
}

pub(super) struct StoredManifest {
    pub(super) name: Option<IcnName>,
    /// `None` if it is encrypted with a key that this run lacks.
    pub(super) node: Option<Node>,
}

impl ManifestReader {
    pub(in crate::publish) fn new(folder: Option<File>, options: Option<&FlicOptions>) -> Self {
        let mut keyring = Keyring::default();
        if let Some(encryption) = options.and_then(|options| options.encryption.as_ref())
            && let Wrapping::Shared(key) = &encryption.wrapping
        {
            keyring.aes.push(key.clone());
        }
        Self::with_keyring(folder, keyring)
    }

    pub(in crate::publish) fn with_keyring(folder: Option<File>, keyring: Keyring) -> Self {
        Self { folder, keyring: keyring.without_bindings() }
    }

    /// Calls `visit` for `root` and the objects below it.
    pub(in crate::publish) fn visit_objects(
        &self,
        root: Digest,
        mut visit: impl FnMut(Reached) -> Step,
    ) {
        let mut pending = vec![Reached::Manifest(root)];
        while let Some(object) = pending.pop() {
            if visit(object) == Step::Skip {
                continue;
            }
            pending.extend(self.below(&object.digest()));
        }
    }

    pub(in crate::publish) fn manifests_below(&self, manifest: &Digest) -> Vec<Digest> {
        let manifests = self.below(manifest).into_iter().filter(|object| object.is_manifest());
        manifests.map(Reached::digest).collect()
    }

    /// Differs once any object of the file with this root is changed. `None` if one is missing or hidden.
    pub(in crate::publish) fn stamp(&self, root: Digest) -> Option<Digest> {
        let folder = self.folder.as_ref()?;
        let mut stamp = RunningHash::new(Algorithm::Sha256);
        let mut is_whole = !self.is_sealed(&root);
        self.visit_objects(root, |object| {
            let Ok(stat) = folder::stat(folder, object.digest().to_hex().as_bytes()) else {
                is_whole = false;
                return Step::Skip;
            };
            // The change time moves whenever a run sets an object's readers.
            let state = (stat.st_ino, stat.st_size, stat.st_mtime, stat.st_mtime_nsec);
            stamp.update(object.digest().as_bytes());
            stamp.update(format!("{state:?}").as_bytes());
            if object.is_manifest() { Step::Descend } else { Step::Skip }
        });
        is_whole.then(|| stamp.finish())
    }

    fn below(&self, manifest: &Digest) -> Vec<Reached> {
        let Some(StoredManifest { node: Some(node), .. }) = self.read(manifest) else {
            return Vec::new();
        };
        let mut objects = Vec::new();
        for group in &node.groups {
            let is_data = group.constructor == names::DATA;
            let reached = if is_data { Reached::Data } else { Reached::Manifest };
            let pointers = &node.pointers[group.pointers.clone()];
            objects.extend(pointers.iter().map(|pointer| reached(pointer.digest)));
        }
        objects
    }

    pub(in crate::publish) fn is_manifest(&self, digest: &Digest) -> bool {
        self.read(digest).is_some()
    }

    /// Whether the object is a manifest that is encrypted with a key that this run lacks.
    pub(in crate::publish) fn is_sealed(&self, digest: &Digest) -> bool {
        self.read(digest).is_some_and(|manifest| manifest.node.is_none())
    }

    /// What the hash of an object covers, unverified. `None` if it cannot be read.
    pub(in crate::publish) fn hashed_part(&self, digest: &Digest) -> Option<Bytes> {
        let file = folder::open(self.folder.as_ref()?, digest.to_hex().as_bytes()).ok()?;
        let packet = folder::read_start(&file, icn::MAX_PACKET_LEN).ok()?;
        Some(icn::hashed_part(Bytes::from(packet)))
    }

    /// `None` if the object is missing, damaged or no manifest.
    pub(super) fn read(&self, digest: &Digest) -> Option<StoredManifest> {
        let bytes = self.hashed_part(digest)?;
        let object = Object::parse(&bytes).ok()?;
        if object.kind != ObjectKind::Manifest || Algorithm::Sha256.hash(&bytes) != *digest {
            return None;
        }
        let node = match Manifest::parse(&object, &self.keyring, &Inherited::default()) {
            Ok(manifest) => Some(manifest.node),
            Err(ManifestError::Security(_)) => None,
            Err(_) => return None,
        };
        Some(StoredManifest { name: object.parsed_name().ok()?, node })
    }
}

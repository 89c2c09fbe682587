//! Loads trees and descriptors, once their root is trusted.

use std::sync::Arc;

use super::address::{self, DESCRIPTOR_EXTENSION};
use super::opened::Contents;
use super::probe::Found;
use super::{Intent, Kind, Opened, Opener, SourceSpec, Trust};
use crate::content::objects::Objects;
use crate::content::pccrc::DescribedFile;
use crate::content::{ContentError, Entry, FileContent, Node, OpenError, fixed, tree};
use crate::fetch::{Bundles, RemoteFile};
use crate::format::TreePath;
use crate::format::index::{self, Totals};
use crate::format::pccrc::{self, Descriptor};
use crate::format::state::PinnedRevision;
use crate::source::{Location, Origin};
use crate::verify::Digest;

/// What the address of a Content Information source names.
#[derive(Clone, Copy, PartialEq)]
enum Addressed {
    Descriptor,
    /// The file itself, on a BranchCache server, which is then the last of its origins.
    File,
}

impl Opener {
    /// Each format is loaded from here. `pinned` is for the entries of a list to fall back on.
    pub(super) async fn load_found(
        &self,
        spec: &SourceSpec,
        found: Found,
        trust: Trust,
        pinned: &[PinnedRevision],
    ) -> Result<Opened, OpenError> {
        let root = found.root();
        let contents = match &found {
            Found::Tree { root, folder, .. } => {
                self.load_tree(spec, *root, vec![folder.clone()]).await?
            }
            Found::File(file) if spec.is_list() => {
                self.load_list(spec, file, trust, pinned).await?
            }
            Found::File(file) => self.load_descriptor(spec, file, Addressed::Descriptor)?,
            Found::Served(file) => self.load_descriptor(spec, file, Addressed::File)?,
            Found::Flic(digest) => self.load_flic(spec, *digest).await?,
        };
        let mut opened = Opened::new(root, trust, contents);
        if let Found::File(file) | Found::Served(file) = found {
            if spec.location.as_local().is_some() {
                opened.local_files.push(file);
            } else {
                self.fetcher.keep(vec![file.clone()]).await;
                opened.root_objects.push(file);
            }
        }
        Ok(opened)
    }

    pub(super) async fn load_tree(
        &self,
        spec: &SourceSpec,
        root: Digest,
        mut index_folders: Vec<Location>,
    ) -> Result<Contents, OpenError> {
        let source = &spec.location;
        if spec.name.is_some() {
            return Err(OpenError::inapplicable(source, "--name", "is a tree"));
        }
        let file_folders = if !spec.origins.is_empty() {
            spec.origins.clone()
        } else if address::is_index_folder(source) {
            vec![source.parent()]
        } else {
            vec![source.clone()]
        };
        let named_folders = Vec::from_iter(spec.origins.iter().map(address::index_folder));
        index_folders.extend(named_folders.iter().cloned());
        // A forwarder has FLIC objects and nothing else, so it is asked for those first.
        let (mut flic_folders, index_folders): (Vec<_>, Vec<_>) =
            index_folders.into_iter().partition(|folder| matches!(folder, Location::Forwarder(_)));
        // It is given so that it is asked, and has no bundles.
        let uses_bundles = flic_folders.is_empty() && self.intent != Intent::Verify;
        for folder in &index_folders {
            flic_folders.push(folder.join(&TreePath::fixed(index::FLIC_FOLDER)));
        }
        let flic = tree::FlicStore {
            mirrors: self.mirrors(flic_folders),
            keys: self.flic_keys.clone(),
            uses_bundles,
        };
        // Bundles hold the bytes of files, so those who were named for the files are asked first.
        let mut bundle_folders = index_folders.clone();
        bundle_folders.sort_by_key(|folder| !named_folders.contains(folder));
        let mirrors = self.mirrors(index_folders);
        let objects = Objects {
            fetcher: self.fetcher.clone(),
            decoded: self.decoded.clone(),
            bundles: Bundles::new(root, mirrors.clone(), self.mirrors(bundle_folders)),
            mirrors,
        };
        let files = self.mirrors_of(file_folders, Some(&root));
        let tree::OpenedTree { root, top, root_objects } =
            tree::open(objects.clone(), files.clone(), flic, root).await?;
        let body = index::Body::Directory(root.listing);
        let entry = Entry {
            name: address::name_of(source),
            mode: root.mode,
            mtime: root.mtime,
            node: top,
            version: tree::version_of(&body, root.snapshot == Some(true)),
        };
        Ok(Contents {
            totals: root.totals,
            kind: Kind::Tree(Arc::new(tree::TreeIndex { root, objects, files })),
            entry,
            root_objects,
        })
    }

    fn load_descriptor(
        &self,
        spec: &SourceSpec,
        file: &[u8],
        addressed: Addressed,
    ) -> Result<Contents, OpenError> {
        let source = &spec.location;
        let descriptor = self.parse_descriptor(source, file)?;
        let origins = address::file_origins(source, &spec.origins, DESCRIPTOR_EXTENSION);
        let mut mirrors = self.mirrors(origins.clone()).to_vec();
        let mut name = spec.name.clone();
        match addressed {
            Addressed::File => {
                mirrors.push(Arc::new(Origin::branchcache(source.clone(), self.client.clone())));
            }
            Addressed::Descriptor if origins.is_empty() && self.intent != Intent::Inspect => {
                return Err(OpenError::NoOrigin(source.to_string()));
            }
            Addressed::Descriptor => name = name.or(origins.first().and_then(Location::name)),
        }
        let name = name.unwrap_or_else(|| address::stem(source, DESCRIPTOR_EXTENSION));
        let remote =
            Arc::new(RemoteFile::plain(name.to_string(), mirrors.into(), TreePath::default()));
        let layout = DescribedFile { descriptor: descriptor.clone(), remote };
        Ok(Contents {
            totals: Totals { entries: 1, bytes: descriptor.len() },
            kind: Kind::Descriptor(descriptor),
            entry: fixed::entry(name, Node::File(FileContent::of_blocks(layout))),
            root_objects: Vec::new(),
        })
    }

    /// A list could name thousands of descriptors, so those in use together have the limit of one.
    fn parse_descriptor(
        &self,
        source: &Location,
        file: &[u8],
    ) -> Result<Arc<Descriptor>, OpenError> {
        let mut descriptors = self.descriptors.lock();
        descriptors.retain(|(descriptor, _)| descriptor.strong_count() > 0);
        let in_use: usize = descriptors.iter().map(|(_, len)| len).sum();
        if (in_use + file.len()) as u64 > pccrc::MAX_LEN {
            return Err(OpenError::TooManyDescriptors);
        }
        let invalid = |error| ContentError::Descriptor(source.to_string(), error);
        let descriptor = Arc::new(Descriptor::parse(file).map_err(invalid)?);
        descriptors.push((Arc::downgrade(&descriptor), file.len()));
        Ok(descriptor)
    }
}

//! Goes through the files of an index folder that are named by a hash.

use std::fs::File;
use std::io;

use rustix::fs::{AtFlags, FileType, Stat};

use super::access::OPEN_MODE;
use super::replace::{Staged, is_staged_name};
use super::store::Store;
use super::{PublishError, folder};
use crate::format::index::{self, MAX_OBJECT_LEN};
use crate::format::{TreePath, bundle};
use crate::verify::{Algorithm, Digest};

/// A part of an index folder whose files are named by a hash.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Area {
    /// The objects of the tree index.
    Objects,
    /// The copies that snapshots keep.
    Snapshots,
    /// The FLIC objects of a tree.
    Flic,
    /// The bundles of files.
    Bundles,
    /// The bundles of index objects.
    Groups,
    /// The maps of both kinds of bundle, and their pages.
    Maps,
    /// The folder itself, where the FLIC objects of single files lie.
    Top,
}

impl Area {
    pub(super) const OF_TREE: [Self; 6] =
        [Self::Objects, Self::Snapshots, Self::Flic, Self::Maps, Self::Groups, Self::Bundles];

    fn folder_name(self) -> &'static str {
        match self {
            Self::Objects => index::OBJECTS_FOLDER,
            Self::Snapshots => index::CONTENT_FOLDER,
            Self::Flic => index::FLIC_FOLDER,
            Self::Bundles => bundle::BUNDLES_FOLDER,
            Self::Groups => bundle::GROUPS_FOLDER,
            Self::Maps => bundle::MAPS_FOLDER,
            Self::Top => ".",
        }
    }

    /// Where the file of this name lies within the index folder.
    pub(super) fn path_of(self, name: &Digest) -> TreePath {
        if self.is_sharded() {
            index::path_by_hash(self.folder_name(), name)
        } else {
            index::flat_path_by_hash(self.folder_name(), name)
        }
    }

    /// The inverse of [`Self::path_of`], for the areas of a tree.
    pub(super) fn of(path: &TreePath) -> Option<(Self, Digest)> {
        let digits: Vec<u8> = path.components().skip(1).flatten().copied().collect();
        let name = parse_name(b"", &digits)?;
        Self::OF_TREE.into_iter().find(|area| area.path_of(&name) == *path).map(|area| (area, name))
    }

    /// Whether its files lie in subfolders, by the first two digits of their hash.
    fn is_sharded(self) -> bool {
        !matches!(self, Self::Flic | Self::Top)
    }
}

/// A regular file that a scan came upon.
pub(super) struct StoredFile<'a> {
    pub(super) digest: Digest,
    pub(super) stat: Stat,
    folder: &'a File,
    name: &'a [u8],
}

impl StoredFile<'_> {
    pub(super) fn open(&self) -> io::Result<File> {
        folder::open(self.folder, self.name)
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        folder::remove(self.folder, self.name)
    }

    /// Replaces it with a new file of the same bytes, which has the owner and permissions of any other.
    pub(super) fn rewrite(&self) -> io::Result<()> {
        let mut staged = Staged::create(self.folder, OPEN_MODE)?;
        io::copy(&mut self.open()?, &mut staged.file)?;
        // Published revisions may need it, so a crash must not leave it empty.
        staged.file.sync_data()?;
        staged.rename(self.name)
    }

    /// Its bytes, if it is an intact object of the tree index.
    pub(super) fn read_object(&self) -> Option<Vec<u8>> {
        let bytes = folder::read_start(&self.open().ok()?, MAX_OBJECT_LEN).ok()?;
        let is_whole = bytes.len() as u64 == self.stat.st_size as u64;
        if is_whole && Algorithm::Sha256.hash(&bytes) == self.digest { Some(bytes) } else { None }
    }
}

impl Store {
    pub(super) fn has_area(&self, area: Area) -> bool {
        folder::stat(&self.folder, area.folder_name().as_bytes()).is_ok()
    }

    /// False too if the folder cannot be listed.
    pub(super) fn is_empty(&self) -> bool {
        folder::names(&self.folder).is_ok_and(|mut names| names.next().is_none())
    }

    /// Calls `visit` for each file of `area`, and removes the temporary files that killed runs left.
    pub(super) fn scan(
        &self,
        area: Area,
        mut visit: impl FnMut(&StoredFile) -> io::Result<()>,
    ) -> Result<(), PublishError> {
        self.for_each_folder(area, |folder, prefix| {
            for name in folder::names(folder)? {
                let name = name?;
                let name = name.as_bytes();
                if is_staged_name(name) {
                    folder::remove(folder, name)?;
                }
                let Some(digest) = parse_name(prefix, name) else { continue };
                let stat = folder::stat(folder, name)?;
                if FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile {
                    visit(&StoredFile { digest, stat, folder, name })?;
                }
            }
            Ok(())
        })
    }

    /// Removes the folder of `area` and its subfolders, as far as they are empty.
    pub(super) fn remove_if_empty(&self, area: Area) -> Result<(), PublishError> {
        let name = area.folder_name();
        let remove = || -> io::Result<()> {
            let Some(top) = folder::subfolder(&self.folder, name.as_bytes())? else {
                return Ok(());
            };
            // Removing a folder that is not empty fails, and leaves it as it is.
            for shard in folder::names(&top)? {
                let shard = shard?;
                if is_shard_name(shard.as_bytes()) {
                    let _ = rustix::fs::unlinkat(&top, shard.as_bytes(), AtFlags::REMOVEDIR);
                }
            }
            let _ = rustix::fs::unlinkat(&self.folder, name, AtFlags::REMOVEDIR);
            Ok(())
        };
        remove().map_err(self.write_error(name))
    }

    /// Mends what killed runs and runs under a narrower umask left in the index of a tree.
    /// Copies must have their final permissions, since this opens the folders around them.
    pub(super) fn tidy(&self) -> Result<(), PublishError> {
        self.scan(Area::Top, |_| Ok(()))?;
        self.scan(Area::Maps, |_| Ok(()))?;
        self.scan(Area::Objects, |object| {
            // Whatever else someone has put under such a name is not ours to open up.
            if !self.access.has_default_bits(&object.stat) && object.read_object().is_some() {
                self.access.widen(&object.open()?)?;
            }
            Ok(())
        })?;
        for area in Area::OF_TREE {
            self.widen_folders(area)?;
        }
        Ok(())
    }

    /// Leaves alone a folder that holds anything of the user's.
    fn widen_folders(&self, area: Area) -> Result<(), PublishError> {
        let widen = |folder: &File, is_ours: &dyn Fn(&[u8]) -> bool| -> io::Result<()> {
            if !self.access.is_too_narrow(&folder.metadata()?) {
                return Ok(());
            }
            for name in folder::names(folder)? {
                if !is_ours(name?.as_bytes()) {
                    return Ok(());
                }
            }
            self.access.widen(folder)
        };
        self.for_each_folder(area, |folder, prefix| {
            widen(folder, &|name| parse_name(prefix, name).is_some())
        })?;
        if area.is_sharded()
            && let Ok(Some(top)) = folder::subfolder(&self.folder, area.folder_name().as_bytes())
        {
            widen(&top, &is_shard_name).map_err(self.write_error(area.folder_name()))?;
        }
        Ok(())
    }

    /// Calls `visit` with each folder that holds files of `area`, and the digits that it stands for.
    fn for_each_folder(
        &self,
        area: Area,
        mut visit: impl FnMut(&File, &[u8]) -> io::Result<()>,
    ) -> Result<(), PublishError> {
        let mut visit_all = || -> io::Result<()> {
            let Some(top) = folder::subfolder(&self.folder, area.folder_name().as_bytes())? else {
                return Ok(());
            };
            if !area.is_sharded() {
                return visit(&top, b"");
            }
            for name in folder::names(&top)? {
                let name = name?;
                if is_shard_name(name.as_bytes())
                    && let Some(shard) = folder::subfolder(&top, name.as_bytes())?
                {
                    visit(&shard, name.as_bytes())?;
                }
            }
            Ok(())
        };
        visit_all().map_err(self.write_error(area.folder_name()))
    }
}

fn is_shard_name(name: &[u8]) -> bool {
    name.len() == 2 && name.iter().all(u8::is_ascii_hexdigit)
}

fn parse_name(prefix: &[u8], name: &[u8]) -> Option<Digest> {
    let hash = hex::decode([prefix, name].concat()).ok()?;
    Digest::new(Algorithm::Sha256, &hash)
}

//! Goes through the new index in depth-first order, and says what is to be bundled.

use super::Bundler;
use super::estimate::Estimator;
use super::plan::{Keeping, Member, SMALL_FILE_LEN, Source, Unit};
use super::sources::FileBlocks;
use super::stream::StreamWriter;
use crate::format::bundle::{Key, MAX_MEMBERS};
use crate::format::index::{Body, Content, Listing, Page, Pointer};
use crate::format::{KIB, TreePath};
use crate::publish::PublishError;
use crate::publish::access::Audience;
use crate::publish::flic::Step;
use crate::publish::previous::{Damaged, Entries};
use crate::publish::tree_files::TreeFiles;
use crate::verify::{Algorithm, Digest};

/// A client knows the hash of a FLIC object and not its place in the file, so all the objects of a
/// file share one frame. These are the limits for the file, and for its objects together.
const MAX_FLIC_FILE_LEN: u64 = 128 * KIB;
const MAX_FLIC_OBJECTS_LEN: u64 = 224 * KIB;

/// One pass over an index, with those who are told of what it holds.
pub(super) struct TreeWalk<'a> {
    pub(super) bundler: &'a Bundler<'a>,
    pub(super) index: StreamWriter<'a>,
    /// `None` unless files are bundled.
    pub(super) files: Option<StreamWriter<'a>>,
    pub(super) estimator: Option<Estimator>,
    pub(super) tree_files: TreeFiles<'a>,
}

impl TreeWalk<'_> {
    pub(super) fn top(&mut self, listing: Listing) -> Result<(), PublishError> {
        self.directory(&TreePath::default(), listing)
    }

    fn directory(&mut self, path: &TreePath, listing: Listing) -> Result<(), PublishError> {
        self.pages(path, listing, 0, 0)?;
        let store = self.bundler.store;
        let mut entries = Entries::new(store, listing);
        while let Some(entry) = entries.next_in_pages(|_| true).map_err(store.damage_error())? {
            let path = path.join(&entry.name).map_err(|_| Damaged).map_err(store.damage_error())?;
            match entry.body {
                Body::Directory(below) => self.directory(&path, below)?,
                Body::File { len, content } if len > 0 => self.file(&path, len, &content)?,
                Body::File { .. } | Body::Link(_) => {}
            }
        }
        Ok(())
    }

    /// Adds a page that starts at entry `first`, and then those below it.
    fn pages(
        &mut self,
        path: &TreePath,
        listing: Listing,
        first: u64,
        depth: u8,
    ) -> Result<(), PublishError> {
        self.index.push(object_unit(path, Key::page_position(first, depth), &listing.page))?;
        let store = self.bundler.store;
        let Page::Branch(children) = store.page(&listing).map_err(store.damage_error())? else {
            return Ok(());
        };
        let mut first = first;
        for child in children {
            self.pages(path, child.listing, first, depth + 1)?;
            first += child.listing.count;
        }
        Ok(())
    }

    fn file(&mut self, path: &TreePath, len: u64, content: &Content) -> Result<(), PublishError> {
        // The descriptors of a larger file are each worth a request.
        if let Content::Parts(parts) = content
            && let [only] = parts.as_slice()
            && only.height == 0
        {
            self.index.push(object_unit(path, 0, &only.object))?;
        }
        if let Some(estimator) = &mut self.estimator {
            estimator.add(&mut self.tree_files, path, len);
        }
        let Some(stream) = &mut self.files else { return Ok(()) };
        let bundler = self.bundler;
        let is_bundled = if let Content::Flic(..) = content {
            add_flic_file(bundler, stream, path, len, content)?
        } else if let Ok(opened) = self.tree_files.open(path) {
            add_blocks(bundler, stream, path, len, content, opened.audience)?;
            true
        } else {
            false
        };
        if !is_bundled {
            stream.push_gap(Key::new(path, 0));
            (bundler.on_progress)(len);
        }
        Ok(())
    }
}

fn add_blocks(
    bundler: &Bundler,
    stream: &mut StreamWriter,
    path: &TreePath,
    len: u64,
    content: &Content,
    audience: Audience,
) -> Result<(), PublishError> {
    let store = bundler.store;
    let keeping = if len <= SMALL_FILE_LEN { Keeping::Always } else { Keeping::IfSmaller };
    let mut blocks = FileBlocks::new(store, path, content).map_err(store.damage_error())?;
    while let Some((offset, member)) = blocks.next().map_err(store.damage_error())? {
        // A path outlasts an edit of its file, and a block's hash an insertion before it.
        let identity = if offset == 0 { identity_of(path) } else { member.digest };
        let key = Key::new(path, offset);
        stream.push(Unit { key, members: vec![member], audience, keeping, identity })?;
    }
    Ok(())
}

/// Returns whether the file's objects could be bundled.
fn add_flic_file(
    bundler: &Bundler,
    stream: &mut StreamWriter,
    path: &TreePath,
    len: u64,
    content: &Content,
) -> Result<bool, PublishError> {
    let Some((members, audience)) = flic_members(bundler, len, content) else { return Ok(false) };
    let key = Key::new(path, 0);
    let identity = identity_of(path);
    stream.push(Unit { key, members, audience, keeping: Keeping::Always, identity })?;
    Ok(true)
}

/// All the objects of a FLIC file and who may read them, if they fit one frame.
pub(super) fn flic_members(
    bundler: &Bundler,
    len: u64,
    content: &Content,
) -> Option<(Vec<Member>, Audience)> {
    // A manifest that this run cannot decrypt, as under a wrapped key, hides the objects below it.
    if len > MAX_FLIC_FILE_LEN || bundler.manifests.is_sealed(&content.id()) {
        return None;
    }
    let mut digests = Vec::new();
    bundler.manifests.visit_objects(content.id(), |object| {
        if digests.contains(&object.digest()) {
            return Step::Skip;
        }
        digests.push(object.digest());
        if object.is_manifest() { Step::Descend } else { Step::Skip }
    });
    let mut members = Vec::with_capacity(digests.len());
    for digest in digests {
        let len = bundler.manifests.hashed_part(&digest)?.len() as u64;
        members.push(Member { digest, len, source: Source::FlicObject });
    }
    let objects_len: u64 = members.iter().map(|member| member.len).sum();
    if members.len() > MAX_MEMBERS || objects_len > MAX_FLIC_OBJECTS_LEN {
        return None;
    }
    // The root manifest is the file's own. Its other objects may be shared, and more readable.
    Some((members, bundler.flic_audiences.get(&content.id())?))
}

fn object_unit(path: &TreePath, position: u64, object: &Pointer) -> Unit {
    let member = Member { digest: object.digest(), len: object.len(), source: Source::IndexObject };
    Unit {
        key: Key::new(path, position),
        identity: if position == 0 { identity_of(path) } else { member.digest },
        members: vec![member],
        audience: Audience::Everyone,
        keeping: Keeping::Always,
    }
}

fn identity_of(path: &TreePath) -> Digest {
    Algorithm::Sha256.hash(path.as_path().as_os_str().as_encoded_bytes())
}

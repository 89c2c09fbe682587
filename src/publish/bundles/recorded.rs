//! Bundles the blocks that a record names once more, in the order of their use.
//!
//! The bundles in tree order have them too, so a new record rewrites none of those.

use std::collections::HashSet;

use super::Bundler;
use super::plan::{Keeping, Member, Unit};
use super::sources::FileBlocks;
use super::stream::StreamWriter;
use super::tree::flic_members;
use crate::format::bundle::{Key, MAX_ITEMS, MapPage, Stream};
use crate::format::index::{Body, Content, Listing};
use crate::format::record::Use;
use crate::format::{MIB, TreePath};
use crate::publish::PublishError;
use crate::publish::access::Audience;
use crate::publish::tree_files::TreeFiles;
use crate::verify::Digest;

/// The stream's map is one page, so it ends after so many blocks or bytes. Any two frames in a row
/// hold over 96 KiB, unless their readers differ.
const MAX_BLOCKS: usize = 65_536;
const MAX_LEN: u64 = 256 * MIB;
/// With the frames that `MAX_LEN` allows, so many changes of readers still fit the page.
const MAX_AUDIENCE_CHANGES: usize = MAX_ITEMS / 4;

/// Takes the blocks of a record in order.
struct RecordedWriter<'a> {
    bundler: &'a Bundler<'a>,
    stream: StreamWriter<'a>,
    files: TreeFiles<'a>,
    seen: HashSet<Digest>,
    len: u64,
    audience: Audience,
    audience_changes: usize,
}

/// Returns the top page of the stream. Paths that the tree lacks are passed over.
pub(super) fn write(
    bundler: &Bundler,
    top: Listing,
    uses: &[Use],
) -> Result<Option<MapPage>, PublishError> {
    let mut writer = RecordedWriter {
        bundler,
        stream: StreamWriter::new(bundler, Stream::Recorded),
        files: bundler.tree_files(),
        seen: HashSet::new(),
        len: 0,
        audience: Audience::Everyone,
        audience_changes: 0,
    };
    for used in uses.iter().filter(|used| !used.bytes.is_empty()) {
        if writer.is_full() {
            break;
        }
        let body = bundler.store.find(top, &used.path).map_err(bundler.store.damage_error())?;
        if let Some(Body::File { len, content }) = body {
            writer.add_file(used, len, &content)?;
        }
    }
    writer.stream.finish()
}

impl RecordedWriter<'_> {
    fn add_file(&mut self, used: &Use, len: u64, content: &Content) -> Result<(), PublishError> {
        if let Content::Flic(..) = content {
            let Some((members, audience)) = flic_members(self.bundler, len, content) else {
                return Ok(());
            };
            for member in members {
                self.add(member, audience)?;
            }
            return Ok(());
        }
        let Ok(opened) = self.files.open(&used.path) else { return Ok(()) };
        let store = self.bundler.store;
        let mut blocks =
            FileBlocks::new(store, &used.path, content).map_err(store.damage_error())?;
        while let Some((offset, member)) = blocks.next().map_err(store.damage_error())?
            && offset < used.bytes.end()
        {
            if used.bytes.overlaps(offset..offset + member.len) {
                self.add(member, opened.audience)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, member: Member, audience: Audience) -> Result<(), PublishError> {
        if self.is_full() || self.seen.contains(&member.digest) {
            return Ok(());
        }
        let key = Key::new(&TreePath::default(), self.seen.len() as u64);
        self.seen.insert(member.digest);
        self.len += member.len;
        if std::mem::replace(&mut self.audience, audience) != audience {
            self.audience_changes += 1;
        }
        let identity = member.digest;
        self.stream.push(Unit {
            key,
            members: vec![member],
            audience,
            keeping: Keeping::Always,
            identity,
        })
    }

    fn is_full(&self) -> bool {
        self.seen.len() >= MAX_BLOCKS
            || self.len >= MAX_LEN
            || self.audience_changes >= MAX_AUDIENCE_CHANGES
    }
}

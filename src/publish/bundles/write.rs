//! Makes one bundle from its plan, unless an earlier run has left it sound.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use super::Bundler;
use super::plan::{Keeping, Plan, PlannedFrame, is_worth_keeping};
use super::sources::MemberReader;
use crate::format::bundle::{self, Compressor, Stream, Table};
use crate::format::{KIB, TreePath};
use crate::publish::PublishError;
use crate::publish::access::PRIVATE_MODE;
use crate::publish::replace::Staged;
use crate::verify::Digest;

/// So many frames of a large file are kept or left out together. Were each judged alone, data on
/// the border would take a request for every other block.
const JUDGED_FRAMES: usize = 16;
const CHECKSUM_STEP: u64 = 256 * KIB;

/// A bundle that is in the index folder.
pub(super) struct Bundle {
    pub(super) name: Digest,
    /// One for each planned frame; 0 where it was left out.
    pub(super) frame_lens: Vec<u32>,
    pub(super) len: u64,
    pub(super) is_new: bool,
}

/// What became of a plan.
pub(super) enum Made {
    Bundle(Bundle),
    /// Nothing of it compresses, or it cannot be closed as its files are.
    Nothing,
    /// A file has changed since it was hashed.
    Abandoned,
}

/// Writes the frames of a bundle under a temporary name.
struct BundleWriter<'a> {
    staged: Staged<'a>,
    table: Table,
    checksum: crc32fast::Hasher,
}

impl Bundler<'_> {
    pub(super) fn make(&self, stream: Stream, plan: &Plan) -> Result<Made, PublishError> {
        let name = plan.name();
        let is_empty = plan.members().next().is_none();
        if is_empty || self.store.access.creation_mode(plan.audience).is_none() {
            return Ok(Made::Nothing);
        }
        if self.memo.vouches_incompressible(&name) {
            self.memo.remember_incompressible(&name);
            return Ok(Made::Nothing);
        }
        let path = stream.bundle_path(&name);
        if let Some(bundle) = self.reuse(&path, name, plan) {
            return Ok(Made::Bundle(bundle));
        }
        self.compress(&path, name, plan).map_err(self.store.write_error(path.as_path()))
    }

    /// The bundle of that name, if it is there and sound.
    fn reuse(&self, path: &TreePath, name: Digest, plan: &Plan) -> Option<Bundle> {
        let file = self.store.file(path).ok()?;
        let table =
            read_table(&file).filter(|table| table.frame_lens.len() == plan.frames.len())?;
        let is_sound = self.memo.vouches(&file.metadata().ok()?, &name)
            || checksum(&file, table.frames_len()).ok()? == table.checksum;
        if !is_sound {
            return None;
        }
        self.store.access.grant(&file, plan.audience).ok()?;
        let state = file.metadata().ok()?;
        self.memo.remember(&state, &name);
        Some(Bundle { name, frame_lens: table.frame_lens, len: state.len(), is_new: false })
    }

    fn compress(&self, path: &TreePath, name: Digest, plan: &Plan) -> io::Result<Made> {
        // It is private until all its files are known to have the readers that were planned.
        let mut writer = BundleWriter::new(Staged::create(&self.store.folder, PRIVATE_MODE)?);
        let mut reader = MemberReader::new(self, plan.audience);
        let mut compressor = Compressor::new(bundle::LEVEL);
        let stretches = plan.frames.chunk_by(PlannedFrame::is_judged_with);
        for frames in stretches.flat_map(|stretch| stretch.chunks(judged_count(stretch.len()))) {
            let Some(packed) = pack(frames, &mut reader, &mut compressor) else {
                return Ok(Made::Abandoned);
            };
            let plain_len = frames.iter().map(|frame| frame.len).sum();
            let packed_len = packed.iter().map(|frame| frame.len() as u64).sum();
            if frames[0].keeping == Keeping::Always || is_worth_keeping(packed_len, plain_len) {
                writer.add(frames, &packed)?;
            } else {
                writer.leave_out(frames);
            }
        }
        if writer.table.frames_len() == 0 {
            self.memo.remember_incompressible(&name);
            return Ok(Made::Nothing);
        }

        let (mut staged, table) = writer.finish()?;
        self.store.access.grant(&staged.file, plan.audience)?;
        let (folder, file_name) = self.store.make_parent(path)?;
        staged.move_to(&folder, file_name)?;
        let state = staged.file.metadata()?;
        self.memo.remember(&state, &name);
        Ok(Made::Bundle(Bundle {
            name,
            frame_lens: table.frame_lens,
            len: state.len(),
            is_new: true,
        }))
    }
}

/// How many frames of a stretch are judged together. The parts are even, so that the last bytes of
/// a file are not judged alone.
fn judged_count(stretch_len: usize) -> usize {
    stretch_len.div_ceil(stretch_len.div_ceil(JUDGED_FRAMES))
}

/// Compresses each frame. One that only marks a gap comes out empty.
fn pack(
    frames: &[PlannedFrame],
    reader: &mut MemberReader,
    compressor: &mut Compressor,
) -> Option<Vec<Vec<u8>>> {
    let blocks = reader.read(frames.iter().flat_map(|frame| &frame.members))?;
    let mut blocks = blocks.iter().map(|block| (block.digest().prefix(), &block[..]));
    let mut packed = Vec::with_capacity(frames.len());
    for frame in frames {
        let members = Vec::from_iter(blocks.by_ref().take(frame.members.len()));
        packed.push(if members.is_empty() {
            Vec::new()
        } else {
            bundle::pack(&members, compressor)
        });
    }
    Some(packed)
}

impl<'a> BundleWriter<'a> {
    fn new(staged: Staged<'a>) -> Self {
        Self { staged, table: Table::default(), checksum: crc32fast::Hasher::new() }
    }

    fn add(&mut self, frames: &[PlannedFrame], packed: &[Vec<u8>]) -> io::Result<()> {
        for (frame, bytes) in frames.iter().zip(packed) {
            self.staged.file.write_all(bytes)?;
            self.checksum.update(bytes);
            self.table.frame_lens.push(bytes.len() as u32);
            self.table.contents.extend(frame.members.iter().filter_map(|member| member.content()));
        }
        Ok(())
    }

    fn leave_out(&mut self, frames: &[PlannedFrame]) {
        self.table.frame_lens.extend(std::iter::repeat_n(0, frames.len()));
    }

    fn finish(mut self) -> io::Result<(Staged<'a>, Table)> {
        self.table.contents.dedup();
        self.table.checksum = self.checksum.finalize();
        self.staged.file.write_all(&self.table.encode())?;
        Ok((self.staged, self.table))
    }
}

/// `None` unless the file ends with a table that accounts for all the rest of it.
pub(super) fn read_table(bundle: &File) -> Option<Table> {
    let len = bundle.metadata().ok()?.len();
    let mut footer = [0; Table::FOOTER_LEN];
    bundle.read_exact_at(&mut footer, len.checked_sub(Table::FOOTER_LEN as u64)?).ok()?;
    let table_len = Some(Table::len_from(footer)).filter(|len| *len <= Table::MAX_LEN)?;
    let start = len.checked_sub(table_len)?;
    let mut stored = vec![0; table_len as usize];
    bundle.read_exact_at(&mut stored, start).ok()?;
    Table::parse(&stored).ok().filter(|table| table.frames_len() == start)
}

/// The CRC-32 of the first `len` bytes.
fn checksum(file: &File, len: u64) -> io::Result<u32> {
    let mut checksum = crc32fast::Hasher::new();
    let mut buffer = Vec::new();
    for offset in (0..len).step_by(CHECKSUM_STEP as usize) {
        buffer.resize(CHECKSUM_STEP.min(len - offset) as usize, 0);
        file.read_exact_at(&mut buffer, offset)?;
        checksum.update(&buffer);
    }
    Ok(checksum.finalize())
}

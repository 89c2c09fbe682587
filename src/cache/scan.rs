//! Finds the records of a pack without the table.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use super::folder;
use super::pack::{HEADER_LEN, KINDS, MAGIC, NOTE, PackId, Record, Slot};
use crate::verify::{Algorithm, Digest};

/// More than the largest descriptor.
const MAX_RECORD_LEN: u32 = 128 << 20;

/// Reads a pack from front to back without the table, and gives its sound records.
pub(super) struct Scan {
    pack: PackId,
    file: File,
    offset: u64,
    pub(super) end: u64,
    buffer: Vec<u8>,
    /// How many stretches had no sound record.
    pub(super) damaged: u64,
}

impl Scan {
    pub(super) fn open(path: &Path, pack: PackId) -> io::Result<Self> {
        let file = folder::private_file().open(path)?;
        // A pack that is being written ends in a hole.
        let end = rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(0)).unwrap_or(0);
        Ok(Self {
            pack,
            file,
            offset: 0,
            end: end.min(u32::MAX.into()),
            buffer: Vec::new(),
            damaged: 0,
        })
    }

    /// The bytes of all records and of the wanted ones, going by their headers alone.
    pub(super) fn weigh(
        mut self,
        is_wanted: &dyn Fn(&Digest, Slot) -> bool,
    ) -> io::Result<(u64, u64)> {
        let mut wanted = 0;
        while self.offset < self.end {
            match self.header()? {
                Some((_, name, slot)) => {
                    wanted += (HEADER_LEN as u64 + u64::from(slot.len))
                        * u64::from(is_wanted(&name, slot));
                    self.offset = slot.end();
                }
                None => drop(self.skip()?),
            }
        }
        Ok((self.end, wanted))
    }

    pub(super) fn next(&mut self) -> io::Result<Option<(Slot, Record<'_>)>> {
        let mut is_in_damage = false;
        while self.offset < self.end {
            let header = self.header()?;
            if let Some((kind, name, slot)) = header {
                self.read(slot.offset.into(), slot.len as usize)?;
                let by_hash = KINDS.get(usize::from(kind).wrapping_sub(1));
                let sound = match by_hash.map(|algorithm| algorithm.hash(&self.buffer)) {
                    Some(hash) => Some(hash).filter(|hash| hash.prefix::<32>() == name.prefix()),
                    None => Some(name)
                        .filter(|name| kind == NOTE && super::note::is_whole(*name, &self.buffer)),
                };
                if let Some(name) = sound {
                    self.offset = slot.end();
                    return Ok(Some((slot, Record { kind, name, bytes: &self.buffer })));
                }
            }
            if (self.skip()? && !is_in_damage) || header.is_some() {
                is_in_damage = true;
                self.damaged += 1;
            }
        }
        Ok(None)
    }

    fn header(&mut self) -> io::Result<Option<(u8, Digest, Slot)>> {
        self.read(self.offset, HEADER_LEN)?;
        let Some((&[a, b, c, kind, len @ ..], name)) = self.buffer.split_first_chunk::<8>() else {
            return Ok(None);
        };
        let (offset, len) = (self.offset + HEADER_LEN as u64, u32::from_le_bytes(len));
        let is_plausible =
            [a, b, c] == *MAGIC && len <= MAX_RECORD_LEN && offset + u64::from(len) <= self.end;
        let name = Digest::new(Algorithm::Sha256, name).filter(|_| is_plausible);
        Ok(name.map(|name| (kind, name, Slot { pack: self.pack, offset: offset as u32, len })))
    }

    /// Moves on towards the next possible header, and says whether it passed anything but padding.
    fn skip(&mut self) -> io::Result<bool> {
        self.read(self.offset, 4096)?;
        let starts = self.buffer.windows(MAGIC.len()).skip(1).position(|bytes| bytes == MAGIC);
        let len =
            starts.map_or(self.buffer.len().saturating_sub(MAGIC.len()).max(1), |place| place + 1);
        self.offset = if self.buffer.is_empty() { self.end } else { self.offset + len as u64 };
        Ok(self.buffer.iter().take(len).any(|byte| *byte != 0))
    }

    /// Fills the buffer with as much of this as the pack still has.
    fn read(&mut self, offset: u64, len: usize) -> io::Result<()> {
        self.buffer.clear();
        self.file.seek(SeekFrom::Start(offset))?;
        (&self.file).take(len as u64).read_to_end(&mut self.buffer).map(drop)
    }
}

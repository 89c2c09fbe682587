//! Finds the records of a pack without the table.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use super::folder;
use super::pack::{self, HEADER_LEN, Header, MAGIC, PackId, Record, Slot};
use crate::verify::Digest;

/// How much is searched at a time for the next header.
const SEARCH_LEN: usize = 4096;

/// Reads a pack from front to back, and gives its sound records. A hole reads as the zeros that it is.
pub(super) struct Scan {
    pack: PackId,
    file: File,
    offset: u64,
    len: u64,
    /// The end of the last sound record.
    sound_end: u64,
    buffer: Vec<u8>,
    /// The stretches between sound records that held more than zeros.
    pub(super) damaged: Vec<Range<u64>>,
}

/// What a scan passed on its way to the next possible header.
#[derive(PartialEq)]
enum Passed {
    Zeros,
    Damage,
}

impl Scan {
    pub(super) fn open(path: &Path, pack: PackId) -> io::Result<Self> {
        let file = folder::private_file().open(path)?;
        let len = file.metadata()?.len().min(u32::MAX.into());
        Ok(Self {
            pack,
            file,
            offset: 0,
            len,
            sound_end: 0,
            buffer: Vec::new(),
            damaged: Vec::new(),
        })
    }

    /// The length of the pack when it was opened.
    pub(super) fn pack_len(&self) -> u64 {
        self.len
    }

    /// How far a writer that holds the pack has come.
    pub(super) fn written_len(&self) -> u64 {
        pack::first_hole(&self.file).unwrap_or(0)
    }

    /// The bytes of the wanted records, going by their headers alone.
    pub(super) fn wanted_len(
        mut self,
        is_wanted: &dyn Fn(&Digest, Slot) -> bool,
    ) -> io::Result<u64> {
        let mut wanted = 0;
        while self.offset < self.len {
            let Some((header, slot)) = self.header()? else {
                self.skip()?;
                continue;
            };
            if is_wanted(&header.name, slot) {
                wanted += slot.stored_len();
            }
            self.offset = slot.end();
        }
        Ok(wanted)
    }

    pub(super) fn next(&mut self) -> io::Result<Option<(Slot, Record<'_>)>> {
        let mut has_passed_damage = false;
        while self.offset < self.len {
            if let Some((header, slot)) = self.header()? {
                self.read(slot.offset.into(), slot.len as usize)?;
                if header.with_bytes(&self.buffer).is_sound() {
                    if has_passed_damage {
                        self.damaged.push(self.sound_end..slot.start());
                    }
                    self.offset = slot.end();
                    self.sound_end = slot.end();
                    return Ok(Some((slot, header.with_bytes(&self.buffer))));
                }
            }
            has_passed_damage |= self.skip()? == Passed::Damage;
        }
        if has_passed_damage {
            self.damaged.push(self.sound_end..self.len);
        }
        Ok(None)
    }

    /// The header at the current offset, if its record lies within the pack.
    fn header(&mut self) -> io::Result<Option<(Header, Slot)>> {
        self.read(self.offset, HEADER_LEN)?;
        let Some(header) = Header::parse(&self.buffer) else { return Ok(None) };
        let offset = self.offset + HEADER_LEN as u64;
        if offset + u64::from(header.len) > self.len {
            return Ok(None);
        }
        Ok(Some((header, Slot { pack: self.pack, offset: offset as u32, len: header.len })))
    }

    /// Moves on towards the next possible header.
    fn skip(&mut self) -> io::Result<Passed> {
        self.read(self.offset, SEARCH_LEN)?;
        if self.buffer.iter().all(|byte| *byte == 0) {
            self.offset = self.next_data(self.offset + self.buffer.len().max(1) as u64);
            return Ok(Passed::Zeros);
        }
        let next_magic = self.buffer[1..].windows(MAGIC.len()).position(|bytes| bytes == MAGIC);
        let len = match next_magic {
            Some(index) => index + 1,
            // The magic may begin in the last bytes.
            None => self.buffer.len().saturating_sub(MAGIC.len()).max(1),
        };
        self.offset += len as u64;
        if self.buffer[..len].iter().all(|byte| *byte == 0) {
            Ok(Passed::Zeros)
        } else {
            Ok(Passed::Damage)
        }
    }

    /// The first offset from `start` on that is not in a hole.
    fn next_data(&self, start: u64) -> u64 {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(start)) {
            Ok(offset) => offset,
            Err(rustix::io::Errno::NXIO) => self.len,
            Err(_) => start,
        }
    }

    /// Fills the buffer with as much of this as the pack still has.
    fn read(&mut self, offset: u64, len: usize) -> io::Result<()> {
        self.buffer.clear();
        self.buffer.reserve(len);
        self.file.seek(SeekFrom::Start(offset))?;
        (&self.file).take(len as u64).read_to_end(&mut self.buffer)?;
        Ok(())
    }
}

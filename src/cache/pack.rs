//! Packs: append-only files of records, each written by one process at a time.

use std::fs::File;
use std::io::{self, IoSlice, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;

use super::folder;
use super::table::Key;
use crate::verify::{Algorithm, Digest, Verified};

pub(super) const HEADER_LEN: usize = 40;
pub(super) const MAGIC: &[u8; 3] = b"vfr";
/// The hashes of the records of kind 1 and up.
pub(super) const KINDS: [Algorithm; 4] =
    [Algorithm::Sha256, Algorithm::Sha384, Algorithm::Sha512, Algorithm::Sha512Cut];
/// The kind of a record that is not named by its hash.
pub(super) const NOTE: u8 = 0x80;
/// A pack's modification time says when it was last read, and is renewed at most this often.
const TOUCH_INTERVAL: Duration = Duration::from_secs(1);

/// Counts up from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PackId(pub(super) u32);

/// Where the bytes of a record are, after its header.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Slot {
    pub(super) pack: PackId,
    pub(super) offset: u32,
    pub(super) len: u32,
}

impl Slot {
    pub(super) const NONE: Self = Self { pack: PackId(0), offset: 0, len: 0 };

    pub(super) fn end(self) -> u64 {
        u64::from(self.offset) + u64::from(self.len)
    }
}

/// Bytes to store. The header lets a pack be understood without the table.
pub(super) struct Record<'a> {
    pub(super) kind: u8,
    pub(super) name: Digest,
    pub(super) bytes: &'a [u8],
}

impl<'a> Record<'a> {
    pub(super) fn block(block: &'a Verified) -> Self {
        let place = KINDS.iter().position(|kind| *kind == block.digest().algorithm());
        let kind = place.map_or(0, |place| place as u8 + 1);
        Self { kind, name: *block.digest(), bytes: block }
    }

    pub(super) fn note(name: Digest, bytes: &'a [u8]) -> Self {
        Self { kind: NOTE, name, bytes }
    }

    pub(super) fn key(&self) -> Key {
        Key::of(&self.name)
    }

    pub(super) fn stored_len(&self) -> u64 {
        (HEADER_LEN + self.bytes.len()) as u64
    }

    pub(super) fn header(&self) -> [u8; HEADER_LEN] {
        let mut header = [0; HEADER_LEN];
        header[..3].copy_from_slice(MAGIC);
        header[3] = self.kind;
        header[4..8].copy_from_slice(&(self.bytes.len() as u32).to_le_bytes());
        header[8..].copy_from_slice(&self.name.prefix::<32>());
        header
    }
}

/// Holds the pack's lock. The file is as long as it may ever get, which reserves its share of the
/// quota in a way that every process can see, and is cut to what was written when it closes.
pub(super) struct PackWriter {
    id: PackId,
    file: File,
    end: u64,
    capacity: u64,
}

impl PackWriter {
    /// `file` is locked, and the quota has room for it to grow to `capacity`.
    pub(super) fn new(id: PackId, file: File, capacity: u64) -> io::Result<Self> {
        let end = file.metadata()?.len();
        file.set_len(capacity)?;
        Ok(Self { id, file, end, capacity })
    }

    /// False too if someone deleted or truncated the pack.
    pub(super) fn takes(&self, record: &Record) -> bool {
        self.end + record.stored_len() <= self.capacity && self.is_intact()
    }

    fn is_intact(&self) -> bool {
        self.file.metadata().is_ok_and(|file| file.nlink() > 0 && file.len() == self.capacity)
    }

    /// Writes as many records from the front as fit, and returns their slots.
    pub(super) fn append(&mut self, records: &[Record]) -> io::Result<Vec<Slot>> {
        let mut end = self.end;
        let mut slots = Vec::new();
        for record in records {
            if end + record.stored_len() > self.capacity {
                break;
            }
            let offset = (end + HEADER_LEN as u64) as u32;
            slots.push(Slot { pack: self.id, offset, len: record.bytes.len() as u32 });
            end += record.stored_len();
        }

        let headers: Vec<_> = records[..slots.len()].iter().map(Record::header).collect();
        let pieces =
            headers.iter().zip(records).flat_map(|(header, record)| [header, record.bytes]);
        let mut pieces: Vec<_> = pieces.map(IoSlice::new).collect();
        let mut left = &mut pieces[..];
        self.file.seek(SeekFrom::Start(self.end))?;
        while !left.is_empty() {
            match self.file.write_vectored(left)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut left, written),
            }
        }
        self.end = end;
        Ok(slots)
    }
}

impl Drop for PackWriter {
    fn drop(&mut self) {
        if self.is_intact() {
            // If this fails, the next process that needs the room trims the pack.
            let _ = self.file.set_len(self.end);
        }
    }
}

pub(super) struct PackReader {
    file: File,
    touched: Mutex<Option<Instant>>,
}

impl PackReader {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { file: folder::private_file().open(path)?, touched: Mutex::default() })
    }

    pub(super) fn read(&self, slot: Slot) -> io::Result<Bytes> {
        let len = slot.len as usize;
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let offset = u64::from(slot.offset) + bytes.len() as u64;
            if rustix::io::pread(&self.file, spare_capacity(&mut bytes), offset)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        bytes.truncate(len);
        self.touch();
        Ok(bytes.into())
    }

    fn touch(&self) {
        let mut touched = self.touched.lock();
        if touched.is_none_or(|at| at.elapsed() > TOUCH_INTERVAL) {
            *touched = Some(Instant::now());
            // A failure only makes the pack look older than it is.
            let _ = self.file.set_modified(SystemTime::now());
        }
    }
}

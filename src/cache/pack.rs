//! Packs: append-only files of records, each written by one process at a time.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IoSlice, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;

use super::folder::{self, FileId};
use super::metadata;
use crate::verify::{Algorithm, Digest, Verified};

pub(super) const HEADER_LEN: usize = 40;
pub(super) const MAGIC: &[u8; 3] = b"vfr";
/// How many bytes of a record's name its header has.
const NAME_LEN: usize = 32;
/// More than the largest descriptor.
const MAX_RECORD_LEN: u32 = 128 << 20;
/// The hashes of the records of kind 1 and up.
const BLOCK_KINDS: [Algorithm; 4] =
    [Algorithm::Sha256, Algorithm::Sha384, Algorithm::Sha512, Algorithm::Sha512Cut];
/// The kind of a metadata record, which is not named by its hash.
const METADATA_KIND: u8 = 0x80;
const FILE_SUFFIX: &str = ".pack";
/// A pack's modification time says when it was last used. See [`PackReader::touch`].
const TOUCH_INTERVAL: Duration = Duration::from_secs(1);

/// The number of a pack. It counts up from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct PackId(pub(super) u32);

impl PackId {
    pub(super) fn from_file_name(name: &OsStr) -> Option<Self> {
        let digits = name.to_str()?.strip_suffix(FILE_SUFFIX)?;
        u32::from_str_radix(digits, 16).ok().map(Self)
    }

    pub(super) fn path_in(self, folder: &Path) -> PathBuf {
        folder.join(format!("{self}{FILE_SUFFIX}"))
    }
}

impl std::fmt::Display for PackId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// Where the bytes of a record are, after its header.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Slot {
    pub(super) pack: PackId,
    pub(super) offset: u32,
    pub(super) len: u32,
}

impl Slot {
    pub(super) const NONE: Self = Self { pack: PackId(0), offset: 0, len: 0 };

    /// Where the header is.
    pub(super) fn start(self) -> u64 {
        u64::from(self.offset).saturating_sub(HEADER_LEN as u64)
    }

    pub(super) fn end(self) -> u64 {
        u64::from(self.offset) + u64::from(self.len)
    }

    /// The length with the header.
    pub(super) fn stored_len(self) -> u64 {
        HEADER_LEN as u64 + u64::from(self.len)
    }
}

/// What comes before a record's bytes. It lets a pack be understood without the table.
#[derive(Clone, Copy)]
pub(super) struct Header {
    kind: u8,
    pub(super) len: u32,
    /// The first [`NAME_LEN`] bytes of the name.
    pub(super) name: Digest,
}

impl Header {
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (&kind, rest) = bytes.strip_prefix(MAGIC)?.split_first()?;
        let (len, rest) = rest.split_first_chunk()?;
        let len = u32::from_le_bytes(*len);
        let name = Digest::new(Algorithm::Sha256, rest.get(..NAME_LEN)?)?;
        (len <= MAX_RECORD_LEN).then_some(Self { kind, len, name })
    }

    pub(super) fn has_name(&self, name: &Digest) -> bool {
        self.name.prefix::<NAME_LEN>() == name.prefix()
    }

    pub(super) fn with_bytes(self, bytes: &[u8]) -> Record<'_> {
        Record { kind: self.kind, name: self.name, bytes }
    }
}

/// Bytes with the name that they are stored under.
pub(super) struct Record<'a> {
    kind: u8,
    pub(super) name: Digest,
    pub(super) bytes: &'a [u8],
}

impl<'a> Record<'a> {
    pub(super) fn block(block: &'a Verified) -> Self {
        let index = BLOCK_KINDS.iter().position(|kind| *kind == block.digest().algorithm());
        let kind = index.map_or(0, |index| index as u8 + 1);
        Self { kind, name: *block.digest(), bytes: block }
    }

    pub(super) fn metadata(name: Digest, bytes: &'a [u8]) -> Self {
        Self { kind: METADATA_KIND, name, bytes }
    }

    pub(super) fn stored_len(&self) -> u64 {
        (HEADER_LEN + self.bytes.len()) as u64
    }

    /// Whether a block matches its hash, or a metadata record its checksum.
    pub(super) fn is_sound(&self) -> bool {
        if self.kind == METADATA_KIND {
            return metadata::is_whole(self.name, self.bytes);
        }
        let index = usize::from(self.kind).checked_sub(1);
        let Some(algorithm) = index.and_then(|index| BLOCK_KINDS.get(index)) else {
            return false;
        };
        algorithm.hash(self.bytes).prefix::<NAME_LEN>() == self.name.prefix()
    }

    fn encode_header(&self) -> [u8; HEADER_LEN] {
        let mut header = [0; HEADER_LEN];
        header[..3].copy_from_slice(MAGIC);
        header[3] = self.kind;
        header[4..8].copy_from_slice(&(self.bytes.len() as u32).to_le_bytes());
        header[8..].copy_from_slice(&self.name.prefix::<NAME_LEN>());
        header
    }
}

/// Where a file's first hole begins, or else its end. `None` if it is empty.
pub(super) fn first_hole(file: &File) -> Option<u64> {
    rustix::fs::seek(file, rustix::fs::SeekFrom::Hole(0)).ok()
}

/// A pack that this process has locked and appends to.
///
/// The file is made longer ahead of the writes. That reserves room in a way that every process can
/// see. It is cut to what was written when it closes.
pub(super) struct PackWriter {
    id: PackId,
    path: PathBuf,
    file: File,
    file_id: FileId,
    /// The end of the last record.
    end: u64,
    /// The length of the file.
    reserved: u64,
    /// The length that it never passes.
    capacity: u64,
}

impl PackWriter {
    /// `file` is locked.
    pub(super) fn new(id: PackId, path: PathBuf, file: File, capacity: u64) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let end = metadata.len();
        Ok(Self { id, path, file, file_id: FileId::of(&metadata), end, reserved: end, capacity })
    }

    pub(super) fn id(&self) -> PackId {
        self.id
    }

    pub(super) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(super) fn reserved(&self) -> u64 {
        self.reserved
    }

    pub(super) fn has_capacity_for(&self, record: &Record) -> bool {
        self.end + record.stored_len() <= self.capacity
    }

    /// False if the pack was evicted, cut or moved.
    pub(super) fn is_intact(&self) -> bool {
        self.file_id.len_at(&self.path) == Some(self.reserved)
    }

    /// The slots that [`Self::append`] would give out: for as many records from the front as fit.
    pub(super) fn slots_for(&self, records: &[Record]) -> Vec<Slot> {
        let mut slots = Vec::new();
        let mut end = self.end;
        for record in records {
            if end + record.stored_len() > self.capacity {
                break;
            }
            let offset = (end + HEADER_LEN as u64) as u32;
            slots.push(Slot { pack: self.id, offset, len: record.bytes.len() as u32 });
            end += record.stored_len();
        }
        slots
    }

    /// The quota has room for a pack of `len` bytes.
    pub(super) fn reserve(&mut self, len: u64) -> io::Result<()> {
        if len > self.reserved {
            self.file.set_len(len)?;
            self.reserved = len;
        }
        Ok(())
    }

    /// Writes as many records from the front as fit, and returns their slots.
    pub(super) fn append(&mut self, records: &[Record]) -> io::Result<Vec<Slot>> {
        let slots = self.slots_for(records);
        let records = &records[..slots.len()];
        let headers = Vec::from_iter(records.iter().map(Record::encode_header));
        let mut pieces = Vec::new();
        for (header, record) in headers.iter().zip(records) {
            pieces.push(IoSlice::new(header));
            pieces.push(IoSlice::new(record.bytes));
        }

        let mut left = &mut pieces[..];
        self.file.seek(SeekFrom::Start(self.end))?;
        while !left.is_empty() {
            match self.file.write_vectored(left)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut left, written),
            }
        }
        self.end = slots.last().map_or(self.end, |slot| slot.end());
        self.reserved = self.reserved.max(self.end);
        Ok(slots)
    }
}

impl Drop for PackWriter {
    fn drop(&mut self) {
        if self.reserved > self.end && self.is_intact() {
            // If this fails, the pack ends in a hole, which counts for nothing once it is unlocked.
            let _ = self.file.set_len(self.end);
        }
    }
}

/// A pack that is open for reading.
pub(super) struct PackReader {
    path: PathBuf,
    file: File,
    file_id: FileId,
    touched: Mutex<Option<Touch>>,
}

/// When a pack was last marked as used.
struct Touch {
    at: Instant,
    packs_started: u64,
}

impl PackReader {
    pub(super) fn open(path: PathBuf) -> io::Result<Self> {
        let file = folder::private_file().open(&path)?;
        let file_id = FileId::of(&file.metadata()?);
        Ok(Self { path, file, file_id, touched: Mutex::default() })
    }

    /// `None` if the pack has been removed, even if another now has its name.
    pub(super) fn current_len(&self) -> Option<u64> {
        self.file_id.len_at(&self.path)
    }

    /// The header of the record at `slot`, if one of that length starts there.
    pub(super) fn header(&self, slot: Slot) -> Option<Header> {
        let bytes = self.read_at(slot.start(), HEADER_LEN)?;
        Header::parse(&bytes).filter(|header| header.len == slot.len)
    }

    /// Like [`Self::header`], with the record's bytes.
    pub(super) fn record(&self, slot: Slot) -> Option<(Header, Bytes)> {
        let bytes = self.read_at(slot.start(), slot.stored_len() as usize)?;
        let header = Header::parse(&bytes).filter(|header| header.len == slot.len)?;
        Some((header, Bytes::from(bytes).slice(HEADER_LEN..)))
    }

    fn read_at(&self, start: u64, len: usize) -> Option<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let offset = start + bytes.len() as u64;
            if rustix::io::pread(&self.file, spare_capacity(&mut bytes), offset).ok()? == 0 {
                return None;
            }
        }
        bytes.truncate(len);
        Some(bytes)
    }

    /// Marks the pack as used now, unless that was done lately and no newer pack was started since.
    ///
    /// Time alone would not do: a small cache can be written over within [`TOUCH_INTERVAL`].
    pub(super) fn touch(&self, packs_started: u64) {
        let mut touched = self.touched.lock();
        let is_fresh = touched.as_ref().is_some_and(|last| {
            last.packs_started == packs_started && last.at.elapsed() < TOUCH_INTERVAL
        });
        if !is_fresh {
            *touched = Some(Touch { at: Instant::now(), packs_started });
            // A failure only makes the pack look older than it is.
            let _ = self.file.set_modified(SystemTime::now());
        }
    }
}

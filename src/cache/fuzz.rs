//! Gives any bytes to the readers of packs, the table and pins, which only this folder can see.

use std::fs;
use std::io::{self, Write};

use tempfile::NamedTempFile;

use super::pack::{PackId, PackWriter, Record, Slot};
use super::scan::Scan;
use super::table::{Key, Table};
use crate::verify::{Algorithm, Verified};

const SLOT: Slot = Slot { pack: PackId(1), offset: 40, len: 5 };
const FIRST_LEVEL_LEN: u64 = 16 * 1024;

fn file_of(bytes: &[u8]) -> io::Result<NamedTempFile> {
    let file = NamedTempFile::new()?;
    file.as_file().write_all(bytes)?;
    Ok(file)
}

/// A pack counts as accepted if it has a sound record.
pub(crate) fn scan(bytes: &[u8]) -> Option<()> {
    let file = file_of(bytes).ok()?;
    let open = || Scan::open(file.path(), SLOT.pack).ok();
    let wanted = open()?.wanted_len(&|_, _| true).ok()?;
    assert!(wanted <= bytes.len() as u64);
    let mut scan = open()?;
    let mut found = None;
    while let Some((slot, record)) = scan.next().ok()? {
        assert_eq!(record.bytes, &bytes[slot.offset as usize..][..slot.len as usize]);
        found = Some(());
    }
    found
}

pub(crate) fn sample_pack() -> io::Result<Vec<u8>> {
    let file = NamedTempFile::new()?;
    let blocks = ["one", "two"].map(|text| Verified::trusted_root(text.into()));
    let metadata = Record::metadata(Algorithm::Sha256.hash(b"name"), &[7; 20]);
    let records = [Record::block(&blocks[0]), metadata, Record::block(&blocks[1])];
    PackWriter::new(SLOT.pack, file.path().into(), file.reopen()?, 4096)?.append(&records)?;
    fs::read(&file)
}

/// Its bucket is the first, so that a short input reaches it.
fn key() -> Key {
    Key::of(&Algorithm::Sha256.cut([[0; 8], [7; 8], [7; 8], [7; 8]].as_flattened()))
}

fn table_in(file: &NamedTempFile) -> io::Result<Table> {
    let table = Table::open(file.path())?;
    table.grow(FIRST_LEVEL_LEN)?;
    Ok(table)
}

/// A table counts as accepted if it has the key.
pub(crate) fn look_up(bytes: &[u8]) -> Option<()> {
    let file = file_of(bytes).ok()?;
    let table = table_in(&file).ok()?;
    let found = table.find(key()).next();
    table.insert(key(), SLOT, |pack| pack.0 > 0, |slot| slot.len > 0).ok()?;
    table.replace_oldest(key(), SLOT).ok()?;
    table.remove(key(), found?);
    Some(())
}

pub(crate) fn sample_table() -> io::Result<Vec<u8>> {
    let file = NamedTempFile::new()?;
    table_in(&file)?.insert(key(), SLOT, |_| true, |_| false)?;
    Ok(fs::read(&file)?[..64].to_vec())
}

/// The list of pinned paths, without its checksum.
pub(crate) fn pinned_paths(bytes: &[u8]) -> Option<()> {
    assert!(!super::pins::parse_paths(bytes)?.is_empty());
    Some(())
}

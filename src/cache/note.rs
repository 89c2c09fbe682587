//! Notes: small records that are found by a name and not by the hash of their content.
//!
//! A checksum tells a damaged note from a whole one. It proves nothing about who wrote it.

use bytes::Bytes;

use super::Cache;
use super::pack::Record;
use crate::verify::{Algorithm, Digest};

const CHECKSUM_LEN: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct NoteKey(Digest);

impl NoteKey {
    /// Each use of notes has a `kind` of its own.
    pub(crate) fn new(kind: &str, name: &[u8]) -> Self {
        Self(Algorithm::Sha256.hash(&[b"vouchfs note\0", kind.as_bytes(), b"\0", name].concat()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn checksum(&self, value: &[u8]) -> [u8; CHECKSUM_LEN] {
        let (crc, len) = (crc32fast::hash(value).to_le_bytes(), (value.len() as u32).to_le_bytes());
        Algorithm::Sha256.hash(&[self.0.as_bytes(), &crc, &len].concat()).prefix()
    }
}

pub(super) fn is_whole(key: Digest, stored: &[u8]) -> bool {
    stored
        .split_last_chunk()
        .is_some_and(|(value, checksum)| NoteKey(key).checksum(value) == *checksum)
}

impl Cache {
    pub(crate) fn note(&self, key: &NoteKey, max_len: u64) -> Option<Bytes> {
        let handles = self.existing_table()?;
        self.sweep_if_due();
        let (slot, mut value) = handles.read(&key.0, max_len + CHECKSUM_LEN as u64)?;
        if !is_whole(key.0, &value) {
            if !handles.is_sound(slot) {
                self.forget(&handles, &key.0, slot);
            }
            return None;
        }
        value.truncate(value.len() - CHECKSUM_LEN);
        Some(value)
    }

    pub(crate) fn has_note(&self, key: &NoteKey) -> bool {
        self.existing_table().is_some_and(|handles| handles.locate(&key.0).is_some())
    }

    /// Replaces any notes with these keys.
    pub(crate) fn put_notes(&self, notes: &[(NoteKey, Vec<u8>)]) {
        let stored: Vec<_> =
            notes.iter().map(|(key, value)| [value, &key.checksum(value)[..]].concat()).collect();
        self.write(&Vec::from_iter(
            notes.iter().zip(&stored).map(|((key, _), bytes)| Record::metadata(key.0, bytes)),
        ));
    }
}

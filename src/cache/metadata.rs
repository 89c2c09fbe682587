//! Metadata records: small values that are found by a name and not by the hash of their content.
//!
//! A checksum tells a damaged record from a whole one. It proves nothing about who wrote it.

use std::io;

use bytes::Bytes;

use super::Cache;
use super::eviction::Placement;
use super::pack::Record;
use crate::verify::{Algorithm, Digest};

const CHECKSUM_LEN: usize = 16;
/// Keeps keys apart from other hashes. It is part of the stored format.
const KEY_PREFIX: &[u8] = b"vouchfs note\0";

/// The name of a metadata record.
#[derive(Clone, Copy)]
pub(crate) struct MetadataKey(Digest);

impl MetadataKey {
    /// Each use of metadata records has a `kind` of its own.
    pub(crate) fn new(kind: &str, name: &[u8]) -> Self {
        Self(Algorithm::Sha256.hash(&[KEY_PREFIX, kind.as_bytes(), b"\0", name].concat()))
    }

    /// The name of the record among blocks.
    pub(crate) fn digest(&self) -> Digest {
        self.0
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn checksum(&self, value: &[u8]) -> [u8; CHECKSUM_LEN] {
        let crc = crc32fast::hash(value).to_le_bytes();
        let len = (value.len() as u32).to_le_bytes();
        Algorithm::Sha256.hash(&[self.0.as_bytes(), &crc, &len].concat()).prefix()
    }
}

/// Whether `stored` is a value followed by its checksum under `name`.
pub(super) fn is_whole(name: Digest, stored: &[u8]) -> bool {
    let Some((value, checksum)) = stored.split_last_chunk() else { return false };
    MetadataKey(name).checksum(value) == *checksum
}

impl Cache {
    pub(crate) fn metadata(&self, key: &MetadataKey, max_len: u64) -> Option<Bytes> {
        let ask = |store: &Self, wanted: &[(MetadataKey, u64)]| {
            wanted.iter().map(|(key, max_len)| store.own_metadata(key, *max_len)).collect()
        };
        let own = vec![self.own_metadata(key, max_len)];
        self.fill_from_pins(own, &[(*key, max_len)], ask).pop()?
    }

    fn own_metadata(&self, key: &MetadataKey, max_len: u64) -> Option<Bytes> {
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

    pub(crate) fn has_metadata(&self, key: &MetadataKey) -> bool {
        self.existing_table().is_some_and(|handles| handles.locate(&key.0).is_some())
    }

    /// Replaces any records with these keys.
    pub(crate) fn put_metadata(&self, values: &[(MetadataKey, Vec<u8>)]) {
        let stored = with_checksums(values);
        self.write(&Vec::from_iter(
            stored.iter().map(|(name, bytes)| Record::metadata(*name, bytes)),
        ));
    }

    pub(crate) fn try_put_metadata(&self, values: &[(MetadataKey, Vec<u8>)]) -> io::Result<()> {
        let stored = with_checksums(values);
        let records =
            Vec::from_iter(stored.iter().map(|(name, bytes)| Record::metadata(*name, bytes)));
        self.append(&records, Placement::AnyPack)?;
        Ok(())
    }
}

fn with_checksums(values: &[(MetadataKey, Vec<u8>)]) -> Vec<(Digest, Vec<u8>)> {
    values.iter().map(|(key, value)| (key.0, [value, &key.checksum(value)[..]].concat())).collect()
}

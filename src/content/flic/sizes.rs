//! The sizes that were measured for the pointers of one manifest, and their form in the cache.
//!
//! Measuring can take every object under a pointer, so the results are kept in a metadata record. It
//! has an entry for each pointer: a tag byte, then the bytes and the objects as big-endian `u64`s.

use parking_lot::Mutex;

use crate::format::Reader;

const ENTRY_LEN: usize = 1 + 2 * size_of::<u64>();
const TAG_UNKNOWN: u8 = 0;
const TAG_DATA: u8 = 1;
const TAG_MANIFEST: u8 = 2;

/// What a pointer turned out to lead to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Measured {
    pub(super) target: Target,
    /// The bytes of the file under the pointer.
    pub(super) len: u64,
    /// How many objects a plain traversal would pass to learn that.
    pub(super) objects: u64,
}

/// The kind of object that a pointer leads to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Target {
    Data,
    Manifest,
}

impl Measured {
    pub(super) fn data(len: u64) -> Self {
        Self { target: Target::Data, len, objects: 1 }
    }

    /// A manifest whose children have not been counted.
    pub(super) fn manifest(len: u64) -> Self {
        Self { target: Target::Manifest, len, objects: 1 }
    }
}

/// What is known of each pointer of a manifest, by the pointer's index.
pub(super) struct PointerSizes(Mutex<Box<[Option<Measured>]>>);

impl PointerSizes {
    pub(super) fn unknown(pointers: usize) -> Self {
        Self(Mutex::new(vec![None; pointers].into()))
    }

    /// The memory that it takes for this many pointers.
    pub(super) fn weight(pointers: usize) -> usize {
        pointers * size_of::<Option<Measured>>()
    }

    pub(super) fn get(&self, index: usize) -> Option<Measured> {
        self.0.lock()[index]
    }

    pub(super) fn set(&self, index: usize, measured: Measured) {
        self.0.lock()[index] = Some(measured);
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut record = Vec::new();
        for slot in self.0.lock().iter() {
            let Some(measured) = slot else {
                record.extend([TAG_UNKNOWN; ENTRY_LEN]);
                continue;
            };
            record.push(match measured.target {
                Target::Data => TAG_DATA,
                Target::Manifest => TAG_MANIFEST,
            });
            record.extend(measured.len.to_be_bytes());
            record.extend(measured.objects.to_be_bytes());
        }
        record
    }

    /// Takes from the result of [`Self::encode`] the sizes that are still unknown here.
    pub(super) fn fill_from(&self, record: &[u8]) {
        for (slot, entry) in self.0.lock().iter_mut().zip(record.chunks_exact(ENTRY_LEN)) {
            if slot.is_none() {
                *slot = parse_entry(entry);
            }
        }
    }
}

fn parse_entry(entry: &[u8]) -> Option<Measured> {
    let mut reader = Reader::new(entry);
    let target = match reader.u8("a tag").ok()? {
        TAG_UNKNOWN => return None,
        TAG_DATA => Target::Data,
        _ => Target::Manifest,
    };
    let len = reader.u64("a size").ok()?;
    let objects = reader.u64("a count").ok()?;
    Some(Measured { target, len, objects })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_keeps_its_stored_form_and_fills_only_what_is_unknown() {
        let manifest = Measured { target: Target::Manifest, len: 0x1234, objects: 7 };
        let sizes = PointerSizes::unknown(3);
        sizes.set(0, Measured::data(5));
        sizes.set(2, manifest);
        let stored = concat!(
            "0100000000000000050000000000000001",
            "0000000000000000000000000000000000",
            "0200000000000012340000000000000007",
        );
        assert_eq!(hex::encode(sizes.encode()), stored);

        let later = PointerSizes::unknown(3);
        later.set(0, Measured::data(9));
        later.fill_from(&sizes.encode());
        assert_eq!(later.get(0), Some(Measured::data(9)));
        assert_eq!(later.get(1), None);
        assert_eq!(later.get(2), Some(manifest));
    }
}

//! The table at the end of a bundle. It lets the publisher use the bundle again; clients never read it.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::{BundleError, MAX_ITEMS, VERSION, check_version, decode, encode, ensure};
use crate::format::MIB;
use crate::format::bounded::AtMost;
use crate::verify::{Algorithm, Digest};

/// That of a skippable frame, which `zstd -d` passes over (RFC 8878, section 3.1.2).
const MAGIC: [u8; 4] = 0x184D_2A5Bu32.to_le_bytes();
/// The magic number and the size of a skippable frame.
const HEADER_LEN: usize = 8;

/// What a bundle was made of.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Table {
    /// The length of each frame that was planned, or 0 where it was left out.
    pub(crate) frame_lens: Vec<u32>,
    /// The content ids of the files that have bytes in it.
    pub(crate) contents: Vec<Digest>,
    /// The CRC-32 of all its frames.
    pub(crate) checksum: u32,
}

/// A [`Table`] as it is stored.
#[derive(Encode, Decode)]
#[cbor(map)]
struct RawTable {
    #[n(0)]
    version: u32,
    #[n(1)]
    frame_lens: AtMost<u32, MAX_ITEMS>,
    #[n(2)]
    contents: ByteVec,
    #[n(3)]
    checksum: u32,
}

impl Table {
    pub(crate) const MAX_LEN: u64 = MIB;
    /// A table ends with its own CRC-32 and its whole length.
    pub(crate) const FOOTER_LEN: usize = 8;

    /// The length of the table that ends with `footer`.
    pub(crate) fn len_from(footer: [u8; Self::FOOTER_LEN]) -> u64 {
        let [_, _, _, _, len @ ..] = footer;
        u32::from_le_bytes(len).into()
    }

    pub(crate) fn parse(stored: &[u8]) -> Result<Self, BundleError> {
        let end = stored.len().saturating_sub(Self::FOOTER_LEN);
        let content = stored.get(HEADER_LEN..end).unwrap_or_default();
        ensure(wrap(content) == stored, "its table is cut or altered")?;
        Self::from_content(content)
    }

    /// Parses the CBOR within a stored table.
    pub(crate) fn from_content(content: &[u8]) -> Result<Self, BundleError> {
        check_version(content)?;
        let raw: RawTable = decode(content)?;
        let (ids, rest) = raw.contents.as_chunks::<32>();
        ensure(rest.is_empty(), "its content ids are malformed")?;
        let contents = ids.iter().map(|id| Algorithm::Sha256.cut(id)).collect();
        Ok(Self { frame_lens: raw.frame_lens.0, contents, checksum: raw.checksum })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        wrap(&self.content())
    }

    pub(crate) fn content(&self) -> Vec<u8> {
        let ids = self.contents.iter().flat_map(|id| id.prefix::<32>());
        encode(RawTable {
            version: VERSION,
            frame_lens: AtMost(self.frame_lens.clone()),
            contents: Vec::from_iter(ids).into(),
            checksum: self.checksum,
        })
    }

    /// The bytes of the bundle before the table.
    pub(crate) fn frames_len(&self) -> u64 {
        self.frame_lens.iter().map(|len| u64::from(*len)).sum()
    }
}

fn wrap(content: &[u8]) -> Vec<u8> {
    let skipped_len = (content.len() + Table::FOOTER_LEN) as u32;
    let mut stored = MAGIC.to_vec();
    stored.extend(skipped_len.to_le_bytes());
    stored.extend(content);
    stored.extend(crc32fast::hash(content).to_le_bytes());
    stored.extend((HEADER_LEN as u32 + skipped_len).to_le_bytes());
    stored
}

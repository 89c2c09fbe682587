//! A Link (RFC 8609 section 3.3.4): a name, and what an object of that name must also match.

use super::codes::{SHA256, ccnx};
use super::{Dialect, IcnName, TlvError, required};
use crate::verify::{Algorithm, Digest};

/// NDN has no restrictions, so there it is the name alone.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Link {
    pub(crate) name: IcnName,
    /// The id of the key that has signed the object.
    pub(crate) key_id: Option<Digest>,
    pub(crate) digest: Option<Digest>,
}

impl Link {
    pub(crate) fn to(name: IcnName) -> Self {
        Self { name, key_id: None, digest: None }
    }

    /// A restriction that is no SHA-256 is left out.
    pub(crate) fn parse(dialect: Dialect, bytes: &[u8]) -> Result<Self, TlvError> {
        let mut fields = dialect.tlvs(bytes);
        let first = fields.next().transpose()?.filter(|field| field.kind == dialect.name_type());
        let name = IcnName::parse(dialect, required(first, "the name of a link")?.value)?;
        let mut link = Self::to(name);
        if dialect == Dialect::Ndn {
            return Ok(link);
        }
        for field in fields.flatten() {
            match field.kind {
                ccnx::KEY_ID_RESTRICTION => link.key_id = sha256_in(field.value),
                ccnx::HASH_RESTRICTION => link.digest = sha256_in(field.value),
                _ => {}
            }
        }
        Ok(link)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = self.name.encode();
        let dialect = self.name.dialect();
        let restrictions =
            [(ccnx::KEY_ID_RESTRICTION, self.key_id), (ccnx::HASH_RESTRICTION, self.digest)];
        for (kind, hash) in restrictions {
            if let (Dialect::Ccnx, Some(hash)) = (dialect, hash) {
                bytes.extend(dialect.tlv(kind, &dialect.tlv(SHA256, hash.as_bytes())));
            }
        }
        bytes
    }
}

/// The CCNx hash value that `bytes` starts with, if it is a SHA-256.
pub(super) fn sha256_in(bytes: &[u8]) -> Option<Digest> {
    let hash = Dialect::Ccnx.first(bytes).ok().filter(|hash| hash.kind == SHA256)?;
    Digest::new(Algorithm::Sha256, hash.value)
}

//! Writes CCNx Content Objects and NDN Data packets.

use super::codes::{SHA256, ccnx, ndn};
use super::{Dialect, IcnName, ObjectKind, with_header};
use crate::verify::Algorithm;
use crate::verify::keys::SigningKey;

/// A forwarder may answer a request for a root by name from its cache for this many milliseconds.
const ROOT_FRESHNESS: u64 = 10_000;
/// With a large payload, the lengths of an NDN packet and of its content grow from one byte to three.
const NDN_LENGTH_GROWTH: usize = 2 * 2;

/// All of an object to write but its payload. The fields go in the order that ccnpy needs.
pub(crate) struct Template<'a> {
    pub(crate) dialect: Dialect,
    pub(crate) name: Option<&'a IcnName>,
    pub(crate) kind: ObjectKind,
    pub(crate) seal: Seal<'a>,
    /// In Unix milliseconds. NDN has no such field.
    pub(crate) expiry_time: Option<u64>,
}

/// What vouches for an object besides its hash.
#[derive(Clone, Copy)]
pub(crate) enum Seal<'a> {
    None,
    /// For a root that is not signed, and so needs a freshness in NDN and nothing in CCNx.
    UnsignedRoot,
    /// `ccnx_type` is the number of RSA in the form being written; `time` is in Unix milliseconds.
    Rsa {
        key: &'a SigningKey,
        ccnx_type: u64,
        time: u64,
    },
}

impl<'a> Template<'a> {
    /// For an object that only its hash vouches for, and that never expires.
    pub(crate) fn plain(dialect: Dialect, name: Option<&'a IcnName>, kind: ObjectKind) -> Self {
        Self { dialect, name, kind, seal: Seal::None, expiry_time: None }
    }

    /// Returns the part of the packet that its hash covers.
    pub(crate) fn encode(&self, payload: &[u8]) -> Vec<u8> {
        match self.dialect {
            Dialect::Ccnx => self.encode_ccnx(payload),
            Dialect::Ndn => self.encode_ndn(payload),
        }
    }

    /// The size of a whole packet without its payload, at the most.
    pub(crate) fn overhead(&self) -> usize {
        let empty_len = with_header(&self.encode(&[])).len();
        match self.dialect {
            Dialect::Ccnx => empty_len,
            Dialect::Ndn => empty_len + NDN_LENGTH_GROWTH,
        }
    }

    fn encode_ccnx(&self, payload: &[u8]) -> Vec<u8> {
        let dialect = self.dialect;
        let payload_type = match self.kind {
            ObjectKind::Data => ccnx::PAYLOAD_DATA,
            ObjectKind::Manifest => ccnx::PAYLOAD_MANIFEST,
            ObjectKind::Link => ccnx::PAYLOAD_LINK,
            ObjectKind::Key | ObjectKind::Other => ccnx::PAYLOAD_KEY,
        };
        let mut before_payload = self.name.map(IcnName::encode).unwrap_or_default();
        if let Some(time) = self.expiry_time {
            before_payload.extend(dialect.tlv(ccnx::EXPIRY_TIME, &time.to_be_bytes()));
        }
        before_payload.extend(dialect.tlv(ccnx::PAYLOAD_TYPE, &dialect.integer(payload_type)));
        before_payload.extend(dialect.head(ccnx::PAYLOAD, payload.len()));
        let head = dialect.head(ccnx::OBJECT, before_payload.len() + payload.len());
        let mut object = [&head, &before_payload, payload].concat();

        if let Seal::Rsa { key, ccnx_type, time } = self.seal {
            let key_id = dialect.tlv(SHA256, key.public().id().as_bytes());
            let mut details = dialect.tlv(ccnx::KEY_ID, &key_id);
            details.extend(dialect.tlv(ccnx::SIGNATURE_TIME, &time.to_be_bytes()));
            let algorithm = dialect.tlv(ccnx_type, &details);
            object.extend(dialect.tlv(ccnx::VALIDATION_ALGORITHM, &algorithm));
            let signature = key.sign(&object);
            object.extend(dialect.tlv(ccnx::VALIDATION_PAYLOAD, &signature));
        }
        object
    }

    /// NDN demands a name and a signature, so those default to an empty name and a plain digest.
    fn encode_ndn(&self, payload: &[u8]) -> Vec<u8> {
        let dialect = self.dialect;
        let name = self.name.map_or_else(|| IcnName::empty(dialect).encode(), IcnName::encode);
        let content_head = dialect.head(ndn::CONTENT, payload.len());
        let meta_info = self.ndn_meta_info();
        let signature_info = self.ndn_signature_info();
        let signed = [&name, &meta_info, &content_head, payload, &signature_info].concat();
        let signature = match self.seal {
            Seal::Rsa { key, .. } => key.sign(&signed),
            Seal::None | Seal::UnsignedRoot => Algorithm::Sha256.hash(&signed).as_bytes().to_vec(),
        };
        let signature = dialect.tlv(ndn::SIGNATURE_VALUE, &signature);
        let head = dialect.head(ndn::DATA, signed.len() + signature.len());
        [head, signed, signature].concat()
    }

    /// The MetaInfo TLV, or nothing if it would be empty.
    fn ndn_meta_info(&self) -> Vec<u8> {
        let mut fields = Vec::new();
        if self.kind == ObjectKind::Manifest {
            fields.extend(ndn_integer(ndn::CONTENT_TYPE, ndn::CONTENT_FLIC));
        }
        if !matches!(self.seal, Seal::None) {
            fields.extend(ndn_integer(ndn::FRESHNESS_PERIOD, ROOT_FRESHNESS));
        }
        if fields.is_empty() { fields } else { self.dialect.tlv(ndn::META_INFO, &fields) }
    }

    fn ndn_signature_info(&self) -> Vec<u8> {
        let dialect = self.dialect;
        let fields = match self.seal {
            Seal::Rsa { key, .. } => {
                let key_digest = dialect.tlv(ndn::KEY_DIGEST, key.public().id().as_bytes());
                let mut fields = ndn_integer(ndn::SIGNATURE_TYPE, ndn::SHA256_WITH_RSA);
                fields.extend(dialect.tlv(ndn::KEY_LOCATOR, &key_digest));
                fields
            }
            Seal::None | Seal::UnsignedRoot => ndn_integer(ndn::SIGNATURE_TYPE, ndn::DIGEST_SHA256),
        };
        dialect.tlv(ndn::SIGNATURE_INFO, &fields)
    }
}

/// A TLV that holds a number.
fn ndn_integer(kind: u64, value: u64) -> Vec<u8> {
    Dialect::Ndn.tlv(kind, &Dialect::Ndn.integer(value))
}

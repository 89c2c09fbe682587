//! The numbers that CCNx and NDN give to the TLVs of names and objects, and to their values.

/// The type of a SHA-256 hash, which happens to be the same in both.
pub(crate) const SHA256: u64 = 1;

/// From RFC 8609, unless a comment says otherwise. A number has its meaning only within its
/// container.
pub(super) mod ccnx {
    // The fixed header.
    pub(crate) const VERSION: u8 = 1;
    pub(crate) const PACKET_CONTENT: u8 = 1;

    // At the top of a packet.
    pub(crate) const OBJECT: u64 = 2;
    pub(crate) const VALIDATION_ALGORITHM: u64 = 3;
    pub(crate) const VALIDATION_PAYLOAD: u64 = 4;

    // In a message or a link.
    pub(crate) const NAME: u64 = 0;
    pub(crate) const PAYLOAD: u64 = 1;
    pub(crate) const KEY_ID_RESTRICTION: u64 = 2;
    pub(crate) const HASH_RESTRICTION: u64 = 3;
    pub(crate) const PAYLOAD_TYPE: u64 = 5;
    pub(crate) const EXPIRY_TIME: u64 = 6;

    // The values of a payload type. That of a manifest is FLIC's.
    pub(crate) const PAYLOAD_DATA: u64 = 0;
    pub(crate) const PAYLOAD_KEY: u64 = 1;
    pub(crate) const PAYLOAD_LINK: u64 = 2;
    pub(crate) const PAYLOAD_MANIFEST: u64 = 3;

    // In a validation algorithm.
    pub(crate) const KEY_ID: u64 = 9;
    pub(crate) const SIGNATURE_TIME: u64 = 0x0f;

    // In a name. The last two are as ccnpy numbers them.
    pub(crate) const NAME_SEGMENT: u64 = 1;
    pub(crate) const CHUNK_ID: u64 = 5;
    pub(crate) const MANIFEST_ID: u64 = 0x10;
}

/// From the NDN packet format 0.3.
pub(super) mod ndn {
    pub(crate) const DATA: u64 = 6;

    // In a Data packet.
    pub(crate) const NAME: u64 = 7;
    pub(crate) const META_INFO: u64 = 20;
    pub(crate) const CONTENT: u64 = 21;
    pub(crate) const SIGNATURE_INFO: u64 = 22;
    pub(crate) const SIGNATURE_VALUE: u64 = 23;

    // In MetaInfo.
    pub(crate) const CONTENT_TYPE: u64 = 24;
    pub(crate) const FRESHNESS_PERIOD: u64 = 25;

    // The values of a content type.
    pub(crate) const CONTENT_BLOB: u64 = 0;
    pub(crate) const CONTENT_KEY: u64 = 2;
    pub(crate) const CONTENT_FLIC: u64 = 1024;

    // In SignatureInfo.
    pub(crate) const SIGNATURE_TYPE: u64 = 27;
    pub(crate) const KEY_LOCATOR: u64 = 28;
    pub(crate) const KEY_DIGEST: u64 = 29;

    // The values of a signature type.
    pub(crate) const DIGEST_SHA256: u64 = 0;
    pub(crate) const SHA256_WITH_RSA: u64 = 1;

    // In a name.
    pub(crate) const GENERIC_COMPONENT: u64 = 8;
    pub(crate) const SEGMENT_COMPONENT: u64 = 50;
    pub(crate) const VERSION_COMPONENT: u64 = 54;

    /// Whether a reader that does not know this type must refuse the packet.
    pub(crate) fn is_critical(kind: u64) -> bool {
        kind < 32 || kind % 2 == 1
    }
}

//! The type numbers of the TLVs in a manifest, as for CCNx.
//!
//! A number has its meaning only within its container, so there is a module for each container.

/// The Manifest TLV that the draft's form puts around everything.
pub(super) const MANIFEST: u64 = 0;
/// A hash value of SHA-512, whole or cut to 32 bytes. SHA-256 has the network's own type.
pub(super) const SHA512: u64 = 2;
/// A Link, in a list of locators or in a pointer block.
pub(super) const LINK: u64 = 0x0d;
/// A list of Links, in node data, group data or a schema.
pub(super) const LOCATORS: u64 = 6;
/// Padding, vendor and experimental TLVs, which may stand anywhere.
pub(super) const IGNORED: std::ops::RangeInclusive<u64> = 0x0ffe..=0x1fff;

pub(super) mod manifest {
    pub(crate) const SECURITY_CONTEXT: u64 = 0;
    pub(crate) const NODE: u64 = 1;
    pub(crate) const ENCRYPTED_NODE: u64 = 2;
    pub(crate) const AUTH_TAG: u64 = 3;
}

pub(super) mod node {
    pub(crate) const NODE_DATA: u64 = 0;
    pub(crate) const HASH_GROUP: u64 = 1;
    pub(crate) const PAD: u64 = 0x0ffe;
}

pub(super) mod node_data {
    pub(crate) const SUBTREE_SIZE: u64 = 2;
    pub(crate) const SUBTREE_DIGEST: u64 = 3;
    pub(crate) const DEFINITION: u64 = 4;
}

/// The definition of a name constructor.
pub(super) mod definition {
    pub(crate) const ID: u64 = 5;
    pub(crate) const HASH_SCHEMA: u64 = 0x10;
    pub(crate) const PREFIX_SCHEMA: u64 = 0x11;
    pub(crate) const SEGMENTED_SCHEMA: u64 = 0x12;
}

pub(super) mod schema {
    pub(crate) const PROTOCOL_FLAGS: u64 = 1;
    pub(crate) const SUFFIX_TYPE: u64 = 2;
}

pub(super) mod hash_group {
    pub(crate) const POINTERS: u64 = 7;
    pub(crate) const ANNOTATED_POINTERS: u64 = 8;
    pub(crate) const GROUP_DATA: u64 = 0x0b;
}

pub(super) mod group_data {
    pub(crate) const LEAF_SIZE: u64 = 0;
    pub(crate) const LEAF_DIGEST: u64 = 1;
    pub(crate) const SUBTREE_SIZE: u64 = 2;
    pub(crate) const SUBTREE_DIGEST: u64 = 3;
    pub(crate) const START_SEGMENT_ID: u64 = 4;
    pub(crate) const CONSTRUCTOR_ID: u64 = 5;
}

pub(super) mod annotated_pointers {
    pub(crate) const POINTER_BLOCK: u64 = 9;
}

pub(super) mod pointer_block {
    pub(crate) const SIZE: u64 = 0;
    pub(crate) const SEGMENT_ID: u64 = 1;
    pub(crate) const POINTER: u64 = 0x0a;
}

/// A security context holds one of these, which says where the key comes from.
pub(super) mod scheme {
    pub(crate) const SHARED_KEY: u64 = 0;
    pub(crate) const RSA_OAEP: u64 = 1;
}

/// The fields within either scheme.
pub(super) mod context {
    pub(crate) const KEY_NUMBER: u64 = 0;
    pub(crate) const NONCE: u64 = 1;
    pub(crate) const MODE: u64 = 2;
    pub(crate) const HASH_ALGORITHM: u64 = 3;
    pub(crate) const WRAPPED_KEY: u64 = 4;
    pub(crate) const KDF_DATA: u64 = 5;
    pub(crate) const KEY_ID: u64 = 9;
    pub(crate) const KEY_LINK: u64 = 0x0e;
}

pub(super) mod kdf_data {
    pub(crate) const ALGORITHM: u64 = 6;
    pub(crate) const INFO: u64 = 7;
}

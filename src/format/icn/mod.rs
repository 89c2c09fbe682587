//! The packets of information-centric networks: CCNx (RFC 8609) and NDN (packet format 0.3).

pub(super) mod codes;
mod link;
mod name;
mod object;
mod template;
mod tlv;

pub(crate) use link::Link;
pub(crate) use name::{IcnName, UriError};
pub(crate) use object::{MAX_PACKET_LEN, Object, ObjectKind, hashed_part, with_header};
pub(crate) use template::{Seal, Template};
pub(crate) use tlv::{Dialect, Tlv, TlvError, required, set_once};

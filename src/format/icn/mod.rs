//! The packets of information-centric networks: CCNx (RFC 8609) and NDN (packet format 0.3).

mod name;
mod object;
mod tlv;

pub(crate) use name::{IcnName, UriError};
pub(crate) use object::{
    MAX_PACKET_LEN, Object, ObjectKind, Seal, Template, hashed_part, with_header,
};
pub(crate) use tlv::{Dialect, Tlv, TlvError, required, set_once};

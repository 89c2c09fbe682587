//! The options of a handshake (RFC 7574 section 7), and the terms that they have to confirm.

use super::message::{Addressing, Codec};
use crate::format::Reader;
use crate::wire::{WireError, ensure};

/// The only version of the protocol.
const VERSION: u8 = 1;

// Option codes.
const MAX_VERSION: u8 = 0;
const MIN_VERSION: u8 = 1;
const SWARM_ID: u8 = 2;
const INTEGRITY_METHOD: u8 = 3;
const HASH_FUNCTION: u8 = 4;
const SIGNATURE_ALGORITHM: u8 = 5;
const ADDRESSING: u8 = 6;
const DISCARD_WINDOW: u8 = 7;
const SUPPORTED_MESSAGES: u8 = 8;
const CHUNK_SIZE: u8 = 9;
const END: u8 = 0xff;

/// Message types 0 to 12. libswift misreads this option, and takes the first byte for [`END`].
const SUPPORTED: u16 = 0xfff8;

/// The bit that stands for a message type in the option that lists the supported ones.
pub(super) fn support_bit(message_type: u8) -> u16 {
    0x8000 >> message_type
}

/// Who sends a handshake.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    /// The peer that opens the channel.
    Initiator,
    Responder,
}

/// The options of one handshake, as they are on the wire.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Options<'a> {
    pub(super) version: Option<u8>,
    pub(super) min_version: Option<u8>,
    pub(super) swarm: Option<&'a [u8]>,
    pub(super) method: Option<u8>,
    pub(super) function: Option<u8>,
    pub(super) algorithm: Option<u8>,
    pub(super) addressing: Option<Addressing>,
    pub(super) window: Option<u64>,
    /// A [`support_bit`] for each message type.
    pub(super) supported: Option<u16>,
    pub(super) chunk_len: Option<u32>,
}

impl<'a> Options<'a> {
    pub(super) fn read(from: &mut Reader<'a>) -> Result<Self, WireError> {
        const FIELD: &str = "an option";
        let mut options = Self::default();
        let mut previous = None;
        loop {
            let code = from.u8(FIELD)?;
            ensure(previous.is_none_or(|previous| previous < code), "options out of order")?;
            previous = Some(code);
            match code {
                MAX_VERSION => options.version = Some(from.u8(FIELD)?),
                MIN_VERSION => options.min_version = Some(from.u8(FIELD)?),
                SWARM_ID => {
                    let len = from.u16(FIELD)?;
                    options.swarm = Some(from.take(len.into(), FIELD)?);
                }
                INTEGRITY_METHOD => options.method = Some(from.u8(FIELD)?),
                HASH_FUNCTION => options.function = Some(from.u8(FIELD)?),
                SIGNATURE_ALGORITHM => options.algorithm = Some(from.u8(FIELD)?),
                ADDRESSING => {
                    let known = Addressing::ALL.get(usize::from(from.u8(FIELD)?));
                    options.addressing =
                        Some(*known.ok_or(WireError::Malformed("an unknown addressing method"))?);
                }
                DISCARD_WINDOW => {
                    options.window = Some(options.addressing.unwrap_or_default().read(from)?)
                }
                SUPPORTED_MESSAGES => {
                    let len = from.u8(FIELD)?;
                    let bitmap = from.take(len.into(), FIELD)?;
                    let byte = |index: usize| bitmap.get(index).copied().unwrap_or(0);
                    options.supported = Some(u16::from_be_bytes([byte(0), byte(1)]));
                }
                CHUNK_SIZE => options.chunk_len = Some(from.u32(FIELD)?),
                END => return Ok(options),
                _ => return Err(WireError::Malformed("an unknown option")),
            }
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let put_byte = |out: &mut Vec<u8>, code: u8, value: Option<u8>| {
            if let Some(value) = value {
                out.extend([code, value]);
            }
        };
        put_byte(out, MAX_VERSION, self.version);
        put_byte(out, MIN_VERSION, self.min_version);
        if let Some(id) = self.swarm {
            out.push(SWARM_ID);
            out.extend((id.len() as u16).to_be_bytes());
            out.extend(id);
        }
        put_byte(out, INTEGRITY_METHOD, self.method);
        put_byte(out, HASH_FUNCTION, self.function);
        put_byte(out, SIGNATURE_ALGORITHM, self.algorithm);
        put_byte(out, ADDRESSING, self.addressing.map(|addressing| addressing as u8));
        if let Some(window) = self.window {
            out.push(DISCARD_WINDOW);
            self.addressing.unwrap_or_default().write(window, out);
        }
        if let Some(bits) = self.supported {
            let bitmap = bits.to_be_bytes();
            out.extend([SUPPORTED_MESSAGES, bitmap.len() as u8]);
            out.extend(bitmap);
        }
        if let Some(len) = self.chunk_len {
            out.push(CHUNK_SIZE);
            out.extend(len.to_be_bytes());
        }
        out.push(END);
    }
}

/// How content is proved. The values are those of the option.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    MerkleTree = 1,
    SignAll = 2,
    UnifiedTree = 3,
}

/// What is known of a swarm from a trusted place. No peer can change it.
#[derive(Clone)]
pub(crate) struct Terms {
    /// A file's root hash, or a live stream's public key, whose first byte names its algorithm.
    pub(crate) id: Vec<u8>,
    pub(crate) method: Method,
    pub(crate) codec: Codec,
    /// How many chunks of a live stream we keep.
    pub(crate) window: Option<u64>,
}

impl Terms {
    /// The options of our handshake.
    pub(super) fn options(&self, codec: Codec, our_side: Side) -> Options<'_> {
        let is_static = self.method == Method::MerkleTree;
        Options {
            version: Some(VERSION),
            min_version: Some(VERSION),
            swarm: if our_side == Side::Initiator { Some(&self.id) } else { None },
            method: Some(self.method as u8),
            function: if is_static { Some(codec.function as u8) } else { None },
            algorithm: if is_static { None } else { Some(self.id[0]) },
            addressing: Some(codec.addressing),
            window: self.window.map(|chunks| chunks * codec.unit()),
            supported: Some(SUPPORTED),
            chunk_len: Some(codec.chunk_len),
        }
    }

    /// The codec for a peer with these options, or what it differs in.
    ///
    /// The initiator may choose the addressing of static content, where no proof depends on it.
    pub(super) fn agree(&self, theirs: &Options, their_side: Side) -> Result<Codec, &'static str> {
        /// An option that is left out agrees with anything.
        fn fits<T: PartialEq>(theirs: Option<T>, ours: T) -> bool {
            theirs.is_none_or(|theirs| theirs == ours)
        }
        let is_static = self.method == Method::MerkleTree;
        let is_initiator = their_side == Side::Initiator;
        let newest = theirs.version.unwrap_or(0);
        let oldest = theirs.min_version.unwrap_or(newest);
        if !(oldest..=newest).contains(&VERSION) {
            return Err("uses another protocol version");
        }
        let is_our_swarm = match theirs.swarm {
            Some(id) => id == self.id,
            None => !is_initiator,
        };
        if !is_our_swarm {
            return Err("names another swarm");
        }
        if !fits(theirs.method, self.method as u8) {
            return Err("uses another integrity method");
        }
        if !fits(theirs.function, self.codec.function as u8) {
            return Err("uses another hash function");
        }
        if !is_static && !fits(theirs.algorithm, self.id[0]) {
            return Err("uses another signature algorithm");
        }
        if !fits(theirs.chunk_len, self.codec.chunk_len) {
            return Err("uses another chunk size");
        }
        let addressing = theirs.addressing.unwrap_or_default();
        // Byte ranges name a chunk only if all chunks have one size.
        let names_chunks = addressing != Addressing::Bytes64 || !self.codec.has_variable_chunks();
        let may_choose = is_static && is_initiator && names_chunks;
        if addressing != self.codec.addressing && !may_choose {
            return Err("uses another addressing method");
        }
        Ok(Codec { addressing, ..self.codec })
    }
}

//! The options of a handshake (RFC 7574 section 7), and the terms that they have to confirm.

use super::message::{Addressing, Codec};
use crate::format::Reader;
use crate::wire::{WireError, ensure};

const VERSION: u8 = 1;
const END: u8 = 0xff;
/// Message types 0 to 12. libswift misreads this option, and takes the first byte for [`END`].
const SUPPORTED: u16 = 0xfff8;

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
    /// The highest bit is message type 0.
    pub(super) supported: Option<u16>,
    pub(super) chunk_len: Option<u32>,
}

impl<'a> Options<'a> {
    pub(super) fn read(from: &mut Reader<'a>) -> Result<Self, WireError> {
        const FIELD: &str = "an option";
        let (mut options, mut last) = (Self::default(), None);
        loop {
            let code = from.u8(FIELD)?;
            ensure(last.replace(code) < Some(code), "options out of order")?;
            match code {
                0 => options.version = Some(from.u8(FIELD)?),
                1 => options.min_version = Some(from.u8(FIELD)?),
                2 => {
                    let len = from.u16(FIELD)?;
                    options.swarm = Some(from.take(len.into(), FIELD)?);
                }
                3 => options.method = Some(from.u8(FIELD)?),
                4 => options.function = Some(from.u8(FIELD)?),
                5 => options.algorithm = Some(from.u8(FIELD)?),
                6 => {
                    let known = Addressing::ALL.get(usize::from(from.u8(FIELD)?));
                    options.addressing =
                        Some(*known.ok_or(WireError::Malformed("an unknown addressing method"))?);
                }
                7 => options.window = Some(options.addressing.unwrap_or_default().read(from)?),
                8 => {
                    let len = from.u8(FIELD)?;
                    let bitmap = from.take(len.into(), FIELD)?;
                    let byte = |place: usize| bitmap.get(place).copied().unwrap_or(0);
                    options.supported = Some(u16::from_be_bytes([byte(0), byte(1)]));
                }
                9 => options.chunk_len = Some(from.u32(FIELD)?),
                END => return Ok(options),
                _ => return Err(WireError::Malformed("an unknown option")),
            }
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let mut put = |code: u8, value: Option<Vec<u8>>| {
            out.extend(value.into_iter().flat_map(|value| [vec![code], value].concat()));
        };
        let byte = |value: Option<u8>| value.map(|value| vec![value]);
        let width = self.addressing.unwrap_or_default().width();
        put(0, byte(self.version));
        put(1, byte(self.min_version));
        put(2, self.swarm.map(|id| [&(id.len() as u16).to_be_bytes(), id].concat()));
        put(3, byte(self.method));
        put(4, byte(self.function));
        put(5, byte(self.algorithm));
        put(6, byte(self.addressing.map(|addressing| addressing as u8)));
        put(7, self.window.map(|window| window.to_be_bytes()[8 - width..].to_vec()));
        put(8, self.supported.map(|bits| [&[2], &bits.to_be_bytes()[..]].concat()));
        put(9, self.chunk_len.map(|len| len.to_be_bytes().to_vec()));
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
    pub(crate) id: Vec<u8>,
    pub(crate) method: Method,
    pub(crate) codec: Codec,
    /// How many chunks of a live stream we keep.
    pub(crate) window: Option<u64>,
}

impl Terms {
    pub(super) fn options(&self, codec: Codec, is_first: bool) -> Options<'_> {
        let is_static = self.method == Method::MerkleTree;
        Options {
            version: Some(VERSION),
            min_version: Some(VERSION),
            swarm: is_first.then_some(&self.id),
            method: Some(self.method as u8),
            function: is_static.then_some(codec.function as u8),
            algorithm: (!is_static).then(|| self.id[0]),
            addressing: Some(codec.addressing),
            window: self.window.map(|chunks| chunks * codec.unit()),
            supported: Some(SUPPORTED),
            chunk_len: Some(codec.chunk_len),
        }
    }

    /// The codec for a peer with these options, or what it differs in.
    ///
    /// Whoever calls first may choose the addressing of static content, where no proof depends on it.
    pub(super) fn agree(&self, theirs: &Options, is_first: bool) -> Result<Codec, &'static str> {
        fn fits<T: PartialEq>(theirs: Option<T>, ours: T) -> bool {
            theirs.is_none_or(|theirs| theirs == ours)
        }
        let is_static = self.method == Method::MerkleTree;
        let addressing = theirs.addressing.unwrap_or_default();
        let newest = theirs.version.unwrap_or(0);
        let checks = [
            (
                (theirs.min_version.unwrap_or(newest)..=newest).contains(&VERSION),
                "uses another protocol version",
            ),
            (theirs.swarm.map_or(!is_first, |id| id == self.id), "names another swarm"),
            (fits(theirs.method, self.method as u8), "uses another integrity method"),
            (fits(theirs.function, self.codec.function as u8), "uses another hash function"),
            (is_static || fits(theirs.algorithm, self.id[0]), "uses another signature algorithm"),
            (fits(theirs.chunk_len, self.codec.chunk_len), "uses another chunk size"),
            (
                addressing == self.codec.addressing || (is_static && is_first),
                "uses another addressing method",
            ),
        ];
        match checks.into_iter().find(|(holds, _)| !holds) {
            Some((_, difference)) => Err(difference),
            None => Ok(Codec { addressing, ..self.codec }),
        }
    }
}

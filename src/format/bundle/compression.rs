//! Single zstd frames (RFC 8878) that state their size, which bounds their decompression.

use std::cell::RefCell;

use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use super::BundleError;

/// On pieces of 64 KiB, level 6 writes 6% less than level 3. Level 9 gains under 1% more.
pub(crate) const LEVEL: i32 = 6;

thread_local! {
    /// Making a context takes about as long as unpacking a small frame.
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// Makes frames, each with its size and a checksum.
pub(crate) struct Compressor(CCtx<'static>);

impl Compressor {
    pub(crate) fn new(level: i32) -> Self {
        let mut context = CCtx::create();
        for parameter in [CParameter::CompressionLevel(level), CParameter::ChecksumFlag(true)] {
            context.set_parameter(parameter).expect("zstd knows these parameters");
        }
        Self(context)
    }

    /// Equal input gives equal frames only under the same version of zstd.
    pub(crate) fn version() -> u32 {
        zstd_safe::version_number()
    }

    pub(crate) fn compress(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut frame = Vec::with_capacity(zstd_safe::compress_bound(bytes.len()));
        self.0.compress2(&mut frame, bytes).expect("there is room for the worst case");
        frame
    }
}

pub(crate) fn starts_as_frame(bytes: &[u8]) -> bool {
    bytes.starts_with(&zstd_safe::MAGICNUMBER.to_le_bytes())
}

/// Takes no more memory than the frame states, and refuses a frame that states more than `limit`.
pub(super) fn decompress(frame: &[u8], limit: u64) -> Result<Vec<u8>, BundleError> {
    let Ok(Some(len)) = zstd_safe::get_frame_content_size(frame) else {
        return Err(BundleError::Damaged("it is no zstd frame that states its size"));
    };
    if len > limit {
        return Err(BundleError::TooLarge(limit));
    }
    let mut bytes = Vec::with_capacity(len as usize);
    match DECOMPRESSOR.with_borrow_mut(|context| context.decompress(&mut bytes, frame)) {
        Ok(unpacked) if unpacked as u64 == len => Ok(bytes),
        _ => Err(BundleError::Damaged("a frame does not unpack as it states")),
    }
}

//! Reads through `mmap`.
#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// Maps all of `file`, and copies a range of it that is not empty. A failed read ends the process.
pub fn copy(file: &File, range: Range<usize>) -> Vec<u8> {
    let len = file.metadata().unwrap().len() as usize;
    // SAFETY: the mapping is ours alone, has `len` bytes of a file that cannot change, and outlives the slice.
    unsafe {
        let start = libc::mmap(
            std::ptr::null_mut(),
            len,
            libc::PROT_READ,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        );
        assert_ne!(start, libc::MAP_FAILED);
        let bytes = std::slice::from_raw_parts(start.cast::<u8>(), len)[range].to_vec();
        libc::munmap(start, len);
        bytes
    }
}

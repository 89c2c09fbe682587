//! Reads through `mmap`.
#![allow(unsafe_code)]

use std::fs::File;
use std::ops::{Deref, Range};
use std::os::fd::AsRawFd;

/// All of a file that is not empty. A failed read ends the process.
pub struct Mapping {
    start: *mut libc::c_void,
    len: usize,
}

impl Mapping {
    pub fn of(file: &File) -> Self {
        let len = file.metadata().unwrap().len() as usize;
        // SAFETY: the mapping is new.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                len,
                libc::PROT_READ,
                libc::MAP_SHARED,
                file.as_raw_fd(),
                0,
            )
        };
        assert_ne!(start, libc::MAP_FAILED);
        Self { start, len }
    }
}

impl Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the mapping has `len` bytes of a file that cannot change, and outlives the slice.
        unsafe { std::slice::from_raw_parts(self.start.cast(), self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no slice of it is left.
        unsafe { libc::munmap(self.start, self.len) };
    }
}

pub fn copy(file: &File, range: Range<usize>) -> Vec<u8> {
    Mapping::of(file)[range].to_vec()
}

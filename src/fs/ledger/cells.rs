//! A growing row of small cells, in memory that outlives the process which writes them.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use rustix::fs::MemfdFlags;
use rustix::mm::{MapFlags, ProtFlags};

/// The memory grows by so much at a time. It is a multiple of every page size.
const CHUNK_LEN: usize = 256 << 10;
const CHUNK_WORDS: usize = CHUNK_LEN / size_of::<u64>();

/// A file in memory. A process that is forked while it is open finds what earlier ones wrote.
#[derive(Clone)]
pub(super) struct Memory(Arc<OwnedFd>);

/// Some words of the memory. A process may be killed between any two stores, and they keep their order.
#[derive(Clone, Copy)]
pub(super) struct Cell(&'static [AtomicU64]);

/// Hands out cells of `WORDS` words. A cell is free while its first word is 0.
pub(super) struct Cells<const WORDS: usize> {
    /// `None` once it could not grow. Further cells are lost with the process.
    memory: Option<Memory>,
    chunks: Vec<&'static [AtomicU64]>,
    /// No cell from this one on is in use.
    end: u32,
    free: Vec<u32>,
}

impl Memory {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(rustix::fs::memfd_create("vouchfs-ledger", MemfdFlags::CLOEXEC)?)))
    }

    fn chunk_count(&self) -> io::Result<usize> {
        Ok(rustix::fs::fstat(&self.0)?.st_size as usize / CHUNK_LEN)
    }

    fn grow_to(&self, chunk_count: usize) -> io::Result<()> {
        Ok(rustix::fs::ftruncate(&self.0, (chunk_count * CHUNK_LEN) as u64)?)
    }

    fn map(&self, chunk: usize) -> io::Result<&'static [AtomicU64]> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let offset = (chunk * CHUNK_LEN) as u64;
        // SAFETY: the mapping is new, aligned, within a file that never shrinks, and never removed.
        // Any bytes are valid atomics.
        unsafe {
            let start = std::ptr::null_mut();
            let start =
                rustix::mm::mmap(start, CHUNK_LEN, access, MapFlags::SHARED, &self.0, offset)?;
            Ok(std::slice::from_raw_parts(start.cast(), CHUNK_WORDS))
        }
    }
}

impl Cell {
    pub(super) fn get(self, word: usize) -> u64 {
        self.0[word].load(Acquire)
    }

    pub(super) fn set(self, word: usize, value: u64) {
        self.0[word].store(value, Release);
    }

    fn is_free(self) -> bool {
        self.get(0) == 0
    }
}

impl<const WORDS: usize> Cells<WORDS> {
    const PER_CHUNK: usize = CHUNK_WORDS / WORDS;

    /// Has the cells that `memory` holds already.
    pub(super) fn open(memory: &Memory) -> io::Result<Self> {
        let chunks = (0..memory.chunk_count()?).map(|chunk| memory.map(chunk));
        let chunks = chunks.collect::<io::Result<Vec<_>>>()?;
        let end = (chunks.len() * Self::PER_CHUNK) as u32;
        let mut cells = Self { memory: Some(memory.clone()), chunks, end, free: Vec::new() };
        let last = cells.in_use().next_back();
        cells.end = last.map_or(0, |last| last + 1);
        cells.free = (0..cells.end).filter(|number| cells.at(*number).is_free()).collect();
        Ok(cells)
    }

    pub(super) fn in_use(&self) -> impl DoubleEndedIterator<Item = u32> {
        (0..self.end).filter(|number| !self.at(*number).is_free())
    }

    pub(super) fn at(&self, number: u32) -> Cell {
        let chunk = self.chunks[number as usize / Self::PER_CHUNK];
        Cell(&chunk[number as usize % Self::PER_CHUNK * WORDS..][..WORDS])
    }

    /// `None` for a number that was never handed out.
    pub(super) fn get(&self, number: u32) -> Option<Cell> {
        (number < self.end).then(|| self.at(number))
    }

    /// The caller fills the cell, and sets its first word last.
    pub(super) fn allocate(&mut self) -> u32 {
        if let Some(number) = self.free.pop() {
            return number;
        }
        if self.end as usize == self.chunks.len() * Self::PER_CHUNK {
            let chunk = self.new_chunk();
            self.chunks.push(chunk);
        }
        self.end += 1;
        self.end - 1
    }

    pub(super) fn release(&mut self, number: u32) {
        self.at(number).set(0, 0);
        self.free.push(number);
    }

    fn new_chunk(&mut self) -> &'static [AtomicU64] {
        let chunk = self.chunks.len();
        if let Some(memory) = &self.memory {
            match memory.grow_to(chunk + 1).and_then(|()| memory.map(chunk)) {
                Ok(words) => return words,
                Err(error) => tracing::warn!("not all open files will outlast a crash: {error}"),
            }
        }
        self.memory = None;
        Vec::from_iter((0..CHUNK_WORDS).map(|_| AtomicU64::new(0))).leak()
    }
}

//! The machine's limit for a verified read: all cores sharing the processor time of three parts.
//!
//! The parts are getting the bytes, hashing them, and reading them from a FUSE filesystem that
//! answers from one buffer.

use std::ffi::OsStr;
use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    FileAttr, FileHandle, FileType, Generation, INodeNo, LockOwner, OpenFlags, ReplyAttr,
    ReplyData, ReplyEntry, Request,
};

use crate::data::{Data, Served, checksum, discard};
use crate::hashing::sha256_batch;
use crate::rig::{BLOCK, MIB, Rig, noise};

const TTL: Duration = Duration::from_secs(3600);
const FILE: INodeNo = INodeNo(2);

/// In MB/s.
pub struct Limits {
    /// With `curl -o` and nginx getting the bytes.
    pub cold: f64,
    /// With the bytes in the page cache.
    pub cached: f64,
}

pub fn measure(served: &Served, data: &Data) -> Limits {
    let rig = &served.rig;
    let downloading = busy_seconds(|| data.curl(rig, &served.nginx.url));
    discard(&rig.path("download"));
    let reading = busy_seconds(|| _ = data.read(&rig.path("www")));
    let rest = hashing(data.len) + passing_through_fuse(rig, data.len);
    let cores = std::thread::available_parallelism().unwrap().get() as f64;
    let speed = |seconds: f64| data.len as f64 / 1e6 / (seconds / cores);
    Limits { cold: speed(downloading + rest), cached: speed(reading + rest) }
}

/// The processor time of the whole machine during `work`.
fn busy_seconds(work: impl FnOnce()) -> f64 {
    let ticks = || {
        let stat = fs::read_to_string("/proc/stat").unwrap();
        let fields = Vec::from_iter(stat.split_whitespace().skip(1).take(7));
        let [user, nice, system, _idle, _iowait, irq, softirq] = fields[..] else { panic!() };
        [user, nice, system, irq, softirq].iter().map(|n| n.parse::<f64>().unwrap()).sum::<f64>()
    };
    let before = ticks();
    work();
    (ticks() - before) / 100.0
}

fn hashing(len: usize) -> f64 {
    let bytes = noise(1, MIB);
    let blocks = Vec::from_iter(bytes.chunks(BLOCK));
    busy_seconds(|| {
        for _ in 0..len / MIB {
            sha256_batch(&blocks);
        }
    })
}

fn passing_through_fuse(rig: &Rig, len: usize) -> f64 {
    let mountpoint = rig.mountpoint();
    let filesystem = OneBuffer { buffer: noise(1, MIB), len: len as u64 };
    let session = fuser::Session::new(filesystem, &mountpoint, &fuser::Config::default());
    let session = session.unwrap().spawn().unwrap();
    let seconds = busy_seconds(|| _ = std::hint::black_box(checksum(&mountpoint.join("f"), len)));
    session.umount_and_join().unwrap();
    seconds
}

/// Has a file of any name, and gives the same bytes for each read of it.
struct OneBuffer {
    buffer: Vec<u8>,
    len: u64,
}

impl OneBuffer {
    fn attr(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino,
            size: self.len,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == FILE { FileType::RegularFile } else { FileType::Directory },
            perm: 0o555,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 0,
            flags: 0,
        }
    }
}

impl fuser::Filesystem for OneBuffer {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&TTL, &self.attr(FILE), Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&TTL, &self.attr(ino));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.data(&self.buffer[..self.len.saturating_sub(offset).min(len.into()) as usize]);
    }
}

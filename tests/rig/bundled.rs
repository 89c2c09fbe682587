//! Trees of text files that compress as source code does, and what an origin is asked of them.

use std::fs;
use std::path::{Path, PathBuf};

use super::{Origin, Rig, tree};

/// Words from a vocabulary of 4,096, the same for the same seed. zstd makes about a third of them.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut text = Vec::with_capacity(len + 16);
    while text.len() < len {
        text.extend(format!("word{:03x}_of_it ", rng.u32(..4096)).bytes());
    }
    text.truncate(len);
    text
}

/// The path of a file of [`write_sources`] within its tree.
pub fn source_name(number: u64) -> String {
    format!("part{}/folder{:03}/file{number:04}", number / 500, number / 10)
}

pub fn source_text(number: u64) -> Vec<u8> {
    text(number, 2000 + (number as usize * 7919) % 9000)
}

/// Fills `www` with so many files of 2 to 11 KB, ten to a folder. Returns their bytes in all.
pub fn write_sources(rig: &Rig, count: u64) -> usize {
    let mut total = 0;
    for number in 0..count {
        let text = source_text(number);
        total += text.len();
        rig.write(&format!("www/{}", source_name(number)), text);
    }
    total
}

/// The files in one subfolder of the index of `www`, such as `bundles`, in order.
pub fn stored(rig: &Rig, folder: &str) -> Vec<PathBuf> {
    let folder = rig.path("www/_vouchfs").join(folder);
    let mut files = if folder.exists() { tree::files(&folder) } else { Vec::new() };
    files.sort();
    files
}

pub fn total_len(files: &[PathBuf]) -> usize {
    files.iter().map(|file| file.metadata().unwrap().len() as usize).sum()
}

/// Whether a bundle unpacks to bytes that have `needle` in them.
pub fn holds(bundle: &Path, needle: &[u8]) -> bool {
    let content = zstd::decode_all(&fs::read(bundle).unwrap()[..]).unwrap();
    content.windows(needle.len()).any(|window| window == needle)
}

/// What an origin was asked during some work.
pub struct Traffic {
    pub paths: Vec<String>,
    pub bytes: usize,
}

impl Traffic {
    pub fn of(origin: &Origin, work: impl FnOnce()) -> Self {
        let requests_before = origin.requests().len();
        let bytes_before = origin.bytes();
        work();
        let requests = origin.requests().split_off(requests_before);
        let paths = requests.into_iter().map(|request| request.path).collect();
        Self { paths, bytes: origin.bytes() - bytes_before }
    }

    /// The requests for something in this subfolder of the index.
    pub fn count_in(&self, folder: &str) -> usize {
        self.paths.iter().filter(|path| path.starts_with(&format!("/_vouchfs/{folder}/"))).count()
    }

    /// The requests for the files themselves, or their copies.
    pub fn count_plain(&self) -> usize {
        let in_place = self.paths.iter().filter(|path| !path.starts_with("/_vouchfs/")).count();
        in_place + self.count_in("content") + self.count_in("flic")
    }
}

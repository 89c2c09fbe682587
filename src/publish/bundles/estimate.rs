//! Estimates what bundles would save, from a few samples that are spread evenly over a tree's bytes.

use std::os::unix::fs::FileExt;

use super::plan::{SMALL_FILE_LEN, is_worth_keeping};
use crate::format::bundle::Compressor;
use crate::format::index::Totals;
use crate::format::{KIB, MIB, TreePath};
use crate::publish::tree_files::TreeFiles;

const SAMPLES: u64 = 64;
const SAMPLE_LEN: u64 = 32 * KIB;
/// The quickest level. The estimate is on the low side for it.
const SAMPLE_LEVEL: i32 = 1;
/// A saving is worth a note from this size on, if it is also a third of the tree.
const MIN_SAVED_LEN: u64 = MIB;
/// So many small files are worth a note even if they do not compress.
const MANY_FILES: u64 = 1000;

/// What reading a whole tree costs without bundles, and about what it would with them.
pub(crate) struct Saving {
    pub(crate) plain_len: u64,
    pub(crate) bundled_len: u64,
    /// Each takes a request of its own without bundles.
    pub(crate) small_files: u64,
}

/// Is shown the files of a tree in order.
pub(super) struct Estimator {
    compressor: Compressor,
    /// Each sample stands for so many bytes.
    stride: u64,
    next_sample: u64,
    saving: Saving,
    saved_len: u64,
}

impl Estimator {
    /// `None` for a tree that is too small for bundles to matter.
    pub(super) fn of(totals: Totals) -> Option<Self> {
        if totals.bytes < MIN_SAVED_LEN && totals.entries < MANY_FILES {
            return None;
        }
        let stride = (totals.bytes / SAMPLES).max(1);
        Some(Self {
            compressor: Compressor::new(SAMPLE_LEVEL),
            stride,
            next_sample: stride / 2,
            saving: Saving { plain_len: 0, bundled_len: 0, small_files: 0 },
            saved_len: 0,
        })
    }

    pub(super) fn add(&mut self, files: &mut TreeFiles, path: &TreePath, len: u64) {
        let start = self.saving.plain_len;
        self.saving.plain_len += len;
        if len <= SMALL_FILE_LEN {
            self.saving.small_files += 1;
        }
        while self.next_sample < self.saving.plain_len {
            let offset = (self.next_sample - start) / SAMPLE_LEN * SAMPLE_LEN;
            let saved = self.saved_share(files, path, offset, SAMPLE_LEN.min(len - offset));
            self.saved_len += (self.stride as f64 * saved.unwrap_or(0.0)) as u64;
            self.next_sample += self.stride;
        }
    }

    /// The saving, if it is much.
    pub(super) fn saving(self) -> Option<Saving> {
        let Saving { plain_len, small_files, .. } = self.saving;
        let saves_bytes = self.saved_len >= MIN_SAVED_LEN && self.saved_len >= plain_len / 3;
        if !saves_bytes && small_files < MANY_FILES {
            return None;
        }
        Some(Saving { bundled_len: plain_len.saturating_sub(self.saved_len), ..self.saving })
    }

    /// The part of a sample that compression saves. `None` if it is little, or cannot be read.
    fn saved_share(
        &mut self,
        files: &mut TreeFiles,
        path: &TreePath,
        offset: u64,
        len: u64,
    ) -> Option<f64> {
        let mut sample = vec![0; len as usize];
        files.open(path).ok()?.file.read_exact_at(&mut sample, offset).ok()?;
        let packed_len = self.compressor.compress(&sample).len() as u64;
        is_worth_keeping(packed_len, len).then(|| 1.0 - packed_len as f64 / len as f64)
    }
}

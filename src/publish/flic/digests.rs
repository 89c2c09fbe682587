//! Hashes the bytes below each manifest, as the data objects pass by in order.

use std::collections::VecDeque;

use crate::verify::{Algorithm, Digest, RunningHash};

/// Every manifest but the last of its level is full, so a count says where each one ends.
pub(super) struct SubtreeDigests {
    levels: Vec<Level>,
    seen: u64,
    total: u64,
}

struct Level {
    /// How many data objects lie below a full manifest.
    span: u64,
    running: RunningHash,
    finished: VecDeque<Digest>,
}

impl SubtreeDigests {
    /// For a file of `total` data objects.
    pub(super) fn new(total: u64, fanout: usize) -> Self {
        let mut levels = Vec::new();
        let mut span: u64 = 1;
        while levels.is_empty() || span < total {
            span = span.saturating_mul(fanout as u64);
            levels.push(Level {
                span,
                running: RunningHash::new(Algorithm::Sha256),
                finished: VecDeque::new(),
            });
        }
        Self { levels, seen: 0, total }
    }

    pub(super) fn push(&mut self, payload: &[u8]) {
        self.seen += 1;
        for level in &mut self.levels {
            level.running.update(payload);
            if self.seen.is_multiple_of(level.span) || self.seen == self.total {
                let hash =
                    std::mem::replace(&mut level.running, RunningHash::new(Algorithm::Sha256));
                level.finished.push_back(hash.finish());
            }
        }
    }

    /// The digest for the next manifest of a level. Those of level 0 point to data objects.
    pub(super) fn take(&mut self, level: usize) -> Option<Digest> {
        self.levels.get_mut(level)?.finished.pop_front()
    }
}

//! Gets a job's blocks from its origins. `retry` decides which of them is asked, and when.

mod attempt;
mod download;

pub(super) use attempt::MAX_HELD_LEN;
pub(super) use download::Origins;

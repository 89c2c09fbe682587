//! Gets a job's blocks from its origins. `retry` decides which of them is asked, and when.

mod attempt;
mod download;
mod range;

pub(super) use download::Origins;
pub(super) use range::{MinProgress, RangeReader};

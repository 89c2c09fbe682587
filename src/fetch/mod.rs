//! Gets verified blocks from memory, the disk cache, peers or an origin, and fetches each only once.
//!
//! A module imports only from those listed after it, except that a `RemoteFile` in `block` names its `bundles`.
//!
//! | Module | Its job |
//! |---|---|
//! | `swarm` | Reads PPSPP files and streams, whose hashes come with their chunks |
//! | `ahead` | Starts readahead, and says how far guesses may go |
//! | `bulk` | Holds the fetching of many files to what the link carries |
//! | `fetcher` | The front: joins the fetches in flight, and starts a job for the other blocks |
//! | `job` | Fetches one run of blocks: from the cache, then in rounds from peers and origins |
//! | `peers` | Knows the peers, and asks them for a job's blocks |
//! | `origins` | Asks an origin for a job's blocks: its bundles first, and then the plain file |
//! | `bundles` | Gets blocks out of bundles, and fetches their neighbours ahead |
//! | `range` | Reads a range from an origin, and measures the link by it |
//! | `context` | Verifies what peers and origins sent, and hands it to the store |
//! | `crowd` | Gets blocks and frames from the other members of a crowd, and answers them |
//! | `store` | What this host has: memory, the disk cache and the segment index |
//! | `retry` | Decides which mirror to ask, when to ask again, and when to give up |
//! | `budget`, `pace`, `purpose`, `stats`, `progress`, `error`, `block` | Small types without I/O |

mod ahead;
mod block;
mod budget;
mod bulk;
mod bundles;
mod context;
mod crowd;
mod error;
mod fetcher;
mod job;
mod origins;
mod pace;
mod peers;
mod progress;
mod purpose;
mod range;
mod retry;
mod stats;
mod store;
pub(crate) mod swarm;
#[cfg(test)]
mod tests;

pub(crate) use ahead::{EarlyBlocks, ReadingAhead};
pub(crate) use block::{Block, BlockKind, FileKind, Mirrors, RemoteFile};
pub(crate) use bulk::{BulkWindow, Share};
pub(crate) use bundles::{Bundled, Bundles, Guessing, Placement};
pub(crate) use crowd::Crowd;
pub(crate) use error::FetchError;
pub(crate) use fetcher::Fetcher;
pub(crate) use pace::ReaderPlace;
pub(crate) use peers::FOLLOWER_WAIT;
pub(crate) use purpose::for_purpose;
pub(crate) use retry::{Persistence, retry_request};
pub(crate) use stats::Snapshot;
pub(crate) use store::{OwnFetches, PendingOffer};

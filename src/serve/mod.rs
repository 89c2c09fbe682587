//! The servers: for files, for BranchCache peers, for CCNx and NDN, and the sources of swarms.

mod crowd;
pub(crate) mod discovery;
mod disk;
pub(crate) mod files;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod holdings;
pub(crate) mod hosted_cache;
pub(crate) mod http;
pub(crate) mod live;
pub(crate) mod offers;
pub(crate) mod origin;
pub(crate) mod port;
pub(crate) mod producer;
mod redact;
pub(crate) mod retrieval;
mod shares;
pub(crate) mod swarm;
mod unverified;

pub(crate) use holdings::Holdings;

//! Answers clients and peers.

pub(crate) mod discovery;
mod disk;
pub(crate) mod files;
mod holdings;
pub(crate) mod hosted_cache;
pub(crate) mod http;
pub(crate) mod offers;
pub(crate) mod origin;
pub(crate) mod producer;
pub(crate) mod retrieval;
mod shares;
pub(crate) mod swarm;
mod unverified;

pub(crate) use holdings::Holdings;

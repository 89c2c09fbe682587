//! Answers clients and peers.

pub(crate) mod files;
pub(crate) mod http;

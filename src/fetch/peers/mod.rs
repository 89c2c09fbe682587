//! The peers that this process knows, and how a job gets blocks from them.
//!
//! A round in `fetch` has three steps: `locate` finds holders, `transfer` asks them, and `share`
//! divides what nobody holds among the hosts that want it. `registry` is what all jobs share.

mod claims;
mod fetch;
mod holders;
mod locate;
mod registry;
mod request;
mod round;
mod share;
mod transfer;

pub(crate) use claims::FOLLOWER_WAIT;
pub(super) use fetch::PeerFetch;
pub(crate) use registry::Peers;

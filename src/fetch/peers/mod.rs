//! The peers that this process knows, and how a job gets blocks from them.
//!
//! | Module | Its job |
//! |---|---|
//! | `crowd` | A member's round: leaves to other members what they are getting |
//! | `fetch` | The round for the other blocks: holders first, and then the origins |
//! | `locate`, `probes`, `budget` | Find holders, at a bounded cost to the LAN |
//! | `transfer` | Asks holders for blocks |
//! | `share`, `claims` | Divide the origin's work with mounts of 0.1.0 |
//! | `named` | Greets the peers that the user gave |
//! | `book` | Says which members may be talked to |
//! | `registry`, `holders` | What all jobs share |
//! | `round`, `request` | Small types of a round |

mod book;
mod budget;
mod claims;
mod crowd;
mod fetch;
mod holders;
mod locate;
mod named;
mod probes;
mod registry;
mod request;
mod round;
mod share;
mod transfer;

pub(crate) use claims::FOLLOWER_WAIT;
pub(super) use fetch::PeerFetch;
pub(crate) use registry::Peers;

//! Runs the real [`Host`](super::Host) on simulated links, so that thousands fit into one test.
//!
//! The same scenario always gives the same outcome. Searches for standard peers, bundles and the
//! kernel are not modelled.
//!
//! | Module | Its job |
//! |---|---|
//! | `scenario` | What is simulated, and what came of it |
//! | `world` | Takes the events in the order of time |
//! | `membership` | Carries announcements and hellos |
//! | `exchange` | Carries asks and replies |
//! | `uplink` | Carries the origin's bytes |
//! | `machine` | One host, with its reader |
//! | `network` | How long links and processors take |
//! | `report` | Prints the figures that `docs/reference/performance.md` has |

mod exchange;
mod machine;
mod membership;
mod network;
mod report;
mod scenario;
mod tests;
mod uplink;
mod world;

//! The one retry policy, for blocks, for the pieces of a swarm and for opening a source.
//!
//! A fetch goes in rounds. In each, the mirrors are asked in turn for what is still pending.
//! `history` remembers what each mirror answered, `policy` decides what follows from that, and
//! `driver` has the loops that act on those decisions. `history` and `policy` read no clock.

mod bad_copies;
mod driver;
mod history;
mod policy;
mod request;

pub(super) use driver::{
    Download, Failure, Item, Pending, Rounds, ask_mirrors, in_order_of_asking, run_rounds,
};
pub(crate) use policy::Persistence;
pub(super) use policy::{Fallback, RetryPolicy, Round};
pub(crate) use request::retry_request;

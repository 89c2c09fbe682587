//! How many hosts divide the origin's work: all the decisions, without sockets or a clock.
//!
//! Each member has a *keeper*, which is a more senior member near it by id, so the crowd is a tree.
//! A member that wants an item asks its keeper, then that one's keeper, and so on. Each keeper lists
//! who has asked, so the climb ends at the first that can name a holder. Only a member that is the
//! first at every keeper fetches from the origin. So a keeper hears of an item once from each of its
//! few branches, however large the crowd is.
//!
//! | Module | Its job |
//! |---|---|
//! | `host` | One member: takes what happens, and says what to do |
//! | `asking` | Leads each wanted item from keeper to keeper and to a holder |
//! | `answering` | Answers the asks of others, as a keeper and as a holder |
//! | `outbox` | Merges the items for each member into few asks |
//! | `directory` | Who has asked for each item, and who gets it from us |
//! | `members` | The few members that we know, and which of them is our keeper |
//! | `patience` | How long a member is waited for |
//! | `suspicion` | Tells a member that withholds items from one whose origin is slow |
//! | `simulation` | Runs thousands of hosts on simulated links, in tests |

mod answering;
mod asking;
mod directory;
mod host;
mod members;
mod outbox;
mod patience;
#[cfg(test)]
mod simulation;
mod suspicion;

pub(crate) use answering::ReplyTimer;
pub(crate) use host::{Action, Host, LISTENING_TIME, MemberAction, SETTLING_TIME};
pub(crate) use members::{Fault, HELLO_TIMEOUT, MAX_GREETED};
pub(crate) use outbox::Outgoing;

//! The places that have bytes. Nothing that comes from here has been verified.

mod body;
mod error;
mod face;
mod health;
mod http;
mod lan;
mod local;
mod location;
mod origin;
mod packets;
mod peer;
mod swarm;

pub(crate) use body::Body;
pub(crate) use error::SourceError;
pub(crate) use face::PacketStream;
pub(crate) use http::HttpClient;
pub(crate) use lan::{Datagram, Lan, Link, Selection, interface_exists};
pub(crate) use location::{Location, LocationError};
pub(crate) use origin::{Freshness, Origin, Received, Transfer};
pub(crate) use packets::{Route, read_packet};
pub(crate) use peer::{Patience, Peer, PeerError, PeerRecord, Role};
pub(crate) use swarm::{Member, bind_udp};

//! The places that have bytes. Nothing that comes from here has been verified.

mod body;
mod connections;
mod error;
mod face;
mod health;
mod host_port;
mod http;
mod lan;
mod local;
mod location;
mod origin;
mod packets;
mod peer;
mod resolver;
mod s3;
mod swarm;
mod throttle;
mod transfer;

pub(crate) use body::Body;
pub(crate) use error::SourceError;
pub(crate) use face::PacketStream;
pub(crate) use host_port::{HostPort, RESOLVE_INTERVAL};
pub(crate) use http::{HttpClient, HttpOptions, Proxies};
pub(crate) use lan::{Datagram, Interfaces, Lan, Link, interface_exists, usable_interfaces};
pub(crate) use location::{Location, LocationError};
pub(crate) use origin::{Freshness, Origin};
pub(crate) use packets::{Route, read_packet};
pub(crate) use peer::{Patience, Peer, PeerError, PeerRecord, Role};
pub(crate) use s3::S3Options;
pub(crate) use swarm::{Member, bind_udp};
pub(crate) use throttle::Throttle;
pub(crate) use transfer::{Received, Transfer};

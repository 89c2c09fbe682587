//! Origins, peers and the sockets of swarms. Nothing that comes from here has been verified.
//!
//! An `Origin` reads through a `Transport`, and a `Peer` through a `PeerTransport`. A new kind of
//! origin implements the first, and is chosen by its `Location` in `Origin::new`.

mod alias;
mod bind;
mod body;
mod bucket;
mod download;
mod early;
mod error;
mod face;
#[cfg(test)]
pub(crate) mod fake;
mod fussy;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod health;
mod host_port;
mod http;
mod identity;
mod interest_window;
mod interfaces;
mod lan;
mod local;
mod location;
mod origin;
mod packets;
mod patience;
mod peer;
mod port;
mod s3;
mod skipped;
mod swarm;
mod throttle;
mod transfer;
mod transport;
mod turn;
mod web;

pub(crate) use bind::{bind_tcp, bind_udp};
pub(crate) use body::Body;
pub(crate) use bucket::{Bucket, BucketError, Condition, Labels, Listed, Object, PartUpload};
pub(crate) use download::{Checked, Download};
pub(crate) use early::EarlyRequest;
pub(crate) use error::SourceError;
pub(crate) use face::PacketStream;
pub(crate) use health::Health;
pub(crate) use host_port::{HostPort, RESOLVE_INTERVAL};
pub(crate) use http::tls::pem_certificates;
pub(crate) use http::{
    DEFAULT_MAX_CONNECTIONS, HttpClient, HttpOptions, Identity, Proxies, SecretStore, Secrets,
};
pub(crate) use identity::SourceId;
pub(crate) use interfaces::{Interfaces, interface_exists, is_own_address, usable_interfaces};
pub(crate) use lan::{Datagram, Lan, Link};
pub(crate) use location::{Location, LocationError};
pub(crate) use origin::Origin;
pub(crate) use packets::{PacketFile, Route, read_packet};
pub(crate) use peer::{Kind, Need, Peer, PeerError, PeerRecord, Role, Timeouts};
pub(crate) use port::{Guest, Guests, PortEvent, Protocol, SharedPort};
pub(crate) use s3::S3Options;
pub(crate) use swarm::Member;
pub(crate) use throttle::Throttle;
pub(crate) use transfer::{Received, Transfer};
pub(crate) use transport::Freshness;

//! Tests of the real binary. They need `/dev/fuse` and loopback, and nothing else.
#![allow(clippy::unwrap_used)]

#[path = "../rig/mod.rs"]
pub mod rig;

mod access;
mod adoption;
mod bad_input;
mod bad_origins;
mod bundle_faults;
mod bundles;
mod cache;
mod cache_damage;
mod cache_packs;
mod cache_quota;
mod commands;
mod connections;
mod crashes;
mod crowd;
mod fixtures;
mod flic;
mod flic_graphs;
mod floor;
mod fussy_servers;
mod get;
mod guesses;
mod hosted_cache;
mod hostile_index;
mod hung_disk;
mod limits;
mod logging;
mod model;
mod mount;
mod offline;
mod one_port;
mod origin_server;
mod peers;
mod pins;
mod ppspp;
mod prefetch;
mod publish;
mod publish_access;
mod publish_bundles;
mod publish_state;
mod read_log;
mod read_path;
mod revisions;
mod settings;
mod shared_caches;
mod state_model;
mod stuck;
mod unattended;
mod walks;

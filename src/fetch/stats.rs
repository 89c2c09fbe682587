//! Counts where bytes came from, for `status`.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::source::{Location, Origin, PeerRecord, Role};
use crate::speculation::GuessCounts;

/// Further members of swarms share one record.
const MAX_MEMBERS: usize = 1024;

/// The counters of a process.
#[derive(Default)]
pub(crate) struct Stats(Mutex<Counts>);

/// The counters behind the lock.
#[derive(Default)]
struct Counts {
    cache_bytes: u64,
    served_bytes: u64,
    peer_requests: u64,
    last_from_origin: Option<Instant>,
    origins: Vec<(Location, OriginRecord)>,
    /// `None` is the key of all beyond `MAX_MEMBERS`.
    members: BTreeMap<Option<SocketAddr>, PeerRecord>,
}

/// The counters at one moment. The field names here and below are part of `status --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) bytes: BytesBySource,
    pub(crate) rejected_blocks: u64,
    pub(crate) origins: Vec<OriginRecord>,
    pub(crate) peers: Vec<PeerRecord>,
    pub(crate) served_bytes: u64,
    /// How many requests this host has answered. A mount of 0.1.0 does not say.
    #[serde(default)]
    pub(crate) peer_requests: u64,
    /// Nor does it say this.
    #[serde(default)]
    pub(crate) guessed: GuessCounts,
}

/// How many bytes came from each kind of source.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct BytesBySource {
    pub(crate) origin: u64,
    pub(crate) peers: u64,
    pub(crate) cache: u64,
}

/// The counters of one origin.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct OriginRecord {
    pub(crate) address: String,
    pub(crate) bytes: u64,
    pub(crate) rejected_blocks: u64,
    pub(crate) errors: u64,
}

impl Stats {
    pub(super) fn count_cached(&self, len: u64) {
        self.0.lock().cache_bytes += len;
    }

    pub(crate) fn count_from_origin(&self, origin: &Origin, len: u64) {
        self.update_origin(origin, |record| record.bytes += len);
        self.mark_from_origin();
    }

    /// Records that an origin has sent bytes, however few.
    pub(super) fn mark_from_origin(&self) {
        self.0.lock().last_from_origin = Some(Instant::now());
    }

    pub(super) fn last_from_origin(&self) -> Option<Instant> {
        self.0.lock().last_from_origin
    }

    pub(super) fn update_origin(&self, origin: &Origin, change: impl FnOnce(&mut OriginRecord)) {
        let location = origin.location();
        let origins = &mut self.0.lock().origins;
        if let Some((_, record)) = origins.iter_mut().find(|(known, _)| known == location) {
            return change(record);
        }
        let mut record = OriginRecord { address: location.to_string(), ..OriginRecord::default() };
        change(&mut record);
        origins.push((location.clone(), record));
    }

    /// Changes the record of a member of a swarm.
    pub(super) fn update_member(&self, address: SocketAddr, change: impl FnOnce(&mut PeerRecord)) {
        let members = &mut self.0.lock().members;
        let has_room = members.len() < MAX_MEMBERS || members.contains_key(&Some(address));
        let key = if has_room { Some(address) } else { None };
        let record = members.entry(key).or_insert_with(|| {
            let address = key.map_or("others".into(), |address| address.to_string());
            PeerRecord { address, role: Role::Swarm, ..PeerRecord::default() }
        });
        change(record);
    }

    pub(crate) fn count_served(&self, len: u64) {
        self.0.lock().served_bytes += len;
    }

    pub(crate) fn count_peer_request(&self) {
        self.0.lock().peer_requests += 1;
    }

    pub(crate) fn served(&self) -> u64 {
        self.0.lock().served_bytes
    }

    /// `departed` sums the peers that are no longer listed.
    pub(super) fn snapshot(
        &self,
        mut peers: Vec<PeerRecord>,
        departed: &PeerRecord,
        guessed: GuessCounts,
    ) -> Snapshot {
        let counts = self.0.lock();
        peers.extend(counts.members.values().cloned());
        let origins: Vec<_> = counts.origins.iter().map(|(_, record)| record.clone()).collect();
        let all_peers = || peers.iter().chain([departed]);
        let rejected = origins.iter().map(|origin| origin.rejected_blocks);
        Snapshot {
            bytes: BytesBySource {
                origin: origins.iter().map(|origin| origin.bytes).sum(),
                peers: all_peers().map(|peer| peer.bytes).sum(),
                cache: counts.cache_bytes,
            },
            rejected_blocks: rejected.chain(all_peers().map(|peer| peer.rejected_blocks)).sum(),
            served_bytes: counts.served_bytes,
            peer_requests: counts.peer_requests,
            guessed,
            origins,
            peers,
        }
    }
}

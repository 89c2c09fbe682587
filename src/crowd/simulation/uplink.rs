//! The link to the origin, which the hosts share evenly, as their TCP connections would.

use std::collections::VecDeque;
use std::time::Duration;

use super::exchange;
use super::world::{Event, World};
use crate::verify::ItemId;

/// The hosts take turns of so many bytes.
const SLICE_LEN: usize = 8 << 10;

/// The downloads. The first has the turn.
#[derive(Default)]
pub(super) struct Uplink(VecDeque<Download>);

/// What one machine awaits.
struct Download {
    machine: usize,
    items: VecDeque<ItemId>,
    /// How much of the first has been sent.
    sent: usize,
}

impl World {
    pub(super) fn download(&mut self, machine: usize, item: ItemId) {
        let downloads = &mut self.uplink.0;
        if let Some(download) = downloads.iter_mut().find(|download| download.machine == machine) {
            return download.items.push_back(item);
        }
        downloads.push_back(Download { machine, items: [item].into(), sent: 0 });
        if downloads.len() == 1 {
            self.send_slice();
        }
    }

    pub(super) fn on_slice_sent(&mut self) {
        let mut download = self.uplink.0.pop_front().expect("a slice belongs to a download");
        if download.sent == self.scenario.work.item_len {
            download.sent = 0;
            self.items_from_origin += 1;
            let item = download.items.pop_front().expect("a download has an item");
            let arrival = self.now + self.scenario.network.uplink_round_trip;
            self.plan(arrival, download.machine, Event::Exchange(exchange::Event::Fetched(item)));
        }
        if !download.items.is_empty() && self.machines[download.machine].conduct.is_running() {
            self.uplink.0.push_back(download);
        }
        self.send_slice();
    }

    fn send_slice(&mut self) {
        let Some(download) = self.uplink.0.front_mut() else { return };
        let len = SLICE_LEN.min(self.scenario.work.item_len - download.sent);
        download.sent += len;
        let machine = download.machine;
        let takes = Duration::from_secs_f64(len as f64 / self.scenario.network.uplink_rate);
        self.plan(self.now + takes, machine, Event::SliceSent);
    }
}

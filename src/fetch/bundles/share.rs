//! Gets the frames of a request from the crowd, and downloads those that no member is fetching.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::sync::SetOnce;
use tracing::Instrument;

use super::download::Download;
use super::frames::Frame;
use crate::fetch::crowd::{Claim, Crowd, Delivery, Step};
use crate::format::bundle::starts_as_frame;

/// Lets a job search for holders of its blocks, just before their frames would leave the origin.
#[derive(Default)]
pub(in crate::fetch) struct Gate {
    knock: SetOnce<()>,
    is_open: SetOnce<bool>,
}

/// The frames of one request. The downloads own those that have not come.
pub(super) struct SharedFrames {
    pub(super) crowd: Arc<Crowd>,
    /// The wanted ones first.
    pub(super) downloads: Vec<Download>,
    pub(super) wanted: Vec<Arc<Frame>>,
    pub(super) gate: Option<Arc<Gate>>,
}

/// One frame of the claim, and the index of its download.
struct Sought {
    download: usize,
    frame: Arc<Frame>,
}

impl Gate {
    /// Ends once a wanted frame is for this host to fetch.
    pub(in crate::fetch) async fn knocked(&self) {
        self.knock.wait().await;
    }

    /// Lets the downloads go to the origin, or ends them. Only the first decision counts.
    pub(in crate::fetch) fn decide(&self, is_open: bool) {
        let _ = self.is_open.set(is_open);
    }

    fn knock(&self) {
        // One knock is as good as several.
        let _ = self.knock.set(());
    }

    /// Guesses wait only for a search that has begun. Otherwise two hosts could each hold back the
    /// guess that the other wants.
    async fn may_pass(&self) -> bool {
        !self.knock.initialized() || *self.is_open.wait().await
    }
}

impl SharedFrames {
    /// Claims the frames at once, so that a crowd's requests keep the order of its reads.
    pub(super) fn spawn(self) {
        let Some(first) = self.downloads.first() else { return };
        let mut sought = Vec::new();
        let mut keys = Vec::new();
        for (number, download) in self.downloads.iter().enumerate() {
            for frame in download.frames() {
                keys.push(download.key_of(frame));
                sought.push(Sought { download: number, frame: frame.clone() });
            }
        }
        // The job waits for a whole idle timeout, and the origin is to have most of that.
        let max_silence = first.progress().timeout() / 2;
        let progress = self.downloads.iter().map(|download| download.progress().clone());
        let claim = self.crowd.claim(keys, max_silence, progress.collect());
        let sought = sought.into_iter().map(Some).collect();
        tokio::spawn(self.run(claim, sought).in_current_span());
    }

    async fn run(mut self, mut claim: Claim, mut sought: Vec<Option<Sought>>) {
        let mut own_fetches = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(step) = claim.next() => match step {
                    Step::Arrived(deliveries) => {
                        for delivery in deliveries {
                            self.take_delivery(&mut claim, &delivery, &mut sought[delivery.index]);
                        }
                    }
                    Step::Fetch(indexes) => {
                        let ours = indexes.iter().filter_map(|index| sought[*index].take());
                        let downloads = self.split_off(&Vec::from_iter(ours));
                        let gate = self.gate.clone();
                        own_fetches.push(async move {
                            download_all(downloads, gate).await;
                            indexes
                        });
                    }
                },
                Some(indexes) = own_fetches.next() => claim.release(indexes),
                else => return,
            }
        }
    }

    fn take_delivery(&mut self, claim: &mut Claim, delivery: &Delivery, slot: &mut Option<Sought>) {
        let bytes = &delivery.bytes;
        let fits = |one: &mut Sought| one.frame.id.len() == bytes.len() as u64;
        match slot.take_if(|one| fits(one) && starts_as_frame(bytes)) {
            Some(Sought { download, frame }) => {
                claim.accept_hint(delivery);
                self.downloads[download].complete_from_member(&frame, delivery);
            }
            None => claim.reject(delivery, "a frame of a bundle"),
        }
    }

    /// Makes downloads of their own for these frames.
    fn split_off(&mut self, ours: &[Sought]) -> Vec<Download> {
        let is_wanted = |frame: &Arc<Frame>| self.wanted.iter().any(|one| Arc::ptr_eq(one, frame));
        if let Some(gate) = &self.gate
            && ours.iter().any(|one| is_wanted(&one.frame))
        {
            gate.knock();
        }
        let mut parts = Vec::new();
        for of_download in ours.chunk_by(|a, b| a.download == b.download) {
            let frames = of_download.iter().map(|one| &one.frame);
            parts.extend(self.downloads[of_download[0].download].split_off(frames, &self.crowd));
        }
        parts
    }
}

async fn download_all(downloads: Vec<Download>, gate: Option<Arc<Gate>>) {
    if let Some(gate) = gate
        && !gate.may_pass().await
    {
        return;
    }
    join_all(downloads.into_iter().map(Download::run)).await;
}

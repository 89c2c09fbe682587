//! One request for neighbouring frames of a bundle. It is a task of its own, and outlives its job.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;
use tokio::time::Instant;
use tracing::{Instrument, debug};

use super::frames::{Frame, FrameId, Sender};
use super::revision::Ranges;
use super::{BundleClient, Bundles};
use crate::fetch::crowd::{Crowd, Delivery};
use crate::fetch::progress::Progress;
use crate::fetch::range::{Meter, MinProgress, RangeReader};
use crate::format::bundle::{Stream, starts_as_frame};
use crate::format::{KIB, TreePath};
use crate::source::{Freshness, Origin, SourceError};
use crate::speculation::Policy;
use crate::verify::{Algorithm, Digest, ItemKey};

/// Up to so many unwanted bytes between two frames cost less than another request.
const MAX_GAP: u64 = 32 * KIB;

/// The frames that one request is to bring.
pub(super) struct Download {
    client: Arc<BundleClient>,
    bundles: Arc<Bundles>,
    stream: Stream,
    bundle: Digest,
    /// Those that have not arrived, in the order of the bundle.
    frames: VecDeque<Arc<Frame>>,
    progress: Arc<Progress>,
    /// Where others wait for the frames.
    crowd: Option<Arc<Crowd>>,
    /// Whether a job has asked for any of them. The others are guesses.
    pub(super) is_wanted: bool,
}

impl Download {
    /// `idle_timeout` is how long each frame may take.
    pub(super) fn new(
        client: &Arc<BundleClient>,
        bundles: &Arc<Bundles>,
        stream: Stream,
        bundle: Digest,
        idle_timeout: Duration,
    ) -> Self {
        Self {
            client: client.clone(),
            bundles: bundles.clone(),
            stream,
            bundle,
            frames: VecDeque::new(),
            progress: Arc::new(Progress::new(Instant::now(), idle_timeout)),
            crowd: None,
            is_wanted: false,
        }
    }

    /// Whether the same request can bring this frame too. Without ranges, any gap is read anyway.
    pub(super) fn can_take(&self, id: &FrameId, ranges: Ranges) -> bool {
        let Some(last) = self.frames.back() else { return true };
        let gap = id.range.start.checked_sub(last.id.range.end);
        id.bundle == self.bundle
            && gap.is_some_and(|gap| gap <= MAX_GAP || ranges == Ranges::Ignored)
    }

    pub(super) fn add(&mut self, id: FrameId, algorithm: Algorithm, is_guess: bool) -> Arc<Frame> {
        let mut policy = self.client.policy.lock();
        policy.link.on_frame_request(id.len());
        if is_guess {
            policy.account.on_request(id.len());
        }
        drop(policy);
        let frame = self.client.frames.start(id, algorithm, is_guess, self.progress.clone());
        self.frames.push_back(frame.clone());
        frame
    }

    pub(super) fn frames(&self) -> impl Iterator<Item = &Arc<Frame>> {
        self.frames.iter()
    }

    pub(super) fn progress(&self) -> &Arc<Progress> {
        &self.progress
    }

    pub(super) fn key_of(&self, frame: &Frame) -> ItemKey {
        ItemKey::for_frame(&self.bundles.root, &self.bundle, frame.id.range.start)
    }

    /// Moves some of the frames, given in order, to downloads of their own that serve the crowd.
    pub(super) fn split_off<'f>(
        &mut self,
        frames: impl Iterator<Item = &'f Arc<Frame>>,
        crowd: &Arc<Crowd>,
    ) -> Vec<Self> {
        let ranges = self.bundles.ranges();
        let mut parts: Vec<Self> = Vec::new();
        for frame in frames {
            let joined = parts.pop_if(|last| last.can_take(&frame.id, ranges));
            let mut part = joined.unwrap_or_else(|| {
                let timeout = self.progress.timeout();
                Self::new(&self.client, &self.bundles, self.stream, self.bundle, timeout)
            });
            part.crowd = Some(crowd.clone());
            part.is_wanted = self.is_wanted;
            part.frames.extend(self.remove(frame));
            parts.push(part);
        }
        parts
    }

    pub(super) fn complete_from_member(&mut self, frame: &Arc<Frame>, delivery: &Delivery) {
        self.remove(frame);
        self.progress.mark();
        self.complete(frame, delivery.bytes.clone(), Sender::Member(delivery.sender()));
    }

    fn complete(&self, frame: &Frame, stored: Bytes, sender: Sender) {
        let mut policy = self.client.policy.lock();
        settle(&mut policy, frame);
        if frame.is_guess {
            policy.account.on_guessed_frame(frame.id.item(), frame.id.len());
        }
        drop(policy);
        frame.complete(stored, sender);
    }

    fn remove(&mut self, frame: &Arc<Frame>) -> Option<Arc<Frame>> {
        self.frames.remove(self.frames.iter().position(|own| Arc::ptr_eq(own, frame))?)
    }

    pub(super) fn spawn(self) {
        tokio::spawn(self.run().in_current_span());
    }

    /// Asks each mirror once. Retries are left to the job, which has the plain file to turn to.
    pub(super) async fn run(mut self) {
        let path = self.stream.bundle_path(&self.bundle);
        let mut refusal = None;
        let mut met_outage = false;
        let mut is_forbidden = false;
        for origin in self.bundles.mirrors_for(self.stream) {
            let began = Instant::now();
            let Err(error) = self.receive(&origin, &path).await else {
                origin.record_success();
                self.bundles.record_success();
                return;
            };
            let file = origin.location().join(&path);
            debug!(%file, %error, took = ?began.elapsed(), "a bundle failed");
            origin.record_failure(error.is_transient().then_some(&error), began);
            met_outage |= error.is_transient() || error.is_interception();
            is_forbidden |=
                matches!(error, SourceError::Status { status: StatusCode::FORBIDDEN, .. });
            if matches!(error, SourceError::Stalled(_)) {
                break;
            }
            // A mirror that merely lacks it says nothing beside one that has it wrong.
            if refusal.is_none() || !matches!(error, SourceError::NotFound) {
                refusal = Some(format!("the bundle {file} {}", describe(&error)));
            }
        }
        match refusal {
            // It may be that of closed files, which nobody has tried to read.
            _ if is_forbidden && !self.is_wanted => self.bundles.avoid(self.bundle),
            Some(refusal) if !met_outage => self.bundles.record_bad(self.bundle, refusal),
            _ => self.bundles.record_outage(self.progress.last().elapsed()),
        }
    }

    async fn receive(&mut self, origin: &Origin, path: &TreePath) -> Result<(), SourceError> {
        let (Some(first), Some(last)) = (self.frames.front(), self.frames.back()) else {
            return Ok(());
        };
        let range = first.id.range.start..last.id.range.end;
        let mut position = range.start;
        let mut reader = RangeReader {
            transfer: origin.transfer(path, range, Freshness::Any).of_hint(),
            stats: &self.client.stats,
            idle_timeout: self.progress.timeout(),
            min_progress: MinProgress::WholePart,
            job: None,
            meter: Some(Meter::start(&self.client.policy)),
        };
        while let Some(frame) = self.frames.front() {
            while position < frame.id.range.start {
                let unwanted = MAX_GAP.min(frame.id.range.start - position);
                position += reader.read(unwanted as usize).await?.len() as u64;
                if frame.is_guess {
                    self.client.policy.lock().account.on_waste(unwanted);
                }
            }
            let stored = reader.read(frame.id.len() as usize).await?;
            if !starts_as_frame(&stored) {
                let misplaced = SourceError::Protocol("has no frame where the map says");
                return Err(reader.transfer.likely_cause().unwrap_or(misplaced));
            }
            position = frame.id.range.end;
            self.progress.reach(position);
            // Jobs watch the download that this one may have been split off from.
            frame.download.mark_at(self.progress.last());
            if let Some(crowd) = &self.crowd {
                crowd.hold_hint(self.key_of(frame), stored.clone());
            }
            self.complete(frame, stored, Sender::Origin);
            self.frames.pop_front();
            // The jobs that waited have turned to the plain files, and need the link for those.
            if !self.frames.is_empty() && Instant::now() > self.progress.deadline() {
                return Err(SourceError::stalled(self.progress.timeout()));
            }
        }
        reader.finish().await;
        Ok(())
    }
}

/// However a download ends, nobody goes on waiting for its frames.
impl Drop for Download {
    fn drop(&mut self) {
        for frame in &self.frames {
            settle(&mut self.client.policy.lock(), frame);
            self.client.frames.fail(frame);
        }
    }
}

/// The frame has arrived, or never will.
fn settle(policy: &mut Policy, frame: &Frame) {
    policy.link.on_frame_settled(frame.id.len());
    if frame.is_guess {
        policy.account.on_settled(frame.id.len());
    }
}

/// Completes a sentence that names a bundle or a map.
pub(super) fn describe(error: &SourceError) -> String {
    match error {
        SourceError::NotFound => "is missing".to_owned(),
        SourceError::TooShort => "is cut short".to_owned(),
        SourceError::Status { .. } | SourceError::Encoded(_) => {
            format!("cannot be used: the server {error}")
        }
        _ => error.to_string(),
    }
}

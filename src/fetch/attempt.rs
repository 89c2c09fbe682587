//! One request to one origin: receives neighbouring blocks, and checks them while more arrive.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::{Instant, timeout_at};

use super::job::{BATCH_LEN, Candidate, Job};
use super::{Block, Cause, Place};
use crate::source::{Freshness, Origin, Received, SourceError, Transfer};

/// A block that has arrived waits this long for others to be hashed with.
const LINGER: Duration = Duration::from_millis(2);

pub(super) struct Attempt<'a> {
    pub(super) job: &'a Job,
    pub(super) origin: &'a Origin,
    pub(super) blocks: &'a [&'a Block],
    pub(super) freshness: Freshness,
    /// How long the origin may be silent.
    pub(super) patience: Duration,
}

impl Attempt<'_> {
    /// Says for each block what kept it from coming, if anything did.
    pub(super) async fn run(&self) -> Vec<Result<(), Cause>> {
        let began = Instant::now();
        if let Some(refusal) = self.origin.health().standing_refusal(began) {
            return vec![Err(refusal.into()); self.blocks.len()];
        }
        let ((sender, receiver), encoding) = (mpsc::unbounded_channel(), OnceLock::new());
        let (received, verdicts) =
            tokio::join!(self.receive(sender, &encoding), self.verify(receiver));

        let stats = &self.job.fetcher.stats;
        let rejected = verdicts.iter().filter(|&&is_right| !is_right).count();
        let has_failed =
            received.as_ref().is_err_and(|error| !matches!(error, SourceError::NotFound));
        stats.update_origin(self.origin, |record| {
            record.rejected_blocks += rejected as u64;
            record.errors += u64::from(has_failed);
        });
        if rejected < verdicts.len() {
            self.origin.succeeded();
        } else {
            self.origin.failed(received.as_ref().err(), began);
        }
        let len: u64 = self.blocks.iter().map(|block| block.max_len()).sum();
        if received.is_ok() && self.blocks.len() > 1 {
            self.job.fetcher.peers.note_origin_transfer(len, began.elapsed());
        }

        let cause = |place: usize| {
            match (verdicts.get(place), &received) {
                (Some(true), _) => return Ok(()),
                (Some(false), _) => Err(Cause::Mismatch),
                (None, Err(error)) => Err(error.clone().into()),
                (None, Ok(())) => {
                    Err(SourceError::Protocol("was not heard out, since the program is ending")
                        .into())
                }
            }
            .map_err(|cause: Cause| {
                encoding
                    .get()
                    .filter(|_| cause.is_wrong_content())
                    .map_or(cause, |e| e.clone().into())
            })
        };
        (0..self.blocks.len()).map(cause).collect()
    }

    async fn receive(
        &self,
        arrived: UnboundedSender<Bytes>,
        encoding: &OnceLock<SourceError>,
    ) -> Result<(), SourceError> {
        let (first, last) = (self.blocks[0], self.blocks[self.blocks.len() - 1]);
        if let Place::Whole { max_len } = first.place {
            let patience = self.patience.min(self.job.deadline() - Instant::now());
            let body =
                self.origin.open_whole(&first.file.path, self.freshness, None, patience).await?;
            let bytes =
                body.read_to_end(max_len, patience, |len| self.job.progress.reach(len)).await?;
            self.count(bytes.len() as u64);
            // The receiver outlives this function.
            let _ = arrived.send(bytes);
            return Ok(());
        }
        let range = first.range().start..last.range().end;
        let mut transfer = self.origin.transfer(&first.file.path, range, self.freshness).await;
        for block in self.blocks {
            let received = self.receive_block(&mut transfer, block).await;
            if let Some(error) = transfer.encoding() {
                encoding.get_or_init(|| error);
            }
            let _ = arrived.send(received?);
        }
        transfer.finish().await;
        Ok(())
    }

    async fn receive_block(
        &self,
        transfer: &mut Transfer<'_>,
        block: &Block,
    ) -> Result<Bytes, SourceError> {
        // Where there is a mirror to turn to, a trickle counts as silence.
        let is_alone = block.file.mirrors.len() == 1;
        let len = block.max_len() as usize;
        let (mut bytes, mut heard) = (Vec::with_capacity(len), Instant::now());
        while bytes.len() < len {
            let deadline = self.job.deadline().min(heard + self.patience);
            let Ok(received) = timeout_at(deadline, transfer.next(len - bytes.len())).await else {
                return Err(SourceError::stalled(self.job.progress.last().elapsed()));
            };
            match received? {
                Received::Bytes(chunk) => bytes.extend_from_slice(&chunk),
                Received::Skipped(range) => {
                    self.count(range.end - range.start);
                    self.job.progress.reach(range.end);
                    heard = Instant::now();
                }
            }
            if is_alone {
                heard = Instant::now();
            }
        }
        self.count(len as u64);
        Ok(bytes.into())
    }

    /// Says for each block that arrives whether it matched.
    async fn verify(&self, mut arrived: UnboundedReceiver<Bytes>) -> Vec<bool> {
        let mut verdicts = Vec::with_capacity(self.blocks.len());
        while let Some(first) = arrived.recv().await {
            let mut len = first.len() as u64;
            let mut batch = vec![first];
            let deadline = Instant::now() + LINGER;
            while (len < BATCH_LEN || batch.len() % 16 != 0)
                && let Ok(Some(next)) = timeout_at(deadline, arrived.recv()).await
            {
                len += next.len() as u64;
                batch.push(next);
            }
            let blocks = self.blocks[verdicts.len()..].iter().zip(batch);
            let candidates =
                blocks.map(|(&block, bytes)| Candidate { block: block.clone(), bytes });
            match self.job.accept(candidates.collect(), true).await {
                matched if matched.is_empty() => break,
                matched => verdicts.extend(matched),
            }
        }
        verdicts
    }

    fn count(&self, len: u64) {
        self.job.fetcher.stats.count_from_origin(self.origin, len);
    }
}

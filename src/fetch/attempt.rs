//! One turn at one origin: receives neighbouring blocks or many objects, and checks them while more arrive.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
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
        if began >= self.job.deadline() {
            // Other mirrors have used up the time, which is no fault of this one.
            return vec![
                Err(SourceError::Unreachable("no time was left to ask it".into()).into());
                self.blocks.len()
            ];
        }
        let ((sender, receiver), suspicion) = (mpsc::unbounded_channel(), OnceLock::new());
        let (mut errors, verdicts) =
            tokio::join!(self.receive(sender, &suspicion), self.verify(receiver));

        let rejected = verdicts.iter().filter(|verdict| **verdict == Some(false)).count();
        let error = errors.iter().flatten().next();
        self.job.fetcher.stats.update_origin(self.origin, |record| {
            record.rejected_blocks += rejected as u64;
            record.errors +=
                u64::from(error.is_some_and(|error| !matches!(error, SourceError::NotFound)));
        });
        if verdicts.contains(&Some(true)) {
            self.origin.succeeded();
        } else {
            self.origin.failed(error, began);
        }
        if error.is_none() && self.blocks.len() > 1 {
            let len = self.blocks.iter().map(|block| block.max_len()).sum();
            self.job.fetcher.peers.note_origin_transfer(len, began.elapsed());
        }

        let outcome = |(verdict, error): (&Option<bool>, &mut Option<SourceError>)| {
            let cause = match (verdict, error.take()) {
                (Some(true), _) => return Ok(()),
                (Some(false), _) => Cause::Mismatch,
                (None, error) => error
                    .unwrap_or(SourceError::Protocol(
                        "was not heard out, since the program is ending",
                    ))
                    .into(),
            };
            Err(suspicion
                .get()
                .filter(|_| cause.is_wrong_content())
                .map_or(cause, |e| e.clone().into()))
        };
        verdicts.iter().zip(&mut errors).map(outcome).collect()
    }

    /// Sends on each block that arrives with its place, and returns the errors of the others.
    async fn receive(
        &self,
        arrived: UnboundedSender<(usize, Bytes)>,
        suspicion: &OnceLock<SourceError>,
    ) -> Vec<Option<SourceError>> {
        let mut errors = vec![None; self.blocks.len()];
        let mut note = |place: usize, result: Result<Bytes, SourceError>| match result {
            Ok(bytes) => {
                self.count(bytes.len() as u64);
                // The receiver outlives this function.
                let _ = arrived.send((place, bytes));
            }
            Err(error) => errors[place] = Some(error),
        };
        let (first, last) = (self.blocks[0], self.blocks[self.blocks.len() - 1]);
        let patience = self.patience.min(self.job.deadline() - Instant::now());
        match first.place {
            Place::Whole { max_len } => {
                let download = async {
                    let body = self
                        .origin
                        .open_whole(&first.file.path, self.freshness, None, patience)
                        .await?;
                    body.suspicion().map(|error| suspicion.set(error));
                    body.read_to_end(max_len, patience, |len| self.job.progress.reach(len)).await
                };
                note(0, download.await);
            }
            Place::Packet(_) => self.receive_packets(patience, note).await,
            Place::InSegment { .. } => {
                let range = first.range().start..last.range().end;
                let mut transfer = self.origin.transfer(&first.file.path, range, self.freshness);
                for (place, block) in self.blocks.iter().enumerate() {
                    let received = self.receive_block(&mut transfer, block).await;
                    if let Some(error) = transfer.suspicion() {
                        suspicion.get_or_init(|| error);
                    }
                    if received.is_err() {
                        (place..self.blocks.len()).for_each(|place| note(place, received.clone()));
                        return errors;
                    }
                    note(place, received);
                }
                transfer.finish().await;
            }
        }
        errors
    }

    async fn receive_packets(
        &self,
        patience: Duration,
        mut note: impl FnMut(usize, Result<Bytes, SourceError>),
    ) {
        let route = |block: &&Block| {
            if let Place::Packet(route) = &block.place {
                Some((block.digest, route.clone()))
            } else {
                None
            }
        };
        let mut answers = self.origin.packets(
            self.blocks.iter().filter_map(route).collect(),
            self.freshness,
            patience,
        );
        let (mut is_open, mut has_answered) = (vec![true; self.blocks.len()], false);
        // Objects queue for their turn, so the origin's patience alone would not bound the wait.
        while let Ok(Some((place, answer))) = timeout_at(self.job.deadline(), answers.next()).await
        {
            // A silent origin must not keep a mirror from its turn.
            let is_silent = !has_answered && matches!(answer, Err(SourceError::Stalled(_)));
            (is_open[place], has_answered) = (false, has_answered || answer.is_ok());
            note(place, answer);
            if is_silent {
                break;
            }
        }
        let stalled = SourceError::stalled(self.job.progress.last().elapsed());
        (0..is_open.len())
            .filter(|&place| is_open[place])
            .for_each(|place| note(place, Err(stalled.clone())));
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
        Ok(bytes.into())
    }

    /// Says for each block whether it matched, if it arrived.
    async fn verify(&self, mut arrived: UnboundedReceiver<(usize, Bytes)>) -> Vec<Option<bool>> {
        let mut verdicts = vec![None; self.blocks.len()];
        while let Some(first) = arrived.recv().await {
            let mut len = first.1.len() as u64;
            let mut batch = vec![first];
            let deadline = Instant::now() + LINGER;
            // Packets are a little smaller than blocks, and sixteen of them are a batch too.
            while (len < BATCH_LEN / 8 * 7 || batch.len() % 16 != 0)
                && let Ok(Some(next)) = timeout_at(deadline, arrived.recv()).await
            {
                len += next.1.len() as u64;
                batch.push(next);
            }
            let candidate = |(place, bytes): (usize, Bytes)| {
                (place, Candidate { block: self.blocks[place].clone(), bytes })
            };
            let (places, candidates): (Vec<_>, Vec<_>) = batch.into_iter().map(candidate).unzip();
            for (place, is_right) in places.into_iter().zip(self.job.accept(candidates, true).await)
            {
                verdicts[place] = Some(is_right);
                if is_right {
                    self.job.fetcher.arrivals.mark();
                }
            }
        }
        verdicts
    }

    fn count(&self, len: u64) {
        self.job.fetcher.stats.count_from_origin(self.origin, len);
    }
}

//! Guesses which listings and small files of a tree are used next.
//!
//! `walk` follows a program that goes through a tree in order, by its `plan`. What that does not
//! explain goes to `data_sets`, which starts a `sweep` where a program uses many entries in no order.

mod data_sets;
mod flow;
mod key;
mod plan;
#[cfg(test)]
pub(super) mod simulation;
mod sweep;
#[cfg(test)]
mod sweep_tests;
mod walk;
#[cfg(test)]
mod walk_tests;
mod work;

use std::time::Duration;

use tokio::time::Instant;

use super::Limits;
use crate::format::Name;
use data_sets::DataSets;
pub(crate) use data_sets::LEVELS;
use flow::Flow;
use key::Key;
use walk::{Walk, WalkJob};
pub(crate) use work::{Kind, Node, PAGE, Place, Work};

/// Decides what to fetch ahead in one tree. Each event returns the jobs that are to begin.
pub(crate) struct Guesser<N> {
    walk: Walk<N>,
    data_sets: DataSets<N>,
    flow: Flow,
}

/// Work that has begun. It goes back to [`Guesser::on_finished`].
pub(crate) struct Job<N> {
    pub(crate) work: Work<N>,
    owner: Owner,
}

enum Owner {
    Walk(WalkJob),
    /// The sweep of this directory, with this number.
    Sweep(Key, u64),
}

/// How a job ended.
pub(crate) enum Outcome<N> {
    Listed(Vec<(Name, N)>),
    Read,
    Failed,
    /// No source answers, so further work would fail too.
    Outage,
}

/// The first read of a file.
pub(crate) struct FileRead<'a> {
    pub(crate) name: &'a Name,
    /// In its directory.
    pub(crate) position: u64,
    pub(crate) len: u64,
    /// Where in the file the read begins.
    pub(crate) offset: u64,
    /// Whether a record that is being followed lists it.
    pub(crate) is_foreseen: bool,
}

impl<N: Node> Guesser<N> {
    pub(crate) fn new(now: Instant) -> Self {
        Self { walk: Walk::new(0, now), data_sets: DataSets::new(now), flow: Flow::new() }
    }

    /// A program has begun to list a directory.
    pub(crate) fn on_list(&mut self, dir: &Place<N>, limits: Limits, now: Instant) -> Vec<Job<N>> {
        self.walk.on_list(dir, now);
        self.due_jobs(limits)
    }

    /// A program looks up a name in the first of `dirs`. The others lie above that, in order.
    pub(crate) fn on_lookup(
        &mut self,
        dirs: &[Place<N>],
        limits: Limits,
        now: Instant,
    ) -> Vec<Job<N>> {
        self.data_sets.on_lookup(dirs, now);
        self.due_jobs(limits)
    }

    /// A program reads a file in the first of `dirs`.
    pub(crate) fn on_read(
        &mut self,
        dirs: &[Place<N>],
        file: &FileRead,
        limits: Limits,
        now: Instant,
    ) -> Vec<Job<N>> {
        let is_step_of_walk = self.walk.on_read(&dirs[0], file, now);
        if !is_step_of_walk && !file.is_foreseen {
            self.data_sets.on_read(dirs, file, now);
        }
        self.due_jobs(limits)
    }

    pub(crate) fn on_finished(
        &mut self,
        job: Job<N>,
        outcome: Outcome<N>,
        took: Duration,
        limits: Limits,
    ) -> Vec<Job<N>> {
        self.flow.end(&job.work, took);
        match job.owner {
            Owner::Walk(of_walk) => self.walk.on_finished(of_walk, job.work, outcome),
            Owner::Sweep(dir, number) => {
                self.data_sets.on_finished(&dir, number, job.work, outcome)
            }
        }
        self.due_jobs(limits)
    }

    /// The tree has changed, so what was fetched of it says nothing any more.
    pub(crate) fn on_new_revision(&mut self) {
        self.data_sets.forget();
    }

    fn due_jobs(&mut self, limits: Limits) -> Vec<Job<N>> {
        self.flow.obey(limits);
        let mut jobs = self.walk.due_jobs(&mut self.flow);
        jobs.extend(self.data_sets.due_jobs(&mut self.flow, limits));
        jobs
    }
}

impl<N> Job<N> {
    /// Whether the program will come to it soon. Otherwise it need not be in memory.
    pub(crate) fn is_imminent(&self) -> bool {
        matches!(self.owner, Owner::Walk(_))
    }
}

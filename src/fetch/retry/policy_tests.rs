//! The policy's decisions, round by round, without sockets or a clock.

use super::*;
use crate::fetch::error::{Cause, SourceFailure};
use crate::source::fake::status;
use crate::source::{Freshness, Location, SourceError};

const TIMEOUT: Duration = Duration::from_secs(30);
/// The random number that leaves a pause as it is.
const NO_JITTER: f32 = 0.5;

/// The fetch of one block from mirrors that answer at once.
struct Simulation {
    policy: RetryPolicy,
    fallback: Fallback,
    history: History,
    health: Vec<Health>,
    start: Instant,
    now: Instant,
}

/// What the policy did when the mirrors never changed their answers.
#[derive(Debug, PartialEq)]
struct Course {
    pauses_ms: Vec<u128>,
    end: GiveUp,
}

impl Simulation {
    fn new(policy: RetryPolicy, fallback: Fallback, mirror_count: usize) -> Self {
        let start = Instant::now();
        let history = History::new(mirror_count, Freshness::Any);
        let health = vec![Health::default(); mirror_count];
        Self { policy, fallback, history, health, start, now: start }
    }

    fn answer(&mut self, answers: &[Cause]) {
        let location = Location::parse("http://mirror/".as_ref()).expect("a valid URL");
        for (mirror, cause) in answers.iter().enumerate() {
            if self.history.mirrors()[mirror].is_exhausted {
                continue;
            }
            if let Cause::Source(error) = cause {
                self.health[mirror].record_retry_after(error, self.now);
            }
            self.health[mirror].record_failure(cause.transient_error(), self.now, self.now);
            self.history.record(mirror, &location, SourceFailure::new(mirror, cause.clone()));
        }
    }

    fn decide(&mut self, made_progress: bool) -> Decision {
        self.policy.after_round(&RoundEnd {
            now: self.now,
            deadline: self.start + TIMEOUT,
            made_progress,
            health: &self.health,
            histories: &[&self.history],
            fallback: self.fallback,
            jitter: NO_JITTER,
        })
    }

    fn run(&mut self, answers: &[Cause]) -> Course {
        let mut pauses_ms = Vec::new();
        while pauses_ms.len() < 100 {
            self.answer(answers);
            let decision = self.decide(false);
            if let Step::GiveUp(end) = decision.steps[0] {
                return Course { pauses_ms, end };
            }
            pauses_ms.push((decision.resume_at - self.now).as_millis());
            self.now = decision.resume_at;
        }
        panic!("the policy never gave up");
    }
}

fn reading() -> RetryPolicy {
    RetryPolicy::for_reading(TIMEOUT, Persistence::UntilDeadline)
}

fn down() -> Cause {
    SourceError::Unreachable("down".into()).into()
}

fn busy_for(seconds: u64) -> Cause {
    status(429, Some(Duration::from_secs(seconds))).into()
}

#[test]
fn each_kind_of_failure_has_its_pauses_and_its_end() {
    use GiveUp::{Deadline, NoMirrorLeft, TooManyRounds};
    let brief = || RetryPolicy::for_reading(TIMEOUT, Persistence::Brief);
    let opening = || RetryPolicy::for_opening(TIMEOUT);
    let missing = || Cause::from(SourceError::NotFound);
    let until_deadline = [vec![50, 100, 200, 400, 800, 1600], vec![2000; 13]].concat();
    let table = [
        (reading(), Fallback::None, vec![down()], until_deadline.clone(), Deadline),
        (brief(), Fallback::None, vec![down()], vec![50, 100], TooManyRounds),
        (opening(), Fallback::None, vec![down()], vec![100, 300], TooManyRounds),
        (opening(), Fallback::None, vec![busy_for(9)], vec![9000; 3], Deadline),
        (reading(), Fallback::None, vec![Cause::Mismatch], vec![0; 3], NoMirrorLeft),
        (reading(), Fallback::None, vec![missing(), missing()], vec![0; 3], NoMirrorLeft),
        (reading(), Fallback::None, vec![], vec![], NoMirrorLeft),
        (reading(), Fallback::None, vec![busy_for(12)], vec![12_000, 12_000], Deadline),
        (reading(), Fallback::None, vec![busy_for(200)], vec![], Deadline),
        (reading(), Fallback::Peers, vec![busy_for(200)], vec![50], Deadline),
        (reading(), Fallback::Swarm, vec![busy_for(200)], vec![], Deadline),
        (reading(), Fallback::None, vec![busy_for(200), busy_for(20)], vec![20_000], Deadline),
        (reading(), Fallback::None, vec![busy_for(200), down()], until_deadline, Deadline),
        (reading(), Fallback::None, vec![Cause::Mismatch, busy_for(200)], vec![0; 3], Deadline),
        (
            brief(),
            Fallback::None,
            vec![missing(), busy_for(9)],
            vec![0, 0, 0, 9000, 9000, 9000],
            Deadline,
        ),
    ];
    for (row, (policy, fallback, answers, pauses_ms, end)) in table.into_iter().enumerate() {
        let course = Simulation::new(policy, fallback, answers.len()).run(&answers);
        assert_eq!(course, Course { pauses_ms, end }, "row {row}: {answers:?}, {fallback:?}");
    }
}

#[test]
fn an_origin_that_has_been_down_for_a_whole_timeout_is_not_waited_for() {
    let table = [
        (Fallback::None, 0, GiveUp::NoMirrorLeft),
        (Fallback::Peers, 1, GiveUp::NoMirrorLeft),
        (Fallback::Swarm, 19, GiveUp::Deadline),
    ];
    for (fallback, retries, end) in table {
        let mut simulation = Simulation::new(reading(), fallback, 1);
        let outage_start = simulation.now;
        simulation.now += TIMEOUT;
        simulation.start = simulation.now;
        simulation.health[0].record_failure(down().transient_error(), outage_start, simulation.now);
        let course = simulation.run(&[down()]);
        assert_eq!((course.pauses_ms.len(), course.end), (retries, end), "{fallback:?}");
    }
}

#[test]
fn progress_ends_the_backoff() {
    let mut simulation = Simulation::new(reading(), Fallback::None, 1);
    simulation.answer(&[down()]);
    for _ in 0..5 {
        assert_eq!(simulation.decide(false).pause, Pause::Backoff);
    }
    assert_eq!(simulation.decide(true).resume_at, simulation.now);
    assert_eq!(simulation.decide(false).resume_at, simulation.now + Duration::from_millis(50));
}

#[test]
fn idle_timeouts_leave_time_for_every_mirror_and_then_grow() {
    let short = RetryPolicy::for_reading(Duration::from_secs(4), Persistence::UntilDeadline);
    let table = [
        (reading(), 1, [10, 20, 30]),
        (reading(), 2, [3, 6, 12]),
        (short, 3, [1, 2, 4]),
        (RetryPolicy::for_opening(TIMEOUT), 1, [10, 30, 30]),
    ];
    for (mut policy, mirror_count, seconds) in table {
        for expected in seconds {
            assert_eq!(policy.next_round(mirror_count).idle_timeout, Duration::from_secs(expected));
            policy.failed_rounds += 1;
        }
    }
}

#[test]
fn jitter_moves_a_pause_by_half_at_most() {
    assert_eq!(reading().backoff(0.0), Duration::from_millis(25));
    assert_eq!(reading().backoff(1.0), Duration::from_millis(75));
}

#[test]
fn a_mirror_that_failed_is_asked_last_for_a_while() {
    let now = Instant::now();
    let mut health = [Health::default(); 3];
    health[0].record_failure(None, now, now);
    assert_eq!(mirror_order(&health, now + Duration::from_secs(9)), [1, 2, 0]);
    assert_eq!(mirror_order(&health, now + Duration::from_secs(10)), [0, 1, 2]);
}

//! Decides where a rule is evaluated, and queues its input while a worker has it.

use std::collections::VecDeque;
use std::sync::Arc;

use super::evaluator::{Evaluator, Failure};
use super::job::{Job, Offer, QueuedStep};
use crate::budget::Quota;
use crate::dataflow::Change;
use crate::{Time, Value, earliest};

/// An estimate of the memory for a queued change of a triple, with its share of a step.
const OFFER_BYTES: usize = 256;

#[expect(
    clippy::large_enum_variant,
    reason = "a box would cost each reading a cache miss"
)]
pub(super) enum Runner {
    /// Each step is evaluated when it is taken.
    Current(Evaluator),
    /// A step was too long for the node's thread. It and the later steps are evaluated by workers,
    /// in order and each at its own time, until none is left.
    Behind(Box<Backlog>),
    /// The rule ignores all input.
    Stopped,
}

pub(super) struct Backlog {
    rule: Arc<Arc<str>>,
    /// `None` while a worker has the job.
    job: Option<Job>,
    /// The input since the last step.
    offers: Vec<Offer>,
    /// The steps that the job has not been given.
    steps: VecDeque<QueuedStep>,
    /// The changes that the job has computed, and that the rule's conclusions do not yet reflect.
    results: VecDeque<(Time, Vec<Change>)>,
    /// The time of the last result that was taken, or else of the first step.
    reached: Time,
    /// The size of all steps that are not evaluated, in the job or not, as of its last return.
    step_count: usize,
    offer_count: usize,
    evaluator_bytes: usize,
    completed_rows: u64,
}

/// What a rule that is behind can do next.
pub(super) enum Progress {
    Evaluated(Time, Vec<Change>),
    Waiting,
    CaughtUp,
    Failed(Failure),
}

impl Runner {
    /// Inserts (weight 1) or retracts (weight -1) a match. `triples` has one triple for the
    /// pattern, and one for each of its companions.
    pub fn offer(&mut self, pattern: usize, triples: &[[&Value; 3]], weight: i64) {
        match self {
            Runner::Current(evaluator) => evaluator.offer(pattern, triples, weight),
            Runner::Behind(backlog) => backlog.offers.push(Offer::new(pattern, triples, weight)),
            Runner::Stopped => {}
        }
    }

    /// Takes a step of a rule that is current, and returns the changes of its solutions. Returns
    /// `None` if the rule falls behind instead.
    pub fn step(
        &mut self,
        rule: &Arc<str>,
        now: Time,
        quota: &mut Quota,
    ) -> Result<Option<Vec<Change>>, Failure> {
        let Runner::Current(evaluator) = self else {
            return Ok(None);
        };
        evaluator.begin_step(now);
        let changes = evaluator.evaluate(quota)?;
        if changes.is_none()
            && let Runner::Current(evaluator) = std::mem::replace(self, Runner::Stopped)
        {
            *self = Runner::Behind(Backlog::new(rule, evaluator, quota.bytes).into());
        }
        Ok(changes)
    }

    /// Takes the next result of a rule that is behind. After the last, the rule is current.
    pub fn advance(&mut self) -> Progress {
        let Runner::Behind(backlog) = self else {
            return Progress::CaughtUp;
        };
        if let Some((time, changes)) = backlog.results.pop_front() {
            backlog.reached = time;
            return Progress::Evaluated(time, changes);
        }
        let is_over = backlog.is_over();
        match backlog.job.take_if(|_| is_over).map(Job::into_evaluator) {
            None => Progress::Waiting,
            Some(Err(failure)) => Progress::Failed(failure),
            Some(Ok(evaluator)) => {
                *self = Runner::Current(evaluator);
                Progress::CaughtUp
            }
        }
    }

    pub fn backlog(&self) -> Option<&Backlog> {
        match self {
            Runner::Behind(backlog) => Some(backlog),
            _ => None,
        }
    }

    pub fn backlog_mut(&mut self) -> Option<&mut Backlog> {
        match self {
            Runner::Behind(backlog) => Some(backlog),
            _ => None,
        }
    }

    /// Returns when the passing of time alone may change the solutions of a rule that is current.
    pub fn wake_at(&self) -> Option<Time> {
        match self {
            Runner::Current(evaluator) => evaluator.wake_at(),
            _ => None,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        match self {
            Runner::Current(evaluator) => evaluator.memory_bytes(),
            Runner::Behind(backlog) => backlog.evaluator_bytes + backlog.offer_count * OFFER_BYTES,
            Runner::Stopped => 0,
        }
    }

    /// Ends the evaluation, and returns the work of the steps that it completed.
    pub fn stop(&mut self) -> u64 {
        match std::mem::replace(self, Runner::Stopped) {
            Runner::Current(evaluator) => evaluator.completed_rows(),
            Runner::Behind(backlog) => backlog.completed_rows,
            Runner::Stopped => 0,
        }
    }
}

impl Backlog {
    fn new(rule: &Arc<str>, evaluator: Evaluator, bytes_max: usize) -> Self {
        let rule = Arc::new(rule.clone());
        Backlog {
            offers: Vec::new(),
            steps: VecDeque::new(),
            results: VecDeque::new(),
            reached: evaluator.time(),
            step_count: 1,
            offer_count: 0,
            evaluator_bytes: evaluator.memory_bytes(),
            completed_rows: evaluator.completed_rows(),
            job: Some(Job::new(rule.clone(), evaluator, bytes_max)),
            rule,
        }
    }

    /// Makes a step of the input since the last one, if there is any.
    pub fn queue_step(&mut self, now: Time) {
        if !self.offers.is_empty() {
            self.step_count += 1;
            self.offer_count += self.offers.len();
            let offers = std::mem::take(&mut self.offers);
            self.steps.push_back((now, offers));
        }
    }

    /// Whether a worker could do something, and none has the job.
    pub fn has_job(&self) -> bool {
        let has_steps = |job: &Job| job.evaluator().is_some() && !self.steps.is_empty();
        let job = self.job.as_ref();
        job.is_some_and(|job| job.has_work() || has_steps(job))
    }

    /// Whether the job has failed, or has evaluated every step.
    fn is_over(&self) -> bool {
        self.job.is_some() && !self.has_job()
    }

    /// Returns the time before which the rule's solutions do not change again, if that is known.
    pub fn known_until(&self, now: Time) -> Option<Time> {
        if let Some((time, _)) = self.results.front() {
            return Some(*time);
        }
        let evaluator = self.job.as_ref().filter(|_| self.is_over())?.evaluator()?;
        earliest(evaluator.wake_at(), Some(now))
    }

    /// Whether [`Runner::advance`] has anything to do.
    pub fn can_advance(&self) -> bool {
        !self.results.is_empty() || self.is_over()
    }

    pub fn take_job(&mut self, bytes_max: usize) -> Option<Job> {
        let has_job = self.has_job();
        let mut job = self.job.take_if(|_| has_job)?;
        job.add_steps(&mut self.steps, bytes_max);
        Some(job)
    }

    /// Takes the job back, or drops it if it belongs to an earlier run of the rule.
    pub fn return_job(&mut self, mut job: Job) {
        if !Arc::ptr_eq(job.rule(), &self.rule) {
            return;
        }
        self.results.append(&mut job.take_results());
        let steps = job.steps().iter().chain(&self.steps);
        self.step_count = steps.clone().count();
        self.offer_count = steps.map(|(_, offers)| offers.len()).sum();
        if let Some(evaluator) = job.evaluator() {
            self.evaluator_bytes = evaluator.memory_bytes();
            self.completed_rows = evaluator.completed_rows();
        }
        self.job = Some(job);
    }

    /// Returns the time up to which the rule's conclusions reflect its input.
    pub fn reached(&self) -> Time {
        self.reached
    }

    pub fn step_count(&self) -> usize {
        self.step_count + self.results.len()
    }
}

//! Queues the steps of a rule that is behind, and the results that come back from the workers.

use std::collections::VecDeque;
use std::sync::Arc;

use super::evaluator::{Evaluator, Failure};
use super::job::{Job, Offer, QueuedStep};
use super::view::Outcome;
use crate::{Time, earliest};

/// An estimate of the memory for a queued change of a triple, with its share of a step.
const OFFER_BYTES: usize = 256;

/// A rule falls behind when one of its steps is too long for the node's thread, or when a rule whose
/// conclusions it reads is behind. In the second case its steps wait for that rule's events, which
/// then join them at their own times. So the rule sees its inputs as if nothing had been late.
pub(super) struct Backlog {
    rule: Arc<Arc<str>>,
    /// `None` while a worker has the job.
    job: Option<Job>,
    /// The input since the last step.
    offers: Vec<Offer>,
    /// The time of the input that is being offered, if a rule that was behind has computed it.
    late_since: Option<Time>,
    /// The steps that the job has not been given, in order of time.
    steps: VecDeque<QueuedStep>,
    /// The changes that the job has computed, and that the rule's conclusions do not yet reflect.
    results: VecDeque<(Time, Outcome)>,
    /// The rule has given all its events from before this time.
    reached: Time,
    /// The steps from this time on wait for a rule whose conclusions this one reads.
    held_from: Option<Time>,
    /// The size of all steps that are not evaluated, in the job or not, as of its last return.
    step_count: usize,
    offer_count: usize,
    evaluator_bytes: usize,
    completed_rows: u64,
}

impl Backlog {
    /// `evaluator` has paused in the step at `now`, or has that step's input and has not begun it.
    pub fn new(rule: &Arc<str>, evaluator: Evaluator, now: Time) -> Self {
        let rule = Arc::new(rule.clone());
        let first_step = (!evaluator.is_paused()).then(|| (now, Vec::new()));
        Backlog {
            offers: Vec::new(),
            late_since: None,
            steps: VecDeque::from_iter(first_step),
            results: VecDeque::new(),
            reached: now,
            held_from: None,
            step_count: 1,
            offer_count: 0,
            evaluator_bytes: evaluator.memory_bytes(),
            completed_rows: evaluator.completed_rows(),
            job: Some(Job::new(rule.clone(), evaluator)),
            rule,
        }
    }

    /// Adds input to the next step or, if it is late, to the step at its own time.
    pub fn offer(&mut self, offer: Offer, late_since: Option<Time>) {
        match late_since.or(self.late_since) {
            Some(time) => self.add_to_step(time.max(self.reached), vec![offer]),
            None => self.offers.push(offer),
        }
    }

    /// Makes all input late since this time, until the next call.
    pub fn backdate(&mut self, late_since: Option<Time>) {
        self.late_since = late_since;
    }

    /// Makes a step of the input since the last one, if there is any.
    pub fn queue_step(&mut self, now: Time, held_from: Option<Time>) {
        self.held_from = held_from;
        if !self.offers.is_empty() {
            let offers = std::mem::take(&mut self.offers);
            self.add_to_step(now, offers);
        }
        // A job evaluates `NOW()` again only on its way to a step.
        let tick = self.idle_evaluator().and_then(Evaluator::wake_at);
        let is_due = |tick: &Time| held_from.map_or(*tick <= now, |held_from| *tick < held_from);
        if let Some(tick) = tick.filter(is_due) {
            self.add_to_step(tick.max(self.reached), Vec::new());
        }
    }

    fn add_to_step(&mut self, time: Time, mut offers: Vec<Offer>) {
        self.offer_count += offers.len();
        match self.steps.binary_search_by_key(&time, |(time, _)| *time) {
            Ok(at) => self.steps[at].1.append(&mut offers),
            Err(at) => {
                self.step_count += 1;
                self.steps.insert(at, (time, offers));
            }
        }
    }

    fn is_released(&self, (time, _): &QueuedStep) -> bool {
        self.held_from.is_none_or(|held_from| *time < held_from)
    }

    /// Whether a worker could do something, and none has the job.
    pub fn has_job(&self) -> bool {
        let has_steps = self.steps.front().is_some_and(|one| self.is_released(one));
        let job = self.job.as_ref();
        job.is_some_and(|job| job.has_work() || (has_steps && job.evaluator().is_some()))
    }

    /// Returns the evaluator if it has evaluated all that it may.
    fn idle_evaluator(&self) -> Option<&Evaluator> {
        self.job.as_ref().filter(|_| !self.has_job())?.evaluator()
    }

    /// Whether the job has failed, or has evaluated every step.
    fn is_over(&self) -> bool {
        let has_failed = |job: &Job| job.evaluator().is_none();
        self.job.as_ref().is_some_and(has_failed)
            || (self.held_from.is_none() && self.idle_evaluator().is_some())
    }

    /// Returns the time before which the rule's solutions do not change again, if that is known.
    pub fn known_until(&self, now: Time) -> Option<Time> {
        if let Some((time, _)) = self.results.front() {
            return Some(*time);
        }
        let tick = self.idle_evaluator()?.wake_at();
        earliest(tick, self.held_from.or(Some(now)))
    }

    /// Whether the rule's conclusions can advance without a worker.
    pub fn can_advance(&self, now: Time) -> bool {
        !self.results.is_empty() || self.is_over() || self.known_until(now) > Some(self.reached)
    }

    /// Returns the next result. Call it once the timers before `known_until` have fired.
    pub fn take_result(&mut self, now: Time) -> Option<(Time, Outcome)> {
        self.reached = self.reached.max(self.known_until(now)?);
        self.results.pop_front()
    }

    /// Returns the evaluator or its failure, once nothing is left to do.
    pub fn finish(&mut self) -> Option<Result<Evaluator, Failure>> {
        let is_over = self.results.is_empty() && self.is_over();
        self.job.take_if(|_| is_over).map(Job::into_evaluator)
    }

    pub fn take_job(&mut self, bytes_max: usize) -> Option<Job> {
        let has_job = self.has_job();
        let mut job = self.job.take_if(|_| has_job)?;
        let released_count = self.steps.partition_point(|one| self.is_released(one));
        job.add_steps(self.steps.drain(..released_count), bytes_max);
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

    pub fn reached(&self) -> Time {
        self.reached
    }

    pub fn step_count(&self) -> usize {
        self.step_count + self.results.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.evaluator_bytes + self.offer_count * OFFER_BYTES
    }

    pub fn completed_rows(&self) -> u64 {
        self.completed_rows
    }
}

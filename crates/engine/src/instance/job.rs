//! The steps of one rule that a worker evaluates, away from the node's own thread.

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::evaluator::{Evaluator, Failure};
use super::view::{Note, Outcome, Port};
use crate::budget::Quota;
use crate::{Time, Triple, Value};

/// A job returns after this much work, so that its events come out and other rules get the worker.
const TURN_ROWS: i64 = 500_000;

/// The arguments of a call of [`Evaluator::offer`] or of [`Evaluator::note`].
pub(super) enum Offer {
    Match {
        port: Port,
        triples: SmallVec<[Triple; 1]>,
        weight: i64,
    },
    Note(Note),
}

impl Offer {
    pub fn new(port: Port, triples: &[[&Value; 3]], weight: i64) -> Self {
        Offer::Match {
            port,
            triples: triples.iter().map(|one| one.map(Value::clone)).collect(),
            weight,
        }
    }

    fn give_to(self, evaluator: &mut Evaluator) {
        match self {
            Offer::Match {
                port,
                triples,
                weight,
            } => {
                let triples: SmallVec<[_; 4]> = triples.iter().map(Triple::each_ref).collect();
                evaluator.offer(port, &triples, weight);
            }
            Offer::Note(note) => evaluator.note(note),
        }
    }
}

/// The input of a step that waits to be evaluated, and the step's time.
pub(super) type QueuedStep = (Time, Vec<Offer>);

/// A rule's long work. Take it from [`Engine::poll_job`](crate::Engine::poll_job), call
/// [`run`](Self::run) on any thread, and give it back with
/// [`Engine::handle_job`](crate::Engine::handle_job). The rule waits until then.
pub struct Job {
    /// The rule's name, in an allocation that only this run of the rule has.
    rule: Arc<Arc<str>>,
    evaluator: Result<Evaluator, Failure>,
    steps: VecDeque<QueuedStep>,
    /// The changes of the solutions in each step that has been evaluated.
    results: VecDeque<(Time, Outcome)>,
    bytes_max: usize,
    started_at: Time,
}

impl Job {
    pub(super) fn new(rule: Arc<Arc<str>>, evaluator: Evaluator) -> Self {
        Job {
            rule,
            started_at: evaluator.time(),
            evaluator: Ok(evaluator),
            steps: VecDeque::new(),
            results: VecDeque::new(),
            bytes_max: 0,
        }
    }

    /// Evaluates the rule's steps in order, for a fraction of a second. A rule that is evaluated in
    /// full cannot pause, so only its budget limits one of its steps.
    pub fn run(&mut self) {
        let mut quota = Quota {
            rows: TURN_ROWS,
            is_on_worker: true,
            bytes: self.bytes_max,
        };
        while let Ok(evaluator) = &mut self.evaluator
            && quota.rows > 0
        {
            if !evaluator.is_paused() {
                let Some((time, offers)) = self.steps.front_mut() else {
                    return;
                };
                let is_due_first = |tick: &Time| evaluator.time() < *tick && *tick < *time;
                if let Some(tick) = evaluator.wake_at().filter(is_due_first) {
                    evaluator.begin_step(tick);
                } else {
                    offers.drain(..).for_each(|offer| offer.give_to(evaluator));
                    evaluator.begin_step(*time);
                    self.steps.pop_front();
                }
                quota.rows -= 1;
            }
            if self.results.is_empty() {
                self.started_at = evaluator.time();
            }
            match evaluator.evaluate(&mut quota) {
                Ok(Some(changes)) => self.results.push_back((evaluator.time(), changes)),
                Ok(None) => return,
                Err(failure) => self.evaluator = Err(failure),
            }
        }
    }

    /// Returns the time of the first step that the last [`run`](Self::run) worked on.
    pub fn started_at(&self) -> Time {
        self.started_at
    }

    pub fn rule(&self) -> &Arc<Arc<str>> {
        &self.rule
    }

    /// Whether [`run`](Self::run) has anything to do.
    pub(super) fn has_work(&self) -> bool {
        let has_work = |evaluator: &Evaluator| evaluator.is_paused() || !self.steps.is_empty();
        self.evaluator.as_ref().is_ok_and(has_work)
    }

    pub(super) fn add_steps(&mut self, steps: impl Iterator<Item = QueuedStep>, bytes_max: usize) {
        self.steps.extend(steps);
        self.bytes_max = bytes_max;
    }

    pub(super) fn steps(&self) -> &VecDeque<QueuedStep> {
        &self.steps
    }

    pub(super) fn take_results(&mut self) -> VecDeque<(Time, Outcome)> {
        std::mem::take(&mut self.results)
    }

    pub(super) fn evaluator(&self) -> Option<&Evaluator> {
        self.evaluator.as_ref().ok()
    }

    pub(super) fn into_evaluator(self) -> Result<Evaluator, Failure> {
        self.evaluator
    }
}

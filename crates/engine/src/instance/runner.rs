//! Decides where a rule is evaluated.

use std::sync::Arc;

use super::backlog::Backlog;
use super::evaluator::{Evaluator, Failure};
use super::job::Offer;
use super::view::{Note, Outcome, Port};
use crate::budget::Quota;
use crate::{Time, Value};

#[expect(
    clippy::large_enum_variant,
    reason = "a box would cost each reading a cache miss"
)]
pub(super) enum Runner {
    /// Each step is evaluated when it is taken.
    Current(Evaluator),
    /// The steps are queued, and workers evaluate them in order, each at its own time.
    Behind(Box<Backlog>),
    /// The rule ignores all input.
    Stopped,
}

impl Runner {
    /// Inserts (weight 1) or retracts (weight -1) a match. `triples` has one triple for the
    /// pattern, and one for each of its companions.
    pub fn offer(&mut self, port: Port, triples: &[[&Value; 3]], weight: i64) {
        self.offer_late(port, triples, weight, None);
    }

    /// As `offer`, for a change that may have happened at an earlier time.
    pub fn offer_late(
        &mut self,
        port: Port,
        triples: &[[&Value; 3]],
        weight: i64,
        since: Option<Time>,
    ) {
        match self {
            Runner::Current(evaluator) => evaluator.offer(port, triples, weight),
            Runner::Behind(backlog) => backlog.offer(Offer::new(port, triples, weight), since),
            Runner::Stopped => {}
        }
    }

    /// Passes a note to the tracker, in the next step or in the step at `since`.
    pub fn note(&mut self, note: Note, since: Option<Time>) {
        match self {
            Runner::Current(evaluator) => evaluator.note(note),
            Runner::Behind(backlog) => backlog.offer(Offer::Note(note), since),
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
    ) -> Result<Option<Outcome>, Failure> {
        let Runner::Current(evaluator) = self else {
            return Ok(None);
        };
        evaluator.begin_step(now);
        let changes = evaluator.evaluate(quota)?;
        if changes.is_none() {
            self.fall_behind(rule, now);
        }
        Ok(changes)
    }

    /// Makes a rule that is current queue the step at `now`, and the later ones.
    pub fn fall_behind(&mut self, rule: &Arc<str>, now: Time) {
        *self = match std::mem::replace(self, Runner::Stopped) {
            Runner::Current(evaluator) => Runner::Behind(Backlog::new(rule, evaluator, now).into()),
            other => other,
        };
    }

    /// Makes a rule that is behind current again, if its backlog has nothing left to do.
    pub fn resume(&mut self) -> Result<(), Failure> {
        if let Some(evaluator) = self.backlog_mut().and_then(Backlog::finish) {
            *self = Runner::Current(evaluator?);
        }
        Ok(())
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
            Runner::Behind(backlog) => backlog.memory_bytes(),
            Runner::Stopped => 0,
        }
    }

    /// Ends the evaluation, and returns the work of the steps that it completed.
    pub fn stop(&mut self) -> u64 {
        match std::mem::replace(self, Runner::Stopped) {
            Runner::Current(evaluator) => evaluator.completed_rows(),
            Runner::Behind(backlog) => backlog.completed_rows(),
            Runner::Stopped => 0,
        }
    }
}

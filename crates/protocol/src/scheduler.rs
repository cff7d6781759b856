//! What a node's next step has to do, and when it is due.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Reading, Time};

use crate::{Down, Route, Up};

/// A message from below: its route, its sender, and the message.
pub(crate) type Received = (Route, Arc<str>, Arc<Up>);

pub(crate) enum Input {
    Reading(Reading),
    FromBelow(Received),
    FromParent(Arc<Down>),
}

/// Holds input until the next step, and tracks how much work that step needs.
///
/// Most steps only evaluate readings and events. A step *reconciles* when anything else has
/// happened or a deadline has passed: it then looks at the links, the sensors and the placement,
/// which takes time in proportion to the subtree. What concerns one child alone, such as a
/// reconnection, is first *reviewed* by itself, which is enough unless the child has changed.
#[derive(Default)]
pub(crate) struct Scheduler {
    /// The driver steps after each input, or each batch of inputs, which bounds this list.
    inputs: Vec<Input>,
    /// A burst that has arrived, and the index of its next step.
    burst: Option<(Received, usize)>,
    must_reconcile: bool,
    /// The children whose links or reports have changed, each with whether only its report has.
    to_review: BTreeMap<Arc<str>, bool>,
    /// The children that have sent events or a `Hello`, and are to hear what the root has of them.
    senders: Vec<Arc<str>>,
    /// Only the report has changed. Near the root of a large tree, that happens far more often
    /// than a reason to reconcile.
    must_report: bool,
    /// When to reconcile if nothing else happens.
    deadline: Option<Time>,
    stepped_at: Time,
    report_version: u64,
}

impl Scheduler {
    pub fn new(now: Time) -> Self {
        Scheduler {
            stepped_at: now,
            ..Scheduler::default()
        }
    }

    pub fn push(&mut self, input: Input) {
        match input {
            Input::FromBelow(one) if matches!(*one.2, Up::Burst(_)) => self.keep_burst(one, 0),
            _ => self.inputs.push(input),
        }
    }

    pub fn has_burst(&self) -> bool {
        self.burst.is_some()
    }

    pub fn take_burst(&mut self) -> Option<(Received, usize)> {
        self.burst.take()
    }

    pub fn keep_burst(&mut self, burst: Received, next_step: usize) {
        self.burst = Some((burst, next_step));
    }

    pub fn reconcile_if(&mut self, is_needed: bool) {
        self.must_reconcile |= is_needed;
    }

    pub fn reconcile(&mut self) {
        self.must_reconcile = true;
    }

    pub fn report(&mut self) {
        self.must_report = true;
    }

    pub fn review(&mut self, child: &Arc<str>) {
        self.to_review.insert(child.clone(), false);
    }

    pub fn review_report(&mut self, child: &Arc<str>) {
        self.to_review.entry(child.clone()).or_insert(true);
    }

    pub fn take_reviews(&mut self) -> BTreeMap<Arc<str>, bool> {
        std::mem::take(&mut self.to_review)
    }

    pub fn note_sender(&mut self, child: &Arc<str>) {
        self.senders.push(child.clone());
    }

    pub fn take_senders(&mut self) -> impl Iterator<Item = Arc<str>> {
        self.senders.drain(..)
    }

    pub fn must_reconcile(&self) -> bool {
        self.must_reconcile || !self.to_review.is_empty()
    }

    /// Whether a step at `now` will reconcile, or has a message that is likely to make it.
    pub fn may_reconcile(&self, now: Time) -> bool {
        let is_about_placement = |input: &Input| match input {
            Input::Reading(_) => false,
            Input::FromParent(message) => {
                !matches!(**message, Down::Claims(_) | Down::Secured { .. })
            }
            Input::FromBelow((_, _, message)) => !matches!(
                **message,
                Up::Step(_) | Up::Claims(_) | Up::Load(_) | Up::Report(_) | Up::ReportChanges(_)
            ),
        };
        self.must_reconcile()
            || self.deadline.is_some_and(|due| due <= now)
            || self.inputs.iter().any(is_about_placement)
    }

    pub fn awaits_step(&self) -> bool {
        self.must_reconcile() || !self.inputs.is_empty()
    }

    /// Returns the input. The caller drains the list, and gives it back to `end_input`.
    pub fn begin_step(&mut self, now: Time) -> Vec<Input> {
        self.stepped_at = now;
        std::mem::take(&mut self.inputs)
    }

    /// Keeps the emptied list for its capacity.
    pub fn end_input(&mut self, emptied: Vec<Input>) {
        self.inputs = emptied;
    }

    /// Returns whether this step must reconcile.
    pub fn take_reconciliation(&mut self) -> bool {
        let is_due = self.deadline.is_some_and(|due| due <= self.stepped_at);
        std::mem::take(&mut self.must_reconcile) || is_due
    }

    /// Returns whether more of the report may have changed in this step than the reviewed children.
    pub fn end_step(&mut self, has_news: bool, has_reviewed: bool) -> bool {
        let must_report = std::mem::take(&mut self.must_report) || has_news;
        self.report_version += u64::from(must_report || has_reviewed);
        must_report
    }

    pub fn report_version(&self) -> u64 {
        self.report_version
    }

    pub fn stepped_at(&self) -> Time {
        self.stepped_at
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    pub fn set_deadline(&mut self, deadline: Option<Time>) {
        self.deadline = deadline;
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        self.deadline = self.deadline.map(|due| due.after_jump(from, to));
        self.stepped_at = self.stepped_at.after_jump(from, to);
        self.reconcile();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, reading};

    #[test]
    fn a_reading_needs_no_reconciliation_but_a_deadline_does() {
        let mut scheduler = Scheduler::new(at(0));
        scheduler.set_deadline(Some(at(30)));
        scheduler.push(Input::Reading(reading("a", 20.0, 1)));
        assert!(scheduler.awaits_step());
        assert_eq!(scheduler.begin_step(at(29)).len(), 1);
        assert!(!scheduler.take_reconciliation());
        scheduler.begin_step(at(30));
        assert!(scheduler.take_reconciliation());
    }
}

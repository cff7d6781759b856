//! Computes the changes of a rule's solutions from the changes of the triples that it reads, within
//! the rule's limits.

use std::sync::Arc;

use leafward_sparql::contain;

use super::full::FullEvaluator;
use super::net_changes::NetChanges;
use super::tracker::CONCLUSION_BYTES;
use super::view::{Note, Outcome, Port, View};
use crate::budget::{Budget, Quota};
use crate::dataflow::{Change, Dataflow};
use crate::expression::ExpressionErrors;
use crate::plan::ROWS_MAX;
use crate::rule::template::Template;
use crate::{Time, Value};

/// A dataflow returns its output after this much work, which bounds the rows between its operators.
const ROUND_ROWS: i64 = 8192;

pub(super) enum Method {
    Incremental(Dataflow),
    Full(Box<FullEvaluator>),
}

/// The state of one view.
pub(super) struct Query {
    pub method: Method,
    pub template: Arc<Template>,
}

/// Why a rule has to stop.
pub(super) struct Failure {
    pub cause: String,
    /// The work of the steps that the rule completed before.
    pub completed_rows: u64,
}

/// For each step, call `offer` with the input, then `begin_step`, and then `evaluate` until it has a
/// result. After a failure the state is inconsistent, and the evaluator must be dropped.
pub(super) struct Evaluator {
    body: Query,
    /// The queries of the views after the body's, if the rule has any.
    others: Option<Box<[Option<Query>; 2]>>,
    /// The notes since the last step.
    notes: Vec<Note>,
    budget: Budget,
    /// The time of the latest step.
    time: Time,
    /// The changes so far, if a view's step needed several rounds and has not ended.
    partial: Option<Box<NetChanges>>,
    /// The view in which the latest step has paused, with the outcome of the views before it.
    progress: Option<Box<(usize, Outcome)>>,
    /// The budget at the start of the latest step.
    rows_before_step: u64,
    completed_rows: u64,
}

impl Evaluator {
    /// Returns `None` if there is no query for the body.
    pub fn new([body, last_known, clear_when]: [Option<Query>; 3], budget: Budget) -> Option<Self> {
        let has_others = last_known.is_some() || clear_when.is_some();
        Some(Evaluator {
            body: body?,
            others: has_others.then(|| Box::new([last_known, clear_when])),
            notes: Vec::new(),
            budget,
            time: Time::MIN,
            partial: None,
            progress: None,
            rows_before_step: 0,
            completed_rows: 0,
        })
    }

    fn methods(&self) -> impl Iterator<Item = &Method> {
        let others = self
            .others
            .iter()
            .flat_map(|others| others.iter().flatten());
        std::iter::once(&self.body)
            .chain(others)
            .map(|query| &query.method)
    }

    pub fn offer(&mut self, (view, pattern): Port, triples: &[[&Value; 3]], weight: i64) {
        match query_of(view, &mut self.body, &mut self.others).map(|query| &mut query.method) {
            Some(Method::Incremental(dataflow)) => dataflow.offer(pattern, triples, weight),
            Some(Method::Full(full)) => triples
                .iter()
                .for_each(|triple| full.offer(triple.map(Value::clone), weight)),
            None => {}
        }
    }

    pub fn note(&mut self, note: Note) {
        self.notes.push(note);
    }

    pub fn begin_step(&mut self, now: Time) {
        self.time = now;
        self.budget.refill(now);
        self.rows_before_step = self.budget.remaining_rows;
        for view in View::ALL {
            if let Some(Query {
                method: Method::Incremental(dataflow),
                ..
            }) = query_of(view, &mut self.body, &mut self.others)
            {
                dataflow.begin_step(now);
            }
        }
    }

    /// Works on the step. Returns `None` if the quota ended first.
    pub fn evaluate(&mut self, quota: &mut Quota) -> Result<Option<Outcome>, Failure> {
        match contain(|| self.work(quota)).unwrap_or_else(|panic| Err(panic.to_string())) {
            Ok(Some(outcome)) => {
                self.completed_rows += self.rows_before_step - self.budget.remaining_rows;
                Ok(Some(outcome))
            }
            Ok(None) => Ok(None),
            Err(cause) => Err(Failure {
                cause,
                completed_rows: self.completed_rows,
            }),
        }
    }

    fn work(&mut self, quota: &mut Quota) -> Result<Option<Outcome>, String> {
        let (first, mut outcome) = self
            .progress
            .take()
            .map(|paused| *paused)
            .unwrap_or_default();
        let end = if self.others.is_some() {
            View::ALL.len()
        } else {
            1
        };
        for index in first..end {
            match self.work_on(View::ALL[index], quota)? {
                Some(changes) => {
                    outcome.changes[index] = changes;
                    outcome.errors.append(self.take_errors(View::ALL[index]));
                }
                None => {
                    self.progress = Some(Box::new((index, outcome)));
                    return Ok(None);
                }
            }
        }
        outcome.notes = std::mem::take(&mut self.notes);
        Ok(Some(outcome))
    }

    fn work_on(&mut self, view: View, quota: &mut Quota) -> Result<Option<Vec<Change>>, String> {
        let remaining_rows = &mut self.budget.remaining_rows;
        let Some(Query { method, template }) = query_of(view, &mut self.body, &mut self.others)
        else {
            return Ok(Some(Vec::new()));
        };
        let dataflow = match method {
            Method::Incremental(dataflow) => dataflow,
            Method::Full(full) => return full.step(self.time, remaining_rows, quota),
        };
        loop {
            let round_rows = quota.rows.clamp(1, ROUND_ROWS);
            let round = dataflow.run(round_rows, remaining_rows);
            let (batch, work_rows) = round.map_err(|error| error.to_string())?;
            quota.rows -= work_rows;
            if batch.is_last && self.partial.is_none() {
                return Ok(Some(batch.changes));
            }
            let partial = self.partial.get_or_insert_default();
            partial.add(batch.changes, template);
            if partial.len() > ROWS_MAX {
                return Err(format!("a step changes more than {ROWS_MAX} conclusions"));
            }
            if dataflow.memory_bytes() + partial.len() * CONCLUSION_BYTES > quota.bytes {
                return Err(describe_lack_of_memory(quota.bytes));
            }
            if batch.is_last {
                return Ok(self.partial.take().map(|net| net.into_changes()));
            }
            if quota.rows <= 0 {
                return Ok(None);
            }
        }
    }

    /// The last-known view would only repeat the body's errors.
    fn take_errors(&mut self, view: View) -> ExpressionErrors {
        match query_of(view, &mut self.body, &mut self.others).map(|query| &mut query.method) {
            Some(Method::Incremental(dataflow)) if view != View::LastKnown => {
                dataflow.take_errors()
            }
            _ => ExpressionErrors::default(),
        }
    }

    /// Whether the latest step has not ended.
    pub fn is_paused(&self) -> bool {
        self.progress.is_some()
    }

    pub fn time(&self) -> Time {
        self.time
    }

    pub fn completed_rows(&self) -> u64 {
        self.completed_rows
    }

    /// Returns when the passing of time alone may change the solutions.
    pub fn wake_at(&self) -> Option<Time> {
        let wake_at = |method: &Method| match method {
            Method::Incremental(dataflow) => dataflow.wake_at(),
            Method::Full(full) => full.wake_at().filter(|_| self.time != Time::MIN),
        };
        self.methods().filter_map(wake_at).min()
    }

    pub fn memory_bytes(&self) -> usize {
        let bytes = |method: &Method| match method {
            Method::Incremental(dataflow) => dataflow.memory_bytes(),
            Method::Full(full) => full.memory_bytes(),
        };
        self.methods().map(bytes).sum()
    }
}

fn query_of<'a>(
    view: View,
    body: &'a mut Query,
    others: &'a mut Option<Box<[Option<Query>; 2]>>,
) -> Option<&'a mut Query> {
    match view {
        View::Body => Some(body),
        _ => others.as_mut()?[view as usize - 1].as_mut(),
    }
}

pub(crate) fn describe_lack_of_memory(bytes: usize) -> String {
    format!(
        "it needs more than the {} MiB that the agent's memory budget leaves for it",
        bytes >> 20
    )
}

//! Computes the changes of a rule's solutions from the changes of the triples that it reads, within
//! the rule's limits.

use std::sync::Arc;

use leafward_sparql::contain;

use super::full::FullEvaluator;
use super::net_changes::NetChanges;
use super::tracker::CONCLUSION_BYTES;
use crate::budget::{Budget, Quota};
use crate::dataflow::{Change, Dataflow};
use crate::plan::ROWS_MAX;
use crate::rule::template::Template;
use crate::{Time, Value};

/// A dataflow returns its output after this much work, which bounds the rows between its operators.
const ROUND_ROWS: i64 = 8192;

pub(super) enum Method {
    Incremental(Dataflow),
    Full(Box<FullEvaluator>),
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
    method: Method,
    template: Arc<Template>,
    budget: Budget,
    /// The time of the latest step.
    time: Time,
    /// The changes so far, if the latest step needed several rounds and has not ended.
    partial: Option<Box<NetChanges>>,
    /// The budget at the start of the latest step.
    rows_before_step: u64,
    completed_rows: u64,
}

impl Evaluator {
    pub fn new(method: Method, template: Arc<Template>, budget: Budget) -> Self {
        Evaluator {
            method,
            template,
            budget,
            time: Time::MIN,
            partial: None,
            rows_before_step: 0,
            completed_rows: 0,
        }
    }

    pub fn offer(&mut self, pattern: usize, triples: &[[&Value; 3]], weight: i64) {
        match &mut self.method {
            Method::Incremental(dataflow) => dataflow.offer(pattern, triples, weight),
            Method::Full(full) => triples
                .iter()
                .for_each(|triple| full.offer(triple.map(Value::clone), weight)),
        }
    }

    pub fn begin_step(&mut self, now: Time) {
        self.time = now;
        self.budget.refill(now);
        self.rows_before_step = self.budget.remaining_rows;
        if let Method::Incremental(dataflow) = &mut self.method {
            dataflow.begin_step(now);
        }
    }

    /// Works on the step. Returns the changes of the solutions, whose rows start with the
    /// template's variables, or `None` if the quota ended first.
    pub fn evaluate(&mut self, quota: &mut Quota) -> Result<Option<Vec<Change>>, Failure> {
        match contain(|| self.work(quota)).unwrap_or_else(|panic| Err(panic.to_string())) {
            Ok(Some(changes)) => {
                self.completed_rows += self.rows_before_step - self.budget.remaining_rows;
                Ok(Some(changes))
            }
            Ok(None) => Ok(None),
            Err(cause) => Err(Failure {
                cause,
                completed_rows: self.completed_rows,
            }),
        }
    }

    fn work(&mut self, quota: &mut Quota) -> Result<Option<Vec<Change>>, String> {
        let remaining_rows = &mut self.budget.remaining_rows;
        let dataflow = match &mut self.method {
            Method::Incremental(dataflow) => dataflow,
            Method::Full(full) => {
                let changes = full.step(self.time, remaining_rows, quota)?;
                self.partial = changes.is_none().then(Box::default);
                return Ok(changes);
            }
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
            partial.add(batch.changes, &self.template);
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

    /// Whether the latest step has not ended.
    pub fn is_paused(&self) -> bool {
        self.partial.is_some()
    }

    pub fn time(&self) -> Time {
        self.time
    }

    pub fn completed_rows(&self) -> u64 {
        self.completed_rows
    }

    /// Returns when the passing of time alone may change the solutions.
    pub fn wake_at(&self) -> Option<Time> {
        match &self.method {
            Method::Incremental(dataflow) => dataflow.wake_at(),
            Method::Full(full) => full.wake_at().filter(|_| self.time != Time::MIN),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        match &self.method {
            Method::Incremental(dataflow) => dataflow.memory_bytes(),
            Method::Full(full) => full.memory_bytes(),
        }
    }
}

pub(crate) fn describe_lack_of_memory(bytes: usize) -> String {
    format!(
        "it needs more than the {} MiB that the agent's memory budget leaves for it",
        bytes >> 20
    )
}

//! Runs one rule on one node: sensor inputs feed an evaluator, which feeds the conclusion tracker.

mod evaluator;
mod input;
mod lifecycle;
mod tracker;

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use evaluator::{Evaluator, FullEvaluator};
use input::SensorInput;
use tracker::Tracker;

use crate::budget::Budget;
use crate::dataflow::Dataflow;
use crate::plan::{InputKind, Pattern, build, find_thresholds, prune};
use crate::rule::matching::{
    matches_current_reading, matches_observation, may_match_observation, overlap,
};
use crate::time::earliest;
use crate::timers::TimerQueue;
use crate::{
    Assignment, Conclusion, ConclusionChange, Context, Event, Rule, Sensor, Time, TriplePattern,
    Value,
};

pub(crate) struct RuleInstance {
    pub context: Arc<Context>,
    evaluator: Evaluator,
    budget: Budget,
    inputs: Vec<SensorInput>,
    /// The timers for the expiry of readings, by input. A timer may fire early, because a new
    /// reading postpones the expiry without rescheduling.
    expiries: TimerQueue,
    /// The patterns that other rules' conclusions can match.
    derived_patterns: Vec<usize>,
    tracker: Tracker,
}

impl RuleInstance {
    /// Plans the rule for the assignment's sensors, and falls back on full evaluation if it has no
    /// plan. `rule` must be the parsed form of the assignment's rule.
    pub fn new(
        rule: Rule,
        assignment: Assignment,
        context: Arc<Context>,
        node: Arc<str>,
        budget: Budget,
    ) -> Self {
        let prepared = assignment.rule.clone();
        let sensors: BTreeMap<&str, &Arc<Sensor>> = assignment
            .groups
            .iter()
            .flat_map(|group| &group.sensors)
            .map(|sensor| (&*sensor.name, sensor))
            .collect();
        let is_derived = |constants: &TriplePattern| {
            prepared
                .upstream
                .iter()
                .flat_map(|rule| &rule.template)
                .any(|written| overlap(constants, written))
        };
        let in_context = |constants: &TriplePattern| context.graph.matching(constants.clone());
        let has_other_source = |Pattern { constants, .. }: &Pattern| {
            is_derived(constants) || in_context(constants).next().is_some()
        };
        let input_kind = |constants: &TriplePattern| {
            let is_current = |sensor: &&Arc<Sensor>| matches_current_reading(constants, sensor);
            let is_observed = |sensor: &&Arc<Sensor>| {
                sensor
                    .observation_view()
                    .iter()
                    .any(|(predicate, object)| matches_observation(constants, predicate, object))
            };
            if is_derived(constants) || sensors.values().any(is_current) {
                InputKind::Changing
            } else if !may_match_observation(constants) || !sensors.values().any(is_observed) {
                InputKind::Fixed
            } else if in_context(constants).next().is_some() {
                InputKind::Changing
            } else {
                InputKind::Observations
            }
        };
        let mut plan = build(&rule, &context, &prepared.measured, &input_kind);
        let deferred_binds = plan
            .as_mut()
            .map(|plan| std::mem::take(&mut plan.deferred_binds))
            .unwrap_or_default();
        let template = rule.template.clone();
        let inputs_for = |patterns: &[Pattern]| -> Vec<SensorInput> {
            let window = prepared.source.window;
            sensors
                .values()
                .map(|sensor| SensorInput::new(Arc::clone(sensor), patterns, window, &context))
                .collect()
        };

        let (patterns, inputs, evaluator) = match plan {
            Ok(mut plan) => {
                for (position, variable) in prepared.key_variables.iter().enumerate() {
                    let values = assignment
                        .groups
                        .iter()
                        .filter_map(|group| group.key.get(position))
                        .collect();
                    if let Some(slot) = template.slot_of(variable) {
                        prune(&mut plan.root, slot, &values);
                    }
                }
                let patterns = plan.patterns.clone();
                let mut inputs = inputs_for(&patterns);
                let mut may_repeat: Vec<bool> = patterns.iter().map(has_other_source).collect();
                mark_shared_triples(&inputs, &mut may_repeat);
                let thresholds = find_thresholds(&plan, template.variables.len());
                for input in &mut inputs {
                    // If two sources can assert the same triple, it matters whether their values
                    // are equal, so every value must reach the dataflow.
                    if let [pattern] = input.current_patterns[..]
                        && !may_repeat[pattern]
                    {
                        input.threshold = thresholds[pattern].clone();
                    }
                }
                let mut dataflow = Dataflow::new(plan, &may_repeat);
                for (index, pattern) in patterns.iter().enumerate() {
                    for triple in in_context(&pattern.constants) {
                        dataflow.offer(index, &[triple.each_ref()], 1);
                    }
                }
                (patterns, inputs, Evaluator::Incremental(dataflow))
            }
            Err(_) => {
                let full = FullEvaluator::new(rule, &prepared.measured, context.clone());
                let read = full.triple_patterns().into_iter();
                let patterns: Vec<_> = read.map(Pattern::from_constants).collect();
                let inputs = inputs_for(&patterns);
                (patterns, inputs, Evaluator::Full(Box::new(full)))
            }
        };
        RuleInstance {
            derived_patterns: (0..patterns.len())
                .filter(|&index| is_derived(&patterns[index].constants))
                .collect(),
            tracker: Tracker::new(assignment, template, deferred_binds, node),
            context,
            evaluator,
            budget,
            inputs,
            expiries: TimerQueue::default(),
        }
    }

    pub fn assignment(&self) -> &Assignment {
        &self.tracker.assignment
    }

    /// Returns why the rule has stopped, if it has.
    pub fn failure(&self) -> Option<&str> {
        match &self.evaluator {
            Evaluator::Stopped(cause) => Some(cause),
            _ => None,
        }
    }

    /// Returns the sensors that the rule reads. A sensor's position is the index of its input.
    pub fn sensor_names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.inputs.iter().map(|input| &input.sensor.name)
    }

    /// Returns whether the instance needs a step because of the reading.
    pub fn push_reading(&mut self, input: usize, time: Time, value: &Value, now: Time) -> bool {
        let timer = self.inputs[input].timer;
        let has_changed = self.inputs[input].push(time, value, now, &mut self.evaluator);
        self.set_timer(input);
        has_changed || self.inputs[input].timer != timer
    }

    pub fn withdraw(&mut self, input: usize) {
        self.inputs[input].withdraw(&mut self.evaluator);
    }

    fn set_timer(&mut self, index: usize) {
        let input = &mut self.inputs[index];
        if let Some(expiry) = input.next_expiry() {
            self.expiries.schedule(index, &mut input.timer, expiry);
        }
    }

    /// Inserts (weight 1) or retracts (weight -1) the triples of another rule's conclusion.
    pub fn offer_conclusion(&mut self, conclusion: &Conclusion, weight: i64) {
        for triple in &conclusion.triples {
            self.derived_patterns
                .iter()
                .for_each(|pattern| self.evaluator.offer(*pattern, &[triple.each_ref()], weight));
        }
    }

    pub fn adopt(&mut self, conclusion: Arc<Conclusion>) {
        self.tracker.adopt(conclusion);
    }

    pub fn shrink(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        self.tracker.shrink(kept)
    }

    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.tracker.raised()
    }

    pub fn pending(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        self.tracker.pending()
    }

    /// Expires readings, evaluates the changes and appends the resulting events. The changes of
    /// conclusions are appended to `log`, if it is given.
    pub fn step(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        log: Option<&mut Vec<ConclusionChange>>,
    ) {
        while let Some((time, index)) = self.expiries.pop_due(now) {
            if self.inputs[index].timer == Some(time) {
                self.inputs[index].timer = None;
                self.inputs[index].expire(now, &mut self.evaluator);
                self.set_timer(index);
            }
        }
        self.budget.refill(now);
        let changes = self.evaluator.step(now, &mut self.budget.remaining_rows);
        // A stopped rule cannot tell what holds, so it leaves its conclusions as they are.
        if self.failure().is_none() {
            self.tracker.apply(changes);
            self.tracker.settle(now, events, log);
        }
    }

    /// Returns when a reading may next expire or a `for` next elapses.
    pub fn next_deadline(&self) -> Option<Time> {
        let due = self.tracker.next_due().filter(|_| self.failure().is_none());
        earliest(self.expiries.next_time(), due)
    }

    /// Returns when an expression on `NOW()` must next be evaluated.
    pub fn next_tick(&self) -> Option<Time> {
        self.evaluator.wake_at()
    }
}

/// Marks the patterns that two sensors with the same feature and property both match, since those
/// sensors can assert the same triple.
fn mark_shared_triples(inputs: &[SensorInput], may_repeat: &mut [bool]) {
    let mut seen = FxHashSet::default();
    for input in inputs {
        if !seen.insert((&input.sensor.feature, &input.sensor.property)) {
            for pattern in &input.current_patterns {
                may_repeat[*pattern] = true;
            }
        }
    }
}

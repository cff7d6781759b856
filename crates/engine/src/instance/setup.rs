//! Plans a rule's views for the sensors of its groups, and connects those sensors to the plans.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::evaluator::{Method, Query};
use super::full::FullEvaluator;
use super::input::SensorInput;
use super::view::{Port, View};
use crate::dataflow::Dataflow;
use crate::expression::{Expr, Slot};
use crate::plan::{InputKind, Pattern, build, find_thresholds, prune};
use crate::rule::clear_when::for_groups;
use crate::rule::matching::{
    matches_current_reading, matches_observation, may_match_observation, overlap,
};
use crate::{Assignment, Context, Graph, Rule, Sensor, TriplePattern};

#[derive(Default)]
pub(super) struct Setup {
    /// The query of each view that the rule has.
    pub queries: [Option<Query>; 3],
    /// The body's inputs come first, one for each sensor, in order of name.
    pub inputs: Vec<SensorInput>,
    /// The patterns that other rules' conclusions can match.
    pub derived_patterns: Vec<Port>,
    pub deferred_binds: Vec<(Slot, Expr)>,
}

impl Setup {
    pub fn new(rule: &Arc<Rule>, assignment: &Assignment, context: &Arc<Context>) -> Self {
        let mut setup = Setup::default();
        setup.add_view(View::Body, rule.clone(), assignment, context);
        // The last-known value of a computed sensor is kept by its readers.
        if rule.source.alarm.holds && rule.output.is_none() {
            setup.add_view(View::LastKnown, rule.clone(), assignment, context);
        }
        if let Some(pattern) = &rule.clear_when {
            let keys = assignment.groups.iter().map(|group| &group.key);
            let pattern = for_groups(pattern, &assignment.rule.key_variables, keys);
            setup.add_view(View::ClearWhen, pattern.into(), assignment, context);
        }
        setup
    }

    /// Falls back on full evaluation if the query has no plan.
    fn add_view(
        &mut self,
        view: View,
        rule: Arc<Rule>,
        assignment: &Assignment,
        context: &Arc<Context>,
    ) {
        let prepared = &assignment.rule;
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
        let facts = Graph::from_iter(assignment.groups.iter().flat_map(|one| one.facts.clone()));
        let is_fact =
            |constants: &TriplePattern| facts.matching(constants.clone()).next().is_some();
        let has_other_source = |Pattern { constants, .. }: &Pattern| {
            is_derived(constants) || is_fact(constants) || in_context(constants).next().is_some()
        };
        let input_kind = |constants: &TriplePattern| {
            let is_current = |sensor: &&Arc<Sensor>| matches_current_reading(constants, sensor);
            let is_observed = |sensor: &&Arc<Sensor>| {
                sensor
                    .observation_view()
                    .iter()
                    .any(|(predicate, object)| matches_observation(constants, predicate, object))
            };
            if is_derived(constants) || is_fact(constants) || sensors.values().any(is_current) {
                InputKind::Changing
            } else if !may_match_observation(constants) || !sensors.values().any(is_observed) {
                InputKind::Fixed
            } else if in_context(constants).next().is_some() {
                InputKind::Changing
            } else {
                InputKind::Observations
            }
        };
        let mut plan = build(&rule, context, &prepared.measured, &input_kind);
        if let (View::Body, Ok(plan)) = (view, &mut plan) {
            self.deferred_binds = std::mem::take(&mut plan.deferred_binds);
        }
        let template = rule.template.clone();
        let inputs_for = |patterns: &[Pattern]| -> Vec<SensorInput> {
            let (window, is_last_known) = (
                prepared.source.window,
                view.is_last_known(&prepared.source.alarm),
            );
            let input = |sensor| {
                SensorInput::new(
                    Arc::clone(sensor),
                    view,
                    is_last_known,
                    patterns,
                    window,
                    context,
                )
            };
            sensors.values().copied().map(input).collect()
        };

        let (patterns, inputs, method) = match plan {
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
                // Only the body's view supplies the details of a message.
                let output_count = match view {
                    View::Body => template.variables.len(),
                    _ => template.names.len(),
                };
                let thresholds = find_thresholds(&plan, output_count);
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
                    let stated = facts.matching(pattern.constants.clone());
                    for triple in in_context(&pattern.constants).chain(stated) {
                        dataflow.offer(index, &[triple.each_ref()], 1);
                    }
                }
                (patterns, inputs, Method::Incremental(dataflow))
            }
            Err(_) => {
                let mut full = FullEvaluator::new(rule, &prepared.measured, context.clone());
                for fact in facts.matching([None, None, None]) {
                    full.offer(fact.clone(), 1);
                }
                let read = full.triple_patterns().into_iter();
                let patterns: Vec<_> = read.map(Pattern::from_constants).collect();
                let inputs = inputs_for(&patterns);
                (patterns, inputs, Method::Full(Box::new(full)))
            }
        };
        let derived = (0..patterns.len()).filter(|&index| is_derived(&patterns[index].constants));
        self.derived_patterns
            .extend(derived.map(|index| (view, index)));
        let is_needed = |input: &SensorInput| view == View::Body || input.is_read();
        self.inputs.extend(inputs.into_iter().filter(is_needed));
        self.queries[view as usize] = Some(Query { method, template });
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

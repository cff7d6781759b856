//! Finds the first condition of a rule's body that fails.

use std::sync::Arc;

use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{TermPattern, TriplePattern, Variable};

use super::evidence::{Evidence, Freshness, Input, instances};
use super::selection::Selection;
use super::solver::{Solution, Solver, narrowed};
use super::steps::{Step, instantiate, steps_of};
use super::wording::Wording;
use crate::rule::matching::{may_match_observation, overlap, triple_patterns_of};
use crate::rule::walk::{Part, in_scope};
use crate::{Group, GroupKey, Upstream, Value};

/// The most partial solutions among which the nearest is chosen.
const CANDIDATES_MAX: usize = 200;
const CAUSES_MAX: usize = 3;

/// A condition that fails for a solution of the conditions before it.
#[derive(Debug, Default)]
pub struct Miss {
    /// The pattern or the filter's expression, in SPARQL.
    pub condition: String,
    pub is_filter: bool,
    /// The values for which the condition fails.
    pub bindings: Vec<(Arc<str>, Value)>,
    /// What is wrong, as the start of a sentence that the inputs complete.
    pub problem: String,
    pub inputs: Vec<Input>,
    /// Groups of other rules that would have to raise something.
    pub causes: Vec<(Arc<str>, GroupKey)>,
    /// The share of the conditions that hold before this one.
    pub progress: f64,
    /// For a comparison of numbers, how far apart they are.
    pub distance: Option<f64>,
}

pub(super) struct Search<'a> {
    pub solver: &'a Solver<'a>,
    pub evidence: &'a Evidence,
    pub wording: &'a Wording,
    pub upstream: &'a [Upstream],
    pub group: &'a Group,
}

/// A step that leaves none of the solutions of the steps before it.
struct Failure<'a> {
    step: &'a Step,
    before: &'a GraphPattern,
    after: &'a [Step],
    /// Those solutions, completed by `fixed`. There is at least one.
    candidates: Vec<Solution>,
    fixed: &'a Solution,
}

impl Search<'_> {
    /// Returns a solution that binds all `required` variables, or else the miss. The outer error
    /// says that the search was too costly.
    pub fn run(
        &self,
        pattern: &GraphPattern,
        fixed: &Solution,
        subject: &Selection,
        required: &[Variable],
    ) -> Result<Result<Solution, Miss>, String> {
        let objection = |solution: &Solution| {
            let unbound = required.iter().find(|name| !solution.contains_key(name));
            let other = solution
                .iter()
                .find(|(name, value)| !subject.admits(name.as_str(), value));
            (unbound.map(|name| format!("`{name}` has no value"))).or(other
                .map(|(name, value)| format!("`{name}` is {} instead", self.wording.term(value))))
        };
        let solutions = self.solver.solve(pattern, fixed)?;
        if let Some(solution) = solutions.iter().find(|one| objection(one).is_none()) {
            return Ok(Ok(solution.clone()));
        }
        Ok(Err(match solutions.first() {
            Some(other) => Miss {
                problem: objection(other).unwrap_or_default(),
                inputs: self.evidence.matched_by(pattern, other),
                progress: 1.0,
                ..Miss::default()
            },
            None => self.first_miss(pattern, fixed)?.unwrap_or_else(|| Miss {
                problem: "the rule's body has no solution".into(),
                ..Miss::default()
            }),
        }))
    }

    /// Returns `None` if the pattern has a solution.
    fn first_miss(&self, pattern: &GraphPattern, fixed: &Solution) -> Result<Option<Miss>, String> {
        let mut steps = steps_of(pattern);
        // A group has only the sensors of solutions that the context allows, so the context goes first.
        for run in steps.chunk_by_mut(|a, b| a.commutes() && b.commutes()) {
            run.sort_by_cached_key(|step| (step.may_be_empty_path(), self.can_change(step)));
        }
        let (mut before, mut candidates) = (GraphPattern::default(), vec![Solution::new()]);
        for (index, step) in steps.iter().enumerate() {
            let with_step = step.applied_to(before.clone());
            let solutions = self.solver.solve(&with_step, fixed)?;
            if solutions.is_empty() {
                candidates.truncate(CANDIDATES_MAX);
                if step.commutes() {
                    let complete = |own: Solution| fixed.clone().into_iter().chain(own).collect();
                    candidates = candidates.into_iter().map(complete).collect();
                }
                let mut miss = self.describe(&Failure {
                    step,
                    before: &before,
                    after: &steps[index + 1..],
                    candidates,
                    fixed,
                })?;
                miss.progress = (index as f64 + miss.progress) / steps.len() as f64;
                return Ok(Some(miss));
            }
            (before, candidates) = (with_step, solutions);
        }
        Ok(None)
    }

    fn can_change(&self, step: &Step) -> bool {
        let patterns = triple_patterns_of(Part::Pattern(&step.alone()));
        patterns.iter().any(|one| {
            self.solver.is_measured(one)
                || may_match_observation(one)
                || self.writers(one).next().is_some()
        })
    }

    /// Returns the rules that may conclude a triple of this pattern.
    fn writers(&self, pattern: &crate::TriplePattern) -> impl Iterator<Item = &Arc<str>> {
        let writes = |rule: &&Upstream| {
            rule.template
                .iter()
                .any(|written| overlap(pattern, written))
        };
        self.upstream.iter().filter(writes).map(|rule| &rule.rule)
    }

    fn describe(&self, failure: &Failure<'_>) -> Result<Miss, String> {
        let Failure {
            step, candidates, ..
        } = failure;
        let first = &candidates[0];
        let whole = |problem: &str| {
            let mut miss = self.start(step, first);
            miss.problem = format!("`{}` {problem}", miss.condition);
            miss.inputs = self.evidence.concerned_by(&instances(&step.alone(), first));
            miss
        };
        Ok(match step {
            Step::Triple(triple) => {
                let concerns_input = |one: &&Solution| {
                    let pattern = instantiate(triple, one);
                    self.evidence
                        .inputs
                        .iter()
                        .any(|input| input.concerns(&pattern))
                };
                self.describe_triple(
                    triple,
                    failure.after,
                    candidates.iter().find(concerns_input).unwrap_or(first),
                )
            }
            Step::Filter(expression) => self.describe_filter(expression, failure)?,
            Step::Join(pattern) => {
                (self.descend(pattern, first)?).unwrap_or_else(|| whole("has no match"))
            }
            Step::Minus(_) => whole("matches"),
            Step::Bind(..) | Step::Optional(..) => Miss {
                condition: String::new(),
                ..whole("gives another value")
            },
        })
    }

    fn start(&self, step: &Step, solution: &Solution) -> Miss {
        let (named, unnamed): (Solution, Solution) =
            (solution.clone().into_iter()).partition(|(name, _)| self.wording.is_named(name));
        Miss {
            condition: self.wording.text(step, &unnamed),
            is_filter: matches!(step, Step::Filter(_)),
            bindings: named
                .into_iter()
                .map(|(name, value)| (name.as_str().into(), value))
                .collect(),
            ..Miss::default()
        }
    }

    /// Looks for the miss inside a pattern that does not join with `solution`.
    fn descend(&self, pattern: &GraphPattern, solution: &Solution) -> Result<Option<Miss>, String> {
        let scope = Vec::from_iter(in_scope(pattern));
        let fixed = narrowed(solution, &scope);
        match pattern {
            GraphPattern::Union { left, right } => {
                let (Some(left), Some(right)) = (
                    self.first_miss(left, &fixed)?,
                    self.first_miss(right, &fixed)?,
                ) else {
                    return Ok(None);
                };
                let mut nearer = if right.progress > left.progress {
                    right
                } else {
                    left
                };
                if !nearer.problem.starts_with("no alternative") {
                    nearer
                        .problem
                        .insert_str(0, "no alternative holds; in the nearest, ");
                }
                Ok(Some(nearer))
            }
            GraphPattern::Project { inner, .. } | GraphPattern::OrderBy { inner, .. } => {
                self.first_miss(inner, &fixed)
            }
            GraphPattern::Distinct { inner } if matches!(**inner, GraphPattern::Project { .. }) => {
                self.first_miss(inner, &fixed)
            }
            GraphPattern::Group {
                inner, variables, ..
            } => self.first_miss(inner, &narrowed(&fixed, variables)),
            _ if steps_of(pattern).len() > 1 => self.first_miss(pattern, &fixed),
            _ => Ok(None),
        }
    }

    /// A group lacks the sensors that cannot matter, and those may match a triple with an open
    /// subject. So this narrows the triple to what the group's own sensors fail to give.
    fn narrow(
        &self,
        triple: &TriplePattern,
        after: &[Step],
        solution: &Solution,
    ) -> (Step, Solution) {
        let (pattern, mut solution) = (instantiate(triple, solution), solution.clone());
        let mut step = Step::Triple(triple.clone());
        match &triple.subject {
            TermPattern::Variable(name) if solution.contains_key(name) => {}
            TermPattern::Variable(_) if may_match_observation(&pattern) => {
                let siblings = after
                    .iter()
                    .take_while(|step| step.commutes())
                    .filter_map(|step| match step {
                        Step::Triple(other) if other.subject == triple.subject => Some(other),
                        _ => None,
                    });
                let patterns = std::iter::once(triple).chain(siblings).cloned().collect();
                step = Step::Join(GraphPattern::Bgp { patterns });
            }
            TermPattern::Variable(name) => {
                if let Some(Input::Sensor(own)) = self.evidence.concerned_by(&[pattern]).first() {
                    solution.insert(name.clone(), own.sensor.feature.clone());
                }
            }
            _ => {}
        }
        (step, solution)
    }

    fn describe_triple(&self, triple: &TriplePattern, after: &[Step], solution: &Solution) -> Miss {
        let (step, solution) = &self.narrow(triple, after, solution);
        let (pattern, text) = (
            instantiate(triple, solution),
            self.wording.text(step, solution),
        );
        let mut miss = self.start(step, solution);
        miss.inputs = self.evidence.concerned_by(std::slice::from_ref(&pattern));
        let writers = Vec::from_iter(self.writers(&pattern));
        let read = self
            .group
            .conclusions
            .iter()
            .filter(|(rule, _)| writers.contains(&rule));
        miss.causes = read.cloned().collect();
        let shared_count = |key: &GroupKey| {
            pattern
                .iter()
                .flatten()
                .filter(|term| key.contains(term))
                .count()
        };
        let most = miss.causes.iter().map(|(_, key)| shared_count(key)).max();
        miss.causes
            .retain(|(_, key)| Some(shared_count(key)) == most);
        miss.causes.truncate(CAUSES_MAX);

        let is_missing = |input: &Input| matches!(input, Input::Sensor(own) if own.freshness != Freshness::Current);
        let has_sensor = miss
            .inputs
            .iter()
            .any(|input| matches!(input, Input::Sensor(_)));
        miss.problem = match (&pattern, miss.causes.first()) {
            _ if has_sensor && may_match_observation(&pattern) => {
                format!("no observation matches `{text}`")
            }
            ([Some(feature), Some(property), _], _)
                if has_sensor && miss.inputs.iter().all(is_missing) =>
            {
                format!(
                    "`{}` has no `{}`",
                    self.wording.term(feature),
                    self.wording.term(property)
                )
            }
            _ if has_sensor => format!("`{text}` does not hold"),
            (_, Some((rule, _))) => {
                format!("`{text}` does not hold, because the rule `{rule}` has not raised it")
            }
            _ if self.can_change(&Step::Triple(triple.clone())) => {
                // Another group may have that input, so nothing can be said of the tree as a whole.
                miss.condition.clear();
                format!("none of the rule's inputs gives `{text}`")
            }
            _ => format!("the context has no `{text}`"),
        };
        let is_open =
            pattern[0].is_none() && (pattern[2].is_none() || !may_match_observation(&pattern));
        if is_open && (has_sensor || !miss.causes.is_empty()) {
            // Another group's input may match, though it could not lead to this conclusion.
            miss.condition.clear();
            miss.problem
                .insert_str(0, "among the inputs that could matter, ");
        }
        miss
    }

    fn describe_filter(
        &self,
        expression: &Expression,
        failure: &Failure<'_>,
    ) -> Result<Miss, String> {
        use Expression::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual};

        let [result, distance] = ["result-", "distance-"].map(Variable::new_unchecked);
        let mut probe =
            Step::Bind(result.clone(), expression.clone()).applied_to(failure.before.clone());
        if let Equal(a, b) | Greater(a, b) | GreaterOrEqual(a, b) | Less(a, b) | LessOrEqual(a, b) =
            expression
        {
            probe = Step::Bind(distance.clone(), Expression::Subtract(a.clone(), b.clone()))
                .applied_to(probe);
        }
        let distance_of = |one: &Solution| Some(one.get(&distance)?.as_f64()?.abs());
        let by_distance = |a: &Solution, b: &Solution| {
            let [a, b] = [a, b].map(|one| distance_of(one).unwrap_or(f64::INFINITY));
            a.total_cmp(&b)
        };
        let probed = self.solver.solve(&probe, failure.fixed)?;
        let nearest = probed.into_iter().min_by(by_distance).unwrap_or_default();

        let mut miss = self.start(failure.step, &nearest);
        miss.distance = distance_of(&nearest);
        let mut patterns = instances(&failure.step.alone(), &nearest);
        let mut clauses = Vec::new();
        let triples = steps_of(failure.before)
            .into_iter()
            .filter_map(|step| match step {
                Step::Triple(triple) => Some(triple),
                _ => None,
            });
        let triples = Vec::from_iter(triples);
        let has_exists = Part::Expression(expression).has_exists();
        for variable in Part::Expression(expression)
            .variables()
            .iter()
            .filter(|_| !has_exists)
        {
            let sources = triples
                .iter()
                .filter(|triple| triple.object == variable.clone().into());
            let sources = Vec::from_iter(sources.map(|triple| instantiate(triple, &nearest)));
            if self.evidence.concerned_by(&sources).is_empty() {
                let value = nearest.get(variable).map(|value| self.wording.term(value));
                let name = self.wording.text(variable, &Solution::new());
                clauses.push(format!(
                    "`{name}` is {}",
                    value.as_deref().unwrap_or("unbound")
                ));
            }
            patterns.extend(sources);
        }
        miss.inputs = self.evidence.concerned_by(&patterns);
        let verdict = if nearest.contains_key(&result) {
            "is false"
        } else {
            "has no value"
        };
        miss.problem = format!("`{}` {verdict}", miss.condition);
        if !clauses.is_empty() {
            miss.problem += &format!(", as {}", clauses.join(" and "));
        }
        Ok(miss)
    }
}

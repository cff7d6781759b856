//! The inputs of one group, and the triples that they give.

use std::sync::Arc;
use std::time::Duration;

use spargebra::algebra::GraphPattern;

use super::Case;
use super::solver::Solution;
use super::steps::instantiate;
use crate::computed::{is_gap, reason_of_gap};
use crate::instance::Fact;
use crate::rule::matching::{matches_observation, overlap};
use crate::rule::walk::Part;
use crate::{Conclusion, ConclusionKey, Reason, Sensor, Time, Triple, TriplePattern, Value};

#[derive(Clone, Debug)]
pub enum Input {
    Sensor(SensorReadings),
    /// A raised conclusion of another rule. The rule does not see it while its node is unreachable.
    Conclusion {
        conclusion: Arc<Conclusion>,
        is_reachable: bool,
    },
}

#[derive(Clone, Debug)]
pub struct SensorReadings {
    pub sensor: Arc<Sensor>,
    pub freshness: Freshness,
    /// The time of the newest reading, which may have expired.
    pub time: Option<Time>,
    /// Its value, unless that is confined.
    pub value: Option<Value>,
    /// The readings in the rule's window, oldest first.
    pub window: Arc<[(Time, Value)]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Current,
    /// The newest reading has not counted since this time.
    Expired(Time),
    Unreachable,
    /// The node has no reading of the sensor.
    Absent,
}

impl Freshness {
    /// Judges a sensor by its newest reading.
    pub fn of(sensor: &Sensor, newest: Option<(Time, &Value)>, now: Time) -> Self {
        let Some((time, value)) = newest else {
            return Freshness::Absent;
        };
        match (reason_of_gap(value), sensor.max_age) {
            (Some(Reason::Unreachable), _) => Freshness::Unreachable,
            (Some(_), _) => Freshness::Expired(time),
            (_, Some(age)) if time + age <= now => Freshness::Expired(time + age),
            _ => Freshness::Current,
        }
    }
}

impl SensorReadings {
    /// `stored` has the sensor's readings, oldest first.
    pub(crate) fn new<'a>(
        sensor: Arc<Sensor>,
        stored: impl DoubleEndedIterator<Item = &'a (Time, Value)>,
        window: Option<Duration>,
        now: Time,
    ) -> Self {
        let mut newest_first = stored.rev().peekable();
        let freshness = Freshness::of(
            &sensor,
            newest_first.peek().map(|(time, value)| (*time, value)),
            now,
        );
        let mut values = newest_first.filter(|(_, value)| !is_gap(value)).peekable();
        let (time, value) = values.peek().copied().cloned().unzip();
        let is_inside =
            |(time, _): &&(Time, Value)| window.is_some_and(|length| *time + length > now);
        let mut window = Vec::from_iter(values.take_while(is_inside).cloned());
        window.reverse();
        SensorReadings {
            sensor,
            freshness,
            time,
            value,
            window: window.into(),
        }
    }
}

impl Input {
    pub(super) fn id(&self) -> Result<&Arc<str>, ConclusionKey> {
        match self {
            Input::Sensor(own) => Ok(&own.sensor.name),
            Input::Conclusion { conclusion, .. } => Err(conclusion.key),
        }
    }

    pub(super) fn hide_if_confined(&mut self) {
        if let Input::Sensor(own) = self
            && own.sensor.confined_to.is_some()
        {
            (own.value, own.window) = (None, Arc::default());
        }
    }

    /// Whether the input could give a triple of this pattern, if it had another value.
    pub(super) fn concerns(&self, pattern: &TriplePattern) -> bool {
        match self {
            Input::Sensor(SensorReadings { sensor, .. }) => {
                let own = [
                    Some(sensor.feature.clone()),
                    Some(sensor.property.clone()),
                    None,
                ];
                let observation = pattern[0].as_ref().map(Value::without_observation_time);
                let is_own = |it: Value| {
                    it == sensor
                        .observation_iri(Time::default())
                        .without_observation_time()
                };
                let mut view = sensor.observation_view().into_iter();
                overlap(pattern, &own)
                    || (observation.is_none_or(is_own)
                        && view.any(|(predicate, object)| {
                            matches_observation(pattern, predicate, &object)
                        }))
            }
            Input::Conclusion { conclusion, .. } => (conclusion.triples.iter())
                .any(|triple| overlap(pattern, &triple.clone().map(Some))),
        }
    }
}

pub(super) struct Evidence {
    pub inputs: Vec<Input>,
    /// The sensors' facts that the group reads.
    facts: Vec<Triple>,
    has_window: bool,
}

impl Evidence {
    pub fn of(case: &Case, upstream: &[Fact], window: Option<Duration>) -> Self {
        let is_read = |Fact { conclusion, .. }: &&Fact| {
            let has = |value: &Value| {
                (conclusion.values.iter()).any(|(_, own)| own.without_observation_time() == *value)
            };
            (case.group.conclusions.iter())
                .any(|(rule, key)| *rule == conclusion.rule && key.iter().all(has))
        };
        let conclusions = upstream
            .iter()
            .filter(is_read)
            .map(|fact| Input::Conclusion {
                conclusion: fact.conclusion.clone(),
                is_reachable: fact.is_visible,
            });
        Evidence {
            inputs: (case.sensors.iter().cloned().map(Input::Sensor))
                .chain(conclusions)
                .collect(),
            facts: case.group.facts.clone(),
            has_window: window.is_some(),
        }
    }

    /// Returns what a rule sees of these inputs, and the sensors' facts.
    pub fn triples(&self, inputs: &[Input]) -> Vec<Triple> {
        let own = inputs.iter().flat_map(|input| self.triples_of(input));
        own.chain(self.facts.iter().cloned()).collect()
    }

    fn triples_of(&self, input: &Input) -> Vec<Triple> {
        match input {
            Input::Conclusion {
                is_reachable: false,
                ..
            } => Vec::new(),
            Input::Conclusion { conclusion, .. } => conclusion.triples.clone(),
            Input::Sensor(SensorReadings {
                sensor,
                freshness,
                time,
                value,
                window,
            }) => {
                let current = time
                    .zip(value.as_ref())
                    .filter(|_| *freshness == Freshness::Current);
                let count = if self.has_window { 1 } else { usize::MAX };
                let current = current
                    .into_iter()
                    .flat_map(|(time, value)| sensor.triples(time, value).take(count));
                let observations = window
                    .iter()
                    .flat_map(|(time, value)| sensor.triples(*time, value).skip(1));
                current.chain(observations).collect()
            }
        }
    }

    /// Returns the inputs that give any triple.
    pub fn present(&self) -> Vec<Input> {
        let gives_any = |input: &&Input| match input {
            Input::Sensor(own) => own.freshness == Freshness::Current || !own.window.is_empty(),
            Input::Conclusion { is_reachable, .. } => *is_reachable,
        };
        self.inputs.iter().filter(gives_any).cloned().collect()
    }

    /// Returns the inputs with a triple that matches one of the triple patterns, under `solution`.
    pub fn matched_by(&self, pattern: &GraphPattern, solution: &Solution) -> Vec<Input> {
        let patterns = instances(pattern, solution);
        let is_match = |triple: Triple| {
            let triple = triple.map(Some);
            patterns.iter().any(|one| overlap(one, &triple))
        };
        let matched =
            (self.inputs.iter()).filter(|input| self.triples_of(input).into_iter().any(is_match));
        matched.cloned().collect()
    }

    pub fn concerned_by(&self, patterns: &[TriplePattern]) -> Vec<Input> {
        let concerned =
            (self.inputs.iter()).filter(|input| patterns.iter().any(|one| input.concerns(one)));
        concerned.cloned().collect()
    }
}

/// Returns all triple patterns within `pattern`, with the values of `solution`.
pub(super) fn instances(pattern: &GraphPattern, solution: &Solution) -> Vec<TriplePattern> {
    let triples = Part::Pattern(pattern)
        .patterns()
        .flat_map(|part| match part {
            GraphPattern::Bgp { patterns } => &patterns[..],
            _ => &[],
        });
    triples
        .map(|triple| instantiate(triple, solution))
        .collect()
}

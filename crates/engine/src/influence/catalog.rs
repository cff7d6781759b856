//! Every triple that the sensors and the rules could assert, with the values left open.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::cell::{Cell, Source};
use crate::rule::shape::may_fit_observation;
use crate::vocabulary::ObservationObject;
use crate::{Context, GroupKey, Rule, Sensor, Time, TriplePattern, Value};

pub(crate) enum Origin {
    Sensor(Arc<Sensor>),
    Group(Arc<str>, GroupKey),
}

pub(crate) struct Fact {
    pub cells: [Cell; 3],
    pub source: Source,
}

#[derive(Default)]
pub(crate) struct Catalog {
    pub origins: Vec<Origin>,
    facts: Vec<Fact>,
    /// By predicate, then by subject; under `None` are those where it is not known.
    index: FxHashMap<Option<Value>, FxHashMap<Option<Value>, Vec<usize>>>,
    pub properties: FxHashSet<Value>,
}

fn known(cell: &Cell) -> Option<Value> {
    match cell {
        Cell::Known(value) => Some(value.clone()),
        _ => None,
    }
}

impl Catalog {
    /// Observations are six facts in seven, and are left out if none of the rules looks at them.
    pub fn of(sensors: &[Arc<Sensor>], rules: &[&Rule], context: &Context) -> Catalog {
        let mut shapes = rules.iter().flat_map(|rule| rule.shapes_within(context));
        let has_observations = shapes.any(|shape| may_fit_observation(&shape));
        let mut catalog = Catalog::default();
        for sensor in sensors {
            catalog.add_sensor(sensor, has_observations);
        }
        catalog
    }

    pub fn add_origin(&mut self, origin: Origin) -> Source {
        self.origins.push(origin);
        (self.origins.len() - 1) as Source
    }

    pub fn add_fact(&mut self, cells: [Cell; 3], source: Source) {
        let by_subject = self.index.entry(known(&cells[1])).or_default();
        by_subject
            .entry(known(&cells[0]))
            .or_default()
            .push(self.facts.len());
        self.facts.push(Fact { cells, source });
    }

    fn add_sensor(&mut self, sensor: &Arc<Sensor>, has_observations: bool) {
        let source = self.add_origin(Origin::Sensor(sensor.clone()));
        self.properties.insert(sensor.property.clone());
        let result = Cell::Literal(sensor.confined_to.as_ref().map(|_| source));
        self.add_fact(
            [
                Cell::of(&sensor.feature),
                Cell::of(&sensor.property),
                result.clone(),
            ],
            source,
        );
        if !has_observations {
            return;
        }
        let observation = Cell::of(&sensor.observation_iri(Time::default()));
        for (predicate, object) in sensor.observation_view() {
            let object = match object {
                ObservationObject::Fixed(value) => Cell::of(&value),
                ObservationObject::Result => result.clone(),
                ObservationObject::Time => Cell::Literal(None),
            };
            self.add_fact([observation.clone(), Cell::of(predicate), object], source);
        }
    }

    /// The facts that may fit `shape`. With `subjects`, it may leave out those about others.
    pub fn matching<'a>(
        &'a self,
        shape: &TriplePattern,
        subjects: Option<&'a [Value]>,
    ) -> impl Iterator<Item = &'a Fact> + use<'a> {
        let wanted = shape
            .each_ref()
            .map(|value| value.as_ref().map_or(Cell::Open, Cell::of));
        let tables: Vec<_> = match &shape[1] {
            Some(_) => [&shape[1], &None]
                .into_iter()
                .filter_map(|predicate| self.index.get(predicate))
                .collect(),
            None => self.index.values().collect(),
        };
        let only_subject = known(&wanted[0]);
        let lists = tables.into_iter().flat_map(
            move |by_subject| -> Box<dyn Iterator<Item = &Vec<usize>>> {
                let subjects = only_subject
                    .clone()
                    .map(|subject| vec![subject])
                    .or_else(|| subjects.map(<[Value]>::to_vec));
                match subjects {
                    Some(subjects) => Box::new(
                        subjects
                            .into_iter()
                            .map(Some)
                            .chain([None])
                            .filter_map(|subject| by_subject.get(&subject)),
                    ),
                    None => Box::new(by_subject.values()),
                }
            },
        );
        let fits = move |fact: &&Fact| {
            fact.cells
                .iter()
                .zip(&wanted)
                .all(|(cell, wanted)| cell.meet(wanted).is_some())
        };
        lists
            .flatten()
            .map(|position| &self.facts[*position])
            .filter(fits)
    }
}

//! Which of a node's groups go on to a child, and which stay.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Assignment, Group, GroupKey, Sensor, Value};
use rustc_hash::FxHashMap;

use crate::edr::{Advice, Advisor, Inferred};
use crate::holdings::Holdings;
use crate::survey::Survey;
use crate::{NodeConfig, Notice};

#[derive(Default)]
pub(crate) struct Split {
    pub kept: Holdings,
    pub handed: BTreeMap<Arc<str>, Holdings>,
    /// Groups that are to run nowhere.
    pub abandoned: Holdings,
    /// Rules whose modules have put a group in several places at once.
    pub spread: BTreeSet<Arc<str>>,
    /// Rules whose modules do not let the parent read their conclusions.
    pub unconsumed: BTreeSet<Arc<str>>,
    pub notices: Vec<Notice>,
    pub inferred: Inferred,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place<'a> {
    Here,
    Under(&'a Arc<str>),
    /// Perhaps in a part of the tree that was never heard from. A subtree that is cut off may be
    /// running such a group, and an outage must not hand it to a second node.
    Unknown,
    Nowhere,
}

/// Where one rule's groups go.
type Shares<'a> = BTreeMap<Place<'a>, Vec<Arc<Group>>>;

/// The kinds of data that one input is, worked out only if asked.
type Kinds<'k> = &'k dyn Fn() -> BTreeSet<Value>;

struct Splitter<'a> {
    config: &'a NodeConfig,
    survey: &'a Survey,
    given: &'a Holdings,
    advisor: Advisor<'a>,
    /// For the rules split so far.
    placed: FxHashMap<(&'a str, GroupKey), Vec<Place<'a>>>,
    split: Split,
}

pub(crate) fn split<'a>(
    config: &'a NodeConfig,
    survey: &'a Survey,
    given: &'a Holdings,
    advisor: Advisor<'a>,
) -> Split {
    let mut splitter = Splitter {
        config,
        survey,
        given,
        advisor,
        placed: FxHashMap::default(),
        split: Split::default(),
    };
    let is_read: BTreeSet<&str> = given
        .iter()
        .flat_map(|assignment| &assignment.rule.upstream)
        .map(|upstream| &*upstream.rule)
        .collect();
    for assignment in given.by_rank() {
        let mut shares = match assignment.rule.delivery_config.envelope {
            Some(_) => splitter.by_modules(assignment),
            None => splitter.by_inputs(assignment),
        };
        splitter.enforce_limits(assignment, &mut shares);
        splitter.record(assignment, shares, is_read.contains(&**assignment.name()));
    }
    Split {
        inferred: splitter.advisor.finish(),
        ..splitter.split
    }
}

impl<'a> Splitter<'a> {
    fn place_of(&self, sensor: &Sensor) -> Place<'a> {
        match self.survey.sensors.get(&sensor.name) {
            Some(located) => located.child.as_ref().map_or(Place::Here, Place::Under),
            None => Place::Unknown,
        }
    }

    fn places_of(&self, (rule, key): &'a (Arc<str>, GroupKey)) -> &[Place<'a>] {
        self.placed
            .get(&(&**rule, key.clone()))
            .map_or(&[Place::Unknown], Vec::as_slice)
    }

    /// The one place of all its inputs, or else here.
    fn common_place(&self, group: &'a Group) -> Place<'a> {
        let of_conclusions = group
            .conclusions
            .iter()
            .flat_map(|source| self.places_of(source).iter().copied());
        let places = group
            .sensors
            .iter()
            .map(|sensor| self.place_of(sensor))
            .chain(of_conclusions);
        match places
            .reduce(|a, b| if a == b { a } else { Place::Here })
            .unwrap_or(Place::Unknown)
        {
            _ if self.must_stop(group) => Place::Here,
            Place::Unknown if !self.survey.announcement.is_complete => Place::Unknown,
            Place::Unknown | Place::Nowhere => Place::Here,
            place => place,
        }
    }

    fn must_stop(&self, group: &Group) -> bool {
        group.stops_at.as_ref() == Some(&self.config.name)
    }

    /// The strategy `complete`: a group goes to a child if all that can influence it lies under that child.
    fn by_inputs(&mut self, assignment: &'a Assignment) -> Shares<'a> {
        let mut shares = Shares::new();
        for group in &assignment.groups {
            let place = self.common_place(group);
            shares.entry(place).or_default().push(group.clone());
            if place == Place::Here {
                self.ask_for_conclusions(assignment, group);
            }
        }
        shares
    }

    /// A rule with modules gives its conclusions only to a parent that shows interest.
    fn ask_for_conclusions(&mut self, assignment: &Assignment, group: &'a Group) {
        for source @ (rule, _) in &group.conclusions {
            if self
                .given
                .get(rule)
                .is_some_and(|read| read.rule.delivery_config.envelope.is_some())
            {
                for place in self.places_of(source).to_vec() {
                    let Place::Under(child) = place else { continue };
                    kinds_of(assignment, rule)
                        .into_iter()
                        .for_each(|kind| self.advisor.note_interest(child, kind));
                }
            }
        }
    }

    /// Each place that the modules name gets the groups that have an input there, with those inputs alone.
    fn by_modules(&mut self, assignment: &'a Assignment) -> Shares<'a> {
        let advice = match self.advisor.consult(&assignment.rule) {
            Ok(advice) => advice,
            Err(cause) => {
                self.notice(
                    assignment,
                    true,
                    format!("stopped on `{}`: {cause}", self.config.name),
                );
                return Shares::from([(Place::Nowhere, assignment.groups.clone())]);
            }
        };
        if !advice.parent_consumes {
            self.split.unconsumed.insert(assignment.name().clone());
        }
        let mut shares = Shares::new();
        let mut missed: Vec<&Group> = Vec::new();
        for group in &assignment.groups {
            let parts = self.parts(assignment, group, &advice);
            if parts.len() > 1 {
                self.split.spread.insert(assignment.name().clone());
            }
            if !parts.iter().any(|(_, part)| part == group) {
                missed.push(group);
            }
            if parts.is_empty() {
                shares
                    .entry(Place::Nowhere)
                    .or_default()
                    .push(group.clone());
            }
            parts
                .into_iter()
                .for_each(|(place, part)| shares.entry(place).or_default().push(part));
        }
        if !missed.is_empty() {
            self.notice(
                assignment,
                false,
                describe_misses(&missed, &self.config.name),
            );
        }
        shares
    }

    fn parts(
        &mut self,
        assignment: &'a Assignment,
        group: &'a Arc<Group>,
        advice: &Advice,
    ) -> Vec<(Place<'a>, Arc<Group>)> {
        let common = self.common_place(group);
        if self.must_stop(group) {
            self.ask_for_conclusions(assignment, group);
        }
        if self.must_stop(group) || common == Place::Unknown {
            return vec![(common, group.clone())];
        }
        let part = |is_available: &dyn Fn(Place<'a>, Kinds<'_>) -> bool| {
            let mut part = (**group).clone();
            part.sensors.retain(|sensor| {
                is_available(self.place_of(sensor), &|| [sensor.property.clone()].into())
            });
            part.conclusions = group
                .conclusions
                .iter()
                .filter(|source| {
                    self.places_of(source)
                        .iter()
                        .any(|place| is_available(*place, &|| kinds_of(assignment, &source.0)))
                })
                .cloned()
                .collect();
            (part == **group || !part.sensors.is_empty() || !part.conclusions.is_empty())
                .then(|| Arc::new(part))
        };
        let of_conclusions = group
            .conclusions
            .iter()
            .flat_map(|source| self.places_of(source).iter().copied());
        let places: BTreeSet<Place<'a>> = group
            .sensors
            .iter()
            .map(|sensor| self.place_of(sensor))
            .chain(of_conclusions)
            .collect();
        let takers = places.into_iter().filter(
            |place| matches!(place, Place::Under(child) if advice.transferable_to.contains(*child)),
        );
        let mut parts: Vec<_> = takers
            .filter_map(|taker| Some((taker, part(&|place, _| place == taker)?)))
            .collect();
        let reaches_here = |place: Place<'a>, kinds: Kinds<'_>| match place {
            Place::Under(child) => advice
                .interests
                .get(child)
                .is_some_and(|wanted| !wanted.is_disjoint(&kinds())),
            place => place == Place::Here,
        };
        parts.extend(
            advice
                .is_active
                .then(|| part(&reaches_here))
                .flatten()
                .map(|part| (Place::Here, part)),
        );
        parts
    }

    /// The root has planned within these limits, but it cannot foresee what modules will do.
    fn enforce_limits(&mut self, assignment: &Assignment, shares: &mut Shares<'a>) {
        let Some(kept) = shares.get(&Place::Here) else {
            return;
        };
        let name = &self.config.name;
        let message = if let Some(sensor) = kept
            .iter()
            .flat_map(|group| &group.sensors)
            .find(|sensor| self.survey.is_sealed(sensor))
        {
            format!(
                "it would run on `{name}`, outside the subtree that sensor `{}` is confined to",
                sensor.name
            )
        } else if let Some(limit) = self
            .config
            .max_rules
            .filter(|limit| self.split.kept.iter().count() >= *limit as usize)
        {
            format!("it would run on `{name}`, which is at its maxRules of {limit}")
        } else {
            return;
        };
        self.notice(assignment, true, message);
        let handed: BTreeSet<GroupKey> = shares
            .range(..Place::Unknown)
            .skip(1)
            .flat_map(|(_, groups)| groups)
            .map(|group| group.key.clone())
            .collect();
        let dropped = shares
            .remove(&Place::Here)
            .into_iter()
            .flatten()
            .filter(|group| !handed.contains(&group.key));
        let abandoned = shares.entry(Place::Nowhere).or_default();
        abandoned.extend(dropped);
        abandoned.sort_by(|a, b| a.key.cmp(&b.key));
    }

    fn record(&mut self, assignment: &'a Assignment, shares: Shares<'a>, is_read: bool) {
        for (place, groups) in shares {
            for group in groups.iter().filter(|_| is_read) {
                self.placed
                    .entry((assignment.name(), group.key.clone()))
                    .or_default()
                    .push(place);
            }
            let share = Assignment {
                rule: assignment.rule.clone(),
                groups,
            };
            match place {
                Place::Here => {
                    self.advisor.note_running(&assignment.rule);
                    self.split.kept.insert(share);
                }
                Place::Under(child) => self
                    .split
                    .handed
                    .entry(child.clone())
                    .or_default()
                    .insert(share),
                Place::Nowhere => self.split.abandoned.insert(share),
                Place::Unknown => {}
            }
        }
    }

    fn notice(&mut self, assignment: &Assignment, is_fault: bool, message: String) {
        self.split.notices.push(Notice {
            rule: assignment.name().clone(),
            version: assignment.rule.source.version,
            is_fault,
            message,
        });
    }
}

fn kinds_of(reader: &Assignment, rule: &str) -> BTreeSet<Value> {
    reader
        .rule
        .upstream
        .iter()
        .filter(|upstream| &*upstream.rule == rule)
        .flat_map(|upstream| upstream.kinds())
        .collect()
}

fn describe_misses(groups: &[&Group], node: &str) -> String {
    const NAMED_MAX: usize = 10;
    let sensors = groups
        .iter()
        .flat_map(|group| &group.sensors)
        .map(|sensor| format!("`{}`", sensor.name));
    let rules = groups
        .iter()
        .flat_map(|group| &group.conclusions)
        .map(|(rule, _)| format!("rule `{rule}`"));
    let inputs: BTreeSet<String> = sensors.chain(rules).collect();
    let mut named: Vec<String> = inputs.iter().take(NAMED_MAX).cloned().collect();
    named.extend((inputs.len() > NAMED_MAX).then(|| format!("{} more", inputs.len() - NAMED_MAX)));
    let cause = if inputs.is_empty() {
        "no node takes those that depend on no sensor".to_owned()
    } else {
        format!(
            "no node at or below `{node}` applies it to all of {}",
            named.join(", ")
        )
    };
    format!("its strategy can miss conclusions: {cause}; `strategy: complete` misses none")
}

//! Copies a rule's inputs for an [`Inquiry`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::derived::DerivedFacts;
use super::readings::ReadingStore;
use crate::computed::sensor_name;
use crate::instance::RuleInstance;
use crate::why::{Case, INQUIRY_MAX_READINGS};
use crate::{
    Freshness, Group, INQUIRY_MAX_GROUPS, Inquiry, Reading, Selection, Sensor, SensorReadings, Time,
};

pub(super) fn copy(
    instance: &RuleInstance,
    (readings, derived): (&ReadingStore, &DerivedFacts),
    subject: Selection,
    shows_confined: bool,
    now: Time,
) -> Inquiry {
    let assignment = instance.assignment();
    let rule = &assignment.rule;
    let mut conclusions = BTreeMap::<_, Vec<_>>::new();
    for one in instance.active(shows_confined) {
        let group = assignment.group_of(&one);
        if let Some(group) = group.filter(|_| {
            one.values
                .iter()
                .all(|(name, value)| subject.admits(name, value))
        }) {
            conclusions.entry(&group.key).or_default().push(one);
        }
    }
    let fitting =
        (assignment.groups.iter()).filter(|one| subject.admits_key(&rule.key_variables, &one.key));
    let mut groups: Vec<&Arc<Group>> = fitting.collect();
    groups.sort_by_key(|group| !conclusions.contains_key(&group.key));

    let withdrawn = BTreeSet::from_iter(instance.withdrawn_sensors());
    let stored = |name: &str| {
        readings
            .series(name)
            .into_iter()
            .flat_map(|series| series.iter())
    };
    let copy_sensor = |sensor: &Arc<Sensor>| {
        let mut copy = SensorReadings::new(
            sensor.clone(),
            stored(&sensor.name),
            rule.source.window,
            now,
        );
        if withdrawn.contains(&sensor.name) {
            copy.freshness = Freshness::Unreachable;
        }
        copy
    };
    let (mut cases, mut reading_count) = (Vec::new(), 0);
    for group in groups.iter().take(INQUIRY_MAX_GROUPS) {
        if reading_count >= INQUIRY_MAX_READINGS {
            break;
        }
        let sensors = Vec::from_iter(group.sensors.iter().map(copy_sensor));
        reading_count += sensors
            .iter()
            .map(|one| 1 + one.window.len())
            .sum::<usize>();
        let sensor = sensor_name(assignment.name(), &group.key);
        let computed = stored(&sensor)
            .next_back()
            .filter(|_| rule.source.alarm.gives_readings);
        let mut conclusions = conclusions.remove(&group.key).unwrap_or_default();
        conclusions.sort_by(|a, b| a.values.cmp(&b.values));
        cases.push(Case {
            group: Arc::clone(group),
            sensors,
            conclusions,
            computed: computed.cloned().map(|(time, value)| Reading {
                sensor: sensor.clone(),
                time,
                value,
            }),
        });
    }
    let mut upstream = Vec::from_iter(
        rule.upstream
            .iter()
            .flat_map(|one| derived.of_rule(&one.rule))
            .cloned(),
    );
    upstream.sort_by_key(|fact| fact.conclusion.key);
    let stop = (instance.health().failure()).map(|cause| format!("The rule is stopped: {cause}."));
    let lag = instance
        .reached()
        .map(|time| format!("The rule is behind, and has evaluated its input only up to {time}."));
    Inquiry {
        rule: rule.clone(),
        context: instance.context.clone(),
        skipped_count: groups.len() - cases.len(),
        trouble: stop.or(lag),
        subject,
        now,
        cases,
        upstream,
        shows_confined,
    }
}

//! Measures how busy a node is, and what each of its groups costs it.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Assignment, Group};
use rustc_hash::FxHashMap;

use crate::Assignments;

/// What one step has cost, as shares of the node's whole capacity: on two cores, half of its time.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Busy {
    pub total: Duration,
    /// The part of `total` that evaluating rules has taken.
    pub rules: Duration,
    /// What one more message to the parent would have added.
    pub message: Duration,
}

/// What a node has done in one period.
#[derive(Default)]
pub(super) struct Period {
    total: Duration,
    rules: Duration,
    /// The sum over the steps, and their number.
    message: (Duration, u32),
    jobs: FxHashMap<Arc<str>, Duration>,
    readings: FxHashMap<Arc<str>, u32>,
    /// By rule: its events in the subtree, and those of them that were made here.
    events: FxHashMap<Arc<str>, (u32, u32)>,
}

/// What a group has cost in a period.
pub(super) struct GroupCost<'a> {
    pub assignment: &'a Assignment,
    pub group: &'a Arc<Group>,
    /// The readings and events that it has read.
    pub input_count: f64,
    /// Evaluating it, and sending its events.
    pub running_seconds: f64,
    /// Sending its inputs to the parent instead.
    pub forwarding_seconds: f64,
}

impl Period {
    pub fn add_step(&mut self, busy: Busy) {
        self.total = self.total.saturating_add(busy.total);
        self.rules = self.rules.saturating_add(busy.rules);
        self.message = (
            self.message.0.saturating_add(busy.message),
            self.message.1.saturating_add(1),
        );
    }

    pub fn add_job(&mut self, rule: &Arc<str>, time: Duration) {
        self.total = self.total.saturating_add(time);
        *self.jobs.entry(rule.clone()).or_default() += time;
    }

    pub fn add_reading(&mut self, sensor: &Arc<str>) {
        match self.readings.get_mut(sensor) {
            Some(count) => *count = count.saturating_add(1),
            None => drop(self.readings.insert(sensor.clone(), 1)),
        }
    }

    pub fn add_event(&mut self, rule: &Arc<str>, is_own: bool) {
        let (all, own) = self.events.entry(rule.clone()).or_default();
        (*all, *own) = (all.saturating_add(1), own.saturating_add(is_own.into()));
    }

    pub fn has_input(&self) -> bool {
        !self.readings.is_empty() || !self.events.is_empty() || !self.jobs.is_empty()
    }

    pub fn busy_seconds(&self) -> f64 {
        self.total.as_secs_f64()
    }

    /// Events are counted by rule, so a group is given its share of those that it may have read.
    pub fn input_count(&self, group: &Group, assigned: &Assignments) -> f64 {
        let readings = group
            .sensors
            .iter()
            .filter_map(|one| self.readings.get(&one.name));
        let events = group.conclusions.iter().filter_map(|(rule, _)| {
            let group_count = assigned.get(rule)?.groups.len();
            Some(f64::from(self.events.get(rule)?.0) / group_count as f64)
        });
        readings.map(|count| f64::from(*count)).chain(events).sum()
    }

    /// Divides the time of the steps among the `own` groups by their inputs, and that of a rule's jobs
    /// among that rule's. `is_sent` says whether a sensor's readings go to the parent anyway.
    pub fn costs<'a>(
        &self,
        own: &'a Assignments,
        assigned: &Assignments,
        is_sent: impl Fn(&str) -> bool,
    ) -> Vec<GroupCost<'a>> {
        let groups = || {
            own.iter()
                .flat_map(|one| one.groups.iter().map(move |group| (one, group)))
        };
        let (mut reader_counts, mut by_rule) = (
            FxHashMap::<&str, f64>::default(),
            FxHashMap::<&str, f64>::default(),
        );
        let mut costs = Vec::new();
        for (assignment, group) in groups() {
            for sensor in &group.sensors {
                *reader_counts.entry(&sensor.name).or_default() += 1.0;
            }
            let input_count = self.input_count(group, assigned);
            *by_rule.entry(assignment.name()).or_default() += input_count;
            costs.push(GroupCost {
                assignment,
                group,
                input_count,
                running_seconds: 0.0,
                forwarding_seconds: 0.0,
            });
        }
        let all_inputs: f64 = costs.iter().map(|one| one.input_count).sum();
        let message_seconds = self.message.0.as_secs_f64() / f64::from(self.message.1.max(1));
        for cost in costs.iter_mut().filter(|one| one.input_count > 0.0) {
            let rule = cost.assignment.name();
            let job_seconds = self.jobs.get(rule).map_or(0.0, Duration::as_secs_f64);
            let event_count = self
                .events
                .get(rule)
                .map_or(0.0, |(_, own)| f64::from(*own));
            cost.running_seconds = self.rules.as_secs_f64() * cost.input_count / all_inputs
                + (job_seconds + event_count * message_seconds) * cost.input_count
                    / by_rule[&**rule];
            // A reading is sent once, however many groups read it.
            let unsent = cost.group.sensors.iter().filter(|one| !is_sent(&one.name));
            let shares = unsent.filter_map(|one| {
                Some(f64::from(*self.readings.get(&one.name)?) / reader_counts[&*one.name])
            });
            cost.forwarding_seconds = shares.sum::<f64>() * message_seconds;
        }
        costs
    }
}

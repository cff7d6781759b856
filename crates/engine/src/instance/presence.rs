//! Knows which of a rule's inputs are missing, and so why a conclusion is released.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::{
    Conclusion, ConclusionKey, Event, Group, INPUT_NAMES_MAX, Missing, Reason, Status, Value,
};

/// What a rule has of one sensor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Presence {
    /// This node has no reading. The sensor has never sent one, or a restart has lost it.
    #[default]
    Absent,
    Present,
    /// The newest reading has expired, or has left the rule's window.
    Expired,
    /// The readings were withdrawn, because their node is unreachable.
    Withdrawn,
}

/// Why a conclusion is released or unknown, and which inputs are to blame.
pub(super) type Cause = (Reason, Missing);

/// The missing inputs of one conclusion.
#[derive(Default)]
pub(super) struct Gaps {
    names: Vec<Arc<str>>,
    has_unreachable: bool,
    /// Even the last-known reading of some input is gone.
    pub has_lost: bool,
}

impl Gaps {
    fn add(&mut self, name: &Arc<str>, presence: Presence) {
        self.names.push(name.clone());
        self.has_unreachable |= presence != Presence::Expired;
        self.has_lost |= presence == Presence::Absent;
    }

    pub fn into_cause(self) -> Option<Cause> {
        let reason = if self.has_unreachable {
            Reason::Unreachable
        } else {
            Reason::Expired
        };
        (!self.names.is_empty()).then(|| (reason, self.names.into_iter().collect()))
    }
}

/// Conclusions of other rules, which can be looked up by the groups that read them. The key has the
/// conclusion's rule and one of its values, and each conclusion also stands under `None`.
struct ByGroup<T>(BTreeMap<ValueKey, (Arc<Conclusion>, T)>);

type ValueKey = (Arc<str>, Option<Value>, ConclusionKey);

impl<T: Clone> ByGroup<T> {
    fn keys(conclusion: &Conclusion) -> impl Iterator<Item = ValueKey> {
        let values = conclusion
            .values
            .iter()
            .map(|(_, value)| Some(value.without_observation_time()));
        (values.chain([None])).map(|value| (conclusion.rule.clone(), value, conclusion.key))
    }

    fn insert(&mut self, conclusion: &Arc<Conclusion>, item: T) {
        let entries = Self::keys(conclusion).map(|key| (key, (conclusion.clone(), item.clone())));
        self.0.extend(entries);
    }

    fn contains(&self, conclusion: &Conclusion) -> bool {
        self.0
            .contains_key(&(conclusion.rule.clone(), None, conclusion.key))
    }

    fn remove(&mut self, conclusion: &Conclusion) {
        Self::keys(conclusion).for_each(|key| drop(self.0.remove(&key)));
    }

    /// A conclusion counts for a group of its rule if it has all the values of that group's key.
    fn read_by<'a>(&'a self, group: &'a Group) -> impl Iterator<Item = &'a (Arc<Conclusion>, T)> {
        let read = group.conclusions.iter().take_while(|_| !self.0.is_empty());
        read.flat_map(|(rule, key)| {
            let bound = |number| (rule.clone(), key.first().cloned(), ConclusionKey(number));
            let candidates = self
                .0
                .range(bound(0)..=bound(u128::MAX))
                .map(|(_, found)| found);
            candidates.filter(|(conclusion, _)| {
                let values = || {
                    conclusion
                        .values
                        .iter()
                        .map(|(_, value)| value.without_observation_time())
                };
                key.iter()
                    .all(|wanted| values().any(|value| value == *wanted))
            })
        })
    }
}

/// The state of a rule's inputs, as of the step that its conclusions have reached.
pub(super) struct Inputs {
    /// The sensors in order of name, which is the order of their indexes.
    sensors: Vec<(Arc<str>, Presence)>,
    /// The conclusions of other rules whose nodes are unreachable.
    unreachable: ByGroup<()>,
    /// What this step has taken away: sensors by index, and other rules' conclusions.
    gone_sensors: Vec<usize>,
    gone_conclusions: ByGroup<Cause>,
}

impl Inputs {
    pub fn new(names: impl Iterator<Item = Arc<str>>) -> Self {
        Inputs {
            sensors: names.map(|name| (name, Presence::Absent)).collect(),
            unreachable: ByGroup(BTreeMap::new()),
            gone_sensors: Vec::new(),
            gone_conclusions: ByGroup(BTreeMap::new()),
        }
    }

    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.sensors
            .binary_search_by(|(other, _)| (**other).cmp(name))
            .ok()
    }

    fn of<'a>(&'a self, group: &'a Group) -> impl Iterator<Item = (usize, &'a Arc<str>, Presence)> {
        let indexes = group
            .sensors
            .iter()
            .filter_map(|sensor| self.index_of(&sensor.name));
        indexes.map(|index| (index, &self.sensors[index].0, self.sensors[index].1))
    }

    pub fn set_presence(&mut self, index: usize, presence: Presence) {
        let earlier = std::mem::replace(&mut self.sensors[index].1, presence);
        if earlier != Presence::Absent && presence != Presence::Present {
            self.gone_sensors.push(index);
        }
    }

    pub fn set_unreachable(&mut self, conclusion: &Arc<Conclusion>, is_unreachable: bool) {
        if is_unreachable {
            self.unreachable.insert(conclusion, ());
            let cause = (
                Reason::Unreachable,
                Missing::from_iter([conclusion.node.clone()]),
            );
            self.gone_conclusions.insert(conclusion, cause);
        } else {
            self.unreachable.remove(conclusion);
            self.gone_conclusions.remove(conclusion);
        }
    }

    /// Notes another rule's event. A clear passes its reason on to the clears that follow from it.
    pub fn take_event(&mut self, event: &Event) {
        if let Some(reason) = event.reason.filter(|reason| *reason != Reason::Recovered) {
            self.gone_conclusions
                .insert(&event.conclusion, (reason, event.missing.clone()));
        }
    }

    /// Call it after the step's notes, and before any question.
    pub fn end_notes(&mut self) {
        self.gone_sensors.sort_unstable();
    }

    pub fn end_step(&mut self) {
        self.gone_sensors.clear();
        if !self.gone_conclusions.0.is_empty() {
            self.gone_conclusions.0.clear();
        }
    }

    /// Whether this step has taken away any input.
    pub fn has_losses(&self) -> bool {
        !self.gone_sensors.is_empty() || !self.gone_conclusions.0.is_empty()
    }

    /// Returns the group's sensors that have gone missing in this step.
    pub fn lost_sensors(&self, group: &Group) -> Option<Cause> {
        let mut gaps = Gaps::default();
        for (index, name, presence) in self.of(group) {
            if presence != Presence::Present && self.gone_sensors.binary_search(&index).is_ok() {
                gaps.add(name, presence);
            }
        }
        gaps.into_cause()
    }

    /// Returns why this step has taken away conclusions that the group reads, unless they recovered.
    /// Under `hold`, only those count that were cleared.
    pub fn lost_conclusions(&self, group: &Group, counts_unreachable: bool) -> Option<Cause> {
        let counts = |one: &Conclusion| counts_unreachable || !self.unreachable.contains(one);
        let read = || self.gone_conclusions.read_by(group);
        let causes = || {
            read()
                .filter(|(one, _)| counts(one))
                .map(|(_, cause)| cause)
        };
        let (reason, _) = causes().next()?;
        let alike = causes().filter(|(other, _)| other == reason);
        Some((
            *reason,
            alike
                .flat_map(|(_, missing)| missing.names())
                .cloned()
                .collect(),
        ))
    }

    /// Returns the group's missing inputs. A sensor without any reading counts only if `status` says
    /// that it once had one, or if there is no status to say otherwise.
    pub fn gaps(&self, group: &Group, status: Option<&Status>) -> Gaps {
        let absent_count = self.absent_count(group);
        let has_reported = |name: &Arc<str>, status: &Status| {
            let names = status.reported.names();
            names.binary_search(name).is_ok()
                || (names.len() == INPUT_NAMES_MAX && absent_count > status.unreported_count)
        };
        let mut gaps = Gaps::default();
        for (_, name, presence) in self.of(group) {
            match presence {
                Presence::Present => {}
                Presence::Absent if status.is_some_and(|own| !has_reported(name, own)) => {}
                _ => gaps.add(name, presence),
            }
        }
        for (conclusion, ()) in self.unreachable.read_by(group) {
            gaps.add(&conclusion.node, Presence::Withdrawn);
        }
        gaps
    }

    fn absent_count(&self, group: &Group) -> u32 {
        let absent = self
            .of(group)
            .filter(|(.., presence)| *presence == Presence::Absent);
        absent.count() as u32
    }

    /// Adds the group's sensors that have a reading to those that `status` lists.
    pub fn update_reported(&self, group: &Group, status: &mut Status) {
        let earlier = status.reported.names();
        let was_full = earlier.len() == INPUT_NAMES_MAX;
        let reported = self.of(group).filter(|(_, name, presence)| {
            *presence != Presence::Absent || earlier.binary_search(name).is_ok()
        });
        status.reported = reported.map(|(_, name, _)| name.clone()).collect();
        status.unreported_count = match self.absent_count(group) {
            _ if status.reported.names().len() < INPUT_NAMES_MAX => 0,
            count if was_full => count.min(status.unreported_count),
            count => count,
        };
    }
}

//! Knows which of a rule's inputs are missing, and so why a conclusion is released.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::{
    Conclusion, ConclusionKey, Event, Group, GroupKey, INPUT_NAMES_MAX, InputNames, Missing,
    Reason, Status, Value,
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
#[derive(Clone, Default)]
pub(super) struct Gaps {
    /// `None` if no input is missing.
    pub cause: Option<Cause>,
    /// Even the last-known reading of some input is gone.
    pub has_lost: bool,
}

impl<'a> FromIterator<(&'a Arc<str>, Presence)> for Gaps {
    fn from_iter<I: IntoIterator<Item = (&'a Arc<str>, Presence)>>(inputs: I) -> Self {
        let (mut reason, mut has_lost) = (Reason::Expired, false);
        let names = Missing::from_iter(inputs.into_iter().map(|(name, presence)| {
            if presence != Presence::Expired {
                reason = Reason::Unreachable;
            }
            has_lost |= presence == Presence::Absent;
            name.clone()
        }));
        let cause = (!names.is_empty()).then_some((reason, names));
        Gaps { cause, has_lost }
    }
}

/// Which sensors have had a reading, as a `Status` says.
type Reported = (InputNames, u32);

fn reported_in(status: &Status) -> Reported {
    (status.reported.clone(), status.unreported_count)
}

/// The latest answer to one question about a group. A rule that cannot be partitioned has all its
/// sensors and conclusions in one group, and would otherwise visit every sensor for each conclusion.
#[derive(Default)]
struct LastAnswer<T>(RefCell<Option<(Question, T)>>);

type Question = (GroupKey, Option<Reported>);

impl<T: Clone> LastAnswer<T> {
    fn get(&self, group: &Group, status: Option<&Status>, answer: impl FnOnce() -> T) -> T {
        const SMALL_GROUP_INPUTS: usize = 16;
        if group.sensors.len() + group.conclusions.len() <= SMALL_GROUP_INPUTS {
            return answer();
        }
        let (question, mut last) = (
            (group.key.clone(), status.map(reported_in)),
            self.0.borrow_mut(),
        );
        last.take_if(|(earlier, _)| *earlier != question);
        last.get_or_insert_with(|| (question, answer())).1.clone()
    }
}

/// They hold until the inputs change.
#[derive(Default)]
struct Answers {
    lost_sensors: LastAnswer<Gaps>,
    lost_conclusions: LastAnswer<Option<Cause>>,
    gaps: LastAnswer<Gaps>,
    reported: LastAnswer<Reported>,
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
    answers: Box<Answers>,
}

impl Inputs {
    pub fn new(names: impl Iterator<Item = Arc<str>>) -> Self {
        Inputs {
            sensors: names.map(|name| (name, Presence::Absent)).collect(),
            unreachable: ByGroup(BTreeMap::new()),
            gone_sensors: Vec::new(),
            gone_conclusions: ByGroup(BTreeMap::new()),
            answers: Box::default(),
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
        *self.answers = Answers::default();
    }

    pub fn end_step(&mut self) {
        if self.has_losses() {
            self.gone_sensors.clear();
            self.gone_conclusions.0.clear();
            *self.answers = Answers::default();
        }
    }

    /// Whether this step has taken away any input.
    pub fn has_losses(&self) -> bool {
        !self.gone_sensors.is_empty() || !self.gone_conclusions.0.is_empty()
    }

    /// Returns the group's sensors that are missing, and have lost readings in this step.
    pub fn lost_sensors(&self, group: &Group) -> Gaps {
        self.answers.lost_sensors.get(group, None, || {
            let gone = self.of(group).filter(|(index, _, presence)| {
                *presence != Presence::Present && self.gone_sensors.binary_search(index).is_ok()
            });
            gone.map(|(_, name, presence)| (name, presence)).collect()
        })
    }

    /// Returns why this step has taken away conclusions that the group reads, unless they recovered.
    /// Under `hold`, only those count that were cleared. `counts_unreachable` must never change.
    pub fn lost_conclusions(&self, group: &Group, counts_unreachable: bool) -> Option<Cause> {
        self.answers.lost_conclusions.get(group, None, || {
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
        })
    }

    /// Returns the group's missing inputs. A sensor without any reading counts only if `status` says
    /// that it once had one, or if there is no status to say otherwise.
    pub fn gaps(&self, group: &Group, status: Option<&Status>) -> Gaps {
        self.answers.gaps.get(group, status, || {
            let absent_count = self.absent_count(group);
            let has_reported = |name: &Arc<str>, status: &Status| {
                let names = status.reported.names();
                names.binary_search(name).is_ok()
                    || (names.len() == INPUT_NAMES_MAX && absent_count > status.unreported_count)
            };
            let sensors = self.of(group).filter(|(_, name, presence)| match presence {
                Presence::Present => false,
                Presence::Absent => status.is_none_or(|own| has_reported(name, own)),
                Presence::Expired | Presence::Withdrawn => true,
            });
            let nodes = self
                .unreachable
                .read_by(group)
                .map(|(one, ())| (&one.node, Presence::Withdrawn));
            sensors
                .map(|(_, name, presence)| (name, presence))
                .chain(nodes)
                .collect()
        })
    }

    fn absent_count(&self, group: &Group) -> u32 {
        let absent = self
            .of(group)
            .filter(|(.., presence)| *presence == Presence::Absent);
        absent.count() as u32
    }

    /// Adds the group's sensors that have a reading to those that `status` lists.
    pub fn update_reported(&self, group: &Group, status: &mut Status) {
        (status.reported, status.unreported_count) =
            self.answers.reported.get(group, Some(status), || {
                let earlier = status.reported.names();
                let reported = self.of(group).filter(|(_, name, presence)| {
                    *presence != Presence::Absent || earlier.binary_search(name).is_ok()
                });
                let reported = InputNames::from_iter(reported.map(|(_, name, _)| name.clone()));
                let unreported_count = match self.absent_count(group) {
                    _ if reported.names().len() < INPUT_NAMES_MAX => 0,
                    count if earlier.len() == INPUT_NAMES_MAX => count.min(status.unreported_count),
                    count => count,
                };
                (reported, unreported_count)
            });
    }
}

//! From a rule's changing solutions to raised and cleared conclusions.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::dataflow::Change;
use crate::expression::{Expr, Row, Slot};
use crate::rule::template::Template;
use crate::{Assignment, Conclusion, ConclusionChange, Event, EventKind, Time, Value};

pub(super) struct Tracker {
    /// Solutions outside its groups are another node's, and may be wrong here: they are ignored.
    pub assignment: Assignment,
    template: Arc<Template>,
    key_slots: Vec<Slot>,
    /// The keys of the assignment's groups.
    group_keys: FxHashSet<Key>,
    stamps: Vec<(Slot, Expr)>,
    node: Arc<str>,
    /// By the values that tell conclusions apart.
    entries: FxHashMap<Row, Entry>,
    touched: Vec<Row>,
    /// Those that wait out the rule's `for`, by when they began to hold.
    waiting: BTreeSet<(Time, Row)>,
    /// Raised by another version of the rule, in a form that this one cannot conclude.
    outdated: Vec<Arc<Conclusion>>,
}

#[derive(Default)]
struct Entry {
    solution_count: i64,
    state: State,
    /// The newest solution, if the template has volatile variables to take from it.
    witness: Option<Row>,
    is_touched: bool,
}

#[derive(Default)]
enum State {
    #[default]
    New,
    Waiting(Time),
    Raised(Arc<Conclusion>),
}

type Key = SmallVec<[Value; 1]>;

fn keys_of(assignment: &Assignment) -> FxHashSet<Key> {
    let keys = assignment.groups.iter().map(|group| group.key[..].into());
    keys.collect()
}

impl Tracker {
    pub fn new(
        assignment: Assignment,
        template: Arc<Template>,
        stamps: Vec<(Slot, Expr)>,
        node: Arc<str>,
    ) -> Self {
        let slot_of = |name| template.names.iter().position(|other| other == name);
        Tracker {
            key_slots: assignment
                .rule
                .key_variables
                .iter()
                .filter_map(slot_of)
                .collect(),
            group_keys: keys_of(&assignment),
            assignment,
            template,
            stamps,
            node,
            entries: FxHashMap::default(),
            touched: Vec::new(),
            waiting: BTreeSet::new(),
            outdated: Vec::new(),
        }
    }

    fn is_ours(&self, row: &[Option<Value>]) -> bool {
        let key = self
            .key_slots
            .iter()
            .filter_map(|slot| row.get(*slot)?.as_ref())
            .map(Value::without_observation_time);
        self.group_keys.contains(&key.collect::<Key>())
    }

    fn touch(&mut self, identity: &[Option<Value>]) -> &mut Entry {
        let entry = self.entries.entry(identity.into()).or_default();
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push(identity.into());
        }
        entry
    }

    pub fn apply(&mut self, changes: Vec<Change>) {
        let (identity_count, variable_count) =
            (self.template.identity_count, self.template.variables.len());
        for (row, weight) in changes {
            let identity = &row[..identity_count];
            if row[..variable_count].contains(&None) {
                continue;
            }
            let entry = match self.entries.get_mut(identity) {
                // While other solutions support it, nothing about the conclusion changes.
                Some(entry) if entry.solution_count + weight > 0 && entry.solution_count > 0 => {
                    entry
                }
                Some(_) => self.touch(identity),
                None if weight < 0 => continue,
                None => {
                    if self.is_ours(identity) {
                        self.touch(identity)
                    } else {
                        continue;
                    }
                }
            };
            entry.solution_count += weight;
            if weight > 0 && variable_count > identity_count {
                entry.witness = Some(row);
            }
        }
    }

    /// Takes over a conclusion from another node or version. If it does not hold here, the next
    /// step clears it.
    pub fn adopt(&mut self, conclusion: Arc<Conclusion>) {
        let names = &self.template.names[..self.template.identity_count];
        let identity: Vec<Value> = names
            .iter()
            .filter_map(|name| conclusion.value(name).cloned())
            .collect();
        if identity.len() < names.len() || self.template.key(&identity) != conclusion.key {
            self.outdated
                .extend(conclusion.is_raised.then_some(conclusion));
            return;
        }
        let identity: Row = identity.into_iter().map(Some).collect();
        let since = conclusion.since;
        let entry = self.touch(&identity);
        match (&entry.state, conclusion.is_raised) {
            (State::New, false) => {
                entry.state = State::Waiting(since);
                self.waiting.insert((since, identity));
            }
            (State::New, true) => entry.state = State::Raised(conclusion),
            (&State::Waiting(own_since), true) => {
                entry.state = State::Raised(conclusion);
                self.waiting.remove(&(own_since, identity));
            }
            _ => {}
        }
    }

    /// Gives up the conclusions outside `kept`, without clearing them.
    pub fn shrink(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        self.group_keys = keys_of(&kept);
        self.assignment = kept;
        let mut released = std::mem::take(&mut self.outdated);
        let mut leaving: Vec<Row> = self
            .entries
            .keys()
            .filter(|identity| !self.is_ours(identity))
            .cloned()
            .collect();
        leaving.sort_unstable();
        for identity in leaving {
            match self.entries.remove(&identity).map(|entry| entry.state) {
                Some(State::Raised(conclusion)) => released.push(conclusion),
                Some(State::Waiting(since)) => {
                    released.push(self.pending(&identity, since));
                    self.waiting.remove(&(since, identity));
                }
                _ => {}
            }
        }
        released
    }

    /// Ends a step. Its clears come before its raises, each in the order of their values.
    pub fn settle(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        turns: Option<&mut Vec<ConclusionChange>>,
    ) {
        let first_event = events.len();
        // Each with whether it began, rather than ended.
        let mut waits = Vec::new();
        let hold_for = self.assignment.rule.source.hold_for;
        let mut cleared = std::mem::take(&mut self.outdated);
        let mut due = Vec::new();
        self.touched.sort_unstable();
        for identity in self.touched.drain(..) {
            let Some(entry) = self.entries.get_mut(&identity) else {
                continue;
            };
            entry.is_touched = false;
            if entry.solution_count <= 0 {
                match self.entries.remove(&identity).map(|entry| entry.state) {
                    Some(State::Raised(conclusion)) => cleared.push(conclusion),
                    Some(State::Waiting(since)) => {
                        waits.extend(turns.is_some().then(|| (identity.clone(), false)));
                        self.waiting.remove(&(since, identity));
                    }
                    _ => {}
                }
            } else if matches!(entry.state, State::New) && hold_for.is_zero() {
                due.push(identity);
            } else if matches!(entry.state, State::New) {
                entry.state = State::Waiting(now);
                waits.extend(turns.is_some().then(|| (identity.clone(), true)));
                self.waiting.insert((now, identity));
            }
        }
        while self.next_due().is_some_and(|time| time <= now) {
            due.extend(self.waiting.pop_first().map(|(_, identity)| identity));
        }
        let (version, delivery) = (
            self.assignment.rule.source.version,
            self.assignment.rule.delivery_config.delivery,
        );
        events.extend(cleared.into_iter().map(|conclusion| Event {
            kind: EventKind::Cleared,
            time: now,
            version,
            node: self.node.clone(),
            delivery,
            conclusion,
        }));
        events.extend(
            due.into_iter()
                .filter_map(|identity| self.raise(&identity, now)),
        );
        let Some(turns) = turns else { return };
        let waits = waits
            .iter()
            .map(|(identity, began)| (self.pending(identity, now), *began));
        let events = events[first_event..]
            .iter()
            .map(|event| (event.conclusion.clone(), event.kind == EventKind::Raised));
        turns.extend(
            waits
                .chain(events)
                .map(|(conclusion, holds)| ConclusionChange {
                    key: conclusion.key,
                    conclusion: holds.then_some(conclusion),
                }),
        );
    }

    fn pending(&self, identity: &Row, since: Time) -> Arc<Conclusion> {
        Arc::new(Conclusion {
            is_raised: false,
            ..self.conclusion(identity, since)
        })
    }

    pub fn waiting(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        self.waiting
            .iter()
            .map(|(since, identity)| self.pending(identity, *since))
    }

    fn raise(&mut self, identity: &Row, now: Time) -> Option<Event> {
        let conclusion = match self.entries.get(identity)?.witness.clone() {
            Some(mut row) => {
                for (slot, stamp) in &self.stamps {
                    if row[*slot].is_some()
                        && let Some(value) = stamp.evaluate(&row, now)
                    {
                        row[*slot] = Some(value);
                    }
                }
                self.conclusion(&row[..self.template.variables.len()], now)
            }
            None => self.conclusion(identity, now),
        };
        let conclusion = Arc::new(conclusion);
        self.entries.get_mut(identity)?.state = State::Raised(conclusion.clone());
        Some(Event {
            delivery: self.assignment.rule.delivery_config.delivery,
            ..Event::raising(conclusion)
        })
    }

    /// Without all of the template's variables, it has no triples.
    fn conclusion(&self, row: &[Option<Value>], since: Time) -> Conclusion {
        let values: SmallVec<[Value; 4]> = row.iter().flatten().cloned().collect();
        let key = self.template.key(&values[..self.template.identity_count]);
        let is_whole = values.len() == self.template.variables.len();
        Conclusion {
            key,
            rule: self.assignment.name().clone(),
            version: self.assignment.rule.source.version,
            node: self.node.clone(),
            since,
            is_raised: true,
            triples: if is_whole {
                self.template.instantiate(&values, key, since)
            } else {
                Vec::new()
            },
            values: self.template.names.iter().cloned().zip(values).collect(),
        }
    }

    pub fn next_due(&self) -> Option<Time> {
        self.waiting
            .first()
            .map(|(since, _)| *since + self.assignment.rule.source.hold_for)
    }

    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        let raised = self
            .entries
            .values()
            .filter_map(|entry| match &entry.state {
                State::Raised(conclusion) => Some(conclusion),
                _ => None,
            });
        raised.chain(&self.outdated)
    }
}

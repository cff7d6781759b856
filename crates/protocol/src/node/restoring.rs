//! A node, rebuilt from its records. It runs its rules at once, and meets its neighbours in new sessions.

use std::sync::Arc;

use leafward_engine::Time;

use super::Node;
use super::child::{Child, Presence, Raised};
use super::saving::{size_of, uplinks};
use crate::{Holder, Record, Route, RuleSpec, SavedUpstream, Step};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the records hold no node's configuration")]
pub struct NoConfig;

impl Node {
    /// The records may come in any order. The node goes on saving, and awaits its first step.
    pub fn restore(
        mut records: Vec<Record>,
        incarnation: u64,
        now: Time,
    ) -> Result<Node, NoConfig> {
        records.sort_by_cached_key(Record::key);
        let config = records.iter().find_map(|record| match record {
            Record::Config(config) => Some(config),
            _ => None,
        });
        // A clock that is behind the last commit has jumped back.
        let saved_at = match records.first() {
            Some(Record::Clock(time)) => now.max(*time),
            _ => now,
        };
        let mut node = Node::new((**config.ok_or(NoConfig)?).clone(), incarnation, saved_at);
        records.iter().for_each(|record| node.take_record(record));
        node.restart_rules(&records, saved_at);
        node.resume_placement(saved_at);
        for (_, link) in uplinks(&mut node.parent, &mut node.express) {
            link.end_session();
        }
        let is_mirrored = |record: &Record| {
            !matches!(
                record,
                Record::Clock(_) | Record::Parcel { .. } | Record::Readings { .. }
            )
        };
        let mirrored = records.into_iter().filter(is_mirrored);
        node.journal.mirror = mirrored.map(|record| (record.key(), record)).collect();
        node.journal.logged_size_max = 2 * node.journal.logged_size;
        node.note_changes(true);
        if now < saved_at {
            node.handle_clock_jump(saved_at, now);
        }
        Ok(node)
    }

    /// In order of key, so that a child comes before what it holds.
    fn take_record(&mut self, record: &Record) {
        match record.clone() {
            Record::SavedUpstream(standing) => self.take_standing(&standing),
            Record::Sinks { rule, sinks } => self.sink_book.restore(rule, sinks),
            Record::Child(standing) => {
                let is_present = self.config.children.contains(&standing.name);
                let child = self
                    .children
                    .entry(standing.name.clone())
                    .or_insert_with_key(Child::named);
                child.restore(&standing);
                if !is_present {
                    child.presence = Presence::Removed;
                }
            }
            Record::Groups { holder, assignment } => match holder {
                Holder::Subtree => self.placement.given.insert(assignment),
                Holder::Child(name) if let Some(child) = self.children.get_mut(&name) => {
                    child.held.insert(assignment)
                }
                _ => {}
            },
            Record::Conclusion {
                holder,
                conclusion,
                is_withdrawn,
            } => {
                let (key, counts) = (conclusion.key, !is_withdrawn);
                match holder {
                    Holder::Child(name) if let Some(child) = self.children.get_mut(&name) => {
                        child.raised.insert(key, Raised { conclusion, counts });
                    }
                    Holder::Subtree => self.placement.take_in(conclusion),
                    Holder::Neighbour => drop(self.placement.handed.insert(key, conclusion)),
                    Holder::Ledger if is_withdrawn => self.ledger.restore_early_clear(conclusion),
                    Holder::Ledger => self.ledger.restore(conclusion),
                    _ => {}
                }
            }
            Record::Parcel {
                way,
                serial,
                mark,
                events,
                late_events,
            } => {
                let step = Step {
                    events,
                    late_events,
                    mark,
                    ..Step::default()
                };
                let mut links = uplinks(&mut self.parent, &mut self.express);
                if let Some((_, link)) = links.find(|(other, _)| *other == way) {
                    link.parcels.restore(serial, step);
                }
            }
            Record::LastParcel { way, node, mark } => match way {
                Route::Root => self.descendants.entry(node).or_default().last_mark = mark,
                Route::Parent if let Some(child) = self.children.get_mut(&node) => {
                    child.link.last_mark = mark
                }
                Route::Parent => {}
            },
            Record::Readings { serial, stretches } => {
                let journal = &mut self.journal;
                // The pages are numbered without a gap, and each costs one step to delete.
                let is_next = !journal.pages.is_empty() && journal.pages.end == serial;
                let start = if is_next { journal.pages.start } else { serial };
                journal.pages = start..serial.saturating_add(1);
                for stretch in &stretches {
                    journal.logged_size += size_of(stretch);
                    self.engine.restore_readings(stretch);
                    self.windows.restore(&stretch.sensor, stretch.history);
                }
            }
            Record::Clock(_) | Record::Config(_) | Record::EarlierContext(_) | Record::Rule(_) => {}
        }
    }

    fn take_standing(&mut self, standing: &SavedUpstream) {
        self.memory = standing.memory;
        self.placement.is_instructed = standing.is_instructed;
        self.placement.revision = standing.planned_revision;
        self.placement.aliases.clone_from(&standing.aliases);
        self.rule_book = standing.has_rules.then(Default::default);
        self.express.link.parcels.lost_event_count = standing.lost_to_root_count;
        self.express.link.missed_withdrawals = standing.withdrawals_to_root.clone();
        if let Some(parent) = &mut self.parent {
            parent.demand.clone_from(&standing.demand);
            parent.said.apply(&standing.parent_said);
            parent.link.parcels.lost_event_count = standing.lost_to_parent_count;
            parent.link.missed_withdrawals = standing.withdrawals_to_parent.clone();
        }
    }

    /// Once the readings are back.
    fn restart_rules(&mut self, records: &[Record], now: Time) {
        let mut context = self.config.context.clone();
        let mut specs: Vec<RuleSpec> = Vec::new();
        for record in records {
            match record {
                Record::EarlierContext(earlier) => context = earlier.clone(),
                Record::Rule(spec) => specs.push((**spec).clone()),
                Record::Groups {
                    holder: Holder::Own,
                    assignment,
                } => drop(self.engine.assign(assignment.clone(), &context, now)),
                Record::Conclusion {
                    holder: Holder::Own,
                    conclusion,
                    ..
                } => match self.engine.assignment(&conclusion.rule) {
                    Some(_) => self.engine.adopt(conclusion.clone()),
                    None => self.placement.take_in(conclusion.clone()),
                },
                _ => {}
            }
        }
        if let Some(rule_book) = &mut self.rule_book {
            rule_book.replace(specs);
        }
        let below = self
            .children
            .values()
            .flat_map(|child| child.raised.values());
        let counting = below
            .filter(|raised| raised.counts)
            .map(|raised| &raised.conclusion);
        let moving = self
            .placement
            .in_transit
            .values()
            .filter(|one| one.is_raised);
        self.engine
            .show_only(counting.chain(moving).map(Arc::clone));
    }
}

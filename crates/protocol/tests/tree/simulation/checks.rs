//! What must be true all along, and what once the tree has healed.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use leafward_engine::{ConclusionKey, Event, EventId, EventKind, Reading, Time, Value};
use leafward_protocol::{Record, Report, Up};

use super::{Episode, SECRET, Simulation, TALLY};
use crate::central;
use crate::world::{conclusion_of, iri, node_name, node_number, seconds};

/// Follows the root's record.
#[derive(Default)]
pub struct Told {
    /// `None` once cleared. After `forget`, a conclusion that is not here may be either.
    raised: HashMap<ConclusionKey, Option<Time>>,
    has_forgotten: bool,
    seen_count: usize,
    /// Through all episodes: a raise that two nodes had is cleared twice, under one id.
    recorded: HashSet<EventId>,
    delivered: HashSet<EventId>,
    /// Events that the links had dropped before this episode.
    lost_count: u64,
}

impl Told {
    /// A root without its records knows only what its children tell it.
    pub fn forget(&mut self) {
        (self.raised, self.has_forgotten) = (HashMap::new(), true);
    }

    fn follow(&mut self, events: &[Event]) {
        for event in &events[std::mem::replace(&mut self.seen_count, events.len())..] {
            let since = Some(event.conclusion.since);
            let (before, after) = match event.kind {
                EventKind::Raised => (None, since),
                EventKind::Cleared => (since, None),
            };
            let unknown = if self.has_forgotten { before } else { None };
            let found = self.raised.insert(event.conclusion.key, after);
            assert!(
                found.unwrap_or(unknown) == before,
                "the record does not alternate at {}",
                line(event)
            );
        }
    }
}

/// The readings that the tally may have lost.
#[derive(Default)]
pub struct Tally {
    doubtful: BTreeSet<(Arc<str>, Time)>,
    pub may_repeat: bool,
}

impl Tally {
    pub fn doubt(&mut self, sensor: &str, readings: &[Reading]) {
        let own = readings.iter().filter(|reading| &*reading.sensor == sensor);
        self.doubtful
            .extend(own.map(|reading| (reading.sensor.clone(), reading.time)));
    }
}

fn line(event: &Event) -> String {
    let (kind, conclusion) = (event.kind.as_str(), conclusion_of(event));
    format!("{} {kind} {conclusion} on {}", event.time, event.node)
}

/// Each conclusion's events, without repeats.
fn histories<'a>(events: impl Iterator<Item = &'a Event>) -> BTreeMap<ConclusionKey, Vec<String>> {
    let (mut seen, mut histories) = (HashSet::new(), BTreeMap::<_, Vec<_>>::new());
    for event in events.filter(|event| seen.insert(event.id())) {
        histories
            .entry(event.conclusion.key)
            .or_default()
            .push(line(event));
    }
    histories
}

/// Without what tells of the past.
fn placement_in(mut report: Report) -> Report {
    let is_present = |message: &str| !message.contains("window was reset");
    for node in &mut report.nodes {
        node.lost_event_count = 0;
        node.notices.retain(|notice| is_present(&notice.message));
    }
    for rule in report.rules.iter_mut().flatten() {
        rule.warnings.retain(|warning| is_present(warning));
    }
    report
}

impl Simulation {
    pub fn note_confidants(&mut self) {
        let sensors = self.world.sensors.iter();
        for confining in sensors.filter_map(|(_, sensor)| sensor.confined_to.as_deref()) {
            let is_inside =
                |node: &usize| self.world.ancestry(*node).contains(&node_number(confining));
            self.confidants
                .extend((0..self.world.parents.len()).filter(is_inside));
        }
    }

    pub fn check_throughout(&mut self) {
        self.told.follow(&self.network.events);
        self.network.sent_down.clear();
        for (from, to, message) in self.network.sent_up.drain(..) {
            let Up::Step(step) = &*message else { continue };
            let has_secret = step.readings.iter().any(|one| &*one.sensor == SECRET);
            assert!(
                !has_secret || self.confidants.contains(&to),
                "a confined reading escaped from n{from} to n{to}"
            );
        }
    }

    /// Of the episode, whose logs it then empties.
    pub fn check_events(&mut self, episode: &Episode) {
        let network = &mut self.network;
        let record = std::mem::take(&mut network.events);
        let below = std::mem::take(&mut network.events_below);
        let mut deliveries = std::mem::take(&mut network.deliveries);
        self.told.seen_count = 0;
        let recorded_before = self.told.recorded.clone();
        self.told.recorded.extend(record.iter().map(Event::id));
        // As an application does.
        deliveries.retain(|(_, event)| self.told.delivered.insert(event.id()));
        let nodes = network.nodes[0].report().nodes;
        let lost_count: u64 = nodes.iter().map(|node| node.lost_event_count).sum();
        let counted =
            lost_count.saturating_sub(std::mem::replace(&mut self.told.lost_count, lost_count));
        if !episode.has_readings {
            // A window that was reset shows when its rule moves to where the readings are gone.
            let is_tally_whole = self.tally.doubtful.is_empty() && !self.tally.may_repeat;
            let mut events = record
                .iter()
                .chain(deliveries.iter().map(|(_, event)| event));
            let invented = events.find(|event| is_tally_whole || &*event.conclusion.rule != TALLY);
            assert!(invented.is_none(), "invented: {:?}", invented.map(line));
        }
        self.check_witness(episode, &record, counted);
        if episode.has_forgotten {
            return;
        }

        let made: HashMap<EventId, &Event> = below
            .iter()
            .map(|(_, event)| event)
            .chain(&record)
            .map(|event| (event.id(), event))
            .collect();
        let (recorded, delivered) = (&self.told.recorded, &self.told.delivered);
        let is_owed = |id: &EventId, receiver| {
            receiver == "record"
                || episode.is_orderly()
                || below.iter().any(|(_, event)| event.id() == *id)
        };
        for (receiver, ids) in [("record", recorded), ("application", delivered)] {
            let is_lost = |id: &EventId| !ids.contains(id) && is_owed(id, receiver);
            let lost: Vec<_> = made
                .iter()
                .filter(|(id, _)| is_lost(id))
                .map(|(_, event)| line(event))
                .collect();
            assert!(
                lost.len() as u64 <= counted,
                "lost to the {receiver}, with {counted} counted: {lost:#?}"
            );
        }
        if !episode.is_orderly() {
            return;
        }

        let mut seen = HashSet::new();
        let everywhere = record.iter().map(|event| (0, event));
        for (node, event) in everywhere.chain(below.iter().map(|(node, event)| (*node, event))) {
            assert!(
                seen.insert((node, event.id())),
                "n{node} took twice: {}",
                line(event)
            );
        }
        // A root that has restarted repeats a raise, under its id, if its clear comes a second time.
        let is_new = |event: &&Event| !recorded_before.contains(&event.id());
        for event in record
            .iter()
            .filter(is_new)
            .filter(|event| event.kind == EventKind::Raised)
        {
            let is_made = seen.contains(&(node_number(&event.node), event.id()));
            assert!(is_made, "invented: {}", line(event));
        }
        // An edit may change a rule's delivery, and the two routes keep no order between them.
        if counted == 0 && !episode.has_rule_edits {
            let delivered = histories(deliveries.iter().map(|(_, event)| event).filter(is_new));
            for (key, history) in histories(record.iter().filter(is_new)) {
                assert_eq!(delivered[&key], history, "delivered out of order");
            }
        }
    }

    pub fn check_convergence(&mut self) {
        let (network, root) = (&self.network, &self.network.nodes[0]);
        let (report, fresh) = (
            root.report(),
            self.world.replay(&self.all_rules(), &[]).0.report(),
        );
        let report = placement_in(report);
        let mut nodes = report.nodes.iter().zip(&fresh.nodes);
        assert_eq!(
            nodes.find(|(a, b)| a != b),
            None,
            "the placement is not the central one"
        );
        assert_eq!(report, fresh, "the placement is not the central one");

        let is_refused = |name: &str| {
            let mut reports = fresh.rules.iter().flatten();
            reports.any(|rule| &*rule.name == name && rule.refusal.is_some())
        };
        let mut rules = self.all_rules();
        rules.retain(|rule| !is_refused(&rule.source.name) && &*rule.source.name != TALLY);
        let mut raised = network.raised();
        raised.retain(|conclusion| !conclusion.starts_with(TALLY));
        let central = central::settled(&self.world, &rules, &network.readings, network.now);
        assert_eq!(raised, central, "the conclusions are not the central ones");

        let raised: BTreeSet<_> = root
            .raised()
            .iter()
            .map(|event| event.conclusion.key)
            .collect();
        for key in self.told.raised.keys().chain(&raised) {
            let told = self.told.raised.get(key).map(Option::is_some);
            let is_right =
                told.map_or(self.told.has_forgotten, |told| told == raised.contains(key));
            assert!(is_right, "the record does not end at what is raised");
        }
        self.check_tally();
        self.check_idle();
    }

    fn check_tally(&self) {
        let raised = self.network.nodes[0].raised();
        for (feature, sensors) in [("a", &["w0"][..]), ("b", &["w1", "w2"])] {
            let of_feature = |event: &&Event| {
                &*event.conclusion.rule == TALLY
                    && event.conclusion.value("f") == Some(&iri(feature))
            };
            let counts: Vec<_> = raised
                .iter()
                .filter(of_feature)
                .map(|event| event.conclusion.value("n"))
                .collect();
            let taken = self
                .network
                .readings
                .iter()
                .filter(|one| sensors.contains(&&*one.sensor));
            let is_safe = |one: &&Reading| {
                !self
                    .tally
                    .doubtful
                    .contains(&(one.sensor.clone(), one.time))
            };
            let least = taken.clone().filter(is_safe).count() as i64;
            let most = if self.tally.may_repeat {
                i64::MAX
            } else {
                taken.count() as i64
            };
            assert!(
                matches!(counts[..], [Some(Value::Integer(count))] if (least..=most).contains(count)),
                "the window of :{feature} has {counts:?} readings, and not {least} to {most}"
            );
        }
    }

    fn check_idle(&mut self) {
        for (node, host) in self.network.hosts.iter().enumerate() {
            assert!(
                host.unsaved.is_empty(),
                "n{node} has not saved its readings"
            );
            for record in host.disk.values() {
                assert!(
                    !matches!(record, Record::EventBatch { .. }),
                    "{} keeps events that it has sent",
                    node_name(node)
                );
            }
        }
        let commit_counts = |simulation: &Simulation| {
            let hosts = simulation.network.hosts.iter();
            hosts.map(|host| host.commit_count).collect::<Vec<_>>()
        };
        let before = commit_counts(self);
        self.network.wait(seconds(10));
        assert_eq!(commit_counts(self), before, "an idle node wrote");
    }
}

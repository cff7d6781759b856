//! The checks that run after each action, and those that run once all faults are repaired.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use leafward_engine::{ConclusionKey, Delivery, Event, EventId, EventKind, Reading, Time, Value};
use leafward_protocol::{Record, Report, RuleSpec, Subject};

use super::computed::COMPUTED_COUNT;
use super::held::is_held;
use super::{Episode, SECRET, Simulation, WINDOW_COUNT};
use crate::central::{self, Data};
use crate::network::readings_in;
use crate::world::{conclusion_text, iri, node_name, node_number, seconds};

/// Follows the root's event log, which the docs call its record, and the deliveries.
#[derive(Default)]
pub struct LogChecker {
    /// When each conclusion was raised, or `None` if it was cleared since.
    raised: HashMap<ConclusionKey, Option<Time>>,
    /// Whether the root has lost its state. A conclusion that `raised` lacks may then be raised.
    has_lost_state: bool,
    seen_count: usize,
    /// Kept across episodes, because two nodes that hold one raise both clear it, under one id.
    recorded: HashSet<EventId>,
    delivered: HashSet<EventId>,
    /// How many events the links had dropped before this episode.
    lost_count: u64,
    /// How many superseded events the root had counted before this episode.
    superseded_count: u64,
}

impl LogChecker {
    /// Starts over, because a root that has lost its state cannot know what it has logged.
    pub fn note_lost_state(&mut self) {
        (self.raised, self.has_lost_state) = (HashMap::new(), true);
    }

    fn follow(&mut self, events: &[Event]) {
        for event in &events[std::mem::replace(&mut self.seen_count, events.len())..] {
            let since = Some(event.conclusion.since);
            let (before, after) = match event.kind {
                EventKind::Raised => (None, since),
                EventKind::Cleared => (since, None),
                EventKind::Unknown | EventKind::Known => (since, since),
            };
            let unknown = if self.has_lost_state { before } else { None };
            let found = self.raised.insert(event.conclusion.key, after);
            assert!(
                found.unwrap_or(unknown) == before,
                "the record does not alternate at {}",
                line(event)
            );
        }
    }
}

/// How far the result of the `WINDOW_COUNT` rule may differ from the number of readings taken.
#[derive(Default)]
pub struct WindowBounds {
    possibly_lost: BTreeSet<(Arc<str>, Time)>,
    /// Whether a reading may be counted twice, under two timestamps.
    pub may_repeat: bool,
}

impl WindowBounds {
    pub fn allow_loss(&mut self, sensor: &str, readings: &[Reading]) {
        let own = readings.iter().filter(|reading| &*reading.sensor == sensor);
        self.possibly_lost
            .extend(own.map(|reading| (reading.sensor.clone(), reading.time)));
    }
}

fn line(event: &Event) -> String {
    let (kind, conclusion) = (event.kind.as_str(), conclusion_text(event));
    format!("{} {kind} {conclusion} on {}", event.time, event.node)
}

/// Returns each conclusion's events, without repeats.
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

/// Removes the parts of a report that depend on past faults, which a fresh tree does not have.
fn without_history(mut report: Report) -> Report {
    let is_lasting =
        |message: &str| !message.contains("window was reset") && !message.contains("its last move");
    for node in &mut report.nodes {
        (node.lost_event_count, node.load_percent) = (0, None);
        node.troubles.retain(|one| match one.subject {
            Subject::Expression { .. } => false,
            Subject::Failover => one.is_ongoing,
            _ => true,
        });
        node.notices.retain(|notice| is_lasting(&notice.message));
    }
    for rule in report.rules.iter_mut().flatten() {
        rule.warnings
            .retain(|warning| is_lasting(&warning.to_string()));
    }
    report
}

impl Simulation {
    pub fn note_nodes_allowed_secret(&mut self) {
        let sensors = self.world.sensors.iter();
        for confined_to in sensors.filter_map(|(_, sensor)| sensor.confined_to.as_deref()) {
            let is_inside = |node: &usize| {
                self.world
                    .ancestry(*node)
                    .contains(&node_number(confined_to))
            };
            self.nodes_allowed_secret
                .extend((0..self.world.parents.len()).filter(is_inside));
        }
    }

    pub fn check_throughout(&mut self) {
        self.log_checker.follow(&self.network.events);
        self.network.sent_down.clear();
        for (from, to, message) in self.network.sent_up.drain(..) {
            self.epochs.follow(&message);
            let has_secret = readings_in(&message)
                .iter()
                .any(|one| &*one.sensor == SECRET);
            assert!(
                !has_secret || self.nodes_allowed_secret.contains(&to),
                "a confined reading escaped from n{from} to n{to}"
            );
        }
    }

    /// Checks the episode's events and deliveries, and removes them from the network's logs.
    pub fn check_events(&mut self, episode: &Episode) {
        let network = &mut self.network;
        let record = std::mem::take(&mut network.events);
        let below = std::mem::take(&mut network.events_below_root);
        let mut deliveries = std::mem::take(&mut network.deliveries);
        self.log_checker.seen_count = 0;
        let recorded_before = self.log_checker.recorded.clone();
        self.log_checker
            .recorded
            .extend(record.iter().map(Event::id));
        // An application drops repeated deliveries by their id.
        deliveries.retain(|(_, event)| self.log_checker.delivered.insert(event.id()));
        let nodes = network.nodes[0].report().nodes;
        let lost_count: u64 = nodes.iter().map(|node| node.lost_event_count).sum();
        let dropped_count = lost_count.saturating_sub(std::mem::replace(
            &mut self.log_checker.lost_count,
            lost_count,
        ));
        let of_failover = nodes[0]
            .troubles
            .iter()
            .filter(|one| one.subject == Subject::Failover);
        let superseded_count: u64 = of_failover.map(|one| one.count).sum();
        let earlier = std::mem::replace(&mut self.log_checker.superseded_count, superseded_count);
        let (superseded_count, superseded) = (
            superseded_count.saturating_sub(earlier),
            self.epochs.take_superseded(),
        );
        // A stand-in lacks the lost node's own sensors. `healing` has trees in which it lacks none.
        if !episode.has_readings && !episode.has_failed_over {
            // If a node has lost readings, the count changes when its rule moves to that node.
            let is_count_exact =
                self.window_bounds.possibly_lost.is_empty() && !self.window_bounds.may_repeat;
            let mut events = record
                .iter()
                .chain(deliveries.iter().map(|(_, event)| event));
            let invented =
                events.find(|event| is_count_exact || &*event.conclusion.rule != WINDOW_COUNT);
            assert!(invented.is_none(), "invented: {:?}", invented.map(line));
        }
        self.check_echo(episode, &record, dropped_count);
        self.check_held(
            episode,
            record.iter().chain(below.iter().map(|(_, event)| event)),
        );
        if episode.has_lost_state {
            return;
        }

        let made: HashMap<EventId, &Event> = below
            .iter()
            .map(|(_, event)| event)
            .chain(&record)
            .map(|event| (event.id(), event))
            .collect();
        let (recorded, delivered) = (&self.log_checker.recorded, &self.log_checker.delivered);
        let is_required = |id: &EventId, receiver| {
            receiver == "record"
                || episode.guarantees_order()
                || below.iter().any(|(_, event)| event.id() == *id)
        };
        for (receiver, ids) in [("record", recorded), ("application", delivered)] {
            let is_lost = |id: &EventId| !ids.contains(id) && is_required(id, receiver);
            // Of two nodes that find one raise unknown, or known, the record has only the first.
            let is_echo = |event: &Event| {
                matches!(event.kind, EventKind::Unknown | EventKind::Known)
                    && (!episode.guarantees_order() || superseded.contains(&event.conclusion.key))
            };
            // If the record has had to raise a conclusion anew, its status events have ids of their own.
            let has_twin = |event: &Event| {
                let gist = |one: &Event| (one.kind, one.time, one.conclusion.key);
                matches!(event.kind, EventKind::Unknown | EventKind::Known)
                    && made
                        .iter()
                        .any(|(id, other)| ids.contains(id) && gist(other) == gist(event))
            };
            let lost = made
                .iter()
                .filter(|(id, event)| is_lost(id) && !is_echo(event) && !has_twin(event));
            let (left_out, lost): (Vec<_>, Vec<_>) =
                lost.partition(|(_, event)| superseded.contains(&event.conclusion.key));
            assert!(
                left_out.len() as u64 <= superseded_count + dropped_count,
                "lost to the {receiver}, with {superseded_count} counted as superseded: {left_out:#?}"
            );
            let lost = Vec::from_iter(lost.iter().map(|(_, event)| line(event)));
            assert!(
                lost.len() as u64 <= dropped_count,
                "lost to the {receiver}, with {dropped_count} counted as dropped: {lost:#?}"
            );
        }
        if !episode.guarantees_order() {
            return;
        }

        let mut seen = HashSet::new();
        let everywhere = record.iter().map(|event| (0, event));
        for (node, event) in everywhere.chain(below.iter().map(|(node, event)| (*node, event))) {
            assert!(
                seen.insert((node, event.id())),
                "n{node} logged an event twice: {}",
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
        // An edit may change a rule's delivery, and events on different routes can overtake each other.
        if dropped_count == 0 && !episode.has_rule_edits {
            let delivered = histories(deliveries.iter().map(|(_, event)| event).filter(is_new));
            // A superseded node may have delivered events that the record does not have.
            let is_comparable = |event: &&Event| {
                event.delivery == Delivery::HopByHop || !superseded.contains(&event.conclusion.key)
            };
            let is_excepted = HashSet::<_>::from_iter(
                made.values()
                    .filter(|one| !is_comparable(one))
                    .map(|one| one.conclusion.key),
            );
            let compared = record
                .iter()
                .filter(|one| !is_excepted.contains(&one.conclusion.key));
            for (key, history) in histories(compared.filter(is_new)) {
                assert_eq!(delivered[&key], history, "delivered out of order");
            }
        }
    }

    pub fn check_convergence(&mut self) {
        let (network, root) = (&self.network, &self.network.nodes[0]);
        let (report, mut fresh) = (
            root.report(),
            self.world.replay(&self.all_rules(), &[]).0.report(),
        );
        let mut report = without_history(report);
        for nodes in [&mut report.nodes, &mut fresh.nodes] {
            nodes.sort_by(|a, b| a.name.cmp(&b.name));
        }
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
        let is_probed = |text: &str| {
            text.starts_with(WINDOW_COUNT) || text.starts_with(COMPUTED_COUNT) || is_held(text)
        };
        rules.retain(|rule| !is_refused(&rule.source.name) && !is_probed(&rule.source.name));
        let mut raised = network.raised();
        raised.retain(|conclusion| !is_probed(conclusion));
        let has_alarm = |rule: &mut RuleSpec| {
            rule.source.alarm != Default::default() && !rule.source.alarm.gives_readings
        };
        let latched = rules.extract_if(.., has_alarm).next();
        let mut central =
            central::settled_with_triples(&self.world, &rules, &network.readings, network.now);
        if let Some(rule) = latched {
            let own = raised.extract_if(.., |one| one.starts_with(&*rule.source.name));
            let derived = Vec::from_iter(central.values().flatten().cloned());
            self.check_latched(
                &rule,
                Data::present(&network.readings, &derived, network.now),
                &own.collect(),
            );
        }
        // For the reference, a computed value is a conclusion that other rules read.
        for rule in rules.iter().filter(|rule| rule.source.alarm.gives_readings) {
            central.retain(|conclusion, _| conclusion.split(' ').next() != Some(&rule.source.name));
        }
        assert_eq!(
            raised,
            central.into_keys().collect(),
            "the conclusions are not the central ones"
        );
        self.check_held_are_unknown();

        let raised: BTreeSet<_> = root
            .raised()
            .iter()
            .map(|event| event.conclusion.key)
            .collect();
        for key in self.log_checker.raised.keys().chain(&raised) {
            let logged = self.log_checker.raised.get(key).map(Option::is_some);
            let is_right = logged.map_or(self.log_checker.has_lost_state, |logged| {
                logged == raised.contains(key)
            });
            assert!(is_right, "the record does not end at what is raised");
        }
        self.check_window_count();
        self.check_idle();
    }

    fn check_window_count(&self) {
        let raised = self.network.nodes[0].raised();
        for (feature, sensors) in [("a", &["w0"][..]), ("b", &["w1", "w2"])] {
            let of_feature = |event: &&Event| {
                &*event.conclusion.rule == WINDOW_COUNT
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
                    .window_bounds
                    .possibly_lost
                    .contains(&(one.sensor.clone(), one.time))
            };
            let least = taken.clone().filter(is_safe).count() as i64;
            let most = if self.window_bounds.may_repeat {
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

    /// Checks that the nodes have nothing left to save or to send, and that they stop writing.
    fn check_idle(&mut self) {
        for (node, host) in self.network.hosts.iter().enumerate() {
            assert!(
                host.unsaved_readings.is_empty() || !self.network.has_disks(),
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

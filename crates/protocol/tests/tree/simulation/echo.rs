//! Checks a rule that echoes each value of a counting sensor. The rule's events are known in advance,
//! so this check does not rely on what any node reports.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use leafward_engine::{Delivery, Event, EventKind, Value};
use leafward_protocol::RuleSpec;

use super::{Episode, Simulation};
use crate::world::{node_number, rule};

/// The name of the sensor, of its property and of the rule.
pub const ECHO: &str = "echo";

#[derive(Default)]
pub struct EchoChecker {
    last_value: u32,
    /// The values read in this episode, except those that were refused or lost in a kill.
    expected_values: BTreeSet<u32>,
    has_lost_any: bool,
    /// Whether the rule ran on the sensor's node when the episode began, and not above it.
    pub runs_on_sensor_node: bool,
    /// The rule has had no reading yet, so a move cannot say where it has left off.
    awaits_first_reading: bool,
    /// How many readings the links had dropped when the episode began.
    earlier_dropped_reading_count: u64,
}

pub fn echo_rule() -> RuleSpec {
    rule(ECHO, ":counter :saw ?v", ":counter :echo ?v")
}

fn number_in(value: Option<&Value>) -> u32 {
    match value {
        Some(Value::Double(number)) => *number as u32,
        other => panic!("invented: the echo rule saw {other:?}"),
    }
}

impl EchoChecker {
    pub fn next_value(&mut self) -> Value {
        self.last_value += 1;
        self.expected_values.insert(self.last_value);
        Value::Double(f64::from(self.last_value))
    }

    pub fn allow_loss(&mut self, value: &Value) {
        self.expected_values.remove(&number_in(Some(value)));
        self.has_lost_any = true;
    }
}

impl Simulation {
    pub fn locate_echo_rule(&mut self) {
        let mut sensors = self.world.sensors.iter();
        let (home, _) = sensors.find(|(_, own)| &*own.name == ECHO).unwrap();
        let mut rules = self.network.nodes[*home].running_rules();
        self.echo_checker.runs_on_sensor_node = rules.any(|rule| &**rule == ECHO);
        let mut raised = self
            .network
            .nodes
            .iter()
            .flat_map(|node| node.engine().raised());
        self.echo_checker.awaits_first_reading = !raised.any(|one| &*one.rule == ECHO);
        self.echo_checker.earlier_dropped_reading_count = self.network.dropped_reading_count();
    }

    /// `dropped_count` is the number of events that the links report as dropped in this episode.
    pub fn check_echo(&mut self, episode: &Episode, record: &[Event], dropped_count: u64) {
        let checker = &mut self.echo_checker;
        let expected_values = std::mem::take(&mut checker.expected_values);
        let mut raising_nodes = BTreeMap::<u32, Vec<usize>>::new();
        let mut ids = HashSet::new();
        for event in record.iter().filter(|event| ids.insert(event.id())) {
            if &*event.conclusion.rule == ECHO && event.kind == EventKind::Raised {
                let value = number_in(event.conclusion.value("v"));
                assert!(value <= checker.last_value, "invented: the value {value}");
                let nodes = raising_nodes.entry(value).or_default();
                nodes.push(node_number(&event.node));
            }
        }
        // An edited rule can take a node's last place under `maxRules`, which moves the echo rule.
        let may_be_displaced = episode.has_rule_edits && !self.world.max_rules.is_empty();
        let has_stayed = !(episode.has_moves || episode.has_topology_edits || may_be_displaced);
        let has_lost_any = std::mem::take(&mut checker.has_lost_any);
        let mut has_lost_steps = false;
        for host in &mut self.network.hosts {
            has_lost_steps |= std::mem::take(&mut host.has_lost_steps);
        }
        if episode.has_lost_state {
            return;
        }
        // A node that returns may have its groups recalled once, and a restart on their way loses
        // their cursors.
        let is_disturbed = episode.has_failed_over && episode.has_kills;
        let is_local = has_stayed && !is_disturbed && checker.runs_on_sensor_node;

        // A value can be raised again: after a timeout or a clock jump has withdrawn its reading, or
        // when the rule moves to a node that has lost the later readings.
        let may_return = episode.gives_up_on_nodes() || episode.has_clock_jumps || has_lost_any;
        if is_local || !may_return {
            let twice = raising_nodes.iter().find(|(_, nodes)| nodes.len() > 1);
            assert!(twice.is_none(), "raised twice, under new ids: {twice:?}");
        }
        if has_lost_steps {
            return;
        }
        // After a new session, a rule above sees only the latest of the readings that it missed.
        let has_new_sessions =
            episode.has_kills || episode.gives_up_on_nodes() || dropped_count > 0;
        // A move misses nothing. An edit of the topology can start a new session.
        let has_same_links = !episode.has_changed_parents && !episode.has_topology_edits;
        // A new plan sends a root-link sensor's latest reading up the tree, where it may overtake.
        let has_new_plans = episode.has_moves || episode.has_rule_edits;
        let may_overtake = has_new_plans && self.probe_rules[1].delivery == Delivery::ViaRoot;
        let is_in_order = !(has_new_sessions
            || episode.has_clock_jumps
            || may_overtake
            || (episode.has_moves && checker.awaits_first_reading));
        if is_local || (has_same_links && is_in_order) {
            let missed: Vec<_> = expected_values
                .iter()
                .filter(|value| !raising_nodes.contains_key(value))
                .collect();
            let reading_count = if is_local {
                0
            } else {
                self.network.dropped_reading_count() - checker.earlier_dropped_reading_count
            };
            assert!(
                missed.len() as u64 <= dropped_count / 2 + reading_count,
                "the echo rule never raised {missed:?}, with {dropped_count} events and {reading_count} readings counted as dropped"
            );
        }
    }
}

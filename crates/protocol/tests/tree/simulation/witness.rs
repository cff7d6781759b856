//! A sensor that counts upwards, and a rule that repeats each of its values. So its events are known
//! beforehand, and not from what any node says that it made.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use leafward_engine::{Event, EventKind, Value};
use leafward_protocol::RuleSpec;

use super::{Episode, Simulation};
use crate::world::{node_number, rule};

/// The name of the sensor, of its property and of the rule.
pub const WITNESS: &str = "witness";

#[derive(Default)]
pub struct Witness {
    last_value: u32,
    /// The values that its node took in this episode, but for those that a kill took first.
    owed: BTreeSet<u32>,
    has_lost_any: bool,
    /// Where the rule ran when the episode began: on the sensor's node, or above it.
    pub is_at_home: bool,
}

pub fn witness_rule() -> RuleSpec {
    rule(WITNESS, ":counter :saw ?v", ":counter :witness ?v")
}

fn number_in(value: Option<&Value>) -> u32 {
    match value {
        Some(Value::Double(number)) => *number as u32,
        other => panic!("invented: the witness saw {other:?}"),
    }
}

impl Witness {
    pub fn next_value(&mut self) -> Value {
        self.last_value += 1;
        self.owed.insert(self.last_value);
        Value::Double(f64::from(self.last_value))
    }

    pub fn excuse(&mut self, value: &Value) {
        self.owed.remove(&number_in(Some(value)));
        self.has_lost_any = true;
    }
}

impl Simulation {
    pub fn locate_witness(&mut self) {
        let mut sensors = self.world.sensors.iter();
        let (home, _) = sensors.find(|(_, own)| &*own.name == WITNESS).unwrap();
        let mut rules = self.network.nodes[*home].running_rules();
        self.witness.is_at_home = rules.any(|rule| &**rule == WITNESS);
    }

    /// `counted` is how many events the links say that they dropped.
    pub fn check_witness(&mut self, episode: &Episode, record: &[Event], counted: u64) {
        let witness = &mut self.witness;
        let owed = std::mem::take(&mut witness.owed);
        let mut raisers = BTreeMap::<u32, Vec<usize>>::new();
        let mut ids = HashSet::new();
        for event in record.iter().filter(|event| ids.insert(event.id())) {
            if &*event.conclusion.rule == WITNESS && event.kind == EventKind::Raised {
                let value = number_in(event.conclusion.value("v"));
                assert!(value <= witness.last_value, "invented: the value {value}");
                let nodes = raisers.entry(value).or_default();
                nodes.push(node_number(&event.node));
            }
        }
        // A rule edit can take the last room on a node, and so move the witness too.
        let may_be_displaced = episode.has_rule_edits && !self.world.max_rules.is_empty();
        let has_stayed = !(episode.has_moves || episode.has_topology_edits || may_be_displaced);
        let has_lost_any = std::mem::take(&mut witness.has_lost_any);
        if episode.has_forgotten {
            return;
        }
        let is_sheltered = has_stayed && witness.is_at_home;

        // A timeout withdraws the reading, and a move back to its node finds the last saved one.
        let may_return = episode.has_long_waits || episode.has_clock_jumps || has_lost_any;
        if is_sheltered || !may_return {
            let twice = raisers.iter().find(|(_, nodes)| nodes.len() > 1);
            assert!(twice.is_none(), "raised twice, under new ids: {twice:?}");
        }
        // After a new session, a rule above sees only the latest of the readings that it missed.
        let has_new_sessions = episode.has_kills || episode.has_long_waits || counted > 0;
        if is_sheltered || (has_stayed && !has_new_sessions && !episode.has_clock_jumps) {
            let missed: Vec<_> = owed
                .iter()
                .filter(|value| !raisers.contains_key(value))
                .collect();
            assert!(
                2 * missed.len() as u64 <= counted,
                "the witness never raised {missed:?}, with {counted} events counted as lost"
            );
        }
    }
}

//! Overloads an uplink, and checks that the rules below it keep their pace.
//!
//! A counter on a deep node feeds two rules. One runs at or above that node, and below the
//! overloaded link. The other runs on the root, so every reading has to cross the link.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{Delivery, EventKind, Time, Value};
use leafward_protocol::{RuleSpec, Strategy};

use super::PlantedBug;
use crate::network::{Network, Setup, Speed};
use crate::world::{World, pick, placement, rule, seconds, sensor};

/// Each phase sends more readings than a queue holds.
const QUEUE_MAX: usize = 60;
const READING_COUNT: u32 = 90;
/// The longest that a rule may take to deliver an event, if no slow link is in its way.
const DELAY_MAX: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(250);

struct Overload {
    network: Network,
    /// The counter's node.
    home: usize,
    last_value: u32,
}

pub fn overload(rng: &mut Rng, planted_bug: Option<PlantedBug>) {
    let mut parents = vec![0, 1];
    for node in 3..rng.usize(3..6) {
        parents.push(rng.usize(1..node));
    }
    let home = parents.len();
    let mut world = World::new(&parents, Vec::new(), "");
    let below_root = |node| {
        let mut ancestry = world.ancestry(node);
        ancestry.pop();
        ancestry
    };
    let local_node = pick(rng, &below_root(home));
    let slow_node = pick(rng, &below_root(local_node));
    world.sensors = vec![
        (home, sensor("counter", "a", "t")),
        (local_node, sensor("floor", "b", "u")),
    ];
    let central = RuleSpec {
        strategy: Strategy::Central,
        delivery: pick(rng, &[Delivery::HopByHop, Delivery::ViaRoot]),
        ..rule("central", ":a :reached ?v", ":a :t ?v")
    };
    let local = rule("local", ":a :saw ?v", ":a :t ?v . :b :u ?u FILTER(?v > ?u)");
    let setup = Setup {
        has_disks: rng.bool(),
        queue_max_events: Some(QUEUE_MAX),
        queue_max_readings: Some(QUEUE_MAX),
        planted_bug,
        ..Setup::default()
    };
    let mut network = Network::start_with(setup, &world, &[central, local], rng);
    assert_eq!(
        placement(&network.nodes[0].report()),
        ["central@n0".to_owned(), format!("local@n{local_node}")]
    );
    // Without the floor, the local rule makes no events, and readings alone fill the queue.
    let has_local_events = rng.u8(..4) > 0;
    if has_local_events {
        network.read("floor", Value::Double(0.0));
    }
    let mut run = Overload {
        network,
        home,
        last_value: 0,
    };
    run.network.set_speed(slow_node, Speed::Slow(2 * TICK));
    run.feed_recording(slow_node);
    let speed = pick(rng, &[Speed::Slow(seconds(2)), Speed::BlackHole]);
    run.network.set_speed(slow_node, speed);
    run.send_live_readings(slow_node, has_local_events);
}

impl Overload {
    fn read_next(&mut self) {
        self.last_value += 1;
        let value = Value::Double(self.last_value.into());
        self.network.read("counter", value);
        self.network.settle();
    }

    /// Returns the values that a rule has raised and delivered, and forgets its deliveries.
    fn take_raised(&mut self, rule: &str) -> BTreeSet<u32> {
        let mut values = BTreeSet::new();
        self.network.deliveries.retain(|(_, event)| {
            let is_of_rule = &*event.conclusion.rule == rule;
            if let Some(Value::Double(value)) = event.conclusion.value("v")
                && is_of_rule
                && event.kind == EventKind::Raised
            {
                values.insert(*value as u32);
            }
            !is_of_rule
        });
        values
    }

    fn repair(&mut self, slow_node: usize) {
        self.network.set_speed(slow_node, Speed::Unlimited);
        self.network.wait(seconds(1));
    }

    /// Sends readings as a stream does: as fast as the node allows. None may be lost.
    fn feed_recording(&mut self, slow_node: usize) {
        let deadline = self.network.now + seconds(3600);
        for _ in 0..READING_COUNT {
            while self.network.nodes[self.home].holds_back_streams() {
                assert!(self.network.now < deadline, "the stream never resumes");
                self.network.wait(2 * TICK);
            }
            self.read_next();
        }
        self.repair(slow_node);
        let report = self.network.nodes[0].report();
        let lost_event_count: u64 = report.nodes.iter().map(|node| node.lost_event_count).sum();
        let missed_count = READING_COUNT as usize - self.take_raised("central").len();
        assert!(
            (missed_count, lost_event_count) == (0, 0),
            "the recording lost {missed_count} readings and {lost_event_count} events"
        );
        self.take_raised("local");
    }

    /// Sends readings as a device does, at a pace that the link cannot carry.
    fn send_live_readings(&mut self, slow_node: usize, has_local_events: bool) {
        for _ in 0..READING_COUNT {
            let deadline = self.network.now + DELAY_MAX;
            while !self.network.takes_readings(self.home) {
                self.wait_within(deadline);
            }
            self.read_next();
            while has_local_events && !self.take_raised("local").contains(&self.last_value) {
                self.wait_within(deadline);
            }
            self.network.wait(TICK / 2);
        }
        let dropped_count = self.network.dropped_reading_count();
        assert!(dropped_count > 0, "the queue has outgrown its bound");
        self.repair(slow_node);
        let raised = self.take_raised("central");
        assert_eq!(raised.last(), Some(&self.last_value));
        let missed_count = u64::from(READING_COUNT) - raised.len() as u64;
        assert!(
            missed_count <= self.network.dropped_reading_count(),
            "the root missed {missed_count} readings, and fewer are counted as dropped"
        );
    }

    fn wait_within(&mut self, deadline: Time) {
        assert!(
            self.network.now < deadline,
            "the local rule has lost its pace at the value {}",
            self.last_value
        );
        self.network.wait(TICK);
    }
}

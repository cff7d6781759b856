//! A tree that sends its steps in bursts must produce the same events as a tree that sends them
//! one by one. The simulation tests bursts under faults.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use leafward_engine::{Delivery, Reading, Time};
use leafward_protocol::{Node, RuleSpec, TraceContext};

use crate::for_seeds;
use crate::random_rule::random_rule;
use crate::world::{World, event_line, node_name, pick, rule};

struct Tree {
    nodes: Vec<Node>,
    parents: Vec<Option<usize>>,
    /// `None` turns bursts off, because only a step with a trace context can join one.
    trace: Option<TraceContext>,
    now: Time,
    events: Vec<String>,
    burst_count: usize,
}

impl Tree {
    fn new(world: &World, rules: &[RuleSpec], trace: Option<TraceContext>) -> Self {
        let node = |config| Node::new(config, 0, Time::default());
        let mut tree = Tree {
            nodes: world.configs().into_iter().map(node).collect(),
            parents: world.parents.clone(),
            trace,
            now: Time::default(),
            events: Vec::new(),
            burst_count: 0,
        };
        tree.nodes
            .iter_mut()
            .for_each(Node::handle_parent_connected);
        tree.nodes[0].handle_rules(rules.to_vec()).unwrap();
        tree.advance_to(Time::default());
        tree
    }

    fn step(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        node.step_with(self.now, || self.trace);
        let events = std::iter::from_fn(|| node.poll_event());
        self.events
            .extend(events.map(|event| format!("{index}: {}", event_line(&event))));
    }

    fn advance_to(&mut self, now: Time) {
        self.now = now;
        (0..self.nodes.len()).for_each(|index| self.step(index));
        while (1..self.nodes.len())
            .rev()
            .any(|child| self.exchange(child))
        {}
    }

    /// Delivers the frames between a child and its parent. Returns whether there were any.
    fn exchange(&mut self, child: usize) -> bool {
        let (parent, name) = (self.parents[child].unwrap(), node_name(child));
        let mut has_frames = false;
        while let Some(frame) = self.nodes[child].poll_to_parent() {
            has_frames = true;
            self.nodes[parent].handle_from_child(&name, frame).unwrap();
            self.burst_count += usize::from(self.nodes[parent].is_in_burst());
            loop {
                self.nodes[parent].take_from_burst(self.now);
                self.step(parent);
                if !self.nodes[parent].is_in_burst() {
                    break;
                }
            }
        }
        while let Some(frame) = self.nodes[parent].poll_to_child(&name) {
            has_frames = true;
            self.nodes[child].handle_from_parent(frame).unwrap();
            self.step(child);
        }
        has_frames
    }

    /// Drops the child's frames and reconnects it, so that it must send them again.
    fn break_link(&mut self, child: usize) {
        while self.nodes[child].poll_to_parent().is_some() {}
        self.nodes[child].handle_parent_disconnected();
        self.nodes[child].handle_parent_connected();
    }

    fn run(mut self, world: &World, mut rng: Rng) -> Self {
        for second in 1..6 {
            for _ in 0..30 {
                let (home, sensor) = pick(&mut rng, &world.sensors);
                self.nodes[home].handle_checked_reading(Reading {
                    value: World::random_value(&mut rng, &sensor),
                    sensor: sensor.name,
                    time: self.now,
                });
                self.step(home);
                if home > 0 && rng.u8(..20) == 0 {
                    self.break_link(home);
                }
            }
            self.advance_to(self.now);
            self.advance_to(Time::from_seconds(second));
        }
        self
    }
}

#[test]
fn bursts_change_no_event() {
    let (burst_count, event_count) = (AtomicUsize::new(0), AtomicUsize::new(0));
    for_seeds(40, |rng| {
        let world = World::random(rng);
        let threshold = rule("warm", ":z0 a :Warm", "?x :t ?t FILTER(?t > 2.5)");
        let mut rules = [random_rule(rng, 0), threshold];
        rules[0].delivery = Delivery::HopByHop;
        let [plain, merged] = [None, Some(TraceContext::default())]
            .map(|trace| Tree::new(&world, &rules, trace).run(&world, rng.clone()));
        assert_eq!(merged.events, plain.events);
        assert_eq!(plain.burst_count, 0);
        assert!(merged.nodes.iter().all(Node::is_drained));
        burst_count.fetch_add(merged.burst_count, Relaxed);
        event_count.fetch_add(merged.events.len(), Relaxed);
    });
    assert!(burst_count.into_inner() > 100 && event_count.into_inner() > 100);
}

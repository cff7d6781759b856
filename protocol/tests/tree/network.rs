//! Nodes joined by queues, with frames delivered in a random order and links that can be cut.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{Event, Reading, Time, Value};
use leafward_protocol::{Down, DownFrame, Node, NodeConfig, RuleSpec, Up, UpFrame};

use crate::world::{World, conclusion_of, node_name};

#[derive(Default)]
struct Wire {
    /// The parent that the child is connected to.
    peer: Option<usize>,
    is_cut: bool,
    up: VecDeque<UpFrame>,
    down: VecDeque<DownFrame>,
}

pub struct Network {
    pub nodes: Vec<Node>,
    /// Each node's uplink.
    wires: Vec<Wire>,
    pub now: Time,
    /// As the root gave them.
    pub events: Vec<Event>,
    /// Each with the node that handed it to the application.
    pub deliveries: Vec<(usize, Event)>,
    /// Every message that went up, from which node to which.
    pub sent_up: Vec<(usize, usize, Arc<Up>)>,
    pub sent_down: Vec<(usize, usize, Arc<Down>)>,
    /// The nodes with a link straight to the root.
    express: BTreeSet<usize>,
    pub readings: Vec<Reading>,
    rules: Vec<RuleSpec>,
    rng: Rng,
}

impl Network {
    pub fn start(world: &World, rules: &[RuleSpec], rng: &mut Rng) -> Network {
        let mut network = Network {
            nodes: Vec::new(),
            wires: Vec::new(),
            now: Time::default(),
            events: Vec::new(),
            deliveries: Vec::new(),
            sent_up: Vec::new(),
            sent_down: Vec::new(),
            express: BTreeSet::new(),
            readings: Vec::new(),
            rules: Vec::new(),
            rng: rng.fork(),
        };
        network.configure(world);
        network.set_rules(rules);
        network.settle();
        network
    }

    fn step(&mut self, node: usize) {
        self.now = self.now + Duration::from_micros(1);
        self.nodes[node].step(self.now);
        while let Some(event) = self.nodes[node].poll_event() {
            self.events.extend((node == 0).then_some(event));
        }
        while let Some(event) = self.nodes[node].poll_delivery() {
            self.deliveries.push((node, event));
        }
    }

    /// The nodes hear of it one by one, with traffic in between. Nodes that are gone just stop.
    pub fn configure(&mut self, world: &World) {
        let configs = world.configs();
        (configs.len()..self.nodes.len()).for_each(|gone| self.disconnect(gone));
        (0..self.nodes.len())
            .filter(|node| self.wires[*node].peer >= Some(configs.len()))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|node| self.disconnect(node));
        self.nodes.truncate(configs.len());
        self.express.retain(|node| *node < configs.len());
        for config in &configs[self.nodes.len()..] {
            self.nodes
                .push(Node::new(config.clone(), self.rng.u64(..), self.now));
        }
        self.wires.resize_with(configs.len(), Wire::default);
        let mut order: Vec<(usize, NodeConfig)> = configs.into_iter().enumerate().collect();
        self.rng.shuffle(&mut order);
        for (node, config) in order {
            if config.parent != self.nodes[node].config().parent {
                self.disconnect(node);
            }
            self.nodes[node].handle_config(config, self.now);
            self.step(node);
            self.deliver_some();
        }
    }

    pub fn set_rules(&mut self, rules: &[RuleSpec]) {
        self.rules = rules.to_vec();
        self.nodes[0].handle_rules(self.rules.clone()).unwrap();
        self.step(0);
    }

    pub fn read(&mut self, sensor: &str, value: Value) {
        let node = self
            .nodes
            .iter()
            .position(|node| node.config().sensors.iter().any(|own| &*own.name == sensor))
            .unwrap();
        assert!(
            self.nodes[node]
                .handle_reading(sensor, (&value).into(), None, self.now)
                .unwrap()
        );
        self.readings.push(Reading {
            sensor: sensor.into(),
            time: self.now,
            value,
        });
        self.step(node);
    }

    fn disconnect(&mut self, child: usize) {
        let wire = &mut self.wires[child];
        (wire.up, wire.down) = Default::default();
        if let Some(parent) = wire.peer.take() {
            self.nodes[child].handle_parent_disconnected();
            self.nodes[parent].handle_child_disconnected(&node_name(child), self.now);
            self.step(parent);
        }
    }

    pub fn set_cut(&mut self, child: usize, is_cut: bool) {
        self.wires[child].is_cut = is_cut;
        if is_cut {
            self.disconnect(child);
        }
    }

    pub fn restart(&mut self, node: usize) {
        for other in 0..self.nodes.len() {
            if other == node || self.wires[other].peer == Some(node) {
                self.disconnect(other);
            }
        }
        for other in self
            .express
            .extract_if(.., |other| node == 0 || node == *other)
        {
            self.nodes[other].handle_root_disconnected();
            self.nodes[0].handle_descendant_disconnected(&node_name(other));
        }
        self.nodes[node] = Node::new(
            self.nodes[node].config().clone(),
            self.rng.u64(..),
            self.now,
        );
        self.step(node);
        if node == 0 {
            self.deliver_some();
            self.set_rules(&self.rules.clone());
        }
    }

    /// Connects, or delivers one frame. Gives whether there was anything to do.
    fn work(&mut self, child: usize) -> bool {
        self.work_on_root_link(child) | self.work_on_uplink(child)
    }

    fn work_on_root_link(&mut self, node: usize) -> bool {
        if self.nodes[node].wants_root_link() && self.express.insert(node) {
            self.nodes[node].handle_root_connected();
        }
        let Some(frame) = self.nodes[node].poll_to_root() else {
            return false;
        };
        if let UpFrame::Message { message, .. } = &frame {
            self.sent_up.push((node, 0, message.clone()));
        }
        self.nodes[0]
            .handle_from_descendant(&node_name(node), frame)
            .unwrap();
        self.step(0);
        while let Some(answer) = self.nodes[0].poll_to_descendant(&node_name(node)) {
            self.nodes[node].handle_from_root(answer).unwrap();
            self.step(node);
        }
        true
    }

    fn work_on_uplink(&mut self, child: usize) -> bool {
        let name = node_name(child);
        let Some(parent) = self.wires[child].peer else {
            let wanted = self.nodes[child].config().parent.clone();
            let accepts = |node: &Node| {
                Some(&node.config().name) == wanted.as_ref()
                    && node.config().children.contains(&name)
            };
            self.wires[child].peer = self
                .nodes
                .iter()
                .position(accepts)
                .filter(|_| !self.wires[child].is_cut);
            return self.wires[child]
                .peer
                .map(|_| self.nodes[child].handle_parent_connected())
                .is_some();
        };
        let wire = &mut self.wires[child];
        wire.up
            .extend(std::iter::from_fn(|| self.nodes[child].poll_to_parent()));
        wire.down.extend(std::iter::from_fn(|| {
            self.nodes[parent].poll_to_child(&name)
        }));
        let goes_up = wire.down.is_empty() || self.rng.bool();
        let (receiver, outcome) = if let Some(frame) = wire.up.pop_front_if(|_| goes_up) {
            if let UpFrame::Message { message, .. } = &frame {
                self.sent_up.push((child, parent, message.clone()));
            }
            (parent, self.nodes[parent].handle_from_child(&name, frame))
        } else if let Some(frame) = wire.down.pop_front() {
            if let DownFrame::Message { message, .. } = &frame {
                self.sent_down.push((parent, child, message.clone()));
            }
            (child, self.nodes[child].handle_from_parent(frame))
        } else {
            return false;
        };
        self.step(receiver);
        if outcome.is_err() {
            self.disconnect(child);
        }
        true
    }

    pub fn deliver_some(&mut self) {
        for _ in 0..self.rng.usize(..12 * self.nodes.len()) {
            let child = self.rng.usize(..self.nodes.len());
            self.work(child);
        }
    }

    pub fn settle(&mut self) {
        for _ in 0..100_000 {
            self.deliver_some();
            if !(0..self.nodes.len()).any(|child| self.work(child)) {
                return;
            }
        }
        panic!("the nodes never fall silent");
    }

    /// Lets time pass, with all frames delivered as they come.
    pub fn wait(&mut self, duration: Duration) {
        let end = self.now + duration;
        self.settle();
        while let Some((due, node)) = (0..self.nodes.len())
            .filter_map(|node| Some((self.nodes[node].poll_timeout()?, node)))
            .min()
            && due <= end
        {
            self.now = self.now.max(due);
            self.step(node);
            self.settle();
        }
        self.now = self.now.max(end);
    }

    pub fn raised(&self) -> BTreeSet<String> {
        self.nodes[0].raised().iter().map(conclusion_of).collect()
    }

    /// The events since the last call: `raised rule name=value on NODE`.
    pub fn take_events(&mut self) -> Vec<String> {
        self.settle();
        self.events
            .drain(..)
            .map(|event| {
                format!(
                    "{} {} on {}",
                    event.kind.as_str(),
                    conclusion_of(&event),
                    event.node
                )
            })
            .collect()
    }
}

//! Nodes joined by queues, each with a disk and a clock. Frames are delivered and commits written in
//! a random order; links can be cut, and nodes killed.

mod host;
mod transcript;
mod wire;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{Event, Reading, Time, Value};
use leafward_protocol::{Down, Node, NodeConfig, Route, RuleSpec, Up};

pub use host::Host;
use wire::Wire;

use crate::simulation::Planted;
use crate::world::{World, conclusion_of};

const WAYS: [Route; 2] = [Route::Root, Route::Parent];

#[derive(Clone, Copy, Default)]
pub struct Setup {
    pub has_disks: bool,
    pub queue_max_events: Option<usize>,
    /// Each commit is checked by bringing a node back from it.
    pub rehearses_restarts: bool,
    pub planted: Option<Planted>,
    /// How late a timer fires, so that many fire together.
    pub timer_slack: Duration,
}

pub struct Network {
    pub nodes: Vec<Node>,
    pub hosts: Vec<Host>,
    /// Each node's links to its parent and to the root.
    wires: Vec<[Wire; 2]>,
    /// The true time.
    pub now: Time,
    /// As the root gave them.
    pub events: Vec<Event>,
    /// The records of the other nodes.
    pub events_below: Vec<(usize, Event)>,
    /// Each with the node that handed it to the application.
    pub deliveries: Vec<(usize, Event)>,
    /// Every message that went up, from which node to which.
    pub sent_up: Vec<(usize, usize, Arc<Up>)>,
    pub sent_down: Vec<(usize, usize, Arc<Down>)>,
    pub readings: Vec<Reading>,
    /// What was done so far, for whoever reads a failure.
    pub story: Vec<String>,
    /// What the operator wants. A node that is down hears of it later.
    configs: Vec<NodeConfig>,
    rules: Vec<RuleSpec>,
    homes: HashMap<Arc<str>, usize>,
    setup: Setup,
    rng: Rng,
}

impl Network {
    /// With no disks.
    pub fn start(world: &World, rules: &[RuleSpec], rng: &mut Rng) -> Network {
        Network::start_with(Setup::default(), world, rules, rng)
    }

    pub fn start_with(setup: Setup, world: &World, rules: &[RuleSpec], rng: &mut Rng) -> Network {
        let mut network = Network {
            nodes: Vec::new(),
            hosts: Vec::new(),
            wires: Vec::new(),
            now: Time::default(),
            events: Vec::new(),
            events_below: Vec::new(),
            deliveries: Vec::new(),
            sent_up: Vec::new(),
            sent_down: Vec::new(),
            readings: Vec::new(),
            story: Vec::new(),
            configs: Vec::new(),
            rules: Vec::new(),
            homes: HashMap::new(),
            setup,
            rng: rng.fork(),
        };
        network.configure(world);
        network.set_rules(rules);
        network.settle();
        network
    }

    pub fn tell(&mut self, action: &str) {
        let seconds = self.now.as_micros() as f64 / 1e6;
        self.story.push(format!("{seconds:.6} {action}"));
    }

    fn step(&mut self, node: usize) {
        if self.hosts[node].is_down {
            return;
        }
        self.now = self.now + Duration::from_micros(1);
        let now = self.time_on(node);
        self.nodes[node].step(now);
        self.take_output(node);
    }

    /// The nodes hear of it one by one, with traffic in between. Nodes that are gone just stop.
    pub fn configure(&mut self, world: &World) {
        let earlier_count = self.nodes.len();
        (world.parents.len()..earlier_count).for_each(|gone| self.kill(gone));
        self.configs = world.configs();
        if let Some(planted) = self.setup.planted {
            planted.spoil_configs(&mut self.configs);
        }
        let homes = world.sensors.iter();
        self.homes = homes
            .map(|(node, sensor)| (sensor.name.clone(), *node))
            .collect();
        let count = self.configs.len();
        self.nodes.truncate(count);
        self.hosts.resize_with(count, Host::default);
        self.wires.resize_with(count, Default::default);
        for node in earlier_count..count {
            let started = self.boot(node);
            self.nodes.push(started);
        }
        let mut order: Vec<usize> = (0..count).collect();
        self.rng.shuffle(&mut order);
        for node in order {
            self.give_config(node);
            self.deliver_up_to(12 * count.min(10));
        }
    }

    fn give_config(&mut self, node: usize) {
        if self.hosts[node].is_down {
            return;
        }
        let (config, now) = (self.configs[node].clone(), self.time_on(node));
        if config.parent != self.nodes[node].config().parent {
            self.disconnect(node, Route::Parent);
        }
        self.nodes[node].handle_config(config, now);
        self.step(node);
    }

    pub fn set_rules(&mut self, rules: &[RuleSpec]) {
        self.rules = rules.to_vec();
        self.nodes[0].handle_rules(self.rules.clone()).unwrap();
        self.step(0);
    }

    /// The operator reaches a node that has restarted.
    pub fn instruct(&mut self, node: usize) {
        self.give_config(node);
        if node == 0 {
            self.set_rules(&self.rules.clone());
        }
    }

    /// Gives whether the node was there to take it.
    pub fn try_read(&mut self, sensor: &str, value: Value) -> bool {
        let node = self.homes[sensor];
        let now = self.time_on(node);
        if self.hosts[node].is_down
            || self.nodes[node]
                .handle_reading(sensor, (&value).into(), None, now)
                .is_err()
        {
            return false;
        }
        let reading = Reading {
            sensor: sensor.into(),
            time: self.now,
            value,
        };
        self.hosts[node].unsaved.push(reading.clone());
        self.readings.push(reading);
        self.step(node);
        true
    }

    pub fn read(&mut self, sensor: &str, value: Value) {
        assert!(self.try_read(sensor, value));
    }

    /// Does one thing for a node's disk and each of its links. Gives whether there was anything to do.
    fn work(&mut self, node: usize) -> bool {
        let has_worked = WAYS.map(|way| self.work_on_wire(node, way));
        self.work_on_disk(node) || has_worked.contains(&true)
    }

    fn deliver_up_to(&mut self, count: usize) {
        for _ in 0..self.rng.usize(..count) {
            let node = self.rng.usize(..self.nodes.len());
            self.work(node);
        }
    }

    pub fn deliver_some(&mut self) {
        self.deliver_up_to(12 * self.nodes.len());
    }

    pub fn settle(&mut self) {
        for _ in 0..100_000 {
            if !(0..self.nodes.len()).any(|node| self.work(node)) {
                return;
            }
            self.deliver_some();
        }
        panic!("the nodes never fall silent");
    }

    /// Lets time pass, with all frames delivered as they come.
    pub fn wait(&mut self, duration: Duration) {
        (0..self.nodes.len()).for_each(|node| self.notice_breaks(node));
        self.pass(duration, Network::settle);
    }

    /// Lets time pass, in which few frames get through.
    pub fn delay(&mut self, duration: Duration) {
        self.pass(duration, |network| network.deliver_up_to(4));
    }

    fn pass(&mut self, duration: Duration, meanwhile: fn(&mut Network)) {
        let end = self.now + duration;
        meanwhile(self);
        let nodes = 0..self.nodes.len();
        while let Some(due) = nodes.clone().filter_map(|node| self.due_on(node)).min()
            && due <= end
        {
            let due = end.min(due + self.setup.timer_slack);
            self.now = self.now.max(due);
            for node in nodes.clone() {
                if self.due_on(node).is_some_and(|own| own <= due) {
                    self.step(node);
                    while self.work_on_disk(node) {}
                }
            }
            meanwhile(self);
        }
        self.now = self.now.max(end);
    }

    pub fn raised(&self) -> BTreeSet<String> {
        self.nodes[0].raised().iter().map(conclusion_of).collect()
    }

    /// The events since the last call: `raised rule name=value on NODE`.
    pub fn take_events(&mut self) -> Vec<String> {
        self.settle();
        let line = |event: Event| {
            let (kind, conclusion) = (event.kind.as_str(), conclusion_of(&event));
            format!("{kind} {conclusion} on {}", event.node)
        };
        self.events.drain(..).map(line).collect()
    }
}

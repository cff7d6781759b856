//! A simulated network of nodes, each with a disk and a clock.

mod bursts;
mod host;
mod link;
mod partition;
mod speed;
mod transcript;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{Event, Reading, Sensor, Time, Value};
use leafward_protocol::{Down, Node, NodeConfig, Route, RuleSpec, Up};

pub use bursts::{BurstCounts, BurstFate};
pub use host::Host;
use link::Link;
pub use link::Stall;
pub use speed::Speed;

use crate::simulation::PlantedBug;
use crate::world::{World, conclusion_text};

pub const ROUTES: [Route; 2] = [Route::Root, Route::Parent];

#[derive(Clone, Copy, Default)]
pub struct Setup {
    pub has_disks: bool,
    pub queue_max_events: Option<usize>,
    pub queue_max_readings: Option<usize>,
    /// If set, each node has a worker for the steps that need more rows than this.
    pub inline_rows: Option<u64>,
    /// Whether to check a sample of the commits by restoring a second node from the disk.
    pub checks_restores: bool,
    pub planted_bug: Option<PlantedBug>,
    /// How late a timer may fire. With some slack, the timers of a large tree fire together.
    pub timer_slack: Duration,
}

/// Drives each node as an agent does, and records what the nodes send and publish.
///
/// Nodes are addressed by number, and node 0 is the root. A test does three kinds of thing:
///
/// - It gives input: `read`, `set_rules` and `configure`.
/// - It injects faults: `set_cut`, `set_speed`, `set_stall`, `partition`, `kill`, `fail_disk` and
///   `set_clock`.
/// - It lets the network work: `deliver_some`, `settle`, `delay` and `wait`. Frames are delivered
///   and commits are written in an order that the seed picks.
///
/// A reading or a rule edit delivers nothing by itself, so consecutive readings queue up on their
/// link and form a burst.
pub struct Network {
    pub nodes: Vec<Node>,
    pub hosts: Vec<Host>,
    /// Each node's two links upwards, indexed by `Route`.
    links: Vec<[Link; 2]>,
    /// When each partition began, by the node and its ancestor.
    partitions: BTreeMap<(usize, usize), Time>,
    /// Set whenever a node links to another than its parent.
    pub has_failed_over: bool,
    /// A node has gone back to a nearer ancestor that did not reach the root.
    pub has_returned_in_doubt: bool,
    /// Grows whenever a node lets go of an event that the root may not have.
    pub unretained_count: u64,
    /// The true time, from which a host's clock may differ.
    pub now: Time,
    /// The root's event log.
    pub events: Vec<Event>,
    /// The event logs of the other nodes.
    pub events_below_root: Vec<(usize, Event)>,
    /// The events that reached the application, each with the node that delivered it.
    pub deliveries: Vec<(usize, Event)>,
    /// Every message that arrived from below, after its sender and its receiver.
    pub sent_up: Vec<(usize, usize, Arc<Up>)>,
    /// Every message that arrived from above, after its sender and its receiver.
    pub sent_down: Vec<(usize, usize, Arc<Down>)>,
    /// Every reading that a node accepted, with the true time.
    pub readings: Vec<Reading>,
    pub burst_counts: BurstCounts,
    /// The actions so far, to be printed if a check fails.
    pub history: Vec<String>,
    /// The configurations and rules that the operator wants. A node that is down gets them later.
    configs: Vec<NodeConfig>,
    rules: Vec<RuleSpec>,
    node_by_sensor: HashMap<Arc<str>, usize>,
    setup: Setup,
    rng: Rng,
}

impl Network {
    /// Starts a settled tree whose nodes have no disks.
    pub fn start(world: &World, rules: &[RuleSpec], rng: &mut Rng) -> Network {
        Network::start_with(Setup::default(), world, rules, rng)
    }

    pub fn start_with(setup: Setup, world: &World, rules: &[RuleSpec], rng: &mut Rng) -> Network {
        let mut network = Network {
            nodes: Vec::new(),
            hosts: Vec::new(),
            links: Vec::new(),
            partitions: BTreeMap::new(),
            has_failed_over: false,
            has_returned_in_doubt: false,
            unretained_count: 0,
            now: Time::default(),
            events: Vec::new(),
            events_below_root: Vec::new(),
            deliveries: Vec::new(),
            sent_up: Vec::new(),
            sent_down: Vec::new(),
            readings: Vec::new(),
            burst_counts: BurstCounts::default(),
            history: Vec::new(),
            configs: Vec::new(),
            rules: Vec::new(),
            node_by_sensor: HashMap::new(),
            setup,
            rng: rng.fork(),
        };
        network.configure(world);
        network.set_rules(rules);
        network.settle();
        network
    }

    pub fn has_disks(&self) -> bool {
        self.setup.has_disks
    }

    pub fn log(&mut self, action: &str) {
        let seconds = self.now.as_micros() as f64 / 1e6;
        self.history.push(format!("{seconds:.6} {action}"));
    }

    /// Applies a topology. The nodes get it one by one, with traffic in between. Nodes that it does
    /// not list are killed.
    pub fn configure(&mut self, world: &World) {
        self.count_edit_during_bursts();
        let earlier_count = self.nodes.len();
        (world.parents.len()..earlier_count).for_each(|removed| self.kill(removed));
        self.configs = world.configs();
        if let Some(bug) = self.setup.planted_bug {
            bug.corrupt_configs(&mut self.configs);
        }
        let sensors = world.sensors.iter();
        self.node_by_sensor = sensors
            .map(|(node, sensor)| (sensor.name.clone(), *node))
            .collect();
        let count = self.configs.len();
        self.nodes.truncate(count);
        self.partitions.retain(|(node, _), _| *node < count);
        self.hosts.resize_with(count, Host::default);
        self.links.resize_with(count, Default::default);
        for node in earlier_count..count {
            let started = self.boot(node);
            self.nodes.push(started);
        }
        let mut order: Vec<usize> = (0..count).collect();
        self.rng.shuffle(&mut order);
        for node in order {
            self.apply_config(node);
            self.deliver_up_to(12 * count.min(10));
        }
    }

    fn apply_config(&mut self, node: usize) {
        if self.hosts[node].is_down {
            return;
        }
        let (config, now) = (self.configs[node].clone(), self.time_on(node));
        self.nodes[node].handle_config(config, now);
        self.step(node);
    }

    pub fn set_rules(&mut self, rules: &[RuleSpec]) {
        if self.rules != rules {
            self.count_edit_during_bursts();
        }
        self.rules = rules.to_vec();
        self.nodes[0].handle_rules(self.rules.clone()).unwrap();
        self.step(0);
    }

    /// Sends a node its configuration, and the root also the rules, as the operator does after the
    /// node has restarted.
    pub fn send_config(&mut self, node: usize) {
        self.apply_config(node);
        if node == 0 {
            self.set_rules(&self.rules.clone());
        }
    }

    /// Returns whether the sensor's node accepted the reading.
    pub fn try_read(&mut self, sensor: &str, value: Value) -> bool {
        let node = self.node_by_sensor[sensor];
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
        self.hosts[node].unsaved_readings.push(reading.clone());
        self.readings.push(reading);
        self.step(node);
        true
    }

    pub fn read(&mut self, sensor: &str, value: Value) {
        assert!(self.try_read(sensor, value));
    }

    /// Gives input to a node, unless it is down, and steps it.
    pub fn give(&mut self, node: usize, input: impl FnOnce(&mut Node, Time)) {
        if !self.hosts[node].is_down {
            let now = self.time_on(node);
            input(&mut self.nodes[node], now);
            self.step(node);
        }
    }

    /// Lets a node hear a reading of a sensor that it has to discover.
    pub fn hear(&mut self, node: usize, sensor: &Sensor, value: Value) {
        self.give(node, |own, now| {
            own.handle_discovered(sensor.clone().into(), None, now)
                .unwrap();
            own.handle_reading(&sensor.name, (&value).into(), None, now)
                .unwrap();
        });
    }

    /// Does one piece of work on a node's worker, on its disk and on each of its links upwards. Returns whether
    /// there was any.
    fn work(&mut self, node: usize) -> bool {
        let has_worked = ROUTES.map(|route| self.work_on_link(node, route));
        self.work_on_job(node)
            | self.work_on_analysis(node)
            | self.work_on_probe(node)
            | self.work_on_disk(node)
            || has_worked.contains(&true)
    }

    fn deliver_up_to(&mut self, count: usize) {
        for _ in 0..self.rng.usize(..count) {
            let node = self.rng.usize(..self.nodes.len());
            self.work(node);
        }
    }

    /// Does a random part of the pending work.
    pub fn deliver_some(&mut self) {
        self.deliver_up_to(12 * self.nodes.len());
    }

    /// Delivers frames and writes commits until there are none that are due.
    pub fn settle(&mut self) {
        // A planted bug can cause endless retransmission, and its small tree shows that early.
        let max_rounds = self.setup.planted_bug.map_or(100_000, |_| 1_000);
        for _ in 0..max_rounds {
            if !(0..self.nodes.len()).any(|node| self.work(node)) {
                return;
            }
            self.deliver_some();
        }
        panic!("the nodes never stop sending or writing");
    }

    /// Lets time pass, and delivers every frame as soon as its link's speed allows.
    pub fn wait(&mut self, duration: Duration) {
        (0..self.nodes.len()).for_each(|node| self.notice_disconnections(node));
        self.pass_time(duration, Network::settle);
    }

    /// Lets time pass, and delivers only a few frames.
    pub fn delay(&mut self, duration: Duration) {
        self.pass_time(duration, |network| network.deliver_up_to(4));
    }

    fn pass_time(&mut self, duration: Duration, between_timers: fn(&mut Network)) {
        let end = self.now + duration;
        between_timers(self);
        let nodes = 0..self.nodes.len();
        let next_due = |network: &Network| {
            let dues = |node| {
                [
                    network.due_on(node),
                    network.link_due(node),
                    network.partition_due(node),
                ]
            };
            nodes.clone().flat_map(dues).flatten().min()
        };
        while let Some(due) = next_due(self)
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
            between_timers(self);
        }
        self.now = self.now.max(end);
    }

    /// Counts the readings that the running nodes have dropped from their queues.
    pub fn dropped_reading_count(&self) -> u64 {
        let queues = self.nodes.iter().map(Node::queues);
        queues
            .map(|both| both.parent.dropped_reading_count + both.root.dropped_reading_count)
            .sum()
    }

    /// Returns the conclusions that the root has as raised.
    pub fn raised(&self) -> BTreeSet<String> {
        self.nodes[0].raised().iter().map(conclusion_text).collect()
    }

    /// Settles, and returns the root's events since the last call, as `raised RULE NAME=VALUE on NODE`.
    pub fn take_events(&mut self) -> Vec<String> {
        self.settle();
        let line = |event: Event| {
            let (kind, conclusion) = (event.kind.as_str(), conclusion_text(&event));
            format!("{kind} {conclusion} on {}", event.node)
        };
        self.events.drain(..).map(line).collect()
    }
}

/// Returns the readings in a step or a burst.
pub fn readings_in(message: &Up) -> Vec<&Reading> {
    match message {
        Up::Step(step) => step.recent.iter().chain(&step.readings).collect(),
        Up::Burst(burst) => burst.readings.iter().collect(),
        _ => Vec::new(),
    }
}

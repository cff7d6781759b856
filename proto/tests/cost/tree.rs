//! A tree of nodes that exchange encoded frames. Each node takes all waiting frames in one step.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cpu_time::ThreadTime;
use leafward_engine::{
    Context, Delivery, Language, Prefixes, RawValue, RuleSource, Sensor, Time, Value, ValueType,
};
use leafward_proto::v1alpha1 as wire;
use leafward_proto::{decode_record, encode_record, encode_record_key};
use leafward_protocol::{Change, DEFAULT_LINK_TIMEOUT, Node, NodeConfig, RuleSpec, Strategy};
use prost::Message;

/// Each node but the root has one sensor for each of these properties.
pub const PROPERTIES: [&str; 5] = ["temperature", "humidity", "light", "noise", "power"];
const NAMESPACE: &str = "https://example.org/site#";

/// The resources that the root has used.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub received_bytes: usize,
    pub sent_bytes: usize,
    pub written_bytes: usize,
    /// A measure of work that, unlike time, is the same on every run.
    pub allocation_count: u64,
    /// Processor time.
    pub time: Duration,
    pub event_count: usize,
}

/// A node with its disk, and the encoded frames that wait for it.
pub struct Member {
    pub node: Node,
    parent: Option<usize>,
    children: Vec<usize>,
    from_parent: Vec<Vec<u8>>,
    from_children: Vec<(Arc<str>, Vec<u8>)>,
    /// `None` if the test does not look at the disk's content.
    pub disk: Option<BTreeMap<String, Vec<u8>>>,
    is_due: bool,
}

pub struct Tree {
    pub members: Vec<Member>,
    pub now: Time,
    pub cost: Cost,
    names: Vec<Arc<str>>,
    due: VecDeque<usize>,
}

fn prefixes() -> Prefixes {
    [(String::new(), NAMESPACE.to_owned())].into()
}

pub fn rule(name: &str, template: &str, body: &str) -> RuleSpec {
    RuleSpec {
        source: RuleSource {
            name: name.into(),
            version: 1,
            language: Language::Sparql,
            text: format!("CONSTRUCT {{ {template} }} WHERE {{ {body} }}"),
            prefixes: Arc::new(prefixes()),
            hold_for: Duration::ZERO,
            alarm: Default::default(),
            window: None,
        },
        strategy: Strategy::Complete,
        delivery: Delivery::Direct,
        sinks: Vec::new(),
    }
}

/// Each gateway has a room, and the rooms of up to ten siblings make a floor.
pub fn configs(node_count: usize, fan_out: usize, revision: u64) -> Vec<NodeConfig> {
    let name = |node: usize| Arc::<str>::from(format!("gateway-{node}"));
    let floors = (1..node_count).map(|node| {
        let (parent, position) = ((node - 1) / fan_out, (node - 1) % fan_out);
        format!(":room-{node} :on :floor-{parent}-{} .\n", position / 10)
    });
    let context = Arc::new(Context::parse(vec![floors.collect()], prefixes()).unwrap());
    let sensor = |node: usize, property: &str| Sensor {
        name: format!("{property}-{node}").into(),
        feature: Value::iri(format!("{NAMESPACE}room-{node}")),
        property: Value::iri(format!("{NAMESPACE}{property}")),
        value_type: ValueType::Number,
        max_age: None,
        missing: Vec::new(),
        confined_to: None,
        facts: Vec::new(),
        decoding: None,
    };
    let config = |node: usize| NodeConfig {
        name: name(node),
        parent: (node > 0).then(|| name((node - 1) / fan_out)),
        children: (node * fan_out + 1..node_count)
            .take(fan_out)
            .map(name)
            .collect(),
        root: name(0),
        max_rules: None,
        revision,
        context: context.clone(),
        sensors: PROPERTIES
            .iter()
            .filter(|_| node > 0)
            .map(|property| Arc::new(sensor(node, property)))
            .collect(),
        recorded_as: BTreeMap::new(),
        discoverable: Vec::new(),
        link_timeout: DEFAULT_LINK_TIMEOUT,
        failover: None,
        max_load_percent: None,
        sources: Vec::new(),
        exported_sensors: Default::default(),
    };
    (0..node_count).map(config).collect()
}

impl Tree {
    /// Every node saves, but only the first `disk_count` nodes keep the records that they write.
    pub fn new(node_count: usize, fan_out: usize, disk_count: usize) -> Tree {
        let (configs, now) = (
            configs(node_count, fan_out, 1),
            Time::from_seconds(1_800_000_000),
        );
        let names = configs.iter().map(|config| config.name.clone()).collect();
        let member = |(index, config): (usize, NodeConfig)| {
            let mut node = Node::new(config, (index as u64) << 40, now);
            node.start_saving();
            node.handle_parent_connected();
            Member {
                node,
                parent: (index > 0).then(|| (index - 1) / fan_out),
                children: (index * fan_out + 1..node_count).take(fan_out).collect(),
                from_parent: Vec::new(),
                from_children: Vec::new(),
                disk: (index < disk_count).then(BTreeMap::new),
                is_due: true,
            }
        };
        Tree {
            members: configs.into_iter().enumerate().map(member).collect(),
            now,
            cost: Cost::default(),
            names,
            due: (0..node_count).collect(),
        }
    }

    /// Lets `action` give a node input, and schedules the node's next step.
    pub fn give_input(&mut self, index: usize, action: impl FnOnce(&mut Member, Time)) {
        self.measure_if_root(index, |tree| action(&mut tree.members[index], tree.now));
        self.wake(index);
    }

    pub fn set_rules(&mut self, rules: &[RuleSpec]) {
        self.give_input(0, |root, _| root.node.handle_rules(rules.to_vec()).unwrap());
    }

    pub fn read(&mut self, index: usize, property: &str, value: f64) {
        let (sensor, value) = (format!("{property}-{index}"), RawValue::Number(value));
        self.give_input(index, |member, now| {
            member
                .node
                .handle_reading(&sensor, value, None, now)
                .unwrap();
        });
    }

    pub fn reconnect(&mut self, index: usize) {
        let name = self.names[index].clone();
        if let Some(parent) = self.members[index].parent {
            self.give_input(parent, |parent, now| {
                parent.node.handle_child_disconnected(&name, now)
            });
            self.settle();
        }
        self.give_input(index, |member, _| member.node.handle_parent_connected());
    }

    pub fn restart_root(&mut self) {
        self.give_input(0, |root, now| {
            let stored = root.disk.iter().flat_map(BTreeMap::values);
            let records = stored.map(|bytes| decode_record(bytes).unwrap());
            root.node = Node::restore(records.collect(), u64::MAX / 2, now).unwrap();
        });
        for child in self.members[0].children.clone() {
            self.give_input(child, |child, _| child.node.handle_parent_connected());
        }
    }

    pub fn settle(&mut self) {
        while let Some(index) = self.due.pop_front() {
            self.members[index].is_due = false;
            self.measure_if_root(index, |tree| tree.visit(index));
        }
    }

    fn wake(&mut self, index: usize) {
        if !std::mem::replace(&mut self.members[index].is_due, true) {
            self.due.push_back(index);
        }
    }

    fn measure_if_root(&mut self, index: usize, work: impl FnOnce(&mut Tree)) {
        if index > 0 {
            return work(self);
        }
        let started = ThreadTime::now();
        let allocations = allocation_counter::measure(|| work(self));
        self.cost.allocation_count += allocations.count_total;
        self.cost.time += started.elapsed();
    }

    /// Delivers a node's waiting frames, steps it, writes its commit and sends its output.
    fn visit(&mut self, index: usize) {
        let (member, mut ignored) = (&mut self.members[index], Cost::default());
        let cost = if index == 0 {
            &mut self.cost
        } else {
            &mut ignored
        };
        for bytes in std::mem::take(&mut member.from_parent) {
            let frame = wire::DownFrame::decode(&*bytes)
                .unwrap()
                .try_into()
                .unwrap();
            member.node.handle_from_parent(frame).unwrap();
        }
        for (child, bytes) in std::mem::take(&mut member.from_children) {
            cost.received_bytes += bytes.len();
            let frame = wire::UpFrame::decode(&*bytes).unwrap().try_into().unwrap();
            member.node.handle_from_child(&child, frame).unwrap();
        }
        member.node.step(self.now);
        if member.node.commit_due().is_some_and(|due| due <= self.now) {
            cost.written_bytes += member.commit();
        }
        cost.event_count += std::iter::from_fn(|| member.node.poll_event()).count();
        while member.node.poll_delivery().is_some() {}
        self.send(index);
    }

    fn send(&mut self, index: usize) {
        while let Some(parent) = self.members[index].parent
            && let Some(frame) = self.members[index].node.poll_to_parent()
        {
            let bytes = wire::UpFrame::from(&frame).encode_to_vec();
            self.members[parent]
                .from_children
                .push((self.names[index].clone(), bytes));
            self.wake(parent);
        }
        let mut active = Vec::new();
        self.members[index].node.list_active_links(&mut active);
        for (_, name) in active {
            let child: usize = name["gateway-".len()..].parse().unwrap();
            while let Some(frame) = self.members[index].node.poll_to_child(&self.names[child]) {
                let bytes = wire::DownFrame::from(&frame).encode_to_vec();
                self.cost.sent_bytes += if index == 0 { bytes.len() } else { 0 };
                self.members[child].from_parent.push(bytes);
                self.wake(child);
            }
        }
    }
}

impl Member {
    /// Returns how many bytes were written.
    fn commit(&mut self) -> usize {
        let changes = self.node.begin_commit().unwrap().changes;
        self.node.handle_committed();
        let Some(disk) = &mut self.disk else { return 0 };
        let mut written_bytes = 0;
        for change in changes {
            match change {
                Change::Put(record) => {
                    let (key, bytes) = (encode_record_key(&record.key()), encode_record(&record));
                    written_bytes += key.len() + bytes.len();
                    disk.insert(key, bytes);
                }
                Change::Delete(key) => drop(disk.remove(&encode_record_key(&key))),
            }
        }
        written_bytes
    }

    pub fn stored_bytes(&self) -> usize {
        let records = self.disk.iter().flatten();
        records.map(|(key, bytes)| key.len() + bytes.len()).sum()
    }
}

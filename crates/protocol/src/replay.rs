//! A whole tree in virtual time, where links take no time and never fail.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use leafward_engine::{Assignment, Event, Influence, Reading, Time};
use rustc_hash::FxHashMap;

use crate::{DownFrame, LinkError, Node, NodeConfig, Report, RuleSpec, Subject, Up, UpFrame};

/// Runs a tree of [`Node`]s on recorded readings.
///
/// Everything that happens at one instant is one step for every node: a node steps only after the
/// nodes below it, and takes their messages together with its own readings and timers.
#[derive(Default)]
pub struct Replay {
    /// Every parent comes before its children.
    members: Vec<Member>,
    sensor_homes: FxHashMap<Arc<str>, usize>,
    /// The members that must step at this instant. Children come out before their parents.
    due: BinaryHeap<usize>,
    timers: BinaryHeap<Reverse<(Time, usize)>>,
}

struct Member {
    node: Node,
    name: Arc<str>,
    parent: Option<usize>,
    children: Vec<usize>,
    is_due: bool,
    timer: Option<Time>,
    has_root_link: bool,
    traffic: Traffic,
}

/// What one node has sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub to_parent: Load,
    /// What went on the root link, past the nodes in between.
    pub to_root: Load,
    /// How many events the node has handed to sinks.
    pub delivery_count: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub reading_count: usize,
    pub event_count: usize,
}

impl Load {
    fn add(&mut self, frame: &UpFrame) {
        if let UpFrame::Message { message, .. } = frame
            && let Up::Step(step) = &**message
        {
            self.reading_count += step.readings.len();
            self.event_count += step.events.len();
        }
    }
}

impl Replay {
    /// `nodes` has the root first and every parent before its children. The rules start with the
    /// first call of `step`, whose time should be `start`.
    pub fn new(nodes: &[NodeConfig], rules: Vec<RuleSpec>, start: Time) -> Self {
        let mut replay = Replay::default();
        let mut indexes: FxHashMap<&str, usize> = FxHashMap::default();
        let mut rules = Some(rules);
        for (index, config) in nodes.iter().enumerate() {
            let parent = config.parent.as_deref();
            let parent = parent.and_then(|name| indexes.get(name).copied());
            if let Some(parent) = parent {
                replay.members[parent].children.push(index);
            }
            replay.due.push(index);
            indexes.insert(&config.name, index);
            for sensor in &config.sensors {
                replay.sensor_homes.insert(sensor.name.clone(), index);
            }
            // No link fails here and no step takes time.
            let mut config = config.clone();
            (config.failover, config.max_load_percent) = (None, None);
            let name = config.name.clone();
            let mut node = Node::new(config, 0, start);
            node.handle_parent_connected();
            if let Some(rules) = rules.take() {
                // A first node that is not the root refuses the rules, and its report shows none.
                drop(node.handle_rules(rules));
            }
            replay.members.push(Member {
                node,
                name,
                parent,
                children: Vec::new(),
                is_due: true,
                timer: None,
                has_root_link: false,
                traffic: Traffic::default(),
            });
        }
        replay
    }

    /// Limits the memory of the rules' state and of the windows on each node.
    pub fn limit_rule_memory(&mut self, bytes: usize) {
        for member in &mut self.members {
            member.node.limit_rule_memory(bytes);
        }
    }

    /// Takes the steps that timers cause before `time`.
    pub fn catch_up(&mut self, time: Time) -> Result<(), LinkError> {
        while let Some(&Reverse((due, _))) = self.timers.peek()
            && due < time
        {
            self.run_instant(due)?;
        }
        Ok(())
    }

    /// Catches up, and then takes the step at `time`.
    pub fn step(&mut self, time: Time, readings: &[Reading]) -> Result<(), LinkError> {
        self.catch_up(time)?;
        for reading in readings {
            if let Some(&home) = self.sensor_homes.get(&reading.sensor) {
                let node = &mut self.members[home].node;
                node.handle_checked_reading(reading.clone());
                self.wake(home);
            }
        }
        self.run_instant(time)
    }

    /// Lets `change` give input to one node, such as a sensor that it has discovered and its readings.
    /// Call `catch_up(time)` before, and `step(time, …)` after. Returns `None` for an unknown node.
    pub fn with_node<T>(&mut self, name: &str, change: impl FnOnce(&mut Node) -> T) -> Option<T> {
        let index = self.members.iter().position(|one| *one.name == *name)?;
        self.wake(index);
        Some(change(&mut self.members[index].node))
    }

    /// Returns a time before which no timer is due.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.peek().map(|&Reverse((time, _))| time)
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.members.first_mut()?.node.poll_event()
    }

    /// Returns the nodes, the root first.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.members.iter().map(|member| &member.node)
    }

    pub fn report(&self) -> Report {
        let root = self.members.first();
        root.map(|root| root.node.report()).unwrap_or_default()
    }

    /// Describes the errors of each rule's expressions on each node. The root's report may lack the
    /// latest.
    pub fn expression_errors(&self) -> impl Iterator<Item = String> {
        self.members.iter().flat_map(|member| {
            let troubles = member.node.evaluation_troubles().into_iter();
            let errors = troubles.filter(|one| matches!(one.subject, Subject::Expression { .. }));
            errors.map(|trouble| format!("node {}, {trouble}", member.name))
        })
    }

    /// Returns the root's analysis of a rule.
    pub fn influence(&self, rule: &str) -> Option<&Influence> {
        self.members.first()?.node.rule_book()?.influence(rule)
    }

    /// Returns a rule as a whole EDR envelope: its own, or the one that `strategy: lowest` gives it.
    pub fn envelope(&self, rule: &str) -> Option<String> {
        self.members.first()?.node.rule_book()?.envelope(rule)
    }

    /// Returns the nodes that run a rule, each with its groups.
    pub fn placement<'a>(
        &'a self,
        rule: &'a str,
    ) -> impl Iterator<Item = (&'a Arc<str>, &'a Assignment)> {
        let influence = self.influence(rule);
        let evaluated = influence.map_or(rule, |influence| influence.assignment.name());
        self.members.iter().filter_map(move |member| {
            Some((&member.name, member.node.engine().assignment(evaluated)?))
        })
    }

    /// Returns each node's groups of each rule, with the node's name.
    pub fn assignments(&self) -> impl Iterator<Item = (&Arc<str>, &Assignment)> {
        self.members.iter().flat_map(|member| {
            let own = member.node.engine().assignments();
            own.map(|assignment| (&member.name, assignment))
        })
    }

    /// Returns what each node has sent, in the order in which the nodes were given.
    pub fn traffic(&self) -> impl Iterator<Item = Traffic> {
        self.members.iter().map(|member| member.traffic)
    }

    fn wake(&mut self, index: usize) {
        if !std::mem::replace(&mut self.members[index].is_due, true) {
            self.due.push(index);
        }
    }

    fn run_instant(&mut self, now: Time) -> Result<(), LinkError> {
        while let Some(&Reverse((time, index))) = self.timers.peek()
            && time <= now
        {
            self.timers.pop();
            if self.members[index].timer == Some(time) {
                self.members[index].timer = None;
                self.wake(index);
            }
        }
        while let Some(index) = self.due.pop() {
            let member = &mut self.members[index];
            let version = member.node.report_version();
            member.is_due = false;
            member.node.step(now);
            // Deliveries are only counted, since the root's event log has the same events.
            member.traffic.delivery_count +=
                std::iter::from_fn(|| member.node.poll_delivery()).count();
            if let Some(next) = member.node.poll_timeout()
                && member.timer.is_none_or(|timer| next < timer)
            {
                member.timer = Some(next);
                self.timers.push(Reverse((next, index)));
            }
            // A step on readings and events alone has nothing for the children.
            if member.node.report_version() != version {
                for child in member.children.clone() {
                    self.carry_down(index, child)?;
                }
            }
            self.carry_up(index)?;
            self.carry_to_root(index)?;
        }
        Ok(())
    }

    fn carry_up(&mut self, index: usize) -> Result<(), LinkError> {
        let Some(parent) = self.members[index].parent else {
            return Ok(());
        };
        let (above, below) = self.members.split_at_mut(index);
        let member = &mut below[0];
        while member.node.poll_event().is_some() {}
        let mut has_news = false;
        while let Some(frame) = member.node.poll_to_parent() {
            has_news |= !matches!(frame, UpFrame::Ack { .. });
            member.traffic.to_parent.add(&frame);
            above[parent].node.handle_from_child(&member.name, frame)?;
        }
        if has_news {
            self.wake(parent);
            self.carry_down(parent, index)?;
        }
        Ok(())
    }

    fn carry_to_root(&mut self, index: usize) -> Result<(), LinkError> {
        let (above, below) = self.members.split_at_mut(index);
        let member = &mut below[0];
        let Some(root) = above.first_mut().filter(|_| member.node.wants_root_link()) else {
            return Ok(());
        };
        let is_new = !std::mem::replace(&mut member.has_root_link, true);
        if is_new {
            member.node.handle_root_connected();
        }
        while let Some(frame) = member.node.poll_to_root() {
            member.traffic.to_root.add(&frame);
            root.node.handle_from_descendant(&member.name, frame)?;
            while let Some(answer) = root.node.poll_to_descendant(&member.name) {
                member.node.handle_from_root(answer)?;
            }
        }
        // A new session opens in the node's next step.
        if is_new {
            self.wake(index);
        }
        self.wake(0);
        Ok(())
    }

    fn carry_down(&mut self, parent: usize, child: usize) -> Result<(), LinkError> {
        let (above, below) = self.members.split_at_mut(child);
        let member = &mut below[0];
        let mut has_news = false;
        while let Some(frame) = above[parent].node.poll_to_child(&member.name) {
            has_news |= !matches!(frame, DownFrame::Ack { .. });
            member.node.handle_from_parent(frame)?;
        }
        if has_news {
            self.wake(child);
        }
        Ok(())
    }
}

//! Checks that each timed event fits the tree and the rules that the earlier ones leave.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_api::limits::TREE_LEVELS_MAX;
use leafward_api::{FieldPath, quoted};
use leafward_engine::Sensor;

use crate::scenario::{Absences, Action, Layout, TimedEvent};
use crate::validate::{Errors, ValidTopology};

/// The field of an event that is wrong, and the cause.
type Refusal = (&'static str, String);

/// Checks the events, which are sorted by time, and returns when each node is out of the tree.
pub(super) fn check(
    events: &[TimedEvent],
    paths: &[FieldPath],
    topology: &ValidTopology,
    application_at: &str,
    errors: &mut Errors,
) -> Absences {
    if events.is_empty() {
        return Absences::new();
    }
    let mut state = State::at_start(events, topology, application_at);
    for (event, path) in events.iter().zip(paths) {
        if let Err((field, message)) = state.apply(event) {
            errors.add(path.field(field), message);
        }
    }
    state.absences
}

/// The tree and the rules after the events so far.
struct State<'a> {
    application_at: &'a str,
    parents: HashMap<&'a str, &'a str>,
    children: HashMap<&'a str, Vec<&'a str>>,
    homes: HashMap<&'a str, (&'a str, &'a Sensor)>,
    /// The sensors with `confinedTo` of each node.
    confined: HashMap<&'a str, Vec<&'a Sensor>>,
    /// The roots of the subtrees that are out of the tree.
    absent: HashSet<Arc<str>>,
    /// An absence that has not ended yet ends at `Duration::MAX`.
    absences: Absences,
    /// When the last kill of each node ends.
    revivals: HashMap<&'a str, Duration>,
    stopped_rules: HashSet<Arc<str>>,
}

impl<'a> State<'a> {
    fn at_start(
        events: &[TimedEvent],
        topology: &'a ValidTopology,
        application_at: &'a str,
    ) -> Self {
        let mut state = State {
            application_at,
            parents: HashMap::new(),
            children: HashMap::new(),
            homes: HashMap::new(),
            confined: HashMap::new(),
            absent: Layout::waiting_nodes(events),
            absences: Absences::new(),
            revivals: HashMap::new(),
            stopped_rules: Layout::waiting_rules(events),
        };
        for node in &topology.nodes {
            if let Some(parent) = &node.parent {
                state.attach(&node.name, parent);
            }
            for sensor in &node.sensors {
                state.house(sensor, &node.name);
            }
            if !state.is_present(&node.name) {
                let from_the_start = Duration::ZERO..Duration::MAX;
                (state.absences.entry(node.name.clone()).or_default()).push(from_the_start);
            }
        }
        state
    }

    fn apply(&mut self, event: &'a TimedEvent) -> Result<(), Refusal> {
        match &event.action {
            Action::Cut { node, .. } => self.require_present(node, "cut"),
            Action::Slow { node, .. } => self.require_present(node, "slow"),
            Action::Unplug { .. } => Ok(()),
            Action::Kill { node, lasts } => {
                let revival = self.revivals.entry(node).or_default();
                *revival = (event.at + *lasts).max(*revival);
                self.require_present(node, "kill")
            }
            Action::Move { node, to } => self.move_node(node, to),
            Action::MoveSensor { sensor, to } => self.move_sensor(sensor, to),
            Action::Join { node } => self.join(node, event.at),
            Action::Leave { node } => self.leave(node, event.at),
            Action::AddRule { rule } => {
                if !self.stopped_rules.remove(rule) {
                    return Err(("addRule", format!("{} already runs by then", quoted(rule))));
                }
                Ok(())
            }
            Action::RemoveRule { rule } => {
                self.require_running(rule, "removeRule")?;
                self.stopped_rules.insert(rule.clone());
                Ok(())
            }
            Action::EditRule { rule, .. } => self.require_running(rule, "editRule"),
        }
    }

    fn attach(&mut self, node: &'a str, parent: &'a str) {
        if let Some(former) = self.parents.insert(node, parent) {
            (self.children.entry(former).or_default()).retain(|child| *child != node);
        }
        self.children.entry(parent).or_default().push(node);
    }

    fn house(&mut self, sensor: &'a Sensor, node: &'a str) {
        if let Some((former, _)) = self.homes.insert(&sensor.name, (node, sensor)) {
            (self.confined.entry(former).or_default()).retain(|other| other.name != sensor.name);
        }
        if sensor.confined_to.is_some() {
            self.confined.entry(node).or_default().push(sensor);
        }
    }

    fn path_to_root(&self, node: &'a str) -> impl Iterator<Item = &'a str> {
        std::iter::successors(Some(node), |name| self.parents.get(name).copied())
    }

    /// Returns `top` and the nodes below it, each with its distance from `top`.
    fn subtree(&self, top: &'a str) -> Vec<(&'a str, usize)> {
        let (mut nodes, mut next) = (vec![(top, 0)], 0);
        while let Some(&(node, distance)) = nodes.get(next) {
            let children = self.children.get(node).into_iter().flatten();
            nodes.extend(children.map(|child| (*child, distance + 1)));
            next += 1;
        }
        nodes
    }

    /// Returns those of `top` and the nodes below it that are in the tree.
    fn present_subtree(&self, top: &'a str) -> Vec<&'a str> {
        let nodes = self.subtree(top).into_iter().map(|(node, _)| node);
        nodes.filter(|node| self.is_present(node)).collect()
    }

    fn is_present(&self, node: &'a str) -> bool {
        self.absent.is_empty()
            || self
                .path_to_root(node)
                .all(|name| !self.absent.contains(name))
    }

    fn require_present(&self, node: &'a str, field: &'static str) -> Result<(), Refusal> {
        if !self.is_present(node) {
            return Err((
                field,
                format!("{} is not in the tree by then", quoted(node)),
            ));
        }
        Ok(())
    }

    fn require_running(&self, rule: &str, field: &'static str) -> Result<(), Refusal> {
        if self.stopped_rules.contains(rule) {
            return Err((field, format!("{} does not run by then", quoted(rule))));
        }
        Ok(())
    }

    fn require_no_application(&self, node: &str, field: &'static str) -> Result<(), Refusal> {
        if self
            .path_to_root(self.application_at)
            .any(|name| name == node)
        {
            let application = quoted(self.application_at);
            let message =
                format!("{application} is `applicationAt`, so it must always be in the tree");
            return Err((field, message));
        }
        Ok(())
    }

    fn join(&mut self, node: &'a str, at: Duration) -> Result<(), Refusal> {
        if !self.absent.remove(node) {
            return Err((
                "join",
                format!("{} has already joined by then", quoted(node)),
            ));
        }
        self.require_no_application(node, "join")?;
        if let Some(parent) = self.parents.get(node) {
            self.require_present(parent, "join")?;
        }
        for joined in self.present_subtree(node) {
            if let Some(absence) = self.absences.get_mut(joined).and_then(|all| all.last_mut()) {
                absence.end = at;
            }
        }
        Ok(())
    }

    fn leave(&mut self, node: &'a str, at: Duration) -> Result<(), Refusal> {
        self.require_present(node, "leave")?;
        let leaving = self.present_subtree(node);
        self.absent.insert(node.into());
        self.require_no_application(node, "leave")?;
        for left in leaving {
            if self.revivals.get(left).is_some_and(|revival| *revival > at) {
                return Err(("leave", format!("{} is still killed by then", quoted(left))));
            }
            let absences = self.absences.entry(left.into()).or_default();
            absences.push(at..Duration::MAX);
        }
        Ok(())
    }

    fn move_node(&mut self, node: &'a str, to: &'a str) -> Result<(), Refusal> {
        self.require_present(node, "move")?;
        self.require_present(to, "to")?;
        let above = Vec::from_iter(self.path_to_root(to));
        if above.contains(&node) {
            return Err(("to", format!("{} would be below itself", quoted(node))));
        }
        if self.parents.get(node) == Some(&to) {
            let (node, to) = (quoted(node), quoted(to));
            return Err((
                "to",
                format!("{to} is already the parent of {node} by then"),
            ));
        }
        for (carried, distance) in self.subtree(node) {
            if above.len() + distance >= TREE_LEVELS_MAX {
                let message =
                    format!("the tree would be deeper than the limit of {TREE_LEVELS_MAX} levels");
                return Err(("to", message));
            }
            for sensor in self.confined.get(carried).into_iter().flatten() {
                let within = self.path_to_root(carried).take(distance + 1);
                require_confinement(sensor, within.chain(above.iter().copied()))?;
            }
        }
        self.attach(node, to);
        Ok(())
    }

    fn move_sensor(&mut self, name: &str, to: &'a str) -> Result<(), Refusal> {
        let Some(&(home, sensor)) = self.homes.get(name) else {
            return Ok(());
        };
        self.require_present(home, "moveSensor")?;
        self.require_present(to, "to")?;
        if home == to {
            let (sensor, to) = (quoted(name), quoted(to));
            return Err(("to", format!("{sensor} is already on {to} by then")));
        }
        require_confinement(sensor, self.path_to_root(to))?;
        self.house(sensor, to);
        Ok(())
    }
}

fn require_confinement<'a>(
    sensor: &Sensor,
    mut new_path_to_root: impl Iterator<Item = &'a str>,
) -> Result<(), Refusal> {
    match sensor.confined_to.as_deref() {
        Some(boundary) if !new_path_to_root.any(|name| name == boundary) => {
            let (sensor, boundary) = (quoted(&sensor.name), quoted(boundary));
            Err((
                "to",
                format!("sensor {sensor} would leave {boundary}, to which it is confined"),
            ))
        }
        _ => Ok(()),
    }
}

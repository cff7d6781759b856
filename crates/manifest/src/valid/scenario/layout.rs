//! The tree and the rules of one run, as its timed events change them.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use leafward_protocol::RuleSpec;

use super::{Action, Point, TimedEvent, Variant};
use crate::ValidTopology;

/// The tree has no sources, and the rules have no sinks.
#[derive(Clone, Debug)]
pub struct Layout {
    whole: Arc<ValidTopology>,
    present: Arc<ValidTopology>,
    /// The roots of the subtrees that are out of the tree.
    absent: HashSet<Arc<str>>,
    /// Every Rule as it is written, sorted by name.
    written: Arc<[RuleSpec]>,
    variant: Variant,
    /// The rules that run, sorted by name.
    rules: Vec<RuleSpec>,
    /// The last version of each rule that an event has changed. Agents tell an edit by its version.
    versions: BTreeMap<Arc<str>, u64>,
}

impl Layout {
    pub fn new(point: &Point, variant: &Variant) -> Layout {
        let mut whole = if variant.adaptation == Default::default() {
            ValidTopology::clone(&point.topology)
        } else {
            point.topology.with_adaptation(variant.adaptation)
        };
        whole.sinks.clear();
        for node in &mut whole.nodes {
            node.sources.clear();
        }
        let whole = Arc::new(whole);
        let waiting = Self::waiting_rules(&point.scenario.events);
        let runs = |name: &Arc<str>| variant.includes(name) && !waiting.contains(name);
        let rules = point.rules.iter().filter(|rule| runs(&rule.source.name));
        let mut layout = Layout {
            present: whole.clone(),
            whole,
            absent: Self::waiting_nodes(&point.scenario.events),
            written: point.rules.clone(),
            variant: variant.clone(),
            rules: rules.map(|rule| variant.convert(rule)).collect(),
            versions: BTreeMap::new(),
        };
        layout.update_present();
        layout
    }

    /// Returns the nodes that join before they ever leave, and so are not in the tree at the start.
    pub(crate) fn waiting_nodes(events: &[TimedEvent]) -> HashSet<Arc<str>> {
        let mut waiting = HashSet::new();
        for event in events.iter().rev() {
            match &event.action {
                Action::Join { node } => waiting.insert(node.clone()),
                Action::Leave { node } => waiting.remove(node),
                _ => continue,
            };
        }
        waiting
    }

    /// Returns the rules that do not run at the start.
    pub(crate) fn waiting_rules(events: &[TimedEvent]) -> HashSet<Arc<str>> {
        let (mut waiting, mut replacements) = (HashSet::new(), Vec::new());
        for event in events.iter().rev() {
            match &event.action {
                Action::AddRule { rule } => waiting.insert(rule.clone()),
                Action::RemoveRule { rule } => waiting.remove(rule),
                Action::EditRule { rule, to } => {
                    // An edit to the rule's own name restores its spec.
                    replacements.extend((to != rule).then(|| to.clone()));
                    waiting.remove(rule)
                }
                _ => continue,
            };
        }
        waiting.extend(replacements);
        waiting
    }

    /// Applies an event of the point's Scenario. A fault changes nothing here, and neither does an
    /// event on a rule that the variant does not include.
    pub fn apply(&mut self, action: &Action) {
        match action {
            Action::Move { node, to } => self.whole = Arc::new(self.whole.with_parent(node, to)),
            Action::MoveSensor { sensor, to } => {
                self.whole = Arc::new(self.whole.with_sensor_at(sensor, to));
            }
            Action::Join { node } => drop(self.absent.remove(node)),
            Action::Leave { node } => drop(self.absent.insert(node.clone())),
            Action::AddRule { rule } => return self.set_rule(rule, rule),
            Action::EditRule { rule, to } => return self.set_rule(rule, to),
            Action::RemoveRule { rule } => {
                return self.rules.retain(|found| found.source.name != *rule);
            }
            Action::Cut { .. }
            | Action::Kill { .. }
            | Action::Unplug { .. }
            | Action::Slow { .. } => {
                return;
            }
        }
        self.update_present();
    }

    /// Returns the nodes that are in the tree now. A change gives them a new revision.
    pub fn topology(&self) -> &ValidTopology {
        &self.present
    }

    /// Returns all nodes, including those that have yet to join or have left.
    pub fn whole_topology(&self) -> &ValidTopology {
        &self.whole
    }

    /// Returns the rules that run now, sorted by name.
    pub fn rules(&self) -> &[RuleSpec] {
        &self.rules
    }

    fn update_present(&mut self) {
        self.present = if self.absent.is_empty() {
            self.whole.clone()
        } else {
            Arc::new(self.whole.without_subtrees(&self.absent))
        };
    }

    /// Runs the spec of the Rule `written_as` under `name`.
    fn set_rule(&mut self, name: &Arc<str>, written_as: &Arc<str>) {
        let find = |rules: &[RuleSpec], name| rules.binary_search_by(|it| it.source.name.cmp(name));
        let (Ok(index), true) = (find(&self.written, written_as), self.variant.includes(name))
        else {
            return;
        };
        let mut rule = self.variant.convert(&self.written[index]);
        let version = self.versions.entry(name.clone()).or_insert(1);
        *version += 1;
        (rule.source.name, rule.source.version) = (name.clone(), *version);
        match find(&self.rules, name) {
            Ok(index) => self.rules[index] = rule,
            Err(index) => self.rules.insert(index, rule),
        }
    }
}

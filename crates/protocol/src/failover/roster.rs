//! Which node is linked to which, in a tree whose nodes can fail over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::{Descendant, NodeConfig, Waypoint};

/// One node's place in the tree. Both of its epochs only grow, so of two copies of an attachment
/// every node can tell which is the newer, in whichever order they arrive.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Attachment {
    pub node: Arc<str>,
    /// The node's parent in the topology, or an ancestor that stands in for that parent.
    pub parent: Arc<str>,
    /// The node raises it whenever it links to another ancestor.
    pub link_epoch: u64,
    /// The epoch of the node's assignments. An ancestor raises it when it takes them over unasked.
    /// What the node has concluded from other nodes' inputs in an earlier epoch is superseded.
    pub epoch: u64,
}

/// Where a node of the topology's subtree is linked at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way<'a> {
    /// It is this child, or is below it.
    Under(&'a Arc<str>),
    /// It has failed over to a node above this one, or is below one that has.
    Away,
}

/// What has left one child's subtree.
#[derive(Default)]
pub(crate) struct Departures {
    /// How many nodes have left without the child having announced that.
    pub unannounced_count: usize,
    /// The child, and the nodes between it and those that have left.
    pub deserted: BTreeSet<Arc<str>>,
}

/// The newest known attachment of this node and of each of its descendants.
///
/// Attachments go up the tree in announcements. An ancestor that knows a newer one sends it down.
/// Without failover the roster is empty, and every node is where the topology has it.
#[derive(Default)]
pub(crate) struct Roster {
    name: Arc<str>,
    ancestors: Vec<Arc<str>>,
    descendants: FxHashMap<Arc<str>, Descendant>,
    children_of: FxHashMap<Arc<str>, Vec<Arc<str>>>,
    attachments: BTreeMap<Arc<str>, Attachment>,
    /// The descendants that are not linked to their parents.
    displaced: BTreeSet<Arc<str>>,
    is_on: bool,
}

fn find<'a>(sorted: &'a [Attachment], node: &str) -> Option<&'a Attachment> {
    let found = sorted.binary_search_by(|one| (*one.node).cmp(node));
    Some(&sorted[found.ok()?])
}

impl Roster {
    /// Follows an edit. A node that is given another parent links to it, wherever it was before.
    pub fn configure(&mut self, config: &NodeConfig) {
        let earlier = std::mem::take(self);
        let Some(failover) = &config.failover else {
            return;
        };
        (self.name, self.is_on) = (config.name.clone(), true);
        self.ancestors.clone_from(&failover.ancestors);
        // The test keeps a damaged configuration from forming a cycle.
        for one in &failover.descendants {
            let is_known = |name: &Arc<str>| *name == self.name || self.has(name);
            if is_known(&one.parent) && !is_known(&one.name) {
                self.descendants.insert(one.name.clone(), one.clone());
                let siblings = self.children_of.entry(one.parent.clone()).or_default();
                siblings.push(one.name.clone());
            }
        }
        self.merge(earlier.attachments.values());
        match (self.ancestors.first().cloned(), earlier.parent()) {
            (Some(parent), None) => self.merge([&Attachment {
                node: self.name.clone(),
                parent,
                link_epoch: 0,
                epoch: 0,
            }]),
            (Some(parent), Some(before))
                if earlier.ancestors.first() != Some(&parent) || self.parent() != Some(before) =>
            {
                self.link_to(parent)
            }
            _ => false,
        };
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Whether the topology has the node below this one.
    pub fn has(&self, node: &str) -> bool {
        self.descendants.contains_key(node)
    }

    /// Whether some descendant is not linked to its parent.
    pub fn has_displaced(&self) -> bool {
        !self.displaced.is_empty()
    }

    pub fn attachments(&self) -> impl Iterator<Item = &Attachment> {
        self.attachments.values()
    }

    /// Returns the ancestor that this node links to.
    pub fn parent(&self) -> Option<&Arc<str>> {
        Some(&self.attachments.get(&self.name)?.parent)
    }

    /// Returns the ancestors that this node's link passes by, nearest first.
    pub fn bypassed(&self) -> &[Arc<str>] {
        let is_linked = |name| Some(name) == self.parent();
        &self.ancestors[..self.ancestors.iter().position(is_linked).unwrap_or(0)]
    }

    /// Returns the node that a descendant is linked to.
    pub fn parent_of(&self, node: &str) -> Option<&Arc<str>> {
        let configured = &self.descendants.get(node)?.parent;
        Some((self.attachments.get(node)).map_or(configured, |one| &one.parent))
    }

    /// Whether a descendant is linked to another node than this one.
    pub fn is_elsewhere(&self, node: &str) -> bool {
        self.parent_of(node).is_some_and(|it| *it != self.name)
    }

    pub fn link_epoch_of(&self, node: &str) -> u64 {
        self.attachments.get(node).map_or(0, |one| one.link_epoch)
    }

    pub fn epoch_of(&self, node: &str) -> u64 {
        self.attachments.get(node).map_or(0, |one| one.epoch)
    }

    /// Returns a descendant's ancestors in the topology that are below this node, nearest first.
    fn between<'a>(&'a self, node: &str) -> impl Iterator<Item = &'a Descendant> + use<'a> {
        let above = |one: &Descendant| self.descendants.get(&one.parent);
        std::iter::successors(self.descendants.get(node).and_then(above), move |one| {
            above(one)
        })
    }

    /// Returns the nodes that a child's link passes by, from the top down.
    pub fn bypassed_by(&self, child: &str) -> Vec<Waypoint> {
        let mut path = Vec::from_iter(self.between(child).map(|one| Waypoint {
            node: one.name.clone(),
            max_rules: one.max_rules,
        }));
        path.reverse();
        path
    }

    /// Whether this node stands in for `node`, on the way to `child`.
    pub fn is_bypassed_by(&self, child: &str, node: &str) -> bool {
        self.has_displaced() && self.between(child).any(|one| *one.name == *node)
    }

    /// Returns `None` for a node that the topology does not have below this one.
    pub fn way_to(&self, node: &str) -> Option<Way<'_>> {
        let mut node = self.descendants.get_key_value(node)?.0;
        // Each turn goes up to an ancestor, so the loop ends.
        while let Some(parent) = self.parent_of(node) {
            if *parent == self.name {
                return Some(Way::Under(node));
            }
            node = parent;
        }
        Some(Way::Away)
    }

    /// Whether a descendant is `top`, or is linked to it through other nodes.
    pub fn is_at_or_under(&self, node: &str, top: &str) -> bool {
        let mut way = std::iter::successors(Some(node), |it| self.parent_of(it).map(|up| &**up));
        way.any(|it| it == top)
    }

    /// Returns the descendants that are linked to this node.
    pub fn children(&self) -> impl Iterator<Item = &Arc<str>> {
        let configured = self.children_of.get(&self.name).into_iter().flatten();
        let all = configured.chain(&self.displaced);
        all.filter(|node| self.parent_of(node) == Some(&self.name))
    }

    /// Returns the node and the nodes that the topology has below it.
    fn subtree<'a>(&'a self, top: &'a Arc<str>) -> Vec<&'a Arc<str>> {
        let (mut nodes, mut next) = (vec![top], 0);
        while let Some(node) = nodes.get(next).copied() {
            nodes.extend(self.children_of.get(node).into_iter().flatten());
            next += 1;
        }
        nodes
    }

    /// Returns the attachments in a child's subtree that are newer than those it has `announced`.
    pub fn news_for(&self, child: &Arc<str>, announced: &[Attachment]) -> Vec<Attachment> {
        let is_news = |one: &&Attachment| {
            let told = find(announced, &one.node);
            told.is_none_or(|told| order(told) < order(one) || told.epoch < one.epoch)
        };
        let known = self.subtree(child).into_iter();
        let known = known.filter_map(|node| self.attachments.get(node));
        known.filter(is_news).cloned().collect()
    }

    /// Takes what is newer in `others`, and returns whether anything was.
    pub fn merge<'a>(&mut self, others: impl IntoIterator<Item = &'a Attachment>) -> bool {
        let mut has_changed = false;
        for other in others {
            let Some(mut new) = self.within_topology(other) else {
                continue;
            };
            if let Some(old) = self.attachments.get(&new.node) {
                let epoch = new.epoch.max(old.epoch);
                // The sender orders them by the parent that it knows, even one of another revision.
                let is_rival = other.parent != old.parent && order(other) > order(old);
                if new.node == self.name && is_rival {
                    // This node has lost its state, and must outbid what it said before that.
                    new.link_epoch = new.link_epoch.saturating_add(1);
                    new.parent = old.parent.clone();
                } else if order(&new) <= order(old)
                    || (new.node == self.name && new.parent != old.parent)
                {
                    new = old.clone();
                }
                new.epoch = epoch;
            }
            has_changed |= self.put(new);
        }
        has_changed
    }

    /// As `merge`, for what a child has announced. It has no say on nodes outside its subtree.
    pub fn merge_from(&mut self, child: &Arc<str>, announced: &[Attachment]) -> bool {
        let subtree = BTreeSet::from_iter(self.subtree(child).into_iter().cloned());
        self.merge(announced.iter().filter(|one| subtree.contains(&one.node)))
    }

    /// Nobody links to a node outside its line of ancestors, so such an attachment is from another
    /// revision of the topology. It is read as one to the node's parent.
    fn within_topology(&self, one: &Attachment) -> Option<Attachment> {
        let is_above = self.ancestors.contains(&one.parent);
        let (is_valid, parent) = match self.descendants.get(&one.node) {
            Some(node) => {
                let is_below = self.between(&one.node).any(|it| it.name == one.parent);
                let is_valid = is_above || is_below || one.parent == self.name;
                (is_valid, &node.parent)
            }
            None if one.node == self.name => (is_above, self.ancestors.first()?),
            None => return None,
        };
        let parent = if is_valid { &one.parent } else { parent }.clone();
        Some(Attachment {
            parent,
            ..one.clone()
        })
    }

    fn put(&mut self, new: Attachment) -> bool {
        match self.descendants.get(&new.node) {
            Some(node) if node.parent != new.parent => self.displaced.insert(new.node.clone()),
            _ => self.displaced.remove(&new.node),
        };
        self.attachments.insert(new.node.clone(), new.clone()) != Some(new)
    }

    /// Takes the stored attachments, which replace what `configure` has assumed.
    pub fn restore(&mut self, stored: &[Attachment]) {
        for one in stored {
            self.within_topology(one).map(|one| self.put(one));
        }
    }

    /// Makes this node link to another of its ancestors.
    pub fn link_to(&mut self, parent: Arc<str>) -> bool {
        self.put(Attachment {
            node: self.name.clone(),
            parent,
            link_epoch: self.link_epoch_of(&self.name).saturating_add(1),
            epoch: self.epoch_of(&self.name),
        })
    }

    /// Finds what has left each child's subtree. `announced` gives a child's own attachments.
    pub fn departures<'a>(
        &self,
        announced: impl Fn(&str) -> &'a [Attachment],
    ) -> BTreeMap<Arc<str>, Departures> {
        let mut all = BTreeMap::<Arc<str>, Departures>::new();
        for child in self.children().filter(|_| self.has_displaced()) {
            let has_left = |node: &&Arc<str>| self.way_to(node) != Some(Way::Under(child));
            for node in self.subtree(child).into_iter().filter(has_left) {
                let departures = all.entry(child.clone()).or_default();
                departures.deserted.insert(child.clone());
                // A node that has only gone along with its parent has deserted nobody.
                let path = self.announced_path(node, child, announced(child));
                if let Some(path) = path.filter(|path| path.first() != self.parent_of(node)) {
                    departures.unannounced_count += 1;
                    departures.deserted.extend(path);
                }
            }
        }
        all
    }

    /// Returns the nodes through which `child` has last announced that it reaches `node`.
    fn announced_path(
        &self,
        node: &Arc<str>,
        child: &Arc<str>,
        announced: &[Attachment],
    ) -> Option<Vec<Arc<str>>> {
        let (mut path, mut node) = (Vec::new(), node.clone());
        while node != *child {
            let told = find(announced, &node).and_then(|one| self.within_topology(one));
            let configured = &self.descendants.get(&node)?.parent;
            node = told.map_or_else(|| configured.clone(), |one| one.parent);
            path.push(node.clone());
        }
        Some(path)
    }

    /// Whether a node is still linked to one of the `deserted` nodes in a child's subtree.
    pub fn has_stragglers(&self, child: &Arc<str>, deserted: &BTreeSet<Arc<str>>) -> bool {
        let mut others = self.subtree(child).into_iter();
        others.any(|node| {
            !deserted.contains(node) && self.parent_of(node).is_some_and(|it| deserted.contains(it))
        })
    }

    /// Ends the epoch that was `announced` for a descendant. Returns whether it had not ended before.
    pub fn supersede(&mut self, node: &Arc<str>, announced: &[Attachment]) -> bool {
        let Some(parent) = self.parent_of(node).cloned() else {
            return false;
        };
        let ended = find(announced, node).map_or(0, |one| one.epoch);
        self.put(Attachment {
            node: node.clone(),
            parent,
            link_epoch: self.link_epoch_of(node),
            epoch: self.epoch_of(node).max(ended.saturating_add(1)),
        })
    }
}

/// A node that has lost its state can repeat a link epoch. The parent's name then breaks the tie
/// in the same way on every node.
fn order(one: &Attachment) -> (u64, &Arc<str>) {
    (one.link_epoch, &one.parent)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::chain;

    fn attachment(node: &str, parent: &str, link_epoch: u64) -> Attachment {
        Attachment {
            node: node.into(),
            parent: parent.into(),
            link_epoch,
            epoch: 0,
        }
    }

    fn roster_of(position: usize) -> Roster {
        let mut roster = Roster::default();
        roster.configure(&chain(&["a", "b", "c", "d"])[position]);
        roster
    }

    #[test]
    fn attachments_give_the_same_tree_in_any_order() {
        let mut all = [
            attachment("d", "c", 0),
            attachment("d", "b", 1),
            attachment("c", "a", 7),
            attachment("c", "b", 7),
        ];
        for seed in 0..20 {
            fastrand::Rng::with_seed(seed).shuffle(&mut all);
            let mut roster = roster_of(0);
            roster.merge(&all);
            assert_eq!(roster.way_to("d"), Some(Way::Under(&"b".into())));
            assert_eq!(roster.parent_of("c"), Some(&"b".into()));
        }
    }

    #[test]
    fn a_node_that_has_lost_its_state_outbids_its_earlier_link() {
        let mut roster = roster_of(3);
        roster.merge(&[attachment("d", "a", 5)]);
        assert_eq!(
            Vec::from_iter(roster.attachments()),
            [&attachment("d", "c", 6)]
        );
    }

    #[test]
    fn a_link_outside_the_line_of_ancestors_is_read_as_one_to_the_parent() {
        let mut roster = roster_of(0);
        roster.merge(&[attachment("b", "d", 1), attachment("stranger", "a", 1)]);
        assert_eq!(Vec::from_iter(roster.children()), [&"b".into()]);
        assert!(!roster.has_displaced());
    }

    #[test]
    fn every_node_that_was_passed_by_is_superseded_once() {
        let mut roster = roster_of(0);
        roster.merge(&[attachment("d", "a", 1)]);
        let departures = &roster.departures(|_| &[])["b"];
        assert_eq!(departures.deserted, ["b".into(), "c".into()].into());
        assert!(!roster.has_stragglers(&"b".into(), &departures.deserted));
        assert!(roster.supersede(&"c".into(), &[]) && !roster.supersede(&"c".into(), &[]));
        assert_eq!(roster.epoch_of("c"), 1);
    }
}

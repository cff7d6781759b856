//! A node's part of a topology's `failover`, and the times that follow from it.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::NodeConfig;

/// The time that a node needs to connect to an ancestor, once it has chosen one.
const CONNECTING_TIME: Duration = Duration::from_secs(2);

/// When a node gives up on its parent, and the nodes that it may then have as neighbours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failover {
    pub after: Duration,
    /// The parent comes first, and the root last.
    pub ancestors: Vec<Arc<str>>,
    /// Every parent comes before its children.
    pub descendants: Vec<Descendant>,
}

/// A node below, as the topology has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descendant {
    pub name: Arc<str>,
    pub parent: Arc<str>,
    pub max_rules: Option<u32>,
}

impl Failover {
    /// The longest `after` that a node takes.
    pub const MAX_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

    /// Turns failover on in a whole tree. `nodes` has every parent before its children.
    pub fn enable(nodes: &mut [NodeConfig], after: Duration) {
        let mut positions: FxHashMap<&str, usize> = FxHashMap::default();
        let mut all: Vec<Failover> = Vec::new();
        for (position, node) in nodes.iter().enumerate() {
            let mut ancestors = Vec::new();
            if let Some(parent) = &node.parent {
                ancestors.push(parent.clone());
                let above = positions.get(&**parent).map(|at| &all[*at].ancestors);
                ancestors.extend(above.into_iter().flatten().cloned());
                for at in ancestors.iter().filter_map(|name| positions.get(&**name)) {
                    all[*at].descendants.push(Descendant {
                        name: node.name.clone(),
                        parent: parent.clone(),
                        max_rules: node.max_rules,
                    });
                }
            }
            positions.insert(&node.name, position);
            all.push(Failover {
                after,
                ancestors,
                descendants: Vec::new(),
            });
        }
        for (node, failover) in nodes.iter_mut().zip(all) {
            // A subtree's inputs must count until it has had its chance to fail over.
            node.link_timeout = node.link_timeout.max(after + failover.grace() + after / 2);
            node.failover = Some(Arc::new(failover));
        }
    }

    /// How often each end of a link shows that it is alive, and how often ancestors are probed.
    pub fn ping_interval(&self) -> Duration {
        (self.after / 4).clamp(Duration::from_millis(50), Duration::from_secs(5))
    }

    /// A neighbour that has sent nothing for this long is silent.
    pub fn silence(&self) -> Duration {
        self.ping_interval() * 5 / 2
    }

    /// How long an ancestor waits for a lost node's other children, after one has come to it.
    pub fn grace(&self) -> Duration {
        self.ping_interval() + CONNECTING_TIME
    }

    /// How long a nearer ancestor must have been up before a node returns to it.
    pub fn return_after(&self) -> Duration {
        self.after.saturating_mul(3)
    }
}

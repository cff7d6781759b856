//! What should hold in a run's tree at the moment, and the setup that tells one agent of it.

use std::ops::Range;
use std::sync::Arc;

use leafward_manifest::scenario::{Action, Layout};
use leafward_node_agent::extension::otlp;
use leafward_proto::v1alpha1::{Costs, Period};
use leafward_protocol::NodeConfig;
use leafward_trace::Attributes;
use leafward_trace::names::attribute;
use prost::Message;
use rustc_hash::FxHashMap;

use super::settling::{Goal, Since};
use crate::emulator::{Setup, Site, encode_costs, nanoseconds};
use crate::run_plan::RunPlan;
use crate::timeline::Change;
use crate::timeline::TimedChange;

/// The result of the timed events so far. It does no I/O, so it changes exactly on time.
pub struct Conditions {
    layout: Layout,
    /// Counts the changes of the rules.
    rules_version: u64,
    hosts: FxHashMap<Arc<str>, Host>,
    /// The fields that are the same for all agents.
    common: Setup,
}

#[derive(Default)]
struct Host {
    site: Site,
    costs: Option<Costs>,
    slowdown: Option<f64>,
    /// The node's index in the layout's topology, while it is in the tree.
    index: Option<usize>,
    /// Outages may overlap, so they are counted.
    cut_count: usize,
    kill_count: usize,
}

/// Returns what a run adds to the resource of each span, beside the Scenario, variant and repeat.
pub fn added_resource(plan: &RunPlan<'_>) -> Attributes {
    let mut resource = plan.resource.clone();
    if plan.trace_ratio < 1.0 {
        resource.set(attribute::TRACED_SHARE, plan.trace_ratio);
    }
    resource
}

impl Conditions {
    pub fn new(plan: &RunPlan<'_>, measures_stalls: bool) -> Self {
        let scenario = plan.scenario;
        let mut conditions = Conditions {
            layout: plan.layout.clone(),
            rules_version: 0,
            hosts: FxHashMap::default(),
            common: Setup {
                scenario: scenario.name.clone(),
                variant: plan.variant.to_owned(),
                repeat: plan.repeat,
                seed: scenario.seed,
                application_at: scenario.application_at.to_string(),
                sample_ratio: Some(plan.trace_ratio),
                resource: otlp::encode_resource(&added_resource(plan)).encode_to_vec(),
                measures_stalls,
                ..Setup::default()
            },
        };
        conditions.follow_layout();
        for link in &scenario.links {
            let site = &mut conditions.host(&link.node).site;
            (site.latency_ns, site.jitter_ns) =
                (nanoseconds(link.latency), nanoseconds(link.jitter));
            (site.bits_per_second, site.loss) = (link.bandwidth_bits_per_second, link.loss);
        }
        for clock in &scenario.clocks {
            conditions.host(&clock.node).site.clock_skew_ns =
                clock.skew_micros.saturating_mul(1000);
        }
        // A node may be listed only for its watts. It then keeps its real speed.
        for slow in scenario.nodes.iter().filter(|slow| takes_time(&slow.costs)) {
            conditions.host(&slow.node).costs = Some(encode_costs(&slow.costs));
        }
        conditions
    }

    fn host(&mut self, node: &Arc<str>) -> &mut Host {
        self.hosts.entry(node.clone()).or_default()
    }

    fn follow_layout(&mut self) {
        for node in &self.layout.whole_topology().nodes {
            let host = self.hosts.entry(node.name.clone()).or_default();
            host.site.name = node.name.to_string();
            host.site.parent = node.parent.as_deref().map(str::to_owned);
            host.index = None;
        }
        for (index, node) in self.layout.topology().nodes.iter().enumerate() {
            self.hosts.entry(node.name.clone()).or_default().index = Some(index);
        }
    }

    pub fn apply(&mut self, change: &Change) {
        match change {
            Change::Cut(node) => self.host(node).cut_count += 1,
            Change::Reconnect(node) => self.host(node).cut_count -= 1,
            Change::Kill(node) => self.host(node).kill_count += 1,
            Change::Revive(node) => self.host(node).kill_count -= 1,
            Change::Slow { node, by } => self.host(node).slowdown = Some(*by),
            Change::Move { node, to } => self.edit(&Action::Move {
                node: node.clone(),
                to: to.clone(),
            }),
            Change::Edit(action) => self.edit(action),
        }
    }

    fn edit(&mut self, action: &Action) {
        self.layout.apply(action);
        match action {
            Action::AddRule { .. } | Action::RemoveRule { .. } | Action::EditRule { .. } => {
                self.rules_version += 1;
            }
            _ => self.follow_layout(),
        }
    }

    pub fn set_url(&mut self, node: &Arc<str>, url: &str) {
        url.clone_into(&mut self.host(node).site.url);
    }

    /// Sets the period in which the agents count their usage.
    pub fn measure(&mut self, period_ns: Range<i64>) {
        let (start_ns, end_ns) = (period_ns.start, period_ns.end);
        self.common.measured = Some(Period { start_ns, end_ns });
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn rules_version(&self) -> u64 {
        self.rules_version
    }

    pub fn root_name(&self) -> &Arc<str> {
        &self.layout.topology().nodes[0].name
    }

    /// Returns `None` while the node is out of the tree.
    pub fn config(&self, node: &str) -> Option<&NodeConfig> {
        self.layout
            .topology()
            .nodes
            .get(self.hosts.get(node)?.index?)
    }

    pub fn url(&self, node: &str) -> Option<String> {
        Some(self.hosts.get(node)?.site.url.clone())
    }

    /// Returns the nodes in the tree, level by level from the root.
    pub fn levels(&self) -> Vec<Vec<Arc<str>>> {
        let next = |level: &Vec<Arc<str>>| {
            let configs = level.iter().filter_map(|node| self.config(node));
            let children: Vec<_> = configs.flat_map(|config| config.children.clone()).collect();
            (!children.is_empty()).then_some(children)
        };
        std::iter::successors(Some(vec![self.root_name().clone()]), next).collect()
    }

    /// Returns what the root should report once the tree has settled.
    pub fn goal(&self) -> Goal {
        let has = |node: &str, count: fn(&Host) -> bool| self.hosts.get(node).is_some_and(count);
        Goal::of(
            self.layout.topology(),
            |node| has(node, |host| host.cut_count > 0),
            |node| has(node, |host| host.kill_count > 0),
        )
    }

    pub fn since(&self, timed: &TimedChange) -> Option<Since> {
        Since::of(timed, self.layout.topology())
    }

    /// Returns `None` if the node's agent should not run. The setup has only the links that the
    /// agent's connections may cross, so it stays the same unless a change concerns that agent.
    pub fn setup(&self, node: &str) -> Option<Setup> {
        let own = self.hosts.get(node);
        let own = own.filter(|host| host.index.is_some() && host.kill_count == 0)?;
        let mut nodes: Vec<Site> = Vec::new();
        for first in [node, &self.common.application_at] {
            let parent = |host: &&Host| self.hosts.get(host.site.parent.as_deref()?);
            for host in std::iter::successors(self.hosts.get(first), parent) {
                if nodes.iter().all(|site| site.name != host.site.name) {
                    nodes.push(Site {
                        is_cut: host.cut_count > 0,
                        ..host.site.clone()
                    });
                }
            }
        }
        Some(Setup {
            nodes,
            costs: own.costs,
            slowdown: own.slowdown,
            ..self.common.clone()
        })
    }
}

fn takes_time(costs: &leafward_manifest::scenario::Costs) -> bool {
    let each = [costs.step, costs.rule, costs.fact, costs.message];
    !each.iter().all(std::time::Duration::is_zero)
}

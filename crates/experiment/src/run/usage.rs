//! Adds up what the agents of a run have counted, across their restarts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use leafward_proto::v1alpha1::GetUsageResponse;
use rustc_hash::FxHashMap;

use super::observations::Observations;
use crate::emulator::StallMeter;
use crate::outcome::{LinkUsage, NodeUsage};
use crate::run_plan::RunPlan;
use crate::testbed::Machine;
use crate::units;

pub struct UsageTotals {
    /// From the end of the warm-up to that of the workload.
    measured: Duration,
    /// The nodes in the topology's order, which begins with the root.
    names: Vec<Arc<str>>,
    totals: FxHashMap<Arc<str>, Totals>,
    machines: BTreeSet<Machine>,
    root_bytes: u64,
}

/// The counts of a node, and of its uplink.
#[derive(Default)]
struct Totals {
    core_count: u32,
    /// The links that this lists are already in the `uplink` of their own nodes.
    counts: GetUsageResponse,
    uplink: LinkUsage,
}

impl UsageTotals {
    pub fn new(plan: &RunPlan<'_>) -> Self {
        let nodes = &plan.layout.whole_topology().nodes;
        let mut totals = FxHashMap::<_, Totals>::default();
        for slow in &plan.scenario.nodes {
            totals.entry(slow.node.clone()).or_default().core_count = slow.costs.cores;
        }
        UsageTotals {
            measured: plan.scenario.duration - plan.scenario.warmup,
            names: nodes.iter().map(|node| node.name.clone()).collect(),
            totals,
            machines: BTreeSet::new(),
            root_bytes: 0,
        }
    }

    pub fn add_machine(&mut self, machine: &Machine) {
        self.machines.insert(machine.clone());
    }

    /// Adds the counts of one agent's life.
    pub fn add(&mut self, node: &Arc<str>, usage: GetUsageResponse) {
        self.root_bytes += usage.root_bytes;
        let counts = &mut self.totals.entry(node.clone()).or_default().counts;
        counts.step_count += usage.step_count;
        counts.busy_ns = counts.busy_ns.saturating_add(usage.busy_ns);
        counts.queue_max = counts.queue_max.max(usage.queue_max);
        counts.stall_ns = counts.stall_ns.max(usage.stall_ns);
        counts.stalled_ns += usage.stalled_ns;
        counts.dropped_reading_count += usage.dropped_reading_count;
        for link in usage.links {
            let total = &mut self.totals.entry(link.node.into()).or_default().uplink;
            total.up_bytes += link.up_bytes;
            total.down_bytes += link.down_bytes;
            total.up_messages += link.up_messages;
            total.down_messages += link.down_messages;
        }
    }

    /// Writes the totals into the outcome. Its stalls are those of the host that had the worst.
    pub fn report(mut self, own_stalls: &StallMeter, observations: &mut Observations) {
        let outcome = &mut observations.outcome;
        (outcome.uplink_bytes, outcome.machines) = (self.root_bytes, self.machines);
        (outcome.stall_ns, outcome.stalled_ns) = (own_stalls.longest_ns(), own_stalls.total_ns());
        for (index, node) in self.names.into_iter().enumerate() {
            let Totals {
                core_count,
                counts,
                uplink,
            } = self.totals.remove(&node).unwrap_or_default();
            if counts.dropped_reading_count > 0 {
                observations.warn(format!(
                    "node {node} dropped {} whose sensor had moved away before the node could take it",
                    units::counted(counts.dropped_reading_count, "reading")
                ));
            }
            let outcome = &mut observations.outcome;
            outcome.stall_ns = outcome.stall_ns.max(counts.stall_ns);
            outcome.stalled_ns = outcome.stalled_ns.max(counts.stalled_ns);
            let capacity_ns = self.measured.as_nanos().max(1) as f64 * f64::from(core_count.max(1));
            outcome.nodes.push(NodeUsage {
                node: node.clone(),
                step_count: counts.step_count,
                // A step that a kill has ended counts in full, and may overlap the next agent's.
                busy_share: (counts.busy_ns as f64 / capacity_ns).min(1.0),
                queue_max: counts.queue_max,
            });
            if index > 0 {
                outcome.links.push(LinkUsage { node, ..uplink });
            }
        }
    }
}

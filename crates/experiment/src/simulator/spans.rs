//! The tracers of a simulated run, and the spans that describe the tree's shape.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_node_agent::extension::{Sampler, SpanQueue, Tracer};
use leafward_protocol::Node;
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Span};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::run_plan::RunPlan;

/// Returns the tracer of `service` on `node`.
pub fn tracer(plan: &RunPlan<'_>, service: &str, node: &Arc<str>) -> Tracer {
    let mut resource = Attributes::default()
        .with(attribute::SERVICE_NAME, format!("leafward-{service}"))
        .with(attribute::SERVICE_VERSION, env!("CARGO_PKG_VERSION"))
        .with(attribute::NODE, node.clone())
        .with(attribute::SCENARIO, &*plan.scenario.name)
        .with(attribute::VARIANT, plan.variant)
        .with(attribute::REPEAT, i64::from(plan.repeat))
        .with(attribute::SIMULATED, true);
    if plan.trace_ratio < 1.0 {
        resource.set(attribute::TRACED_SHARE, plan.trace_ratio);
    }
    for (key, value) in &plan.resource.0 {
        resource.set(key.clone(), value.clone());
    }
    // The resource differs between any two runs, so their spans' ids do too.
    let seed = xxh3_64_with_seed(format!("{resource:?}").as_bytes(), plan.scenario.seed);
    let mut tracer = Tracer::with_seed(node.clone(), Attributes::default(), seed);
    tracer.reconfigure(Sampler::with_ratio(plan.trace_ratio, true), resource);
    // The queue needs no bound, because it is emptied after each step.
    tracer.recording = Some(SpanQueue::new(usize::MAX, usize::MAX));
    tracer
}

pub fn take(tracer: &mut Tracer) -> Vec<Span> {
    let queue = tracer.recording.as_mut();
    queue.map(SpanQueue::take_batch).unwrap_or_default()
}

/// A node's link and rules, as its spans so far describe them.
#[derive(Default)]
pub struct Shape {
    parent: Option<Arc<str>>,
    rules: BTreeSet<Arc<str>>,
}

impl Shape {
    /// `parent` is `None` while there is no link to one.
    pub fn record_link(&mut self, parent: Option<&Arc<str>>, tracer: &mut Tracer, now_ns: i64) {
        if self.parent.as_ref() == parent {
            return;
        }
        let earlier = std::mem::replace(&mut self.parent, parent.cloned());
        for (parent, is_up) in [(earlier, false), (parent.cloned(), true)] {
            if let Some(parent) = parent {
                let ends = Attributes::default().with(attribute::FROM, tracer.node.clone());
                tracer.change(span::LINK, now_ns, is_up, ends.with(attribute::TO, parent));
            }
        }
    }

    pub fn record_rules(&mut self, node: &Node, tracer: &mut Tracer, now_ns: i64) {
        let running: BTreeSet<_> = node.running_rules().cloned().collect();
        for rule in self.rules.symmetric_difference(&running) {
            let attributes = Attributes::default().with(attribute::RULE, rule.clone());
            tracer.change(span::PLACEMENT, now_ns, running.contains(rule), attributes);
        }
        self.rules = running;
    }
}

//! Gives an agent's node the speed of a Scenario's slow node.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_manifest::scenario::Costs;
use leafward_node_agent::extension;
use leafward_proto::v1alpha1 as wire;
use leafward_protocol::Work;

use super::network::nanoseconds;
use super::usage::Usage;
use crate::processor::Processor;

pub struct Speed {
    processor: Mutex<Processor>,
    usage: Arc<Usage>,
}

impl Speed {
    pub fn new(costs: &wire::Costs, usage: Arc<Usage>) -> Self {
        let costs = Costs {
            step: Duration::from_nanos(costs.step_ns),
            rule: Duration::from_nanos(costs.rule_ns),
            fact: Duration::from_nanos(costs.fact_ns),
            message: Duration::from_nanos(costs.message_ns),
            cores: costs.cores,
        };
        let processor = Mutex::new(Processor::new(costs));
        Speed { processor, usage }
    }

    fn processor(&self) -> MutexGuard<'_, Processor> {
        self.processor
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub fn slow_by(&self, factor: f64) {
        self.processor().slow_by(factor);
    }
}

impl extension::Processor for Speed {
    fn free_ns(&self) -> i64 {
        self.processor().free_ns()
    }

    fn busy(&self, work: Work) -> leafward_protocol::Busy {
        self.processor().busy(work)
    }

    fn book(&self, start_ns: i64, work: Work) -> i64 {
        let mut processor = self.processor();
        let earlier_ns = processor.busy_ns();
        let released_ns = processor.book(start_ns, work);
        let end_ns = start_ns.saturating_add_unsigned(processor.busy_ns() - earlier_ns);
        self.usage.add_steps(work.steps, start_ns..end_ns);
        released_ns
    }
}

pub fn encode_costs(costs: &Costs) -> wire::Costs {
    wire::Costs {
        step_ns: nanoseconds(costs.step),
        rule_ns: nanoseconds(costs.rule),
        fact_ns: nanoseconds(costs.fact),
        message_ns: nanoseconds(costs.message),
        cores: costs.cores,
    }
}

pub fn check_slowdown(slowdown: Option<f64>) -> Result<f64, String> {
    match slowdown.unwrap_or(1.0) {
        factor if factor >= 0.0 => Ok(factor),
        factor => Err(format!("a slowdown must be 0 or more, and is {factor}")),
    }
}

//! The time that a slow node takes for its steps. Both clocks use it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use leafward_manifest::scenario::Costs;
use leafward_protocol::{Busy, Work};

/// No step takes longer than a year, so that times cannot overflow.
const STEP_MAX_NS: f64 = 365.0 * 86_400e9;

/// A node's cores. Each serves one step at a time, and the steps' output leaves in their order.
///
/// Begin a step no earlier than [`free_ns`](Self::free_ns), and [`book`](Self::book) its work.
pub struct Processor {
    costs: Costs,
    factor: f64,
    /// When each core that has had a step is free again.
    cores: BinaryHeap<Reverse<i64>>,
    released_ns: i64,
    step_count: u64,
    busy_ns: u64,
}

impl Processor {
    pub fn new(costs: Costs) -> Self {
        Processor {
            costs,
            factor: 1.0,
            cores: BinaryHeap::new(),
            released_ns: i64::MIN,
            step_count: 0,
            busy_ns: 0,
        }
    }

    /// Returns when the next step can begin.
    pub fn free_ns(&self) -> i64 {
        let first = self.cores.peek().filter(|_| self.uses_all_cores());
        first.map_or(i64::MIN, |Reverse(free_ns)| *free_ns)
    }

    fn uses_all_cores(&self) -> bool {
        self.cores.len() >= self.core_count() as usize
    }

    pub fn core_count(&self) -> u32 {
        self.costs.cores.max(1)
    }

    fn length_ns(&self, work: Work) -> i64 {
        let part = |each: Duration, count: u64| each.as_nanos() as f64 * count as f64;
        let length_ns = part(self.costs.step, work.steps)
            + part(self.costs.rule, work.rules)
            + part(self.costs.fact, work.facts)
            + part(self.costs.message, work.messages);
        (length_ns * self.factor).min(STEP_MAX_NS).round() as i64
    }

    /// Returns what `work` costs, as a share of all cores.
    pub fn busy(&self, work: Work) -> Busy {
        let share = |work| Duration::from_nanos(self.length_ns(work) as u64) / self.core_count();
        Busy {
            total: share(work),
            rules: share(Work {
                steps: 0,
                messages: 0,
                ..work
            }),
            message: share(Work {
                messages: 1,
                ..Work::default()
            }),
        }
    }

    /// Makes a core busy with `work` from `start_ns` on. Returns when the step's output may leave.
    pub fn book(&mut self, start_ns: i64, work: Work) -> i64 {
        let length_ns = self.length_ns(work);
        let end_ns = start_ns.max(self.free_ns()).saturating_add(length_ns);
        if self.uses_all_cores() {
            self.cores.pop();
        }
        self.cores.push(Reverse(end_ns));
        self.step_count += work.steps;
        self.busy_ns = self.busy_ns.saturating_add(length_ns as u64);
        self.released_ns = self.released_ns.max(end_ns);
        self.released_ns
    }

    /// Returns when the output of the last step may leave.
    pub fn released_ns(&self) -> i64 {
        self.released_ns
    }

    /// Ends the steps that are under way, as a kill does.
    pub fn abort(&mut self) {
        self.cores.clear();
        self.released_ns = i64::MIN;
    }

    /// Multiplies the costs of the steps that begin from now on. It replaces any earlier factor.
    pub fn slow_by(&mut self, factor: f64) {
        self.factor = factor;
    }

    pub fn step_count(&self) -> u64 {
        self.step_count
    }

    /// Returns the sum over all cores.
    pub fn busy_ns(&self) -> u64 {
        self.busy_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn processor(cores: u32) -> Processor {
        let [step, rule, fact, message] = [1000, 100, 10, 1].map(Duration::from_nanos);
        Processor::new(Costs {
            step,
            rule,
            fact,
            message,
            cores,
        })
    }

    fn work(steps: u64, rules: u64, facts: u64, messages: u64) -> Work {
        Work {
            steps,
            rules,
            facts,
            messages,
        }
    }

    #[test]
    fn a_step_takes_the_sum_of_its_costs_times_the_slowdown() {
        let mut node = processor(1);
        assert_eq!(node.book(0, work(1, 2, 6, 3)), 1263);
        node.slow_by(10.0);
        assert_eq!(node.book(node.free_ns(), work(1, 0, 0, 0)), 11_263);
        assert_eq!((node.step_count(), node.busy_ns()), (2, 11_263));
    }

    #[test]
    fn a_quick_step_on_a_second_core_does_not_overtake() {
        let mut node = processor(2);
        assert_eq!(node.book(0, work(1, 9, 0, 0)), 1900);
        assert_eq!(node.free_ns(), i64::MIN);
        assert_eq!(node.book(5, work(1, 0, 0, 0)), 1900);
        assert_eq!(node.free_ns(), 1005);
    }
}

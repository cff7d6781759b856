//! Finds the patterns whose object a rule only tests, as in `?room :heat ?t FILTER(?t > 30)`. Most
//! readings do not change the outcome of such a test, so they need not enter the dataflow.

use std::sync::Arc;

use super::{JoinKind, Operation, Plan};
use crate::expression::{Expr, Operator, Slot};
use crate::{Time, Value};

/// The conjunction of the filters on a pattern's object, if nothing else reads that object.
#[derive(Clone)]
pub(crate) struct Threshold(Arc<Expr>);

impl Threshold {
    /// Returns `None` if the test is neither true nor false.
    pub fn passes(&self, value: &Value) -> Option<bool> {
        self.0.truth(&[Some(value.clone())], Time::MIN)
    }
}

struct SlotUsage<'a> {
    plan: &'a Plan,
    /// For each pattern, the filters that read only its object.
    tests: Vec<Vec<Expr>>,
    /// For each slot, how often it is bound, or is read by anything other than those filters.
    counts: Vec<usize>,
    /// Some operator depends on whole rows or on the times of the steps, so no reading may be
    /// skipped.
    is_opaque: bool,
}

/// Returns each pattern's threshold, if it has one. The first `output_count` slots are the
/// template's.
pub(crate) fn find_thresholds(plan: &Plan, output_count: usize) -> Vec<Option<Threshold>> {
    let mut usage = SlotUsage {
        plan,
        tests: vec![Vec::new(); plan.patterns.len()],
        counts: vec![0; plan.width],
        is_opaque: false,
    };
    usage.count_uses(0..output_count);
    for pattern in &plan.patterns {
        let all = std::iter::once(pattern).chain(&pattern.companions);
        usage.count_uses(all.flat_map(|one| one.slots).flatten());
    }
    usage.visit(&plan.root);
    let of_pattern = |(index, tests): (usize, Vec<Expr>)| {
        let slot = plan.patterns[index].slots[2]?;
        (!usage.is_opaque && !tests.is_empty() && usage.counts[slot] == 1)
            .then(|| Threshold(Arc::new(all_of(tests))))
    };
    usage
        .tests
        .into_iter()
        .enumerate()
        .map(of_pattern)
        .collect()
}

impl SlotUsage<'_> {
    fn count_uses(&mut self, slots: impl IntoIterator<Item = Slot>) {
        slots.into_iter().for_each(|slot| self.counts[slot] += 1);
    }

    fn count_uses_in(&mut self, expression: &Expr) {
        match expression {
            Expr::Constant(_) => {}
            Expr::Slot(slot) | Expr::Bound(slot) => self.count_uses([*slot]),
            Expr::Now | Expr::RandomFunction(..) => self.is_opaque = true,
            Expr::Call(_, operands) => operands.iter().for_each(|one| self.count_uses_in(one)),
        }
    }

    fn visit(&mut self, operation: &Operation) {
        match operation {
            Operation::Table(_) | Operation::Scan(_) => {}
            Operation::Join { left, right, spec } => {
                self.count_uses(spec.key.iter().chain(&spec.shared).copied());
                if let JoinKind::ReflexivePath { from, to } = spec.kind {
                    self.count_uses([from, to]);
                }
                spec.condition
                    .iter()
                    .for_each(|test| self.count_uses_in(test));
                self.visit(left);
                self.visit(right);
            }
            Operation::Union(left, right) => {
                self.visit(left);
                self.visit(right);
            }
            Operation::Filter(inner, test) => {
                let on_object = scanned(inner).and_then(|pattern| {
                    let object = self.plan.patterns[pattern].slots[2]?;
                    Some((pattern, on_first_slot(test, object)?))
                });
                match on_object {
                    Some((pattern, test)) => self.tests[pattern].push(test),
                    None => self.count_uses_in(test),
                }
                self.visit(inner);
            }
            Operation::Extend(inner, slot, value) => {
                self.count_uses([*slot]);
                self.count_uses_in(value);
                self.visit(inner);
            }
            Operation::Project(inner, kept) => {
                self.count_uses(kept.iter().copied());
                self.visit(inner);
            }
            Operation::Distinct(inner) => {
                self.is_opaque |= !matches!(**inner, Operation::Project(..) | Operation::Table(_));
                self.visit(inner);
            }
            Operation::Group {
                inner,
                keys,
                aggregates,
            } => {
                self.count_uses(keys.iter().copied());
                for aggregate in aggregates {
                    let slots = [aggregate.input, aggregate.time, Some(aggregate.output)];
                    self.count_uses(slots.into_iter().flatten());
                    self.is_opaque |= aggregate.is_distinct && aggregate.input.is_none();
                }
                self.visit(inner);
            }
        }
    }
}

/// Returns the scanned pattern if `operation` is a scan under any number of filters.
fn scanned(operation: &Operation) -> Option<usize> {
    match operation {
        Operation::Scan(pattern) => Some(*pattern),
        Operation::Filter(inner, _) => scanned(inner),
        _ => None,
    }
}

/// Rewrites `test` to read `slot` from a row of width one. Returns `None` if it reads anything
/// else.
fn on_first_slot(test: &Expr, slot: Slot) -> Option<Expr> {
    match test {
        Expr::Constant(_) => Some(test.clone()),
        Expr::Slot(read) if *read == slot => Some(Expr::Slot(0)),
        Expr::Call(operator, operands) => {
            let operands = operands.iter().map(|one| on_first_slot(one, slot));
            Some(Expr::Call(
                operator.clone(),
                operands.collect::<Option<_>>()?,
            ))
        }
        _ => None,
    }
}

fn all_of(tests: Vec<Expr>) -> Expr {
    match <[Expr; 1]>::try_from(tests) {
        Ok([test]) => test,
        Err(tests) => Expr::Call(Operator::And, tests),
    }
}

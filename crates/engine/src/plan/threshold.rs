//! Finds the patterns whose value a rule only tests, as in `?room :heat ?t FILTER(?t > 30)`. Most
//! readings leave such a test's verdict as it was, and the rule need not hear of them.

use std::sync::Arc;

use super::{Kind, Operation, Plan};
use crate::expression::{Expr, Operator, Slot};
use crate::{Time, Value};

/// The filters on one pattern's object, when nothing else reads it.
#[derive(Clone)]
pub(crate) struct Threshold(Arc<Expr>);

impl Threshold {
    pub fn passes(&self, value: &Value) -> bool {
        self.0.holds(&[Some(value.clone())], Time::MIN)
    }
}

struct Uses<'a> {
    plan: &'a Plan,
    /// For each pattern, its filters that read its object alone.
    tests: Vec<Vec<Expr>>,
    /// For each slot, how often it is bound, or read by anything but those.
    counts: Vec<usize>,
    /// Something hangs on whole rows, or on when the steps come.
    is_opaque: bool,
}

impl Plan {
    /// One for each pattern. The first `output_count` slots are the template's.
    pub fn thresholds(&self, output_count: usize) -> Vec<Option<Threshold>> {
        let mut uses = Uses {
            plan: self,
            tests: vec![Vec::new(); self.patterns.len()],
            counts: vec![0; self.width],
            is_opaque: false,
        };
        uses.note(0..output_count);
        for pattern in &self.patterns {
            let all = std::iter::once(pattern).chain(&pattern.companions);
            uses.note(all.flat_map(|one| one.slots).flatten());
        }
        uses.visit(&self.root);
        let of_pattern = |(index, tests): (usize, Vec<Expr>)| {
            let slot = self.patterns[index].slots[2]?;
            (!uses.is_opaque && !tests.is_empty() && uses.counts[slot] == 1)
                .then(|| Threshold(Arc::new(all_of(tests))))
        };
        uses.tests.into_iter().enumerate().map(of_pattern).collect()
    }
}

impl Uses<'_> {
    fn note(&mut self, slots: impl IntoIterator<Item = Slot>) {
        slots.into_iter().for_each(|slot| self.counts[slot] += 1);
    }

    fn note_expression(&mut self, expression: &Expr) {
        match expression {
            Expr::Constant(_) => {}
            Expr::Slot(slot) | Expr::Bound(slot) => self.note([*slot]),
            Expr::Now | Expr::Chance(..) => self.is_opaque = true,
            Expr::Call(_, operands) => operands.iter().for_each(|one| self.note_expression(one)),
        }
    }

    fn visit(&mut self, operation: &Operation) {
        match operation {
            Operation::Table(_) | Operation::Scan(_) => {}
            Operation::Combine { left, right, how } => {
                self.note(how.key.iter().chain(&how.shared).copied());
                if let Kind::Walk { from, to } = how.kind {
                    self.note([from, to]);
                }
                how.condition
                    .iter()
                    .for_each(|test| self.note_expression(test));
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
                    None => self.note_expression(test),
                }
                self.visit(inner);
            }
            Operation::Extend(inner, slot, value) => {
                self.note([*slot]);
                self.note_expression(value);
                self.visit(inner);
            }
            Operation::Project(inner, kept) => {
                self.note(kept.iter().copied());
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
                self.note(keys.iter().copied());
                for aggregate in aggregates {
                    self.note(aggregate.input.into_iter().chain([aggregate.output]));
                    self.is_opaque |= aggregate.is_distinct && aggregate.input.is_none();
                }
                self.visit(inner);
            }
        }
    }
}

/// The pattern under nothing but filters.
fn scanned(operation: &Operation) -> Option<usize> {
    match operation {
        Operation::Scan(pattern) => Some(*pattern),
        Operation::Filter(inner, _) => scanned(inner),
        _ => None,
    }
}

/// The same test of a row that has only this slot. `None` if it needs more.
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

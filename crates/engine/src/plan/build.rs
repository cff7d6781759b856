//! Translates SPARQL algebra to a plan, and pushes filters down.

use leafward_sparql::time_and_value;
use rustc_hash::FxHashMap;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern,
};
use spargebra::term::Variable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::correlation::optional;
use super::joins::{combine, join};
use super::lower::{lower, lower_over};
use super::{Aggregate, JoinKind, Obstacle, Operation, Pattern, Plan, Table};
use crate::budget::RESERVE_ROWS;
use crate::expression::{Expr, Slot, row_bytes};
use crate::graph::LayeredGraph;
use crate::query::select;
use crate::rule::matching::triple_patterns_of;
use crate::rule::rewrite::match_numbers_by_value;
use crate::rule::volatile::definitions;
use crate::rule::walk::{Part, Variables, certain, conjuncts, in_scope};
use crate::{Context, Rule, Time, TriplePattern, Value};

/// The most operators in a plan. Decorrelating a nested EXISTS copies the outer pattern, so a plan
/// can be much larger than its query.
const OPERATIONS_MAX: usize = 5_000;
/// Bounds the patterns that decorrelation copies, measured as text.
const COPIED_MAX_BYTES: usize = 4 << 20;
/// Bounds the memory of all tables of a plan.
const TABLES_MAX_BYTES: usize = 128 << 20;

/// Where the triples that match a pattern can come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum InputKind {
    /// Only the context can match, so the matches never change.
    Fixed,
    /// Only observations can match.
    Observations,
    /// Any other mix of readings, conclusions and the context can match.
    Changing,
}

/// Plans a rule. `measured` lists the predicates whose numbers are matched by value.
pub(crate) fn build(
    rule: &Rule,
    context: &Context,
    measured: &[Value],
    input_kind: &dyn Fn(&TriplePattern) -> InputKind,
) -> Result<Plan, Obstacle> {
    if let Some(cause) = rule.shacl.as_ref().and_then(|shacl| shacl.obstacle) {
        return Err(Obstacle::Shacl(cause));
    }
    let body = match_numbers_by_value(&rule.body, measured);
    let makes_iri =
        |expression: &Expression| matches!(expression, Expression::FunctionCall(Function::Iri, _));
    if rule.base_iri.is_some() && Part::Pattern(&body).expressions().any(makes_iri) {
        return Err(Obstacle::BaseIri);
    }
    let mut builder = Builder {
        rule,
        context,
        input_kind,
        slots: rule.template.variables.iter().cloned().zip(0..).collect(),
        width: rule.template.variables.len(),
        patterns: Vec::new(),
        operation_count: 0,
        copied_bytes: 0,
        table_bytes: 0,
        remaining_rows: RESERVE_ROWS,
    };
    let root = builder.pattern(&body, Vec::new())?;
    let deferred_binds = builder.deferred_binds(&body)?;
    let volatility = &rule.volatility;
    let passive_slots = builder.slots(volatility.variables.difference(&volatility.decisive));
    Ok(Plan {
        root,
        passive_slots,
        patterns: builder.patterns,
        width: builder.width,
        deferred_binds,
    })
}

/// Allocates the slots and the input patterns of a plan while its operators are built.
pub(super) struct Builder<'a> {
    rule: &'a Rule,
    context: &'a Context,
    input_kind: &'a dyn Fn(&TriplePattern) -> InputKind,
    slots: FxHashMap<Variable, Slot>,
    width: usize,
    patterns: Vec<Pattern>,
    operation_count: usize,
    copied_bytes: usize,
    table_bytes: usize,
    /// The work that is left for evaluating tables.
    remaining_rows: u64,
}

impl Builder<'_> {
    pub fn slot(&mut self, variable: &Variable) -> Slot {
        if let Some(slot) = self.slots.get(variable) {
            return *slot;
        }
        self.slots.insert(variable.clone(), self.width);
        self.spare_slot()
    }

    /// Allocates a slot that belongs to no variable.
    pub fn spare_slot(&mut self) -> Slot {
        self.width += 1;
        self.width - 1
    }

    pub fn slots<'v>(&mut self, variables: impl IntoIterator<Item = &'v Variable>) -> Vec<Slot> {
        variables
            .into_iter()
            .map(|variable| self.slot(variable))
            .collect()
    }

    /// Registers an input pattern, and returns the operator that scans it.
    pub fn scan(&mut self, pattern: Pattern) -> Operation {
        self.patterns.push(pattern);
        Operation::Scan(self.patterns.len() - 1)
    }

    /// Returns a seed for one call of a random function. It is the same on every node.
    pub fn next_random_seed(&mut self) -> u64 {
        self.operation_count += 1;
        let name = self.rule.source.name.as_bytes();
        xxh3_64_with_seed(name, self.operation_count as u64)
    }

    /// Charges for `count` copies of `pattern`, before they are made.
    pub fn charge_copies(&mut self, pattern: &GraphPattern, count: usize) -> Result<(), Obstacle> {
        self.copied_bytes += pattern.to_string().len() * count;
        (self.copied_bytes <= COPIED_MAX_BYTES)
            .then_some(())
            .ok_or(Obstacle::Size)
    }

    pub fn input_kind(&self, constants: &TriplePattern) -> InputKind {
        (self.input_kind)(constants)
    }

    /// Returns whether the context alone determines the solutions of `pattern`.
    pub fn is_fixed(&self, pattern: &GraphPattern) -> bool {
        let part = Part::Pattern(pattern);
        let is_fixed = |constants| self.input_kind(constants) == InputKind::Fixed;
        !part.is_volatile() && triple_patterns_of(part).iter().all(is_fixed)
    }

    /// Evaluates a pattern that depends only on the context.
    fn table(&mut self, pattern: &GraphPattern) -> Result<Operation, Obstacle> {
        let mut variables: Vec<Variable> = in_scope(pattern).into_iter().collect();
        // The parser names blank nodes at random, so an order by name would differ between runs.
        let mut in_order = Vec::new();
        pattern.on_in_scope_variable(|variable| in_order.push(variable));
        variables
            .sort_by_cached_key(|variable| in_order.iter().position(|other| *other == variable));
        let slots = self.slots(&variables);
        let graph = LayeredGraph {
            context: &self.context.graph,
            facts: None,
        };
        let mut table: Table = select(
            pattern.clone(),
            variables,
            None,
            graph,
            Time::default(),
            &mut self.remaining_rows,
            TABLES_MAX_BYTES - self.table_bytes,
        )
        .map_err(|_| Obstacle::Size)?;
        self.table_bytes += table.len() * row_bytes(self.width);
        if self.table_bytes > TABLES_MAX_BYTES {
            return Err(Obstacle::Size);
        }
        table.move_to(&slots);
        Ok(Operation::Table(table))
    }

    /// Plans `pattern` under `filters`, each of which is applied as early as is safe.
    pub fn pattern<'p>(
        &mut self,
        pattern: &'p GraphPattern,
        mut filters: Vec<&'p Expression>,
    ) -> Result<Operation, Obstacle> {
        self.operation_count += 1;
        if self.operation_count > OPERATIONS_MAX {
            return Err(Obstacle::Size);
        }
        if self.is_fixed(pattern) {
            let table = self.table(pattern)?;
            return self.filtered(table, pattern, filters);
        }
        let operation = match pattern {
            GraphPattern::Filter { expr, inner } => {
                filters.extend(conjuncts(expr));
                return self.pattern(inner, filters);
            }
            GraphPattern::OrderBy { inner, .. } => return self.pattern(inner, filters),
            GraphPattern::Bgp { .. } | GraphPattern::Join { .. } => {
                join(self, pattern, &mut filters)?
            }
            GraphPattern::Union { left, right } => {
                let early = take_ready(&mut filters, &certain(pattern));
                Operation::Union(
                    self.pattern(left, early.clone())?.into(),
                    self.pattern(right, early)?.into(),
                )
            }
            GraphPattern::LeftJoin {
                left,
                right,
                expression,
            } => {
                let outer = self.pattern(left, take_ready(&mut filters, &certain(left)))?;
                optional(self, (outer, left), right, expression.as_ref())?
            }
            GraphPattern::Minus { left, right } => {
                let outer = self.pattern(left, take_ready(&mut filters, &certain(left)))?;
                if in_scope(left).is_disjoint(&in_scope(right)) {
                    outer
                } else {
                    let inner = self.pattern(right, Vec::new())?;
                    combine(self, JoinKind::Minus, (outer, left), (inner, right), None)
                }
            }
            GraphPattern::Extend {
                inner,
                variable,
                expression,
            } => {
                let operation = self.pattern(inner, take_ready(&mut filters, &certain(inner)))?;
                let (operation, expression) = lower_over(self, operation, inner, expression)?;
                Operation::Extend(operation.into(), self.slot(variable), expression)
            }
            GraphPattern::Project { inner, variables } => {
                let operation = self.pattern(inner, take_ready(&mut filters, &certain(pattern)))?;
                Operation::Project(operation.into(), self.slots(variables))
            }
            GraphPattern::Distinct { inner } | GraphPattern::Reduced { inner } => {
                let operation = self.pattern(inner, take_ready(&mut filters, &certain(inner)))?;
                Operation::Distinct(operation.into())
            }
            GraphPattern::Group {
                inner,
                variables,
                aggregates,
            } => self.group(inner, variables, aggregates)?,
            GraphPattern::Slice { .. } => return Err(Obstacle::Slice),
            _ => return Err(Obstacle::Path),
        };
        self.filtered(operation, pattern, filters)
    }

    /// Applies `filters` to `operation`, which is the plan of `pattern`.
    pub fn filtered(
        &mut self,
        mut operation: Operation,
        pattern: &GraphPattern,
        mut filters: Vec<&Expression>,
    ) -> Result<Operation, Obstacle> {
        filters.sort_by_key(|filter| !is_simple(filter));
        for filter in filters {
            let (inner, test) = lower_over(self, operation, pattern, filter)?;
            operation = match inner {
                Operation::Table(mut table) if !test.is_volatile() => {
                    table.retain(|row| test.holds(&row.to_row(self.width), Time::default()));
                    Operation::Table(table)
                }
                inner => Operation::Filter(inner.into(), test),
            };
        }
        Ok(operation)
    }

    fn group(
        &mut self,
        inner: &GraphPattern,
        keys: &[Variable],
        calls: &[(Variable, AggregateExpression)],
    ) -> Result<Operation, Obstacle> {
        let mut operation = self.pattern(inner, Vec::new())?;
        let mut aggregates = Vec::new();
        for (variable, call) in calls {
            let (function, arguments, distinct) = match call {
                AggregateExpression::CountSolutions { distinct } => {
                    (AggregateFunction::Count, Vec::new(), distinct)
                }
                AggregateExpression::FunctionCall {
                    name,
                    expr,
                    distinct,
                } => {
                    let arguments = time_and_value(expr).map_or(vec![expr], Vec::from);
                    (name.clone(), arguments, distinct)
                }
            };
            let mut slots = Vec::new();
            for argument in arguments {
                let (below, argument) = lower_over(self, operation, inner, argument)?;
                let slot;
                (operation, slot) = match argument {
                    Expr::Slot(slot) => (below, slot),
                    computed => {
                        let slot = self.spare_slot();
                        (Operation::Extend(below.into(), slot, computed), slot)
                    }
                };
                slots.push(slot);
            }
            aggregates.push(Aggregate {
                output: self.slot(variable),
                function,
                input: slots.pop(),
                time: slots.pop(),
                is_distinct: *distinct,
            });
        }
        Ok(Operation::Group {
            inner: operation.into(),
            keys: self.slots(keys),
            aggregates,
        })
    }

    /// Returns the volatile BINDs that can be evaluated again on a final row: their inputs are
    /// still in that row, and their results cannot decide what holds.
    fn deferred_binds(&mut self, body: &GraphPattern) -> Result<Vec<(Slot, Expr)>, Obstacle> {
        let volatility = &self.rule.volatility;
        let (visible, all) = (in_scope(body), definitions(body));
        let mut deferred_binds = Vec::new();
        for (variable, expression) in all.iter().rev() {
            let part = Part::Expression(expression);
            if volatility.variables.contains(variable)
                && !volatility.decisive.contains(variable)
                && visible.contains(variable)
                && all.iter().filter(|(other, _)| other == variable).count() == 1
                && part.variables().is_subset(&visible)
                && !part.has_exists()
            {
                deferred_binds.push((self.slot(variable), lower(self, expression)?));
            }
        }
        Ok(deferred_binds)
    }
}

/// Returns whether a filter has no EXISTS and is not volatile. Such a filter can be evaluated
/// wherever its variables are bound.
pub(super) fn is_simple(filter: &Expression) -> bool {
    let part = Part::Expression(filter);
    !part.has_exists() && !part.is_volatile()
}

/// Removes and returns the simple filters whose variables are all in `bound`.
pub(super) fn take_ready<'p>(
    filters: &mut Vec<&'p Expression>,
    bound: &Variables,
) -> Vec<&'p Expression> {
    let is_ready = |filter: &mut &Expression| {
        is_simple(filter) && Part::Expression(filter).variables().is_subset(bound)
    };
    filters.extract_if(.., is_ready).collect()
}

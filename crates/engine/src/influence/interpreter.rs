//! Interprets a plan abstractly, on the catalog's facts.
//!
//! The result is an over-approximation. Every row that real readings could give is represented by
//! an abstract row, which names every source whose presence or absence could affect it.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::catalog::Catalog;
use super::domain::AbstractValue::{Known, MayCopy, Open, Unbound};
use super::domain::{AbstractRow, AbstractValue, SourceId, union, values_of, verdict};
use super::widening::{Precision, Widening, merge_on};
use crate::expression::{Expr, Slot};
use crate::plan::{Aggregate, JoinKind, JoinSpec, Obstacle, Operation, Pattern, Plan, TableRow};
use crate::rule::template::Template;
use crate::{Context, Value};

/// The most work for one rule, counted in rows made, pairs compared and sources copied.
const WORK_MAX: usize = 20_000_000;
const ROW_COST: usize = 8;
/// A computed text costs as much as the sources that would take its memory.
const TEXT_BLOCK_BYTES: usize = 256;
const TEXT_BLOCK_COST: usize = TEXT_BLOCK_BYTES / size_of::<SourceId>();

/// The memory for the rows that exist at once grows with the input, and not with the rule.
const MEMORY_BASE_BYTES: usize = 64 << 20;
const MEMORY_PER_SOURCE_BYTES: usize = 512;
const MEMORY_PER_TRIPLE_BYTES: usize = 256;
/// The estimated memory of a row without its bindings.
const ROW_BYTES: usize = 112;

/// A slot and the only values of it that a join above will accept, so that a scan can skip the
/// others.
type Hint<'h> = Option<(Slot, &'h [Value])>;

struct Interpreter<'a> {
    plan: &'a Plan,
    context: &'a Context,
    catalog: &'a Catalog,
    widening: Widening,
    /// Whether an operator has multiplied its rows, so that a coarser precision may need fewer.
    has_branched: bool,
    remaining_work: usize,
    /// How many rows may exist beside those that the operators above are keeping.
    spare_row_count: usize,
    no_sources: Rc<[SourceId]>,
}

/// Returns the plan's abstract solutions, in which only the template's variables and details are bound.
pub(super) fn solutions(
    plan: &Plan,
    template: &Template,
    context: &Context,
    catalog: &Catalog,
) -> Result<Vec<AbstractRow>, Obstacle> {
    let (output_count, required_count) = (template.variables.len(), template.names.len());
    let memory_bytes = MEMORY_BASE_BYTES
        + MEMORY_PER_SOURCE_BYTES * catalog.origins.len()
        + MEMORY_PER_TRIPLE_BYTES * context.graph.triple_count();
    let row_bytes = ROW_BYTES + plan.width * size_of::<AbstractValue>();
    let outputs = Vec::from_iter((0..plan.width).map(|slot| slot < output_count));
    let interpreter = |precision| Interpreter {
        plan,
        context,
        catalog,
        widening: Widening::new(precision, output_count),
        has_branched: false,
        remaining_work: WORK_MAX,
        spare_row_count: memory_bytes / row_bytes,
        no_sources: Rc::new([]),
    };
    let mut fine = interpreter(Precision::Fine);
    match fine.solutions(&outputs, required_count) {
        Err(_) if fine.has_branched => {
            interpreter(Precision::Coarse).solutions(&outputs, required_count)
        }
        result => result,
    }
}

impl Interpreter<'_> {
    fn solutions(
        &mut self,
        outputs: &[bool],
        required_count: usize,
    ) -> Result<Vec<AbstractRow>, Obstacle> {
        let mut rows = merge_on(self.rows(&self.plan.root, None, outputs)?, outputs);
        rows.retain(|row| !row.bindings[..required_count].contains(&Unbound));
        self.spend(rows.iter().map(|row| row.sources.len()).sum())?;
        Ok(rows)
    }

    fn spend(&mut self, work: usize) -> Result<(), Obstacle> {
        self.remaining_work = self
            .remaining_work
            .checked_sub(work)
            .ok_or(Obstacle::Size)?;
        Ok(())
    }

    fn check_room(&self, row_count: usize) -> Result<(), Obstacle> {
        (row_count <= self.spare_row_count)
            .then_some(())
            .ok_or(Obstacle::Size)
    }

    /// Returns the rows of `operation`. Only their `live` slots, which something above reads, have
    /// a meaning.
    fn rows(
        &mut self,
        operation: &Operation,
        hint: Hint<'_>,
        live: &[bool],
    ) -> Result<Vec<AbstractRow>, Obstacle> {
        let only = |slots: &[Slot]| {
            let mut marks = vec![false; live.len()];
            slots.iter().for_each(|slot| marks[*slot] = true);
            marks
        };
        let and_read_by = |expression: &Expr| {
            let mut marks = live.to_vec();
            expression.mark_slots(&mut marks);
            marks
        };
        let mut rows;
        match operation {
            Operation::Table(table) => {
                self.check_room(table.len())?;
                rows = table.rows().map(|row| self.table_row(row)).collect();
            }
            Operation::Scan(pattern) => rows = self.scan(&self.plan.patterns[*pattern], hint),
            Operation::Join { left, right, spec } => {
                rows = self.combine([left, right], spec, hint, live)?
            }
            Operation::Union(left, right) => {
                rows = self.rows(left, hint, live)?;
                rows.extend(self.rows_beside(rows.len(), right, hint, live)?);
            }
            Operation::Filter(inner, test) => {
                rows = self.rows(inner, hint, &and_read_by(test))?;
                rows.retain_mut(|row| {
                    let verdict = verdict(test, &row.bindings);
                    row.is_certain &= verdict == Some(true);
                    verdict != Some(false)
                });
            }
            Operation::Extend(inner, slot, value) => {
                let below = self.rows(inner, hint, &and_read_by(value))?;
                rows = self.extend(below, *slot, value, live)?;
            }
            Operation::Project(inner, kept) => {
                let hint = hint.filter(|(slot, _)| kept.contains(slot));
                let kept = only(kept);
                rows = merge_on(self.rows(inner, hint, &kept)?, &kept);
            }
            Operation::Distinct(inner) => rows = self.rows(inner, hint, live)?,
            Operation::Group {
                inner,
                keys,
                aggregates,
            } => {
                let selected = Vec::from_iter(aggregates.iter().filter_map(selected_slot));
                let (kept, read) = (only(keys), only(&[&keys[..], &selected].concat()));
                rows = self.rows(inner, hint.filter(|(slot, _)| keys.contains(slot)), &read)?;
                let confined_in = |aggregate| {
                    let slot = selected_slot(aggregate);
                    let sources = rows
                        .iter()
                        .filter_map(|row| row.bindings[slot?].confined_source());
                    FxHashSet::from_iter(sources)
                };
                let confined = Vec::from_iter(aggregates.iter().map(confined_in));
                rows.extend(
                    keys.is_empty()
                        .then(|| self.fixed(vec![Unbound; self.plan.width])),
                );
                rows = merge_on(rows, &kept);
                for row in &mut rows {
                    for (aggregate, confined) in aggregates.iter().zip(&confined) {
                        let copied = row.sources.iter().find(|source| confined.contains(source));
                        row.bindings[aggregate.output] = copied.copied().map_or(Open, MayCopy);
                    }
                }
            }
        }
        self.check_room(rows.len())?;
        self.spend(rows.len() * ROW_COST)?;
        Ok(rows)
    }

    /// Like `rows`, for a caller that is keeping `kept_count` rows which `rows` gave it.
    fn rows_beside(
        &mut self,
        kept_count: usize,
        operation: &Operation,
        hint: Hint<'_>,
        live: &[bool],
    ) -> Result<Vec<AbstractRow>, Obstacle> {
        self.spare_row_count -= kept_count;
        let rows = self.rows(operation, hint, live);
        self.spare_row_count += kept_count;
        rows
    }

    /// Condenses an operator's rows if there are more of them than it was given.
    fn condensed(
        &mut self,
        rows: Vec<AbstractRow>,
        input_count: usize,
        live: &[bool],
    ) -> Vec<AbstractRow> {
        if rows.len() <= input_count {
            return rows;
        }
        self.has_branched = true;
        self.widening.condense(rows, live)
    }

    fn extend(
        &mut self,
        below: Vec<AbstractRow>,
        slot: Slot,
        expression: &Expr,
        live: &[bool],
    ) -> Result<Vec<AbstractRow>, Obstacle> {
        self.widening.mark_computed(slot);
        let (mut rows, input_count) = (Vec::new(), below.len());
        for row in below {
            let values = values_of(expression, &row.bindings);
            self.spend((values.len() - 1) * ROW_COST)?;
            let is_certain = row.is_certain && values.len() == 1;
            for value in values {
                if let Known(known) = &value {
                    self.spend(known.text_bytes() / TEXT_BLOCK_BYTES * TEXT_BLOCK_COST)?;
                }
                let mut row = AbstractRow {
                    is_certain,
                    ..row.clone()
                };
                row.bindings[slot] = value;
                rows.push(row);
            }
            self.check_room(rows.len())?;
        }
        Ok(self.condensed(rows, input_count, live))
    }

    fn fixed(&self, bindings: Vec<AbstractValue>) -> AbstractRow {
        AbstractRow {
            bindings,
            sources: self.no_sources.clone(),
            is_certain: true,
        }
    }

    fn table_row(&self, row: TableRow<'_>) -> AbstractRow {
        self.fixed(
            (0..self.plan.width)
                .map(|slot| binding(row, slot))
                .collect(),
        )
    }

    fn scan(&self, pattern: &Pattern, hint: Hint<'_>) -> Vec<AbstractRow> {
        let bind = |triple: &[AbstractValue; 3]| {
            let mut bindings = vec![Unbound; self.plan.width];
            for (slot, binding) in pattern.slots.iter().zip(triple) {
                if let Some(slot) = slot {
                    bindings[*slot] = bindings[*slot].meet(binding)?;
                }
            }
            Some(bindings)
        };
        let subjects = hint
            .filter(|(slot, _)| pattern.slots[0] == Some(*slot))
            .map(|(_, values)| values);
        let changing = self
            .catalog
            .matching(&pattern.constants, subjects)
            .filter_map(|fact| {
                Some(AbstractRow {
                    bindings: bind(&fact.bindings)?,
                    sources: Rc::new([fact.source]),
                    is_certain: false,
                })
            });
        let fixed = self.context.graph.matching(pattern.constants.clone());
        fixed
            .filter_map(|triple| Some(self.fixed(bind(&triple.each_ref().map(AbstractValue::of))?)))
            .chain(changing)
            .take(self.spare_row_count + 1)
            .collect()
    }

    fn combine(
        &mut self,
        [left, right]: [&Operation; 2],
        spec: &JoinSpec,
        hint: Hint<'_>,
        live: &[bool],
    ) -> Result<Vec<AbstractRow>, Obstacle> {
        let mut read = live.to_vec();
        for slot in spec.key.iter().chain(&spec.shared) {
            read[*slot] = true;
        }
        if let JoinKind::ReflexivePath { to, .. } = spec.kind {
            read[to] = true;
        }
        spec.condition
            .iter()
            .for_each(|test| test.mark_slots(&mut read));
        let (lefts, rights, right_count);
        if let (JoinKind::Join, Operation::Table(table)) = (&spec.kind, right) {
            // A table can be as large as the context, so only the rows that can join are made.
            let in_table = key_values(&spec.key, |slot| {
                table.rows().map(move |row| binding(row, slot).known())
            });
            lefts = self.rows(left, as_hint(&in_table).or(hint), &read)?;
            let wanted = distinct_keys(&spec.key, |slot| known_in(&lefts, slot));
            let can_join = |row: &TableRow<'_>| {
                wanted.as_ref().is_none_or(|(slot, values)| {
                    let key = binding(*row, *slot).known();
                    key.is_none_or(|key| values.contains(&key))
                })
            };
            let joining = Vec::from_iter(table.rows().filter(can_join));
            self.check_room(lefts.len() + joining.len())?;
            rights = Vec::from_iter(joining.into_iter().map(|row| self.table_row(row)));
            self.spend(table.len() + rights.len() * (ROW_COST - 1))?;
            right_count = table.len();
        } else {
            lefts = self.rows(left, hint, &read)?;
            let wanted = key_values(&spec.key, |slot| known_in(&lefts, slot));
            rights = self.rows_beside(lefts.len(), right, as_hint(&wanted), &read)?;
            right_count = rights.len();
        }
        let input_count = lefts.len().max(right_count);
        let rows = self.pairs(lefts, rights, spec)?;
        Ok(self.condensed(rows, input_count, live))
    }

    fn pairs(
        &mut self,
        lefts: Vec<AbstractRow>,
        rights: Vec<AbstractRow>,
        spec: &JoinSpec,
    ) -> Result<Vec<AbstractRow>, Obstacle> {
        // The hash key is the part of the join key that is definite in every row.
        let is_definite = |slot: &&Slot| {
            lefts
                .iter()
                .chain(&rights)
                .all(|row| row.bindings[**slot].is_definite())
        };
        let key: Vec<Slot> = spec.key.iter().filter(is_definite).copied().collect();
        let key_of = |row: &AbstractRow| {
            key.iter()
                .map(|slot| row.bindings[*slot].clone())
                .collect::<Vec<_>>()
        };
        let mut index: FxHashMap<Vec<AbstractValue>, Vec<&AbstractRow>> = FxHashMap::default();
        rights
            .iter()
            .for_each(|row| index.entry(key_of(row)).or_default().push(row));

        let mut output = Vec::new();
        for left in &lefts {
            let candidates = index.get(&key_of(left)).map_or(&[][..], Vec::as_slice);
            self.spend(candidates.len())?;
            let start = output.len();
            pair(left, candidates, spec, &mut output);
            self.check_room(lefts.len() + rights.len() + output.len())?;
            self.spend(
                output[start..]
                    .iter()
                    .map(|row| ROW_COST + row.sources.len())
                    .sum(),
            )?;
        }
        Ok(output)
    }
}

/// Returns the input of an aggregate such as `lw:last`, whose result is a copy of one of its values.
fn selected_slot(aggregate: &Aggregate) -> Option<Slot> {
    aggregate
        .statistic()?
        .selects_a_value()
        .then_some(aggregate.input?)
}

fn as_hint(owned: &Option<(Slot, Vec<Value>)>) -> Hint<'_> {
    owned.as_ref().map(|(slot, values)| (*slot, &values[..]))
}

fn binding(row: TableRow<'_>, slot: Slot) -> AbstractValue {
    row.get(slot).map_or(Unbound, AbstractValue::of)
}

fn known_in(rows: &[AbstractRow], slot: Slot) -> impl Iterator<Item = Option<Value>> {
    rows.iter().map(move |row| row.bindings[slot].known())
}

/// Returns the first slot of a join key with the distinct values of its column, if all are known.
fn distinct_keys<I: Iterator<Item = Option<Value>>>(
    key: &[Slot],
    column: impl FnOnce(Slot) -> I,
) -> Option<(Slot, FxHashSet<Value>)> {
    let slot = *key.first()?;
    Some((slot, column(slot).collect::<Option<_>>()?))
}

/// Like `distinct_keys`, but in the form of a hint.
fn key_values<I: Iterator<Item = Option<Value>>>(
    key: &[Slot],
    column: impl FnOnce(Slot) -> I,
) -> Option<(Slot, Vec<Value>)> {
    distinct_keys(key, column).map(|(slot, values)| (slot, values.into_iter().collect()))
}

/// Appends the rows that one left row can give, with and without its matches among `candidates`.
fn pair(
    left: &AbstractRow,
    candidates: &[&AbstractRow],
    spec: &JoinSpec,
    output: &mut Vec<AbstractRow>,
) {
    let mut matched = Vec::new();
    let mut surely_matches = false;
    for right in candidates {
        let Some(bindings) = left
            .bindings
            .iter()
            .zip(&right.bindings)
            .map(|(a, b)| a.meet(b))
            .collect::<Option<Vec<_>>>()
        else {
            continue;
        };
        let verdict = spec
            .condition
            .as_ref()
            .map_or(Some(true), |condition| verdict(condition, &bindings));
        let mut common = spec
            .key
            .iter()
            .chain(&spec.shared)
            .map(|slot| [&left.bindings[*slot], &right.bindings[*slot]])
            .filter(|pair| !pair.contains(&&Unbound));
        if verdict == Some(false)
            || (spec.kind == JoinKind::Minus && common.clone().next().is_none())
        {
            continue;
        }
        let is_sure = right.is_certain
            && verdict == Some(true)
            && common.all(|pair| pair.iter().all(|binding| binding.exact().is_some()));
        surely_matches |= is_sure;
        matched.push(&right.sources);
        if spec.merges() {
            output.push(AbstractRow {
                bindings,
                sources: union([&left.sources, &right.sources]),
                is_certain: left.is_certain && is_sure,
            });
        }
    }
    let unmatched = || AbstractRow {
        bindings: left.bindings.clone(),
        sources: union(matched.iter().copied().chain([&left.sources])),
        is_certain: left.is_certain && matched.is_empty(),
    };
    let with = |mut row: AbstractRow, slot: Slot, binding| {
        row.bindings[slot] = binding;
        row
    };
    output.extend(match spec.kind {
        JoinKind::Join => None,
        JoinKind::Exists(answer) if surely_matches || matched.is_empty() => {
            let exists = Known(Value::Boolean(surely_matches));
            Some(with(left.clone(), answer, exists))
        }
        JoinKind::Exists(answer) => Some(with(unmatched(), answer, Open)),
        _ if surely_matches => None,
        JoinKind::Optional | JoinKind::Minus => Some(unmatched()),
        JoinKind::ReflexivePath { from, to } => {
            left.bindings[to]
                .meet(&left.bindings[from])
                .map(|binding| AbstractRow {
                    is_certain: false,
                    ..with(unmatched(), to, binding)
                })
        }
    });
}

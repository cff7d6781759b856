//! Interprets a plan abstractly, on the catalog's facts.
//!
//! The result is an over-approximation. Every row that real readings could give is represented by
//! an abstract row, which names every source whose presence or absence could affect it.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::catalog::Catalog;
use super::domain::AbstractValue::{Known, Open, Unbound};
use super::domain::{AbstractRow, AbstractValue, SourceId, union, values_of, verdict};
use crate::expression::Slot;
use crate::plan::{JoinKind, JoinSpec, Obstacle, Operation, Pattern, Plan};
use crate::{Context, Value};

/// The most work for one rule, counted in rows made, pairs compared and sources copied.
const WORK_MAX: usize = 20_000_000;
const ROW_COST: usize = 8;

/// A slot and the only values of it that a join above will accept, so that a scan can skip the
/// others.
type Hint<'h> = Option<(Slot, &'h [Value])>;

pub(super) struct Interpreter<'a> {
    plan: &'a Plan,
    context: &'a Context,
    catalog: &'a Catalog,
    remaining_work: usize,
    no_sources: Rc<[SourceId]>,
}

impl<'a> Interpreter<'a> {
    pub fn new(plan: &'a Plan, context: &'a Context, catalog: &'a Catalog) -> Self {
        Interpreter {
            plan,
            context,
            catalog,
            remaining_work: WORK_MAX,
            no_sources: Rc::new([]),
        }
    }

    pub fn spend(&mut self, work: usize) -> Result<(), Obstacle> {
        self.remaining_work = self
            .remaining_work
            .checked_sub(work)
            .ok_or(Obstacle::Size)?;
        Ok(())
    }

    pub fn rows(
        &mut self,
        operation: &Operation,
        hint: Hint<'_>,
    ) -> Result<Vec<AbstractRow>, Obstacle> {
        let mut rows;
        match operation {
            Operation::Table(table) => {
                let binding = |row: &[Option<Value>], slot| {
                    row.get(slot)
                        .and_then(Option::as_ref)
                        .map_or(Unbound, AbstractValue::of)
                };
                rows = table
                    .iter()
                    .map(|row| {
                        self.fixed(
                            (0..self.plan.width)
                                .map(|slot| binding(row, slot))
                                .collect(),
                        )
                    })
                    .collect();
            }
            Operation::Scan(pattern) => rows = self.scan(&self.plan.patterns[*pattern], hint),
            Operation::Join { left, right, spec } => {
                rows = self.combine(left, right, spec, hint)?
            }
            Operation::Union(left, right) => {
                rows = [self.rows(left, hint)?, self.rows(right, hint)?].concat()
            }
            Operation::Filter(inner, test) => {
                rows = self.rows(inner, hint)?;
                rows.retain_mut(|row| {
                    let verdict = verdict(test, &row.bindings);
                    row.is_certain &= verdict == Some(true);
                    verdict != Some(false)
                });
            }
            Operation::Extend(inner, slot, value) => {
                rows = Vec::new();
                for row in self.rows(inner, hint)? {
                    let values = values_of(value, &row.bindings);
                    self.spend((values.len() - 1) * ROW_COST)?;
                    let is_certain = row.is_certain && values.len() == 1;
                    for value in values {
                        let mut row = AbstractRow {
                            is_certain,
                            ..row.clone()
                        };
                        row.bindings[*slot] = value;
                        rows.push(row);
                    }
                }
            }
            Operation::Project(inner, kept) => {
                rows = self.rows(inner, hint.filter(|(slot, _)| kept.contains(slot)))?;
                rows = merge_on(rows, kept);
            }
            Operation::Distinct(inner) => rows = self.rows(inner, hint)?,
            Operation::Group {
                inner,
                keys,
                aggregates,
            } => {
                rows = self.rows(inner, hint.filter(|(slot, _)| keys.contains(slot)))?;
                rows.extend(
                    keys.is_empty()
                        .then(|| self.fixed(vec![Unbound; self.plan.width])),
                );
                rows = merge_on(rows, keys);
                for row in &mut rows {
                    aggregates
                        .iter()
                        .for_each(|aggregate| row.bindings[aggregate.output] = Open);
                }
            }
        }
        self.spend(rows.len() * ROW_COST)?;
        Ok(rows)
    }

    fn fixed(&self, bindings: Vec<AbstractValue>) -> AbstractRow {
        AbstractRow {
            bindings,
            sources: self.no_sources.clone(),
            is_certain: true,
        }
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
            .collect()
    }

    fn combine(
        &mut self,
        left: &Operation,
        right: &Operation,
        spec: &JoinSpec,
        hint: Hint<'_>,
    ) -> Result<Vec<AbstractRow>, Obstacle> {
        let (lefts, rights);
        if spec.kind == JoinKind::Join && matches!(right, Operation::Table(_)) {
            rights = self.rows(right, None)?;
            let key_values = key_values(&rights, &spec.key);
            lefts = self.rows(left, as_hint(&key_values).or(hint))?;
        } else {
            lefts = self.rows(left, hint)?;
            let key_values = key_values(&lefts, &spec.key);
            rights = self.rows(right, as_hint(&key_values))?;
        }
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

fn as_hint(owned: &Option<(Slot, Vec<Value>)>) -> Hint<'_> {
    owned.as_ref().map(|(slot, values)| (*slot, &values[..]))
}

/// Returns the first slot of a join key with its distinct values in `rows`, if all are known.
fn key_values(rows: &[AbstractRow], key: &[Slot]) -> Option<(Slot, Vec<Value>)> {
    let slot = *key.first()?;
    let values = rows.iter().map(|row| row.bindings[slot].known());
    let values = values.collect::<Option<FxHashSet<Value>>>()?;
    Some((slot, values.into_iter().collect()))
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

/// Projects the rows onto `kept`, and merges those that become equal.
pub(super) fn merge_on(rows: Vec<AbstractRow>, kept: &[Slot]) -> Vec<AbstractRow> {
    let mut alike: FxHashMap<Vec<AbstractValue>, (Vec<_>, bool)> = FxHashMap::default();
    for mut row in rows {
        row.bindings
            .iter_mut()
            .enumerate()
            .filter(|(slot, _)| !kept.contains(slot))
            .for_each(|(_, binding)| *binding = Unbound);
        let (sources, is_certain) = alike.entry(row.bindings).or_default();
        sources.push(row.sources);
        *is_certain |= row.is_certain;
    }
    alike
        .into_iter()
        .map(|(bindings, (sources, is_certain))| AbstractRow {
            bindings,
            sources: union(&sources),
            is_certain,
        })
        .collect()
}

//! Runs a plan on the catalog. Every row that real readings could give is covered by a row of the
//! result, which names every source whose presence or absence could matter to it.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::catalog::Catalog;
use super::cell::{Cell, Possible, Source, union, values_of, verdict};
use crate::expression::Slot;
use crate::plan::{Combination, Kind, Obstacle, Operation, Pattern, Plan};
use crate::{Context, Value};

/// Rows made, pairs compared and sources copied, for one rule.
const WORK_MAX: usize = 20_000_000;
const ROW_COST: usize = 8;

/// The values to which the operators above will narrow a slot anyway.
type Hint<'h> = Option<(Slot, &'h [Value])>;

pub(super) struct Tracer<'a> {
    plan: &'a Plan,
    context: &'a Context,
    catalog: &'a Catalog,
    work_left: usize,
    no_sources: Rc<[Source]>,
}

impl<'a> Tracer<'a> {
    pub fn new(plan: &'a Plan, context: &'a Context, catalog: &'a Catalog) -> Self {
        Tracer {
            plan,
            context,
            catalog,
            work_left: WORK_MAX,
            no_sources: Rc::new([]),
        }
    }

    pub fn spend(&mut self, work: usize) -> Result<(), Obstacle> {
        self.work_left = self.work_left.checked_sub(work).ok_or(Obstacle::Size)?;
        Ok(())
    }

    pub fn rows(
        &mut self,
        operation: &Operation,
        hint: Hint<'_>,
    ) -> Result<Vec<Possible>, Obstacle> {
        let mut rows;
        match operation {
            Operation::Table(table) => {
                let cell = |row: &[Option<Value>], slot| {
                    row.get(slot)
                        .and_then(Option::as_ref)
                        .map_or(Cell::Unbound, Cell::of)
                };
                rows = table
                    .iter()
                    .map(|row| {
                        self.fixed((0..self.plan.width).map(|slot| cell(row, slot)).collect())
                    })
                    .collect();
            }
            Operation::Scan(pattern) => rows = self.scan(&self.plan.patterns[*pattern], hint),
            Operation::Combine { left, right, how } => {
                rows = self.combine(left, right, how, hint)?
            }
            Operation::Union(left, right) => {
                rows = [self.rows(left, hint)?, self.rows(right, hint)?].concat()
            }
            Operation::Filter(inner, test) => {
                rows = self.rows(inner, hint)?;
                rows.retain_mut(|row| {
                    let verdict = verdict(test, &row.cells);
                    row.is_certain &= verdict == Some(true);
                    verdict != Some(false)
                });
            }
            Operation::Extend(inner, slot, value) => {
                rows = Vec::new();
                for row in self.rows(inner, hint)? {
                    let values = values_of(value, &row.cells);
                    self.spend((values.len() - 1) * ROW_COST)?;
                    let is_certain = row.is_certain && values.len() == 1;
                    for value in values {
                        let mut row = Possible {
                            is_certain,
                            ..row.clone()
                        };
                        row.cells[*slot] = value;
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
                        .then(|| self.fixed(vec![Cell::Unbound; self.plan.width])),
                );
                rows = merge_on(rows, keys);
                for row in &mut rows {
                    aggregates
                        .iter()
                        .for_each(|aggregate| row.cells[aggregate.output] = Cell::Open);
                }
            }
        }
        self.spend(rows.len() * ROW_COST)?;
        Ok(rows)
    }

    fn fixed(&self, cells: Vec<Cell>) -> Possible {
        Possible {
            cells,
            sources: self.no_sources.clone(),
            is_certain: true,
        }
    }

    fn scan(&self, pattern: &Pattern, hint: Hint<'_>) -> Vec<Possible> {
        let bind = |triple: &[Cell; 3]| {
            let mut cells = vec![Cell::Unbound; self.plan.width];
            for (slot, cell) in pattern.slots.iter().zip(triple) {
                if let Some(slot) = slot {
                    cells[*slot] = cells[*slot].meet(cell)?;
                }
            }
            Some(cells)
        };
        let subjects = hint
            .filter(|(slot, _)| pattern.slots[0] == Some(*slot))
            .map(|(_, values)| values);
        let changing = self
            .catalog
            .matching(&pattern.shape, subjects)
            .filter_map(|fact| {
                Some(Possible {
                    cells: bind(&fact.cells)?,
                    sources: Rc::new([fact.source]),
                    is_certain: false,
                })
            });
        let fixed = self.context.graph.matching(pattern.shape.clone());
        fixed
            .filter_map(|triple| Some(self.fixed(bind(&triple.each_ref().map(Cell::of))?)))
            .chain(changing)
            .collect()
    }

    fn combine(
        &mut self,
        left: &Operation,
        right: &Operation,
        how: &Combination,
        hint: Hint<'_>,
    ) -> Result<Vec<Possible>, Obstacle> {
        let (lefts, rights);
        if how.kind == Kind::Join && matches!(right, Operation::Table(_)) {
            rights = self.rows(right, None)?;
            let narrowing = narrowing(&rights, &how.key);
            lefts = self.rows(
                left,
                narrowing
                    .as_ref()
                    .map(|(slot, values)| (*slot, &values[..]))
                    .or(hint),
            )?;
        } else {
            lefts = self.rows(left, hint)?;
            let narrowing = narrowing(&lefts, &how.key);
            rights = self.rows(
                right,
                narrowing
                    .as_ref()
                    .map(|(slot, values)| (*slot, &values[..])),
            )?;
        }
        // Rows are found by the part of the key that is definite throughout.
        let is_definite = |slot: &&Slot| {
            lefts
                .iter()
                .chain(&rights)
                .all(|row| row.cells[**slot].is_definite())
        };
        let key: Vec<Slot> = how.key.iter().filter(is_definite).copied().collect();
        let key_of = |row: &Possible| {
            key.iter()
                .map(|slot| row.cells[*slot].clone())
                .collect::<Vec<_>>()
        };
        let mut index: FxHashMap<Vec<Cell>, Vec<&Possible>> = FxHashMap::default();
        rights
            .iter()
            .for_each(|row| index.entry(key_of(row)).or_default().push(row));

        let mut output = Vec::new();
        for left in &lefts {
            let candidates = index.get(&key_of(left)).map_or(&[][..], Vec::as_slice);
            self.spend(candidates.len())?;
            let start = output.len();
            pair(left, candidates, how, &mut output);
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

fn narrowing(rows: &[Possible], key: &[Slot]) -> Option<(Slot, Vec<Value>)> {
    let slot = *key.first()?;
    let values = rows.iter().map(|row| match &row.cells[slot] {
        Cell::Known(value) => Some(value.clone()),
        _ => None,
    });
    Some((
        slot,
        values
            .collect::<Option<FxHashSet<Value>>>()?
            .into_iter()
            .collect(),
    ))
}

fn pair(left: &Possible, candidates: &[&Possible], how: &Combination, output: &mut Vec<Possible>) {
    let mut matched = Vec::new();
    let mut surely_matches = false;
    for right in candidates {
        let Some(cells) = left
            .cells
            .iter()
            .zip(&right.cells)
            .map(|(a, b)| a.meet(b))
            .collect::<Option<Vec<_>>>()
        else {
            continue;
        };
        let verdict = how
            .condition
            .as_ref()
            .map_or(Some(true), |condition| verdict(condition, &cells));
        let mut common = how
            .key
            .iter()
            .chain(&how.shared)
            .map(|slot| [&left.cells[*slot], &right.cells[*slot]])
            .filter(|pair| !pair.contains(&&Cell::Unbound));
        if verdict == Some(false) || (how.kind == Kind::Minus && common.clone().next().is_none()) {
            continue;
        }
        let is_sure = right.is_certain
            && verdict == Some(true)
            && common.all(|pair| pair.iter().all(|cell| cell.exact().is_some()));
        surely_matches |= is_sure;
        matched.push(&right.sources);
        if how.merges() {
            output.push(Possible {
                cells,
                sources: union([&left.sources, &right.sources]),
                is_certain: left.is_certain && is_sure,
            });
        }
    }
    let unmatched = || Possible {
        cells: left.cells.clone(),
        sources: union(matched.iter().copied().chain([&left.sources])),
        is_certain: left.is_certain && matched.is_empty(),
    };
    let with = |mut row: Possible, slot: Slot, cell| {
        row.cells[slot] = cell;
        row
    };
    output.extend(match how.kind {
        Kind::Join => None,
        Kind::Exists(answer) if surely_matches => Some(with(
            left.clone(),
            answer,
            Cell::Known(Value::Boolean(true)),
        )),
        Kind::Exists(answer) if matched.is_empty() => Some(with(
            left.clone(),
            answer,
            Cell::Known(Value::Boolean(false)),
        )),
        Kind::Exists(answer) => Some(with(unmatched(), answer, Cell::Open)),
        _ if surely_matches => None,
        Kind::Optional | Kind::Minus => Some(unmatched()),
        Kind::Walk { from, to } => left.cells[to].meet(&left.cells[from]).map(|cell| Possible {
            is_certain: false,
            ..with(unmatched(), to, cell)
        }),
    });
}

/// Unbinds all but `kept`, and makes one row of those that are then alike.
pub(super) fn merge_on(rows: Vec<Possible>, kept: &[Slot]) -> Vec<Possible> {
    let mut alike: FxHashMap<Vec<Cell>, (Vec<_>, bool)> = FxHashMap::default();
    for mut row in rows {
        row.cells
            .iter_mut()
            .enumerate()
            .filter(|(slot, _)| !kept.contains(slot))
            .for_each(|(_, cell)| *cell = Cell::Unbound);
        let (sources, is_certain) = alike.entry(row.cells).or_default();
        sources.push(row.sources);
        *is_certain |= row.is_certain;
    }
    alike
        .into_iter()
        .map(|(cells, (sources, is_certain))| Possible {
            cells,
            sources: union(&sources),
            is_certain,
        })
        .collect()
}

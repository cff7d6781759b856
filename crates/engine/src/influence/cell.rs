//! Rows whose values may be left open, each with the sources that can bear on it.

use std::rc::Rc;

use crate::expression::{Expr, Operator, Row};
use crate::rule::shape::is_observation;
use crate::{Time, Value};

/// What is known of one variable before any reading has come.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Cell {
    Unbound,
    /// This value; or, for an observation, any observation of the same sensor.
    Known(Value),
    /// A blank node or a UUID that one group of one rule makes.
    Minted(u32, usize),
    /// Some reading's value or time. It names the sensor if it is a confined value.
    Literal(Option<Source>),
    /// Any value, or none.
    Open,
}

impl Cell {
    pub fn of(value: &Value) -> Cell {
        Cell::Known(value.without_observation_time())
    }

    /// `Some(None)` is "surely unbound".
    pub fn exact(&self) -> Option<Option<&Value>> {
        match self {
            Cell::Unbound => Some(None),
            Cell::Known(value) if !is_observation(value) => Some(Some(value)),
            _ => None,
        }
    }

    /// Whether it can only join a cell that is equal to it, or a vague one.
    pub fn is_definite(&self) -> bool {
        matches!(self, Cell::Known(_) | Cell::Minted(..))
    }

    /// What the variable is after a join; `None` if the two can never agree.
    pub fn meet(&self, other: &Cell) -> Option<Cell> {
        match (self, other) {
            (Cell::Unbound, cell) | (cell, Cell::Unbound) => Some(cell.clone()),
            (Cell::Open, cell) | (cell, Cell::Open) => Some(cell.clone()),
            (Cell::Literal(a), Cell::Literal(b)) => Some(Cell::Literal(a.or(*b))),
            (Cell::Literal(_), known @ Cell::Known(value))
            | (known @ Cell::Known(value), Cell::Literal(_)) => {
                value.is_literal().then(|| known.clone())
            }
            (a, b) => (a == b).then(|| a.clone()),
        }
    }
}

/// A sensor or a group of another rule, by its number in the catalog.
pub(crate) type Source = u32;

/// Stands for every real row that its cells allow.
#[derive(Clone, Debug)]
pub(crate) struct Possible {
    pub cells: Vec<Cell>,
    /// Sorted.
    pub sources: Rc<[Source]>,
    /// The row is there whatever is read.
    pub is_certain: bool,
}

pub(crate) fn union<'a>(sets: impl IntoIterator<Item = &'a Rc<[Source]>>) -> Rc<[Source]> {
    let mut sets: Vec<&Rc<[Source]>> = sets.into_iter().filter(|set| !set.is_empty()).collect();
    sets.sort_by_key(|set| Rc::as_ptr(set).cast::<()>());
    sets.dedup_by(|a, b| Rc::ptr_eq(a, b));
    if let [only] = sets[..] {
        return only.clone();
    }
    let mut all: Vec<Source> = sets
        .into_iter()
        .flat_map(|set| set.iter().copied())
        .collect();
    all.sort_unstable();
    all.dedup();
    all.into()
}

/// The row on which `expression` can be evaluated now, if nothing in it is open.
fn settled(expression: &Expr, cells: &[Cell]) -> Option<Row> {
    let is_open = |part: &Expr| match part {
        Expr::Slot(slot) => cells[*slot].exact().is_none(),
        Expr::Bound(slot) => cells[*slot] == Cell::Open,
        Expr::Now | Expr::Chance(..) => true,
        _ => false,
    };
    let stand_in = |cell: &Cell| {
        cell.exact()
            .map_or(Some(Value::Boolean(true)), |value| value.cloned())
    };
    (!expression.any(&is_open)).then(|| cells.iter().map(stand_in).collect())
}

pub(crate) fn value_of(expression: &Expr, cells: &[Cell]) -> Cell {
    match (expression, settled(expression, cells)) {
        (Expr::Slot(slot), _) => cells[*slot].clone(),
        (_, Some(row)) => expression
            .evaluate(&row, Time::default())
            .map_or(Cell::Unbound, |value| Cell::of(&value)),
        (Expr::Call(Operator::Coalesce, operands), None) => {
            let mut values = operands.iter().map(|operand| value_of(operand, cells));
            values
                .find(|cell| *cell != Cell::Unbound)
                .unwrap_or(Cell::Unbound)
        }
        (Expr::Call(Operator::If, operands), None) if let [test, yes, no] = &operands[..] => {
            match verdict(test, cells) {
                Some(true) => value_of(yes, cells),
                Some(false) if value_of(test, cells) == Cell::Known(Value::Boolean(false)) => {
                    value_of(no, cells)
                }
                _ => Cell::Open,
            }
        }
        _ => Cell::Open,
    }
}

/// As `value_of`, but with each branch of an IF that readings decide.
pub(crate) fn values_of(expression: &Expr, cells: &[Cell]) -> Vec<Cell> {
    match (expression, value_of(expression, cells)) {
        (Expr::Call(Operator::If, operands), Cell::Open) if let [_, yes, no] = &operands[..] => {
            // The test itself may fail.
            let mut values = vec![Cell::Unbound];
            for value in [yes, no]
                .into_iter()
                .flat_map(|branch| values_of(branch, cells))
            {
                if !values.contains(&value) {
                    values.push(value);
                }
            }
            values
        }
        (_, value) => vec![value],
    }
}

/// Whether a filter passes; `None` if that depends on what is read.
pub(crate) fn verdict(test: &Expr, cells: &[Cell]) -> Option<bool> {
    if let Some(row) = settled(test, cells) {
        return Some(test.holds(&row, Time::default()));
    }
    let Expr::Call(operator, operands) = test else {
        return None;
    };
    let decisive = match operator {
        Operator::And => false,
        Operator::Or => true,
        Operator::Not | Operator::If | Operator::Coalesce | Operator::In => return None,
        _ => {
            return operands
                .iter()
                .any(|operand| value_of(operand, cells) == Cell::Unbound)
                .then_some(false);
        }
    };
    let verdicts: Vec<Option<bool>> = operands
        .iter()
        .map(|operand| verdict(operand, cells))
        .collect();
    if verdicts.contains(&Some(decisive)) {
        Some(decisive)
    } else {
        (!verdicts.contains(&None)).then_some(!decisive)
    }
}

//! Defines the abstract values and rows of the influence analysis, and evaluates expressions on
//! them.

use std::rc::Rc;

use self::AbstractValue::{Known, MayCopy, Open, Unbound};
use crate::expression::{Expr, Operator, Row};
use crate::rule::matching::is_observation;
use crate::{Time, Value};

/// What is known about a variable's value before any reading has arrived.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum AbstractValue {
    Unbound,
    /// Exactly this value or, if it is an observation, any observation of the same sensor.
    Known(Value),
    /// A blank node or a UUID that a rule generates, identified by the group and the template's
    /// term.
    Generated(u32, usize),
    /// Some reading's value or time. If it is the value of a confined sensor, this is that sensor.
    Literal(Option<SourceId>),
    /// Any value, or none.
    Open,
    /// Any value, or none, but possibly the value of this confined sensor.
    MayCopy(SourceId),
}

impl AbstractValue {
    pub fn of(value: &Value) -> AbstractValue {
        Known(value.without_observation_time())
    }

    pub fn known(&self) -> Option<Value> {
        match self {
            Known(value) => Some(value.clone()),
            _ => None,
        }
    }

    /// Returns the concrete value if there is only one. `Some(None)` means "certainly unbound".
    pub fn exact(&self) -> Option<Option<&Value>> {
        match self {
            Unbound => Some(None),
            Known(value) if !is_observation(value) => Some(Some(value)),
            _ => None,
        }
    }

    /// Returns whether the value can serve as a hash key: two definite values join only if equal.
    pub fn is_definite(&self) -> bool {
        matches!(self, Known(_) | AbstractValue::Generated(..))
    }

    fn is_open(&self) -> bool {
        matches!(self, Open | MayCopy(_))
    }

    /// Returns a confined sensor whose value this may be.
    pub fn confined_source(&self) -> Option<SourceId> {
        match self {
            AbstractValue::Literal(source) => *source,
            MayCopy(source) => Some(*source),
            _ => None,
        }
    }

    /// Returns a value that represents both.
    pub fn or(self, other: AbstractValue) -> AbstractValue {
        let sources = [&self, &other].map(AbstractValue::confined_source);
        let source = sources.into_iter().flatten().min();
        match (&self, &other) {
            _ if self == other => self,
            (AbstractValue::Literal(_), AbstractValue::Literal(_)) => {
                AbstractValue::Literal(source)
            }
            _ => source.map_or(Open, MayCopy),
        }
    }

    /// Returns the variable's value after a join, or `None` if the two can never be compatible.
    pub fn meet(&self, other: &AbstractValue) -> Option<AbstractValue> {
        match (self, other) {
            (Unbound, binding) | (binding, Unbound) => Some(binding.clone()),
            (Open, binding) | (binding, Open) => Some(binding.clone()),
            (MayCopy(source), AbstractValue::Literal(_))
            | (AbstractValue::Literal(_), MayCopy(source)) => {
                Some(AbstractValue::Literal(Some(*source)))
            }
            (MayCopy(_), binding) | (binding, MayCopy(_)) => Some(binding.clone()),
            (AbstractValue::Literal(a), AbstractValue::Literal(b)) => {
                Some(AbstractValue::Literal(a.or(*b)))
            }
            (AbstractValue::Literal(_), known @ Known(value))
            | (known @ Known(value), AbstractValue::Literal(_)) => {
                value.is_literal().then(|| known.clone())
            }
            (a, b) => (a == b).then(|| a.clone()),
        }
    }
}

/// A sensor or a group of another rule, as an index into `Catalog::origins`.
pub(crate) type SourceId = u32;

/// Represents every concrete row that its bindings allow.
#[derive(Clone, Debug)]
pub(crate) struct AbstractRow {
    pub bindings: Vec<AbstractValue>,
    /// The sources that can affect whether such a row exists, sorted.
    pub sources: Rc<[SourceId]>,
    /// The row exists whatever the sensors report.
    pub is_certain: bool,
}

pub(crate) fn union<'a>(sets: impl IntoIterator<Item = &'a Rc<[SourceId]>>) -> Rc<[SourceId]> {
    let mut sets: Vec<&Rc<[SourceId]>> = sets.into_iter().filter(|set| !set.is_empty()).collect();
    sets.sort_by_key(|set| Rc::as_ptr(set).cast::<()>());
    sets.dedup_by(|a, b| Rc::ptr_eq(a, b));
    if let [only] = sets[..] {
        return only.clone();
    }
    let mut all: Vec<SourceId> = sets
        .into_iter()
        .flat_map(|set| set.iter().copied())
        .collect();
    all.sort_unstable();
    all.dedup();
    all.into()
}

/// Returns a concrete row on which to evaluate `expression`, if all that it reads is known.
fn concrete_row(expression: &Expr, bindings: &[AbstractValue]) -> Option<Row> {
    let is_open = |part: &Expr| match part {
        Expr::Slot(slot) => bindings[*slot].exact().is_none(),
        Expr::Bound(slot) => bindings[*slot].is_open(),
        Expr::Now | Expr::RandomFunction(..) => true,
        _ => false,
    };
    let placeholder = |binding: &AbstractValue| {
        binding
            .exact()
            .map_or(Some(Value::Boolean(true)), |value| value.cloned())
    };
    (!expression.any(&is_open)).then(|| bindings.iter().map(placeholder).collect())
}

pub(crate) fn value_of(expression: &Expr, bindings: &[AbstractValue]) -> AbstractValue {
    match (expression, concrete_row(expression, bindings)) {
        (Expr::Slot(slot), _) => bindings[*slot].clone(),
        (_, Some(row)) => expression
            .evaluate(&row, Time::default())
            .map_or(Unbound, |value| AbstractValue::of(&value)),
        (Expr::Call(Operator::Coalesce, operands), None) => {
            let mut values = operands.iter().map(|operand| value_of(operand, bindings));
            match values.find(|binding| *binding != Unbound) {
                // It may be unbound, and then a later operand is the result.
                Some(first) if first.is_open() => values.fold(first, AbstractValue::or),
                first => first.unwrap_or(Unbound),
            }
        }
        (Expr::Call(Operator::If, operands), None) if let [test, yes, no] = &operands[..] => {
            match verdict(test, bindings) {
                Some(true) => value_of(yes, bindings),
                Some(false) if value_of(test, bindings) == Known(Value::Boolean(false)) => {
                    value_of(no, bindings)
                }
                _ => Open.or(value_of(yes, bindings)).or(value_of(no, bindings)),
            }
        }
        _ => Open,
    }
}

/// Like `value_of`, but gives a value for each branch of an IF whose test depends on readings.
pub(crate) fn values_of(expression: &Expr, bindings: &[AbstractValue]) -> Vec<AbstractValue> {
    match (expression, value_of(expression, bindings)) {
        (Expr::Call(Operator::If, operands), Open | MayCopy(_))
            if let [_, yes, no] = &operands[..] =>
        {
            // The test itself may give an error, which leaves the variable unbound.
            let mut values = vec![Unbound];
            for value in [yes, no]
                .into_iter()
                .flat_map(|branch| values_of(branch, bindings))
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

/// Returns whether a filter passes, or `None` if that depends on readings.
pub(crate) fn verdict(test: &Expr, bindings: &[AbstractValue]) -> Option<bool> {
    if let Some(row) = concrete_row(test, bindings) {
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
                .any(|operand| value_of(operand, bindings) == Unbound)
                .then_some(false);
        }
    };
    let verdicts: Vec<Option<bool>> = operands
        .iter()
        .map(|operand| verdict(operand, bindings))
        .collect();
    if verdicts.contains(&Some(decisive)) {
        Some(decisive)
    } else {
        (!verdicts.contains(&None)).then_some(!decisive)
    }
}

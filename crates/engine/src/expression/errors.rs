//! Finds out why an expression has no value, and counts the cases that are errors.
//!
//! SPARQL also uses the lack of a value on purpose: an OPTIONAL leaves a variable unbound, an
//! aggregate waits for a second reading, and `IF(?hot, ?t, 1/0)` asks for none. Those do not count.

use leafward_sparql::printable;
use spargebra::algebra::Function;

use super::{Expr, Operator};
use crate::typecheck::{describe_type, sign_of};
use crate::{Time, Value};

const OPERANDS_SHOWN_MAX: usize = 4;
const VALUE_SHOWN_MAX_CHARS: usize = 40;

/// An operation that has no value, although all its operands have one.
#[derive(Clone, Debug)]
pub(crate) struct ExpressionError {
    operation: Operation,
    operands: Vec<Value>,
}

#[derive(Clone, Debug)]
enum Operation {
    Call(Operator),
    /// The operand is used as a condition.
    Test,
    Aggregate(String),
}

impl ExpressionError {
    pub fn in_aggregate(name: String, input: Value) -> Self {
        ExpressionError {
            operation: Operation::Aggregate(name),
            operands: vec![input],
        }
    }

    /// Returns the error that leaves `expression` without a value, if that is an error.
    #[cold]
    pub fn in_value(expression: &Expr, row: &[Option<Value>], now: Time) -> Option<Self> {
        let Expr::Call(operator, operands) = expression else {
            return None;
        };
        if needs_unbound(expression, row) {
            return None;
        }
        let in_test = |test: &Expr| {
            test.truth(row, now)
                .is_none()
                .then(|| Self::in_test(test, row, now))
        };
        let in_operand = |operand: &Expr| {
            let has_failed = operand.evaluate(row, now).is_none();
            has_failed.then(|| Self::in_value(operand, row, now))
        };
        match (operator, &operands[..]) {
            (Operator::And | Operator::Or | Operator::Not, _) => {
                operands.iter().find_map(|test| in_test(test)?)
            }
            (Operator::If, [test, yes, no]) => match test.truth(row, now) {
                Some(truth) => Self::in_value(if truth { yes } else { no }, row, now),
                None => Self::in_test(test, row, now),
            },
            _ => match Option::<Vec<_>>::from_iter(operands.iter().map(|it| it.evaluate(row, now)))
            {
                None => operands.iter().find_map(|operand| in_operand(operand)?),
                Some(_) if operands.iter().all(|it| matches!(it, Expr::Constant(_))) => None,
                Some(operands) => Some(ExpressionError {
                    operation: Operation::Call(operator.clone()),
                    operands,
                }),
            },
        }
    }

    /// As `in_value`, for an expression that is neither true nor false.
    #[cold]
    pub fn in_test(test: &Expr, row: &[Option<Value>], now: Time) -> Option<Self> {
        if needs_unbound(test, row) {
            return None;
        }
        match test.evaluate(row, now) {
            None => Self::in_value(test, row, now),
            Some(value) => Some(ExpressionError {
                operation: Operation::Test,
                operands: vec![value],
            }),
        }
    }

    /// Without `shows_values`, the text has only the operands' types.
    pub fn describe(&self, shows_values: bool) -> String {
        let describe = |value: &Value| {
            let text = match value.to_term() {
                _ if !shows_values => return describe_type(value),
                oxrdf::Term::Literal(literal) => literal.value().to_owned(),
                other => other.to_string(),
            };
            let start = String::from_iter(text.chars().take(VALUE_SHOWN_MAX_CHARS));
            let ellipsis = if start.len() < text.len() { "…" } else { "" };
            format!(
                "{} (`{}{ellipsis}`)",
                describe_type(value),
                printable(&start)
            )
        };
        let operands = self.operands.iter().take(OPERANDS_SHOWN_MAX).map(describe);
        let operands = Vec::from_iter(operands).join(" and ");
        let name = match &self.operation {
            Operation::Test => return format!("{operands} is neither true nor false"),
            Operation::Aggregate(name) => name.clone(),
            Operation::Call(Operator::Extension(extension)) => extension.name().to_owned(),
            Operation::Call(Operator::Function(Function::Custom(datatype))) => {
                format!(
                    "xsd:{}",
                    datatype.as_str().rsplit('#').next().unwrap_or_default()
                )
            }
            Operation::Call(Operator::Function(function)) => function.to_string(),
            Operation::Call(operator) => format!("`{}`", sign_of(operator).unwrap_or_default()),
        };
        format!("{name} has no value for {operands}")
    }
}

/// Recognizes the commonest idiom without evaluating anything.
fn needs_unbound(expression: &Expr, row: &[Option<Value>]) -> bool {
    let lacks = |operand: &Expr| needs_unbound(operand, row);
    match expression {
        Expr::Slot(slot) => row[*slot].is_none(),
        Expr::Call(Operator::And | Operator::Or | Operator::Coalesce, all) => all.iter().all(lacks),
        Expr::Call(Operator::If | Operator::In, operands) => operands.first().is_some_and(lacks),
        Expr::Call(_, operands) => operands.iter().any(lacks),
        _ => false,
    }
}

/// A count of errors, with the last one. It allocates nothing while there are none.
#[derive(Clone, Debug, Default)]
pub(crate) struct ExpressionErrors(Option<Box<(u64, ExpressionError)>>);

impl ExpressionErrors {
    pub fn add(&mut self, error: Option<ExpressionError>) {
        self.append(ExpressionErrors(error.map(|error| Box::new((1, error)))));
    }

    pub fn append(&mut self, later: ExpressionErrors) {
        if let Some(mut later) = later.0 {
            later.0 += self.get().map_or(0, |(count, _)| count);
            self.0 = Some(later);
        }
    }

    pub fn get(&self) -> Option<(u64, &ExpressionError)> {
        self.0.as_deref().map(|(count, last)| (*count, last))
    }

    /// Evaluates a filter on a row, and counts its error if the row is new.
    pub fn test(&mut self, test: &Expr, row: &[Option<Value>], weight: i64, now: Time) -> bool {
        let truth = test.truth(row, now);
        if truth.is_none() && weight > 0 {
            self.add(ExpressionError::in_test(test, row, now));
        }
        truth == Some(true)
    }

    /// As `test`, for a BIND.
    pub fn evaluate(
        &mut self,
        expression: &Expr,
        row: &[Option<Value>],
        weight: i64,
        now: Time,
    ) -> Option<Value> {
        let value = expression.evaluate(row, now);
        if value.is_none() && weight > 0 {
            self.add(ExpressionError::in_value(expression, row, now));
        }
        value
    }
}

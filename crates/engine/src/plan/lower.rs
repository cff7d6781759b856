//! From SPARQL's expressions to compiled ones.

use oxrdf::Term;
use spargebra::algebra::{Expression, Function, GraphPattern};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::build::Builder;
use super::{Obstacle, Operation};
use crate::expression::{Expr, Operator, Slot};
use crate::rule::walk::{Chance, operands};

impl Builder<'_> {
    /// For an expression without EXISTS.
    pub(super) fn lower(&mut self, expression: &Expression) -> Result<Expr, Obstacle> {
        let mut tests = Vec::new();
        let lowered = self.lower_with(expression, &mut tests);
        if tests.is_empty() {
            Ok(lowered)
        } else {
            Err(Obstacle::Correlation)
        }
    }

    /// For an expression on the rows of `operation`, the plan of `pattern`. Each EXISTS becomes an
    /// operator that puts its answer in the row.
    pub(super) fn lower_over(
        &mut self,
        mut operation: Operation,
        pattern: &GraphPattern,
        expression: &Expression,
    ) -> Result<(Operation, Expr), Obstacle> {
        let mut tests = Vec::new();
        let lowered = self.lower_with(expression, &mut tests);
        for (slot, inner) in tests {
            operation = self.exists(operation, pattern, inner, slot)?;
        }
        Ok((operation, lowered))
    }

    fn lower_with<'e>(
        &mut self,
        expression: &'e Expression,
        tests: &mut Vec<(Slot, &'e GraphPattern)>,
    ) -> Expr {
        if let Some(chance) = Chance::of(expression) {
            self.operation_count += 1;
            return Expr::Chance(
                chance,
                xxh3_64_with_seed(
                    self.rule.source.name.as_bytes(),
                    self.operation_count as u64,
                ),
            );
        }
        let operator = match expression {
            Expression::NamedNode(iri) => return Expr::Constant(Term::from(iri.clone()).into()),
            Expression::Literal(literal) => {
                return Expr::Constant(Term::from(literal.clone()).into());
            }
            Expression::Variable(variable) => return Expr::Slot(self.slot(variable)),
            Expression::Bound(variable) => return Expr::Bound(self.slot(variable)),
            Expression::FunctionCall(Function::Now, _) => return Expr::Now,
            Expression::Exists(inner) => {
                let slot = self.spare_slot();
                tests.push((slot, inner));
                return Expr::Slot(slot);
            }
            Expression::And(..) => Operator::And,
            Expression::Or(..) => Operator::Or,
            Expression::Not(_) => Operator::Not,
            Expression::If(..) => Operator::If,
            Expression::Coalesce(_) => Operator::Coalesce,
            Expression::In(..) => Operator::In,
            Expression::SameTerm(..) => Operator::SameTerm,
            Expression::Equal(..) => Operator::Equal,
            Expression::Less(..) => Operator::Less,
            Expression::LessOrEqual(..) => Operator::LessOrEqual,
            Expression::Greater(..) => Operator::Greater,
            Expression::GreaterOrEqual(..) => Operator::GreaterOrEqual,
            Expression::Add(..) => Operator::Add,
            Expression::Subtract(..) => Operator::Subtract,
            Expression::Multiply(..) => Operator::Multiply,
            Expression::Divide(..) => Operator::Divide,
            Expression::UnaryPlus(_) => Operator::Plus,
            Expression::UnaryMinus(_) => Operator::Negate,
            Expression::FunctionCall(function, _) => Operator::Function(function.clone()),
        };
        let operands: Vec<Expr> = operands(expression)
            .into_iter()
            .map(|operand| self.lower_with(operand, tests))
            .collect();
        let is_constant = operands
            .iter()
            .all(|operand| matches!(operand, Expr::Constant(_)));
        let call = Expr::Call(operator, operands);
        let folded = is_constant
            .then(|| call.evaluate(&[], crate::Time::default()))
            .flatten();
        folded.map_or(call, Expr::Constant)
    }
}

//! Rewrites a query so that spareval gives the standard's answer.
//!
//! Where spareval or its optimizer departs from the standard, the operation becomes a call of a
//! custom function or aggregate, which [`values`](crate::values) defines.

use std::mem::{replace, take};

use oxrdf::vocab::xsd;
use oxrdf::{Literal, NamedNode, Term, Variable};
use spareval::{ExpressionTerm, QueryEvaluator};
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern, OrderExpression,
};

use crate::functions::function_iri;
use crate::observations::{PAIRING, pack};
use crate::rewrite::expand_paths;
use crate::syntax::is_cast;
use crate::values::{
    Accumulator, Extension, Operator, Statistic, StatisticAccumulator, UNBOUND, apply,
    effective_boolean_value, sort_key,
};
use crate::walk::{
    Part, RandomFunction, children, expressions_mut, operands_mut, rewrite_expression,
    rewrite_patterns,
};

/// The optimizer's time doubles with each level of grouping.
const OPTIMIZED_GROUPING_DEPTH_MAX: usize = 8;
/// spareval copies all operands before a call, so a longer CONCAT is split to bound its memory.
const CONCAT_OPERANDS_MAX: usize = 8;

/// Corrects `pattern`, and returns `evaluator` with the functions that the result calls.
pub(crate) fn correct(
    pattern: &mut GraphPattern,
    mut evaluator: QueryEvaluator,
    text_max_bytes: usize,
) -> QueryEvaluator {
    let patterns = || Part::Pattern(pattern).patterns();
    let has_path = patterns().any(|part| matches!(part, GraphPattern::Path { .. }));
    let has_graph = patterns().any(|part| matches!(part, GraphPattern::Graph { .. }));
    let mut groups = patterns().filter(|part| matches!(part, GraphPattern::Group { .. }));
    if groups.any(|group| grouping_depth(group) > OPTIMIZED_GROUPING_DEPTH_MAX) {
        evaluator = evaluator.without_optimizations();
    }
    drop(groups);
    // The solution for a path of length zero would leave the variable of a GRAPH unbound.
    if has_path && !has_graph {
        expand_paths(pattern);
    }
    let mut corrections = Corrections {
        evaluator,
        has_path,
        text_max_bytes,
        aggregate_count: 0,
    };
    rewrite_patterns(pattern, &mut |pattern| corrections.pattern(pattern));
    corrections.evaluator
}

fn grouping_depth(pattern: &GraphPattern) -> usize {
    let below = children(pattern).into_iter().map(grouping_depth).max();
    below.unwrap_or(0) + usize::from(matches!(pattern, GraphPattern::Group { .. }))
}

struct Corrections {
    evaluator: QueryEvaluator,
    has_path: bool,
    text_max_bytes: usize,
    aggregate_count: usize,
}

impl Corrections {
    fn pattern(&mut self, pattern: &mut GraphPattern) {
        let is_test = matches!(
            pattern,
            GraphPattern::Filter { .. } | GraphPattern::LeftJoin { .. }
        );
        for expression in expressions_mut(pattern) {
            // This pass comes first, while it can still tell which operands are booleans.
            rewrite_expression(expression, &mut |part| self.tests_in(part));
            if is_test {
                self.test(expression);
            }
            rewrite_expression(expression, &mut |part| self.operation(part));
        }
        match pattern {
            GraphPattern::OrderBy { expression, .. } => {
                for OrderExpression::Asc(key) | OrderExpression::Desc(key) in expression {
                    self.order_key(key);
                }
            }
            GraphPattern::Group {
                inner, aggregates, ..
            } => {
                for (output, aggregate) in aggregates {
                    self.aggregate(inner, output, aggregate);
                }
            }
            // The optimizer would draw a number on each side of each join. It moves no filter
            // below a slice.
            GraphPattern::Filter { expr, inner } if draws_number(expr) => {
                **inner = GraphPattern::Slice {
                    inner: take(inner),
                    start: 0,
                    length: Some(usize::MAX),
                };
            }
            _ => {}
        }
    }

    fn tests_in(&mut self, expression: &mut Expression) {
        match expression {
            Expression::And(a, b) | Expression::Or(a, b) => {
                self.test(a);
                self.test(b);
            }
            Expression::Not(test) | Expression::If(test, ..) => self.test(test),
            _ => {}
        }
    }

    /// spareval has no effective boolean value for a string with a language, or an invalid number.
    fn test(&mut self, test: &mut Expression) {
        if !is_boolean(test) {
            *test = self.call(function_iri("truth"), vec![taken(test)], |operands| {
                let truth = effective_boolean_value(&operands.first()?.clone().into())?;
                Some(Literal::from(truth).into())
            });
        }
    }

    /// spareval's order of literals is not transitive, and sorting by it can panic.
    fn order_key(&mut self, key: &mut Expression) {
        *key = self.call(function_iri("order"), vec![taken(key)], |operands| {
            Some(match operands.first()?.clone() {
                literal @ Term::Literal(_) => Literal::from(sort_key(literal)).into(),
                other => other,
            })
        });
    }

    fn operation(&mut self, expression: &mut Expression) {
        if matches!(expression, Expression::In(_, list) if list.is_empty()) {
            return *expression = Literal::from(false).into();
        }
        let Some(operator) = Operator::of(expression).filter(|_| self.is_wrong(expression)) else {
            return;
        };
        let mut operands: Vec<Expression> =
            operands_mut(expression).into_iter().map(taken).collect();
        if operator == Operator::In {
            operands[1..].iter_mut().for_each(pass_errors);
        }
        while operator == Operator::Function(Function::Concat)
            && operands.len() > CONCAT_OPERANDS_MAX
        {
            let parts = operands.chunks(CONCAT_OPERANDS_MAX);
            operands = Vec::from_iter(parts.map(|part| self.applied(&operator, part.to_vec())));
        }
        *expression = self.applied(&operator, operands);
    }

    /// Whether spareval may get the expression's outermost operation wrong.
    fn is_wrong(&self, expression: &Expression) -> bool {
        use Expression::*;
        let is_iri = |operand: &Expression| matches!(operand, NamedNode(_));
        let is_computed =
            |operand: &Expression| !matches!(operand, NamedNode(_) | Literal(_) | Variable(_));
        match expression {
            // The optimizer swaps the operands of `+`, and decimals fail to multiply and divide.
            Add(..) | Multiply(..) | Divide(..) => true,
            // Booleans have no order, NaN gives an error, and any term is at most itself.
            Less(..) | LessOrEqual(..) | Greater(..) | GreaterOrEqual(..) => true,
            // The optimizer assumes that no path starts at a literal, and then compares terms.
            Equal(a, b) => self.has_path && !is_iri(a) && !is_iri(b),
            // The needle is also copied for each item, which is exponential if INs are nested.
            In(needle, list) => {
                is_computed(needle)
                    || (self.has_path && !is_iri(needle) && !list.iter().all(is_iri))
            }
            // Computed times are compared without their zones.
            SameTerm(a, b) => is_computed(a) && is_computed(b),
            FunctionCall(Function::Regex | Function::Replace | Function::Concat, _) => true,
            FunctionCall(Function::Custom(name), operands) => {
                (is_cast(name) && operands.len() == 1) || Extension::of(name).is_some()
            }
            _ => false,
        }
    }

    fn applied(&mut self, operator: &Operator, operands: Vec<Expression>) -> Expression {
        let (operator, text_max_bytes) = (operator.clone(), self.text_max_bytes);
        self.call(function_iri(&operator), operands, move |operands| {
            let operands = Vec::from_iter(operands.iter().cloned().map(ExpressionTerm::from));
            apply(&operator, &operands, text_max_bytes).map(Term::from)
        })
    }

    fn call(
        &mut self,
        name: NamedNode,
        operands: Vec<Expression>,
        function: impl Fn(&[Term]) -> Option<Term> + Send + Sync + 'static,
    ) -> Expression {
        self.evaluator = take(&mut self.evaluator).with_custom_function(name.clone(), function);
        Expression::FunctionCall(Function::Custom(name), operands)
    }

    fn aggregate(
        &mut self,
        inner: &mut Box<GraphPattern>,
        output: &Variable,
        aggregate: &mut AggregateExpression,
    ) {
        let AggregateExpression::FunctionCall {
            name,
            expr,
            distinct,
        } = aggregate
        else {
            return;
        };
        match name {
            // COUNT skips the rows on which its expression fails, but in spareval only if the
            // expression is a variable.
            AggregateFunction::Count if !matches!(expr, Expression::Variable(_)) => {
                let variable = Variable::new_unchecked(format!("counted-{}", output.as_str()));
                return **inner = GraphPattern::Extend {
                    inner: take(inner),
                    expression: replace(expr, variable.clone().into()),
                    variable,
                };
            }
            AggregateFunction::Count => return,
            AggregateFunction::Sample => pass_errors(expr),
            _ => {}
        }
        self.aggregate_count += 1;
        let iri = function_iri(self.aggregate_count);
        let function = replace(name, AggregateFunction::Custom(iri.clone()));
        let (is_distinct, text_max_bytes) = (take(distinct), self.text_max_bytes);
        let statistic = match &function {
            AggregateFunction::Custom(name) => Statistic::of(name),
            _ => None,
        };
        let evaluator = take(&mut self.evaluator);
        self.evaluator = match statistic {
            Some(statistic) => evaluator
                .with_custom_function(NamedNode::new_unchecked(PAIRING), pack)
                .with_custom_aggregate_function(iri, move || {
                    Box::new(StatisticAccumulator::new(statistic))
                }),
            None => evaluator.with_custom_aggregate_function(iri, move || {
                Box::new(Accumulator::new(
                    function.clone(),
                    is_distinct,
                    text_max_bytes,
                ))
            }),
        };
    }
}

fn taken(expression: &mut Expression) -> Expression {
    replace(expression, Expression::Coalesce(Vec::new()))
}

/// Makes an operand give [`UNBOUND`] in place of an error.
pub fn pass_errors(operand: &mut Expression) {
    *operand = Expression::Coalesce(vec![taken(operand), UNBOUND.into_owned().into()]);
}

fn is_boolean(expression: &Expression) -> bool {
    use Expression::*;
    match expression {
        Or(..) | And(..) | Not(_) | Equal(..) | SameTerm(..) | Greater(..) | GreaterOrEqual(..)
        | Less(..) | LessOrEqual(..) | In(..) | Bound(_) | Exists(_) => true,
        Literal(literal) => {
            literal.datatype() == xsd::BOOLEAN && ["true", "false"].contains(&literal.value())
        }
        _ => false,
    }
}

fn draws_number(expression: &Expression) -> bool {
    let repeatable = Function::Custom(function_iri(RandomFunction::Rand));
    Part::Expression(expression).expressions().any(|part| {
        matches!(part, Expression::FunctionCall(name, _) if *name == Function::Rand || *name == repeatable)
    })
}

//! Which queries are taken at all.

use leafward_engine::Prefixes;
use spargebra::algebra::{
    AggregateExpression, Expression, GraphPattern, OrderExpression, PropertyPathExpression,
};
use spargebra::{Query, SparqlParser};

use super::{QUERY_MAX_BYTES, QueryError, failed};

const NESTING_MAX: usize = 32;
const BRACKETS_MAX: usize = 512;
/// Patterns, operators and terms. The optimizer's time grows with their cube, and it cannot be stopped.
const PARTS_MAX: usize = 500;

pub fn parse(text: &str, prefixes: &Prefixes) -> Result<Query, QueryError> {
    let text = text.trim_start_matches('\u{feff}');
    if text.len() > QUERY_MAX_BYTES {
        return Err(QueryError::Size);
    }
    check_nesting(text)?;
    let parser = (prefixes.iter())
        .try_fold(SparqlParser::new(), |parser, (name, iri)| {
            parser.with_prefix(name, iri)
        })
        .map_err(failed)?;
    let query =
        parser
            .clone()
            .parse_query(text)
            .map_err(|error| match parser.parse_update(text) {
                Ok(update) if !update.operations.is_empty() => QueryError::Update,
                _ => QueryError::Syntax(describe(&error.to_string())),
            })?;
    let (Query::Select {
        dataset, pattern, ..
    }
    | Query::Construct {
        dataset, pattern, ..
    }
    | Query::Describe {
        dataset, pattern, ..
    }
    | Query::Ask {
        dataset, pattern, ..
    }) = &query;
    if dataset.is_some() {
        return Err(QueryError::Dataset);
    }
    Census::default().pattern(pattern)?;
    Ok(query)
}

/// The parser names what it expected at the farthest character that it looked at, which misleads.
fn describe(error: &str) -> String {
    match error
        .strip_prefix("error at ")
        .and_then(|rest| rest.split_once(": ")?.0.split_once(':'))
    {
        Some((line, column)) => format!(
            "look for a slip or an unknown prefix at or before line {line}, column {column}"
        ),
        None => error.to_owned(),
    }
}

/// Before parsing, which recurses on brackets and on `!`. Those in strings count too, so the
/// depth is a guess, but the total is a bound.
fn check_nesting(text: &str) -> Result<(), QueryError> {
    if text.matches(['{', '(', '[', '!']).count() > BRACKETS_MAX {
        return Err(QueryError::Complexity(
            BRACKETS_MAX,
            "brackets and negations",
        ));
    }
    let (mut depth, mut negations) = (0_usize, 0);
    for character in text.chars().filter(|character| !character.is_whitespace()) {
        negations = if character == '!' { negations + 1 } else { 0 };
        match character {
            '{' | '(' | '[' => depth += 1,
            '}' | ')' | ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth + negations > NESTING_MAX {
            return Err(QueryError::Complexity(NESTING_MAX, "levels of nesting"));
        }
    }
    Ok(())
}

/// Counts the parts of a query, and finds SERVICE wherever it is.
#[derive(Default)]
struct Census(usize);

impl Census {
    fn add(&mut self, count: usize) -> Result<(), QueryError> {
        self.0 += count;
        match self.0 {
            ..=PARTS_MAX => Ok(()),
            _ => Err(QueryError::Complexity(
                PARTS_MAX,
                "patterns, operators and operands",
            )),
        }
    }

    fn pattern(&mut self, pattern: &GraphPattern) -> Result<(), QueryError> {
        use GraphPattern::*;
        self.add(1)?;
        match pattern {
            Service { .. } => Err(QueryError::Service),
            Bgp { patterns } => self.add(patterns.len()),
            Path { path, .. } => self.path(path),
            Values { .. } => Ok(()),
            Join { left, right } | Union { left, right } | Minus { left, right } => {
                self.pattern(left).and_then(|()| self.pattern(right))
            }
            LeftJoin {
                left,
                right,
                expression,
            } => {
                self.expressions(expression)?;
                self.pattern(left).and_then(|()| self.pattern(right))
            }
            Filter {
                inner,
                expr: expression,
            }
            | Extend {
                inner, expression, ..
            } => self
                .expression(expression)
                .and_then(|()| self.pattern(inner)),
            OrderBy { inner, expression } => {
                self.expressions(
                    expression
                        .iter()
                        .map(|(OrderExpression::Asc(key) | OrderExpression::Desc(key))| key),
                )?;
                self.pattern(inner)
            }
            Group {
                inner, aggregates, ..
            } => {
                self.expressions(
                    aggregates
                        .iter()
                        .filter_map(|(_, aggregate)| match aggregate {
                            AggregateExpression::FunctionCall { expr, .. } => Some(expr),
                            AggregateExpression::CountSolutions { .. } => None,
                        }),
                )?;
                self.pattern(inner)
            }
            Graph { inner, .. }
            | Project { inner, .. }
            | Distinct { inner }
            | Reduced { inner }
            | Slice { inner, .. } => self.pattern(inner),
            // Another crate in the same build can turn on the parser's extensions.
            #[allow(unreachable_patterns)]
            _ => Err(QueryError::Syntax("it goes beyond SPARQL 1.1".into())),
        }
    }

    fn expressions<'a>(
        &mut self,
        all: impl IntoIterator<Item = &'a Expression>,
    ) -> Result<(), QueryError> {
        all.into_iter().try_for_each(|one| self.expression(one))
    }

    fn expression(&mut self, expression: &Expression) -> Result<(), QueryError> {
        use Expression::*;
        self.add(1)?;
        match expression {
            NamedNode(_) | Literal(_) | Variable(_) | Bound(_) => Ok(()),
            Exists(pattern) => self.pattern(pattern),
            UnaryPlus(a) | UnaryMinus(a) | Not(a) => self.expression(a),
            Or(a, b)
            | And(a, b)
            | Equal(a, b)
            | SameTerm(a, b)
            | Greater(a, b)
            | GreaterOrEqual(a, b)
            | Less(a, b)
            | LessOrEqual(a, b)
            | Add(a, b)
            | Subtract(a, b)
            | Multiply(a, b)
            | Divide(a, b) => self.expressions([&**a, b]),
            If(a, b, c) => self.expressions([&**a, b, c]),
            In(a, list) => self.expressions(list.iter().chain([&**a])),
            Coalesce(list) | FunctionCall(_, list) => self.expressions(list),
        }
    }

    fn path(&mut self, path: &PropertyPathExpression) -> Result<(), QueryError> {
        use PropertyPathExpression::*;
        self.add(1)?;
        match path {
            NamedNode(_) | NegatedPropertySet(_) => Ok(()),
            Reverse(a) | ZeroOrMore(a) | OneOrMore(a) | ZeroOrOne(a) => self.path(a),
            Sequence(a, b) | Alternative(a, b) => self.path(a).and_then(|()| self.path(b)),
        }
    }
}

//! Parses a query, and refuses one that is too complex or reaches beyond the node.

use leafward_engine::Prefixes;
use leafward_sparql::parse_cost::check_parse_cost;
use leafward_sparql::walk::Part;
use leafward_sparql::{check_calls, is_built_in, spelling};
use spargebra::algebra::{GraphPattern, PropertyPathExpression};
use spargebra::{Query, SparqlParser};

use super::{QUERY_MAX_BYTES, QueryError, failed};

const NESTING_MAX: usize = 32;
const BRACKETS_MAX: usize = 512;
/// The limit on patterns, operators and terms. The optimizer's time grows with the cube of their
/// number, and the optimizer cannot be interrupted.
const PARTS_MAX: usize = 500;

pub fn parse(text: &str, prefixes: &Prefixes) -> Result<Query, QueryError> {
    let text = text.trim_start_matches('\u{feff}');
    if text.len() > QUERY_MAX_BYTES {
        return Err(QueryError::Size);
    }
    check_nesting(text)?;
    check_parse_cost(text).map_err(|error| QueryError::Effort(error.message))?;
    let parser = prefixes
        .iter()
        .try_fold(SparqlParser::new(), |parser, (name, iri)| {
            parser.with_prefix(name, iri)
        })
        .map_err(failed)?;
    let query =
        spelling::parse(&parser, text).map_err(|error| match parser.parse_update(text) {
            Ok(update) if !update.operations.is_empty() => QueryError::Update,
            _ => QueryError::Syntax(describe(&error)),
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
    check_parts(pattern)?;
    check_calls(text, pattern, &|name| !is_built_in(name))
        .map_err(|error| QueryError::Syntax(error.to_string()))?;
    Ok(query)
}

/// Keeps only the position of a syntax error. The parser lists what it expected at the farthest
/// character that it tried, which is misleading.
fn describe(error: &str) -> String {
    match error
        .strip_prefix("error at ")
        .and_then(|rest| rest.split_once(": ")?.0.split_once(':'))
    {
        Some((line, column)) => format!(
            "look for a typo or an unknown prefix at or before line {line}, column {column}"
        ),
        None => error.to_owned(),
    }
}

/// Runs before the parser, which recurses on brackets and on `!`. Brackets in strings count too, so
/// the depth is only an estimate, but the total is a true bound.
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
fn check_parts(pattern: &GraphPattern) -> Result<(), QueryError> {
    let mut count = 0;
    for (part, _) in Part::Pattern(pattern).with_depths() {
        count += 1 + match part {
            Part::Pattern(GraphPattern::Service { .. }) => return Err(QueryError::Service),
            Part::Pattern(GraphPattern::Bgp { patterns }) => patterns.len(),
            Part::Pattern(GraphPattern::Path { path, .. }) => count_steps(path),
            _ => 0,
        };
        if count > PARTS_MAX {
            return Err(QueryError::Complexity(
                PARTS_MAX,
                "patterns, operators and operands",
            ));
        }
    }
    Ok(())
}

fn count_steps(path: &PropertyPathExpression) -> usize {
    use PropertyPathExpression::*;
    let (mut count, mut rest) = (0, vec![path]);
    while let Some(path) = rest.pop() {
        count += 1;
        match path {
            NamedNode(_) | NegatedPropertySet(_) => {}
            Reverse(a) | ZeroOrMore(a) | OneOrMore(a) | ZeroOrOne(a) => rest.push(a),
            Sequence(a, b) | Alternative(a, b) => rest.extend([&**a, b]),
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_query_that_would_hold_the_parser_for_hours_is_refused() {
        let (open, close) = ("SUBSTR(".repeat(28), ", 1)".repeat(28));
        let text = format!("ASK {{ FILTER({open}'a'{close}) }}");
        let error = parse(&text, &Prefixes::new()).unwrap_err().to_string();
        assert!(error.contains("name the inner parts with BIND"), "{error}");
    }
}

//! Finds the constants that make an expression fail on every row. SPARQL takes a failed filter for
//! false, so nothing else would show such a mistake.

use std::collections::BTreeSet;

use oxrdf::vocab::xsd;
use oxrdf::{Literal, Term};
use spareval::ExpressionTerm;
use spargebra::algebra::{Expression, Function, GraphPattern};

use crate::printable;
use crate::syntax::is_cast;
use crate::values::Regex;
use crate::walk::Part;

const QUOTED_MAX_CHARS: usize = 60;

/// Describes each invalid regular expression, flag, replacement and literal in an expression.
pub fn invalid_constants(pattern: &GraphPattern) -> BTreeSet<String> {
    let describe = |expression: &Expression| match expression {
        Expression::FunctionCall(Function::Regex, operands)
            if let [_, pattern, flags @ ..] = &operands[..] =>
        {
            describe_call("REGEX", pattern, flags, None)
        }
        Expression::FunctionCall(Function::Replace, operands)
            if let [_, pattern, replacement, flags @ ..] = &operands[..] =>
        {
            let replacement = constant(replacement).unwrap_or_default();
            describe_call("REPLACE", pattern, flags, Some(replacement))
        }
        Expression::Literal(literal) => describe_literal(literal),
        _ => None,
    };
    let expressions = Part::Pattern(pattern).expressions();
    expressions.filter_map(describe).collect()
}

fn constant(expression: &Expression) -> Option<&str> {
    match expression {
        Expression::Literal(literal) if literal.datatype() == xsd::STRING => Some(literal.value()),
        _ => None,
    }
}

fn describe_call(
    function: &str,
    pattern: &Expression,
    flags: &[Expression],
    replacement: Option<&str>,
) -> Option<String> {
    let (pattern, flags) = (constant(pattern), flags.first().map_or(Some(""), constant));
    // Stand-ins for the operands that are not constant let the others be checked.
    let cause = match Regex::cached(pattern.unwrap_or("a"), flags.unwrap_or_default()) {
        Ok(regex) => regex.check_replacement(replacement?).err()?.to_owned(),
        Err(cause) => printable(&cause),
    };
    let with = pattern.map(|pattern| format!(" with the pattern {}", quoted(pattern)));
    Some(format!(
        "{function}{} never has a value: {cause}",
        with.unwrap_or_default()
    ))
}

fn describe_literal(literal: &Literal) -> Option<String> {
    let ExpressionTerm::OtherTypedLiteral { value, datatype } = Term::from(literal.clone()).into()
    else {
        return None;
    };
    let name = datatype.as_str().rsplit('#').next()?;
    let cause = match name {
        "integer" | "decimal" => "is not valid, or has too many digits",
        _ => "is not valid",
    };
    is_cast(&datatype).then(|| {
        let value = quoted(&value);
        format!(
            "the xsd:{name} {value} {cause}, so no comparison or arithmetic with it has a value"
        )
    })
}

fn quoted(text: &str) -> String {
    let start: String = text.chars().take(QUOTED_MAX_CHARS).collect();
    let ellipsis = if start.len() < text.len() { "…" } else { "" };
    format!("`{}{ellipsis}`", printable(&start))
}

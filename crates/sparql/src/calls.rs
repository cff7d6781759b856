//! Checks a query's calls of the functions and aggregates that have an IRI for a name.

use oxrdf::NamedNode;
use oxrdf::vocab::xsd;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern,
};

use crate::observations::time_and_value;
use crate::syntax::{error_at_word, is_cast, nearest};
use crate::tokens::{Token, tokens};
use crate::values::{
    EXTENSIONS, Extension, LEAFWARD_NAMESPACE, STATISTICS, Statistic, check_zone, prefixed_name,
};
use crate::walk::Part;
use crate::{Prefixes, TextError};

/// Refuses a call that can never have a value: of an unknown function, with the wrong number of
/// arguments, with an unknown time zone, or of an aggregate of observations on anything else.
/// `body` is the parsed pattern of `text`. The caller checks the functions for which `is_own` is
/// true.
pub fn check_calls(
    text: &str,
    body: &GraphPattern,
    is_own: &dyn Fn(&NamedNode) -> bool,
) -> Result<(), TextError> {
    for (part, _) in Part::Pattern(body).with_depths() {
        match part {
            Part::Expression(
                call @ Expression::FunctionCall(Function::Custom(name), arguments),
            ) if !is_own(name) && time_and_value(call).is_none() => {
                check_function(text, name, arguments)?;
            }
            Part::Pattern(GraphPattern::Group { aggregates, .. }) => aggregates
                .iter()
                .try_for_each(|(_, aggregate)| check_aggregate(text, aggregate))?,
            _ => {}
        }
    }
    Ok(())
}

/// Whether the IRI names a cast, or is in the namespace of `lw:` or `math:`.
pub fn is_built_in(function: &NamedNode) -> bool {
    is_cast(function) || prefixed_name(function.as_str()).is_some()
}

fn check_function(text: &str, iri: &NamedNode, arguments: &[Expression]) -> Result<(), TextError> {
    let count = arguments.len();
    let mistake = match prefixed_name(iri.as_str()) {
        Some(name) => describe_mistake(&name, count),
        None if is_cast(iri) => (count != 1).then(|| {
            format!(
                "xsd:{} takes 1 argument, and is given {count}",
                local_name(iri)
            )
        }),
        None => Some(format!("unknown function {iri}{}", advice(local_name(iri)))),
    };
    if let Some(message) = mistake {
        return Err(error_at_call(text, iri, message, |given| {
            given.len() == count
        }));
    }
    if let Some(Extension::Local | Extension::StartOfDay) = Extension::of(iri)
        && let [_, Expression::Literal(zone)] = arguments
        && zone.datatype() == xsd::STRING
        && let Err(advice) = check_zone(zone.value())
    {
        let name = zone.value();
        let message = format!("unknown time zone \"{}\"; {advice}", shortened(name));
        let is_it =
            |token: &Token<'_>| token.is_quoted() && token.text.trim_matches(['"', '\'']) == name;
        let offset = tokens(text)
            .into_iter()
            .find(is_it)
            .map_or(0, |token| token.offset);
        return Err(TextError::at(text, offset, message));
    }
    Ok(())
}

fn check_aggregate(text: &str, aggregate: &AggregateExpression) -> Result<(), TextError> {
    if let AggregateExpression::FunctionCall {
        name: AggregateFunction::Custom(iri),
        expr,
        ..
    } = aggregate
        && let Some(statistic @ Statistic::Trend(_)) = Statistic::of(iri)
        && time_and_value(expr).is_none()
    {
        let name = statistic.name();
        let message = format!(
            "{name} takes a variable that matches observations, and not their values; write {name}(?o) with the pattern `?o sosa:hasSimpleResult ?value`"
        );
        let is_it = |given: &[&str]| match expr {
            Expression::Variable(variable) => given == [variable.to_string()],
            _ => true,
        };
        return Err(error_at_call(text, iri, message, is_it));
    }
    Ok(())
}

/// Describes what is wrong with a call of a name that starts with `lw:` or `math:`.
fn describe_mistake(name: &str, count: usize) -> Option<String> {
    let function = EXTENSIONS.iter().find(|(known, ..)| *known == name);
    let aggregate = STATISTICS.iter().find(|(known, _)| *known == name);
    let parameters: &[&str] = match (function, aggregate) {
        (Some((.., parameters)), _) => parameters,
        (_, Some((_, Statistic::Trend(_)))) => &["OBSERVATION"],
        (_, Some(_)) => &["NUMBER"],
        (None, None) => {
            let advice = advice(after_colon(name));
            return Some(format!("unknown function {}{advice}", shortened(name)));
        }
    };
    (parameters.len() != count).then(|| {
        let plural = if parameters.len() == 1 { "" } else { "s" };
        format!(
            "{name} takes {} argument{plural}, and is given {count}; write {name}({})",
            parameters.len(),
            parameters.join(", ")
        )
    })
}

fn names() -> impl Iterator<Item = &'static str> {
    let functions = EXTENSIONS.iter().map(|(name, ..)| *name);
    functions.chain(STATISTICS.iter().map(|(name, _)| *name))
}

/// Suggests the function whose local name is nearest to `word`, or returns an empty string.
fn advice(word: &str) -> String {
    let near = nearest(word, names().map(after_colon));
    let name = names().find(|name| Some(after_colon(name)) == near);
    name.map(|name| format!("; did you mean {name}?"))
        .unwrap_or_default()
}

fn after_colon(name: &str) -> &str {
    name.split_once(':').map_or(name, |(_, local)| local)
}

fn local_name(iri: &NamedNode) -> &str {
    iri.as_str()
        .rsplit(['#', '/', ':'])
        .next()
        .unwrap_or_default()
}

fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(60)]
}

/// A name that a round bracket follows.
struct WrittenCall<'a> {
    offset: usize,
    name: &'a str,
    /// The first token of each argument.
    arguments: Vec<&'a str>,
    is_in_filter_or_bind: bool,
}

fn written_calls<'a>(tokens: &[Token<'a>]) -> Vec<WrittenCall<'a>> {
    let mut calls: Vec<WrittenCall<'a>> = Vec::new();
    // For each open bracket, the index of its call.
    let mut open: Vec<Option<usize>> = Vec::new();
    let mut is_in_filter_or_bind = false;
    for (previous, token) in tokens.iter().zip(tokens.iter().skip(1)) {
        let is_among = |words: &[&str]| {
            words
                .iter()
                .any(|word| previous.text.eq_ignore_ascii_case(word))
        };
        is_in_filter_or_bind = is_among(&["FILTER", "BIND"])
            || (is_in_filter_or_bind && !is_among(&["SELECT", "HAVING", "ORDER"]));
        if let (Some(Some(call)), "(" | ",") = (open.last(), previous.text)
            && token.text != ")"
        {
            calls[*call].arguments.push(token.text);
        }
        match token.text {
            "(" => {
                // A token may join an operand and an operator to the name, as `2*math:pi` does.
                let is_name_part = |c: char| c.is_alphanumeric() || "_:".contains(c);
                let start = match previous.text.trim_end_matches(is_name_part) {
                    _ if previous.is_quoted() => 0,
                    before => before.len(),
                };
                open.push(Some(calls.len()));
                calls.push(WrittenCall {
                    offset: previous.offset + start,
                    name: &previous.text[start..],
                    arguments: Vec::new(),
                    is_in_filter_or_bind,
                });
            }
            "{" | "[" => open.push(None),
            ")" | "}" | "]" => drop(open.pop()),
            _ => {}
        }
    }
    calls
}

/// Returns an error at the first call of `function` whose arguments satisfy `is_it`.
fn error_at_call(
    text: &str,
    function: &NamedNode,
    message: String,
    is_it: impl Fn(&[&str]) -> bool,
) -> TextError {
    let (full, local) = (function.to_string(), local_name(function));
    let calls = written_calls(&tokens(text));
    let found = calls.iter().find(|call| {
        (call.name == full || after_colon(call.name) == local) && is_it(&call.arguments)
    });
    match found {
        Some(call) => TextError::at(text, call.offset, message),
        None => error_at_word(text, &format!(":{local}"), message),
    }
}

/// Finds a wrong call in a text that does not parse. A misspelt aggregate is one such text, because
/// the parser takes its argument for a variable that should have been grouped.
pub(crate) fn find_wrong_call(
    text: &str,
    tokens: &[Token<'_>],
    prefixes: &Prefixes,
) -> Option<TextError> {
    let declared = |prefix: &str| {
        let declaration = tokens.windows(3).rev().find(|words| {
            words[0].text.eq_ignore_ascii_case("prefix")
                && words[1].text.strip_suffix(':') == Some(prefix)
        });
        let in_text = declaration.map(|words| words[2].text.trim_matches(['<', '>']));
        in_text.or(prefixes.get(prefix).map(String::as_str))
    };
    let (lw, math) = (declared("lw"), declared("math"));
    let describe = |call: &WrittenCall<'_>| match call.name.split_once(':') {
        Some((prefix @ ("lw" | "math"), local)) => {
            let namespace = if prefix == "lw" { lw } else { math };
            let name = prefixed_name(&format!("{}{local}", namespace?))?;
            let mistake = describe_mistake(&name, call.arguments.len());
            mistake.or_else(|| describe_misuse(&name, call))
        }
        Some(_) => None,
        // SECONDS is also a function of SPARQL.
        None if call.name.eq_ignore_ascii_case("seconds") => None,
        None => names()
            .find(|name| after_colon(name).eq_ignore_ascii_case(call.name))
            .map(|name| format!("unknown function {}; did you mean {name}?", call.name)),
    };
    let calls = written_calls(tokens);
    calls
        .iter()
        .find_map(|call| Some(TextError::at(text, call.offset, describe(call)?)))
}

/// Describes a use of an aggregate that the parser refuses.
fn describe_misuse(name: &str, call: &WrittenCall<'_>) -> Option<String> {
    STATISTICS.iter().find(|(known, _)| *known == name)?;
    let cause = if call.is_in_filter_or_bind {
        "is an aggregate, so it stands in SELECT or HAVING, and not in FILTER or BIND"
    } else if call.arguments.first()?.eq_ignore_ascii_case("DISTINCT") {
        "does not take DISTINCT; use SELECT DISTINCT in a subquery"
    } else {
        return None;
    };
    Some(format!("{name} {cause}"))
}

/// Returns the aggregates that the parser must know for `tokens`. It reads the argument of such an
/// aggregate twice, so it is told of none unless the text seems to call one.
pub(crate) fn aggregates_for(tokens: &[Token<'_>]) -> Vec<NamedNode> {
    let locals = STATISTICS.map(|(name, _)| after_colon(name));
    let is_call = |pair: &[Token<'_>]| {
        let local = pair[0]
            .text
            .rsplit_once(':')
            .map(|(_, local)| local.trim_end_matches('>'));
        pair[1].text == "(" && local.is_some_and(|local| locals.contains(&local))
    };
    let iri = |local| NamedNode::new_unchecked(format!("{LEAFWARD_NAMESPACE}{local}"));
    if tokens.windows(2).any(is_call) {
        locals.map(iri).into()
    } else {
        Vec::new()
    }
}

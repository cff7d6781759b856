//! Parses SPARQL within limits, and reports errors at the token that causes them.

use spargebra::algebra::GraphPattern;
use spargebra::term::NamedNode;
use spargebra::{Query, SparqlParser};

use super::calls::find_wrong_call;
use super::parse_cost::check_parse_cost;
use super::spelling::{grouping_as_subquery, parse, spellings, with_aggregates};
use super::tokens::{Token, tokens};
use super::walk::Part;
use crate::{Prefixes, TextError, contain};

pub const QUERY_MAX_BYTES: usize = 128 * 1024;
/// Bounds the depth of the algebra, on which planning and evaluation recurse.
pub(crate) const DEPTH_MAX: usize = 100;
const PATH_STEPS_MAX: usize = 400;
const TRIPLES_MAX: usize = 400;
/// Bounds a prefix or a base, because the parser copies it for each use.
const NAMESPACE_MAX_BYTES: usize = 2048;

/// Parses a query that may use `prefixes` without declaring them. `prefix_advice` tells the user
/// where to declare a prefix that is missing.
pub fn parse_query(
    text: &str,
    prefixes: &Prefixes,
    prefix_advice: &str,
) -> Result<Query, TextError> {
    if text.len() > QUERY_MAX_BYTES {
        let length = text.len();
        let message = format!("the query has {length} bytes; the limit is {QUERY_MAX_BYTES}");
        return Err(TextError::at(text, 0, message));
    }
    check_parse_cost(text)?;
    let tokens = tokens(text);
    check_brackets(text, &tokens)?;
    check_namespaces(text, &tokens)?;
    let mut parser = SparqlParser::new();
    for (name, iri) in prefixes {
        parser = parser
            .with_prefix(name, iri)
            .map_err(|error| TextError::at(text, 0, format!("prefix {name}: {error}")))?;
    }
    parse(&parser, text).map_err(|error| {
        if let Some(wrong_call) = find_wrong_call(text, &tokens, prefixes) {
            return wrong_call;
        }
        let is_grouped = grouping_as_subquery(text, &tokens).is_some();
        if is_grouped && error.contains("SELECT contains a variable that is unbound") {
            let message = "the template may use only the grouped variables; name an aggregate in \
                a subquery: { SELECT ?x (AVG(?v) AS ?mean) … }";
            return error_at_word(text, "CONSTRUCT", message);
        }
        let unknown = unknown_prefix(text, &tokens, prefixes, prefix_advice);
        unknown.unwrap_or_else(|| locate(text, &tokens, with_aggregates(parser, &tokens), &error))
    })
}

/// Refuses a query that is too deep or too large to plan. `body` is the parsed pattern of `text`.
pub fn check_depth(text: &str, body: &GraphPattern) -> Result<(), TextError> {
    let step_count = tokens(text)
        .iter()
        .filter(|token| !token.is_quoted())
        .map(|token| token.text.matches(['|', '/']).count())
        .sum::<usize>();
    let triple_counts = Part::Pattern(body).patterns().map(|pattern| match pattern {
        GraphPattern::Bgp { patterns } => patterns.len(),
        _ => 0,
    });
    let advice = "write long lists with IN or VALUES";
    let mut depths = Part::Pattern(body).with_depths();
    let message = if depths.any(|(_, depth)| depth > DEPTH_MAX) {
        format!("the query chains more than {DEPTH_MAX} operators; {advice}")
    } else if step_count > PATH_STEPS_MAX {
        format!("the query chains more than {PATH_STEPS_MAX} of the signs `/` and `|`; {advice}")
    } else if triple_counts.sum::<usize>() > TRIPLES_MAX {
        format!("the query has more than {TRIPLES_MAX} triple patterns")
    } else {
        return Ok(());
    };
    Err(TextError::at(text, 0, message))
}

/// Returns an error at the first token that equals `word`, or else contains it, ignoring case.
pub fn error_at_word(text: &str, word: &str, message: impl Into<String>) -> TextError {
    let word = word.to_ascii_lowercase();
    let tokens = tokens(text);
    let exact = tokens
        .iter()
        .find(|token| token.text.eq_ignore_ascii_case(&word));
    let found = exact.or_else(|| {
        tokens
            .iter()
            .find(|token| token.text.to_ascii_lowercase().contains(&word))
    });
    TextError::at(text, found.map_or(0, |token| token.offset), message)
}

/// Returns the known word that is closest to `word`, if the difference is small enough to be a
/// typo.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distance =
        |other: &str| strsim::damerau_levenshtein(&word.to_lowercase(), &other.to_lowercase());
    let best = known.into_iter().min_by_key(|other| distance(other))?;
    (distance(best) <= 1 + word.len() / 4).then_some(best)
}

fn check_brackets(text: &str, tokens: &[Token<'_>]) -> Result<(), TextError> {
    let mut open: Vec<&Token<'_>> = Vec::new();
    for token in tokens {
        let error = |message: String| Err(TextError::at(text, token.offset, message));
        match token.text {
            "{" | "(" | "[" => open.push(token),
            "}" | ")" | "]" => match open.pop() {
                Some(opening) if closer(opening.text) == token.text => {}
                Some(opening) if token.text == "}" => return Err(never_closed(text, opening)),
                _ => return error(format!("this `{}` closes nothing", token.text)),
            },
            _ => {}
        }
    }
    open.pop()
        .map_or(Ok(()), |opening| Err(never_closed(text, opening)))
}

/// Bounds the length of each prefix and base once resolved. A base may be relative to the previous
/// one, and a prefix to the base.
fn check_namespaces(text: &str, tokens: &[Token<'_>]) -> Result<(), TextError> {
    let mut base_bytes = 0;
    for pair in tokens.windows(2).take_while(|pair| pair[0].text != "{") {
        let (word, iri) = (&pair[0], &pair[1]);
        if !iri.text.starts_with('<') {
            continue;
        }
        let bytes = base_bytes + iri.text.len();
        if bytes > NAMESPACE_MAX_BYTES {
            let message =
                format!("a prefix or a base is over the limit of {NAMESPACE_MAX_BYTES} bytes");
            return Err(TextError::at(text, iri.offset, message));
        }
        if word.text.eq_ignore_ascii_case("base") {
            base_bytes = bytes;
        }
    }
    Ok(())
}

fn closer(opening: &str) -> &'static str {
    match opening {
        "{" => "}",
        "(" => ")",
        _ => "]",
    }
}

fn never_closed(text: &str, opening: &Token<'_>) -> TextError {
    let message = format!("this `{}` has no `{}`", opening.text, closer(opening.text));
    TextError::at(text, opening.offset, message)
}

fn unknown_prefix(
    text: &str,
    tokens: &[Token<'_>],
    prefixes: &Prefixes,
    prefix_advice: &str,
) -> Option<TextError> {
    let mut known: Vec<&str> = prefixes.keys().map(String::as_str).collect();
    let declarations = tokens
        .windows(2)
        .filter(|pair| pair[0].text.eq_ignore_ascii_case("prefix"));
    known.extend(declarations.map(|pair| pair[1].text.trim_end_matches(':')));
    known.push("_");
    let is_name_part = |c: char| c.is_alphanumeric() || "_-.:%\\".contains(c);
    for token in tokens.iter().filter(|token| !token.is_quoted()) {
        let mut offset = token.offset;
        for name in token.text.split_inclusive(|c| !is_name_part(c)) {
            if let Some((prefix, _)) = name
                .split_once(':')
                .filter(|(prefix, _)| !known.contains(prefix))
            {
                let is_iri = token.text.contains("://");
                let advice =
                    match nearest(prefix, known.iter().copied().filter(|name| *name != "_")) {
                        _ if is_iri => "write a full IRI between < and >".to_owned(),
                        Some(near) => format!("did you mean `{near}:`?"),
                        None => prefix_advice.to_owned(),
                    };
                let message = format!("unknown prefix `{prefix}:`; {advice}");
                return Some(TextError {
                    undeclared_prefix: (!is_iri).then(|| prefix.into()),
                    ..TextError::at(text, offset, message)
                });
            }
            offset += name.len();
        }
    }
    None
}

/// Turns the parser's error into one at the offending token.
///
/// The parser reports the farthest character that it examined, which can be a keyword's length past
/// the error. So the query is parsed again with each token on its own padded line, and the reported
/// line identifies the token.
fn locate(text: &str, tokens: &[Token<'_>], parser: SparqlParser, first_error: &str) -> TextError {
    const PADDING: &str = "                    \n";
    let mut padded = String::new();
    let mut first_lines = Vec::new();
    let mut line = 1;
    for (token, spelling) in tokens.iter().zip(spellings(tokens)) {
        first_lines.push(line);
        line += token.text.matches('\n').count() + 1;
        padded.extend([&spelling, PADDING]);
    }
    let error = contain(|| parser.parse_query(&padded).err())
        .unwrap_or_default()
        .map(|error| error.to_string())
        .unwrap_or_default();
    let error_line = error
        .strip_prefix("error at ")
        .and_then(|rest| rest.split(':').next()?.parse::<usize>().ok());
    let Some(error_line) = error_line else {
        return TextError::at(text, 0, first_error);
    };
    let index = first_lines
        .partition_point(|&first| first <= error_line)
        .saturating_sub(1);
    let Some(token) = tokens.get(index).filter(|_| error_line < line) else {
        return TextError::at(text, text.trim_end().len(), "the query ends too early");
    };
    let causes = [
        (
            "SELECT contains a variable that is unbound",
            "this SELECT names a variable that is neither grouped nor aggregated",
        ),
        (
            "Duplicated variable name",
            "this SELECT names a variable twice",
        ),
        (
            "SELECT * is not authorized",
            "with GROUP BY, a subquery must name its results: { SELECT ?x (COUNT(*) AS ?n) … }",
        ),
        (
            "BIND is overriding",
            "a BIND in this group sets a variable that is already bound",
        ),
        (
            "VALUES clause rows",
            "each row of VALUES needs one value for each variable; write UNDEF for none",
        ),
        ("Repeated variables", "VALUES names a variable twice"),
        (
            "Already used blank node",
            "a blank node's label cannot be used in two groups; use a variable",
        ),
    ];
    let message = match causes
        .iter()
        .find(|(sign, _)| error.contains(sign) || first_error.contains(sign))
    {
        Some((_, cause)) => (*cause).to_owned(),
        None => format!(
            "unexpected `{}`{}",
            token.text.chars().take(40).collect::<String>(),
            advice(token)
        ),
    };
    TextError::at(text, token.offset, message)
}

/// Returns advice to append to the message about an unexpected token, or an empty string.
fn advice(token: &Token<'_>) -> String {
    const KEYWORDS: &str = "CONSTRUCT WHERE FILTER OPTIONAL UNION MINUS EXISTS BIND VALUES SELECT \
        GROUP HAVING PREFIX COUNT BOUND DISTINCT";
    if let Some(keyword) = nearest(token.text, KEYWORDS.split(' '))
        && !keyword.eq_ignore_ascii_case(token.text)
    {
        return format!("; did you mean {keyword}?");
    }
    let advice = match token.text {
        text if text.eq_ignore_ascii_case("and") => "; write `&&`",
        text if text.eq_ignore_ascii_case("or") => "; write `||`",
        text if text.contains("==") => "; write `=`",
        text if text.starts_with(['?', '$']) => "; is a `.` missing before it?",
        "}" => {
            "; if it ends a subquery, each variable that it selects must be grouped or aggregated"
        }
        ")" => {
            "; check the arguments, and that an aggregate such as AVG stands in SELECT or \
            HAVING, not in FILTER"
        }
        _ => "",
    };
    advice.to_owned()
}

/// Whether the function is a cast to one of the supported XSD datatypes.
pub fn is_cast(function: &NamedNode) -> bool {
    const TYPES: &str = "string boolean double float integer decimal date time dateTime duration \
        yearMonthDuration dayTimeDuration";
    function
        .as_str()
        .strip_prefix("http://www.w3.org/2001/XMLSchema#")
        .is_some_and(|name| TYPES.split(' ').any(|known| known == name))
}

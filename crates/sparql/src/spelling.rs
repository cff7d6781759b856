//! Respells valid SPARQL that spargebra refuses or misreads, and then parses it.

use std::borrow::Cow;
use std::collections::BTreeSet;

use spargebra::algebra::{Expression, GraphPattern};
use spargebra::{Query, SparqlParser};

use crate::calls::aggregates_for;
use crate::contain;
use crate::execute::pattern_mut;
use crate::observations::bind_observations;
use crate::syntax::DEPTH_MAX;
use crate::tokens::{Token, tokens};
use crate::walk::{Part, expressions_mut, rewrite_expression, rewrite_patterns};

/// Parses a text that has passed [`check_parse_cost`](crate::parse_cost::check_parse_cost). An error
/// is the parser's own, and its position is that in `text`, unless the query has a GROUP BY.
pub fn parse(parser: &SparqlParser, text: &str) -> Result<Query, String> {
    let parser = with_aggregates(parser.clone(), &tokens(text));
    let attempt = |text: &str| {
        let grouped = grouping_as_subquery(text, &tokens(text));
        let parsed = contain(|| {
            parser
                .clone()
                .parse_query(grouped.as_deref().unwrap_or(text))
        });
        let parsed = parsed.map_err(|panic| panic.to_string())?;
        parsed.map_err(|error| error.to_string())
    };
    let tokens = tokens(text);
    let (mut respelled, mut end) = (String::new(), 0);
    for (token, spelling) in tokens.iter().zip(spellings(&tokens)) {
        respelled.extend([&text[end..token.offset], &spelling]);
        end = token.offset + token.text.len();
    }
    respelled.push_str(&text[end..]);
    let is_respelled = respelled != text;
    let mut query = match attempt(&respelled) {
        // The standard refuses `SELECT ?x … GROUP BY (?x AS ?y)`, but stored rules may rely on it.
        Err(error) if is_respelled => attempt(text).map_err(|_| error)?,
        parsed => parsed?,
    };
    let pattern = pattern_mut(&mut query);
    // The rewrites recurse, and the caller has not yet refused a query that is too deep.
    let is_shallow = Part::Pattern(pattern)
        .with_depths()
        .all(|(_, depth)| depth <= 2 * DEPTH_MAX);
    if is_shallow {
        if is_respelled {
            rewrite_patterns(pattern, &mut unwrap_aliases);
        }
        rewrite_patterns(pattern, &mut bind_observations);
    }
    Ok(query)
}

/// Tells the parser which of the names in `tokens` are those of aggregates.
pub(crate) fn with_aggregates(parser: SparqlParser, tokens: &[Token<'_>]) -> SparqlParser {
    let names = aggregates_for(tokens).into_iter();
    names.fold(parser, SparqlParser::with_custom_aggregate_function)
}

/// Returns each token as the parser needs it.
pub(crate) fn spellings<'a>(tokens: &[Token<'a>]) -> Vec<Cow<'a, str>> {
    let mut follows_grouping = false;
    let spelling = |(index, token): (usize, &Token<'a>)| {
        if token.text.eq_ignore_ascii_case("GROUP") {
            follows_grouping = true;
        } else if token.text.eq_ignore_ascii_case("SELECT") {
            follows_grouping = false;
        }
        if token.is_quoted() {
            Cow::Borrowed(token.text)
        } else if follows_grouping && is_aliased_variable(tokens, index) {
            // The parser drops the alias of a plain variable.
            format!("COALESCE({})", token.text).into()
        } else {
            with_lowercase_booleans(token.text)
        }
    };
    tokens.iter().enumerate().map(spelling).collect()
}

/// Whether the token is the `?x` of `(?x AS ?y)`, in any number of brackets.
fn is_aliased_variable(tokens: &[Token<'_>], index: usize) -> bool {
    let Some(name) = tokens[index].text.strip_prefix(['?', '$']) else {
        return false;
    };
    let after = &tokens[index + 1..];
    let closed = after.iter().take_while(|token| token.text == ")").count();
    let before = tokens[..index].iter().rev();
    let rest: String = after[closed..]
        .iter()
        .take(2)
        .map(|token| token.text)
        .collect();
    let is_alias = rest.split_once(['?', '$']).is_some_and(|(keyword, alias)| {
        keyword.eq_ignore_ascii_case("AS") && alias.trim_end_matches(')') != name
    });
    is_alias
        && name
            .chars()
            .all(|c| c.is_alphanumeric() || c == '_' || !c.is_ascii())
        && before.take_while(|token| token.text == "(").count() > closed
}

/// Undoes the wrapping of aliased variables, which would hide from a planner that they are bound.
fn unwrap_aliases(pattern: &mut GraphPattern) {
    for expression in expressions_mut(pattern) {
        rewrite_expression(expression, &mut |part| {
            if let Expression::Coalesce(operands) = part
                && let [only @ Expression::Variable(_)] = &operands[..]
            {
                *part = only.clone();
            }
        });
    }
}

/// Keywords ignore case, but the parser knows only `true` and `false`. A token may join several
/// words, as `?open=TRUE&&?v` does.
fn with_lowercase_booleans(token: &str) -> Cow<'_, str> {
    let is_name_part = |c: char| c.is_alphanumeric() || !c.is_ascii() || "_-.:%@".contains(c);
    let mut spelling = Cow::Borrowed(token);
    let (mut start, mut is_escaped) = (0, false);
    for (end, character) in token.char_indices().chain([(token.len(), ' ')]) {
        if std::mem::take(&mut is_escaped) || is_name_part(character) {
            continue;
        }
        if character == '\\' {
            is_escaped = true;
            continue;
        }
        let word = token[start..end].trim_matches('.');
        if ["true", "false"]
            .iter()
            .any(|known| known.eq_ignore_ascii_case(word))
        {
            spelling.to_mut()[start..end].make_ascii_lowercase();
        }
        // A variable's sign stays part of its word.
        start = end + usize::from(!"?$".contains(character));
    }
    spelling
}

/// Wraps the body of a CONSTRUCT that has GROUP BY or HAVING in a subquery, because spargebra
/// accepts those only in a SELECT. Returns `None` for any other query.
pub(crate) fn grouping_as_subquery(text: &str, tokens: &[Token<'_>]) -> Option<String> {
    let mut depth = 0;
    let mut outermost = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        depth -= i32::from(token.text == "}");
        outermost.extend((depth == 0).then_some(index));
        depth += i32::from(token.text == "{");
    }
    let is_word = |index: &usize, word: &str| tokens[*index].text.eq_ignore_ascii_case(word);
    let has = |word| outermost.iter().any(|index| is_word(index, word));
    let braces: Vec<usize> = outermost
        .iter()
        .copied()
        .filter(|index| is_word(index, "{") || is_word(index, "}"))
        .collect();
    let [open, close, body, ..] = braces[..] else {
        return None;
    };
    if !has("CONSTRUCT") || !(has("GROUP") || has("HAVING")) {
        return None;
    }
    let words = tokens[open..close]
        .iter()
        .filter(|token| !token.is_quoted());
    let names = words
        .flat_map(|token| token.text.split(['?', '$']).skip(1))
        .filter_map(|rest| {
            rest.split(|c: char| !c.is_alphanumeric() && c != '_')
                .next()
        });
    let variables: BTreeSet<String> = names.map(|name| format!("?{name} ")).collect();
    let selected = if variables.is_empty() {
        "(COUNT(*) AS ?leafwardRowCount)".to_owned()
    } else {
        variables.into_iter().collect()
    };
    let (head, rest) = text.split_at(tokens[body].offset);
    Some(format!("{head}{{ SELECT {selected} {rest}\n}}"))
}

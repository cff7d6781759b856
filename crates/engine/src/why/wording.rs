//! Writes terms, patterns and expressions as a rule's author would.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use oxrdf::vocab::{rdf, xsd};
use spargebra::algebra::GraphPattern;
use spargebra::term::Variable;

use super::solver::Solution;
use crate::rule::clear_when::declared_prefixes;
use crate::rule::walk::Part;
use crate::vocabulary::with_built_in;
use crate::{Prefixes, Rule, Value};

pub(super) struct Wording {
    prefixes: Prefixes,
    /// The parser gives each aggregate a variable with a random name.
    aggregates: BTreeMap<Variable, String>,
}

impl Wording {
    pub fn of(rule: &Rule) -> Self {
        let mut prefixes = Prefixes::clone(&rule.source.prefixes);
        prefixes.extend(declared_prefixes(&rule.source.text));
        let mut aggregates = BTreeMap::new();
        for pattern in Part::Pattern(&rule.body).patterns() {
            if let GraphPattern::Group {
                aggregates: own, ..
            } = pattern
            {
                aggregates.extend(
                    own.iter()
                        .map(|(name, call)| (name.clone(), call.to_string())),
                );
            }
        }
        Wording {
            prefixes,
            aggregates,
        }
    }

    pub fn term(&self, value: &Value) -> String {
        describe_term(value, &self.prefixes)
    }

    /// Whether the rule's author has named the variable.
    pub fn is_named(&self, variable: &Variable) -> bool {
        !variable.as_str().contains('-') && !self.aggregates.contains_key(variable)
    }

    /// Rewrites the SPARQL that the algebra displays as. A variable in `values` becomes its value.
    pub fn text(&self, algebra: &impl Display, values: &Solution) -> String {
        let (source, mut text) = (algebra.to_string(), String::new());
        let mut rest = source.trim();
        while let Some(first) = rest.chars().next() {
            let (word, length) = match first {
                '"' => self.literal(rest),
                '<' => self.iri(rest),
                '?' => self.variable(rest, values),
                _ => (first.into(), first.len_utf8()),
            };
            text += &word;
            rest = &rest[length..];
        }
        without_outer_brackets(text.trim_end_matches([' ', '.'])).into()
    }

    /// Each of these three returns the first token's new text, and its length in `source`.
    fn iri(&self, source: &str) -> (String, usize) {
        match source[1..]
            .split_once('>')
            .filter(|(iri, _)| !iri.is_empty() && !iri.contains(' '))
        {
            Some((iri, _)) if iri == rdf::TYPE.as_str() => ("a".into(), iri.len() + 2),
            Some((iri, _)) => (shorten(iri, &self.prefixes), iri.len() + 2),
            None => ("<".into(), 1),
        }
    }

    fn literal(&self, source: &str) -> (String, usize) {
        let mut is_escaped = false;
        let mut is_end = |letter| {
            let is_plain = !is_escaped;
            is_escaped = is_plain && letter == '\\';
            is_plain && letter == '"'
        };
        let end = source[1..]
            .char_indices()
            .find(|(_, letter)| is_end(*letter));
        let (quoted, rest) = source.split_at(end.map_or(source.len(), |(at, _)| at + 2));
        let bare =
            [xsd::INTEGER, xsd::DECIMAL, xsd::DOUBLE, xsd::BOOLEAN].map(|kind| format!("^^{kind}"));
        match bare.iter().find(|suffix| rest.starts_with(*suffix)) {
            Some(suffix) => (quoted.trim_matches('"').into(), quoted.len() + suffix.len()),
            None => (quoted.into(), quoted.len()),
        }
    }

    fn variable(&self, source: &str, values: &Solution) -> (String, usize) {
        let is_part = |letter: char| letter.is_alphanumeric() || "_-".contains(letter);
        let name = source[1..]
            .split(|letter| !is_part(letter))
            .next()
            .unwrap_or_default();
        let variable = Variable::new_unchecked(name);
        let word = match (self.aggregates.get(&variable), values.get(&variable)) {
            (Some(call), _) => self.text(call, &Solution::new()),
            (_, Some(value)) => self.term(value),
            _ if self.is_named(&variable) => format!("?{name}"),
            _ => format!(
                "?_{}",
                name.rsplit('-')
                    .next()
                    .unwrap_or_default()
                    .chars()
                    .take(4)
                    .collect::<String>()
            ),
        };
        (word, name.len() + 1)
    }
}

fn without_outer_brackets(text: &str) -> &str {
    let Some(inner) = text
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'))
    else {
        return text;
    };
    let mut depth = 0;
    let closes_early = inner.chars().any(|letter| {
        depth += i32::from(letter == '(') - i32::from(letter == ')');
        depth < 0
    });
    if closes_early { text } else { inner }
}

fn shorten(iri: &str, prefixes: &Prefixes) -> String {
    let is_plain = |local: &str| {
        local
            .chars()
            .all(|letter| letter.is_alphanumeric() || "_-.%".contains(letter))
    };
    let fitting =
        with_built_in(prefixes).filter_map(|(name, start)| Some((name, iri.strip_prefix(start)?)));
    match fitting
        .filter(|(_, local)| is_plain(local))
        .min_by_key(|(_, local)| local.len())
    {
        Some((name, local)) => format!("{name}:{local}"),
        None => format!("<{iri}>"),
    }
}

/// Writes an IRI with a prefix if one fits, and a number or a boolean without its type.
pub fn describe_term(value: &Value, prefixes: &Prefixes) -> String {
    match (value, value.as_iri(), value.as_literal()) {
        (Value::Boolean(value), ..) => value.to_string(),
        (Value::Integer(value), ..) => value.to_string(),
        (Value::Double(value), ..) => value.to_string(),
        (_, Some(iri), _) => shorten(iri, prefixes),
        (_, _, Some(literal)) if value.as_f64().is_some() => literal.value().into(),
        (_, _, Some(literal)) => oxrdf::LiteralRef::new_simple_literal(literal.value()).to_string(),
        _ => value.to_string(),
    }
}

/// Writes a length of time in its largest unit, and in the next if that matters: `12 min`, `2 h 5 min`.
pub fn describe_duration(length: Duration) -> String {
    const UNITS: [(u64, &str); 4] = [(86_400, "d"), (3600, "h"), (60, "min"), (1, "s")];
    let seconds = length.as_secs();
    let Some(index) = UNITS.iter().position(|(size, _)| seconds >= *size) else {
        return format!("{} ms", length.as_millis());
    };
    let (size, unit) = UNITS[index];
    match UNITS
        .get(index + 1)
        .map(|(next, name)| (seconds % size / next, name))
    {
        Some((rest @ 1.., name)) if seconds / size < 10 => {
            format!("{} {unit} {rest} {name}", seconds / size)
        }
        _ => format!("{} {unit}", seconds / size),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_has_at_most_two_units() {
        let lengths = [0, 59, 90, 725, 7500, 864_100].map(Duration::from_secs);
        assert_eq!(
            lengths.map(describe_duration),
            ["0 ms", "59 s", "1 min 30 s", "12 min", "2 h 5 min", "10 d"]
        );
    }

    #[test]
    fn text_in_quotes_is_left_alone() {
        let wording = Wording {
            prefixes: Prefixes::from([("f".into(), "urn:f#".into())]),
            aggregates: BTreeMap::new(),
        };
        let source = format!(
            r#"((?a < "2"^^{}) || (?b = "<urn:f#x> \"?a\\") || <urn:f#x>)"#,
            xsd::INTEGER
        );
        let values = Solution::from([(Variable::new_unchecked("a"), Value::Double(1.5))]);
        assert_eq!(
            wording.text(&source, &values),
            r#"(1.5 < 2) || (?b = "<urn:f#x> \"?a\\") || f:x"#
        );
    }
}

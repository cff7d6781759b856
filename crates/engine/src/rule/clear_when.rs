//! Parses a rule's `clearWhen` into a rule of its own, whose template has the shared variables.

use std::collections::BTreeSet;
use std::sync::Arc;

use oxrdf::Term;
use spargebra::Query;
use spargebra::algebra::GraphPattern;
use spargebra::term::{GroundTerm, TriplePattern, Variable};

use super::matching::{is_observation, triple_patterns_of};
use super::syntax::parse_query;
use super::template::Template;
use super::volatile::Volatility;
use super::walk::{Part, Variables, certain};
use super::{Language, Rule, RuleSource, check_supported, normalize_within_limits};
use crate::{Alarm, Prefixes, TextError, Value};

/// Parses `pattern`, which may use the prefixes that the text of `rule` declares.
pub(super) fn parse(rule: &Rule, pattern: &str) -> Result<Rule, TextError> {
    if pattern.trim().is_empty() {
        let message =
            "the pattern is empty; give one such as `?room f:temperature ?t FILTER(?t < 24)`";
        return Err(TextError::at("", 0, message));
    }
    let mut prefixes = Prefixes::clone(&rule.source.prefixes);
    prefixes.extend(declared_prefixes(&rule.source.text));
    let text = format!("CONSTRUCT {{}} WHERE {{\n{pattern}\n}}");
    let body = parse_body(&text, &prefixes).map_err(|error| match error.line {
        ..=1 => TextError {
            line: 1,
            column: 1,
            ..error
        },
        line if line - 1 <= pattern.lines().count() => TextError {
            line: line - 1,
            ..error
        },
        _ => TextError::at(pattern, pattern.trim_end().len(), error.message),
    })?;
    let mentioned = Part::Pattern(&body).variables();
    let identity = &rule.template.variables[..rule.template.identity_count];
    let shared = identity.iter().filter(|name| mentioned.contains(name));
    let triples = Vec::from_iter(shared.map(|name| TriplePattern {
        subject: name.clone().into(),
        predicate: name.clone().into(),
        object: name.clone().into(),
    }));
    Ok(Rule {
        source: RuleSource {
            language: Language::Sparql,
            text: pattern.to_owned(),
            alarm: Alarm::default(),
            ..rule.source.clone()
        },
        template: Arc::new(Template::new(
            &rule.source.name,
            &triples,
            &Variables::new(),
        )),
        triple_patterns: triple_patterns_of(Part::Pattern(&body)),
        volatility: Volatility::of(&body),
        base_iri: None,
        shacl: None,
        clear_when: None,
        message: None,
        output: None,
        body,
    })
}

fn parse_body(text: &str, prefixes: &Prefixes) -> Result<GraphPattern, TextError> {
    let Query::Construct { pattern, .. } = parse_query(text, prefixes)? else {
        return Err(TextError::at(text, 0, "this is not a group pattern"));
    };
    let mut body = match pattern {
        GraphPattern::Project { inner, .. } => *inner,
        other => other,
    };
    normalize_within_limits(text, &mut body)?;
    check_supported(text, &body)?;
    Ok(body)
}

/// Finds the declarations `PREFIX name: <iri>` of SPARQL, and `@prefix name: <iri>` of Turtle.
pub(crate) fn declared_prefixes(text: &str) -> impl Iterator<Item = (String, String)> {
    let is_keyword = |word: &str| word.trim_start_matches('@').eq_ignore_ascii_case("prefix");
    text.split_inclusive('>').filter_map(move |piece| {
        let (before, iri) = piece.strip_suffix('>')?.rsplit_once('<')?;
        let (before, name) =
            (before.trim_end().strip_suffix(':')?).rsplit_once(char::is_whitespace)?;
        let line = before.trim_end().lines().next_back()?;
        let is_declaration =
            !line.contains('#') && line.split_whitespace().next_back().is_some_and(is_keyword);
        (is_declaration && oxrdf::NamedNodeRef::new(iri).is_ok()).then(|| (name.into(), iri.into()))
    })
}

/// Returns the `clearWhen` pattern for the groups with these keys. The keys' values are bound before
/// the pattern starts, so that a FILTER can use a shared variable that no triple pattern binds.
pub(crate) fn for_groups<'a>(
    pattern: &Rule,
    key_variables: &[Arc<str>],
    keys: impl Iterator<Item = &'a Vec<Value>> + Clone,
) -> Rule {
    let ground = |value: &Value| match value.to_term() {
        Term::NamedNode(iri) if !is_observation(value) => Some(GroundTerm::from(iri)),
        Term::Literal(literal) => Some(literal.into()),
        _ => None,
    };
    let is_known = |(position, name): &(usize, &Arc<str>)| {
        let is_ground = |key: &Vec<Value>| key.get(*position).and_then(ground).is_some();
        pattern.template.slot_of(name).is_some() && keys.clone().all(is_ground)
    };
    let known = Vec::from_iter(key_variables.iter().enumerate().filter(is_known));
    let mut body = pattern.body.clone();
    if !known.is_empty() {
        let rows =
            keys.map(|key| Vec::from_iter(known.iter().map(|(position, _)| &key[*position])));
        let rows = BTreeSet::from_iter(rows).into_iter();
        let values = GraphPattern::Values {
            variables: (known
                .iter()
                .map(|(_, name)| Variable::new_unchecked(&***name)))
            .collect(),
            bindings: rows
                .map(|row| row.into_iter().map(ground).collect())
                .collect(),
        };
        bind_first(&mut body, &values);
    }
    Rule {
        source: pattern.source.clone(),
        template: pattern.template.clone(),
        triple_patterns: pattern.triple_patterns.clone(),
        volatility: Volatility::of(&body),
        base_iri: None,
        shacl: None,
        clear_when: None,
        message: None,
        output: None,
        body,
    }
}

/// Joins `values` with whatever comes first in the group.
fn bind_first(pattern: &mut GraphPattern, values: &GraphPattern) {
    use GraphPattern::*;
    match pattern {
        Filter { inner, .. } | Extend { inner, .. } => bind_first(inner, values),
        Join { left, .. } | LeftJoin { left, .. } | Minus { left, .. } => bind_first(left, values),
        Union { left, right } => [left, right]
            .into_iter()
            .for_each(|one| bind_first(one, values)),
        Bgp { patterns } if patterns.is_empty() => *pattern = values.clone(),
        _ => {
            let (left, right) = (values.clone().into(), std::mem::take(pattern).into());
            *pattern = Join { left, right };
        }
    }
}

/// Returns a shared variable that a solution of the result of `for_groups` may leave unbound.
pub(crate) fn unbound_variable(pattern: &Rule) -> Option<&Variable> {
    let mut bound = certain(&pattern.body);
    // A BIND gives no value only if its expression fails, and then that solution does not count.
    let definitions = super::volatile::definitions(&pattern.body).into_iter();
    bound.extend(definitions.map(|(variable, _)| variable.clone()));
    pattern
        .template
        .variables
        .iter()
        .find(|name| !bound.contains(name))
}
